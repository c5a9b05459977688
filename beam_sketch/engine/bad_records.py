"""The second output of a transform: the records that it could not use."""

from __future__ import annotations

from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam.transforms.error_handling import ErrorHandler

from beam_sketch.engine.composite import Composite
from beam_sketch.engine.monitor import count
from beam_sketch.inputs.tables.validator import BadRecord

BAD = "bad"
_LONGEST_REASON = 1000

beam.coders.registry.register_coder(BadRecord, beam.coders.RowCoder)


def bad_record(
    source: str, line: int, record: str | bytes, reason: str
) -> beam.pvalue.TaggedOutput:
    """A `BadRecord`, counted, for a DoFn to emit under the tag `BAD`."""
    count("bad_records", 1)
    record = record_text(record) if isinstance(record, bytes) else record
    source, record, reason = map(_encodable, (source, record, reason[:_LONGEST_REASON]))
    return beam.pvalue.TaggedOutput(BAD, BadRecord(source, line, record, reason))


def record_text(data: bytes) -> str:
    try:
        return data.decode()
    except UnicodeDecodeError:
        return repr(data)


def _encodable(text: str) -> str:
    """A lone surrogate would fail in Beam's coder."""
    return text.encode(errors="backslashreplace").decode()


def as_bad_records(tagged: beam.PCollection) -> beam.PCollection:
    """Gives the `BAD` output of a ParDo its schema, which Beam does not infer."""
    tagged.element_type = BadRecord
    return tagged


class Outputs(NamedTuple):
    """What a transform gives after `with_exception_handling`."""

    good: beam.PCollection
    bad: beam.PCollection


class HandlesBadRecords(Composite):
    """A transform that fails on a bad record unless it is told to set them aside."""

    def with_exception_handling(
        self, *, error_handler: ErrorHandler | None = None
    ) -> beam.PTransform:
        """This transform, giving `(output, bad)`, where `bad` has a `BadRecord` for each.

        Args:
            error_handler: one of Beam's. It then gets `bad`, and the transform gives only `output`.
        """
        return _WithBadRecords(self, error_handler)

    def expand_with_bad_records(self, elements: Any) -> tuple[beam.PCollection, beam.PCollection]:
        """As `expand`, with the `BadRecord`s as a second output."""
        raise NotImplementedError


@beam.typehints.with_output_types(Any)
class _WithBadRecords(Composite):
    """Apart from `transform`, whose type hints Beam would apply to both outputs."""

    def __init__(self, transform: HandlesBadRecords, error_handler: ErrorHandler | None) -> None:
        super().__init__(transform.label)
        self._transform, self._error_handler = transform, error_handler

    def expand(self, elements: Any) -> Any:
        outputs = Outputs(*self._transform.expand_with_bad_records(elements))
        if self._error_handler is None:
            return outputs
        self._error_handler.add_error_pcollection(outputs.bad)
        return outputs.good

    def display_data(self) -> dict[str, Any]:
        return self._transform.display_data()
