"""Our transforms, as Beam YAML calls its own."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import apache_beam as beam

from beam_sketch.core.errors import OptionError
from beam_sketch.engine.bad_records import HandlesBadRecords

_TYPES = {"int": int, "str": str}
_ID_TYPE_OPTIONS = ("row_type", "col_type")


class _WithErrorOutput(beam.PTransform):
    def __init__(self, transform: beam.PTransform, name: str) -> None:
        super().__init__()
        self._transform, self._name = transform, name

    def expand(self, elements: Any) -> dict[str, beam.PCollection]:
        good, bad = elements | self._transform
        return {"good": good, self._name: bad}


def for_yaml(transform: type[beam.PTransform], **defaults: Any) -> Callable[..., beam.PTransform]:
    """A transform of this package, as a Beam YAML provider lists it.

    Its `config` is then the transform's arguments, with "int" and "str" for types, and
    `error_handling: {output: NAME}` gives the bad records, as for Beam YAML's own transforms.
    `pipelines/provider.yaml` lists them all.

    Args:
        transform: its class.
        **defaults: arguments that a `config` may leave out.

    Examples:
        >>> import beam_sketch as bs
        >>> parse = bs.for_yaml(bs.ParseEntries)(ids="text", error_handling={"output": "bad"})
    """

    def make(error_handling: dict[str, Any] | None = None, **config: Any) -> beam.PTransform:
        config = defaults | config
        for name in config.keys() & _ID_TYPE_OPTIONS:
            config[name] = _TYPES.get(config[name], config[name])
        made = transform(**config)
        if error_handling is None:
            return made
        if not isinstance(made, HandlesBadRecords):
            raise OptionError(f"{transform.__name__} has no bad records. Leave out error_handling.")
        handling = dict(error_handling)
        output = handling.pop("output")
        return _WithErrorOutput(made.with_exception_handling(**handling), output)

    make.__doc__ = transform.__doc__
    # Beam YAML takes only a transform whose name starts with Read for a source.
    is_source = transform.__name__ in ("ReadMatrix", "WatchMatrix", "MergeSketches")
    make._yaml_requires_inputs = not is_source  # type: ignore[attr-defined]
    return make
