"""The base of every public transform."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import TypeOptions


def _inferring_inner_types(expand: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    @functools.wraps(expand)
    def expanded(self: Any, inputs: Any) -> Any:
        first = inputs[0] if isinstance(inputs, tuple) else inputs
        options = first.pipeline.options.view_as(TypeOptions)
        strictness, options.type_check_strictness = options.type_check_strictness, "DEFAULT_TO_ANY"
        try:
            return expand(self, inputs)
        finally:
            options.type_check_strictness = strictness

    return expanded


class Composite(beam.PTransform):
    """Under `--type_check_strictness=ALL_REQUIRED` it declares its types, and its steps need not.

    That option asks a hint of every step, which Beam's own composites, such as `CombinePerKey`,
    do not give theirs. Hints that the steps do have are checked as always.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "expand" in vars(cls):
            cls.expand = _inferring_inner_types(cls.expand)
