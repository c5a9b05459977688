"""Pipeline options that are quick to ask."""

import functools
from typing import Any

from apache_beam.options.pipeline_options import PipelineOptions


class CachedOptions(PipelineOptions):
    """Beam builds an argument parser for every `view_as`, hundreds of times for one graph.

    Views share their values with the options that they came from, so a kept one stays current.
    """

    @functools.lru_cache(maxsize=64)  # noqa: B019
    def view_as(self, view: type) -> Any:
        return super().view_as(view)
