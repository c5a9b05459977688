"""Principal components, as one transform."""

from __future__ import annotations

import dataclasses
import logging
import os
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam

from beam_sketch.components.fit import Fitting, doubts
from beam_sketch.components.model import Model
from beam_sketch.components.options import DEFAULT_RANK, FitOptions
from beam_sketch.components.projection import Destination
from beam_sketch.core.blocks import Source
from beam_sketch.core.errors import OptionError
from beam_sketch.core.normalizations import Normalization
from beam_sketch.engine import launch, windows
from beam_sketch.engine.beam_passes import ROUNDS, Progress, RunProgram, pipeline_scratch
from beam_sketch.engine.gather import Gather
from beam_sketch.engine.intake import ToSources
from beam_sketch.engine.monitor import count
from beam_sketch.files.filesystem import absolute
from beam_sketch.files.scratch import Held
from beam_sketch.files.scratch_folder import ScratchFolder
from beam_sketch.store.commit import check_destination
from beam_sketch.store.manifest import MODEL

# 32 MB of the columns' vectors.
_CARRIED_NUMBERS = 1 << 23
# Grouping, weighting and projecting.
_OTHER_PASSES = 3


def _model(progress: Progress) -> Model:
    return progress.handle.get()


def _released(keyed: tuple[int, Iterable[Model]], scratch: ScratchFolder) -> Iterator[Model]:
    """After a grouping, so that no retry comes back for the scratch."""
    scratch.remove()
    for model in keyed[1]:
        count("krylov_passes", model.info["passes"])
        for message in doubts(model.info):
            logging.getLogger("beam_sketch").warning(message)
            warnings.warn(message, stacklevel=1)
        yield model


@beam.typehints.with_output_types(Model)
class FitComponents(beam.PTransform):
    """Bounded entries, of all windows together → one `Model`, in the global window.

    It takes the elements that `ToBlocks` takes, and reads them once. Later passes read scratch
    files under the pipeline's `--temp_location`, which every worker must reach.

    Args:
        rank, center, normalize, passes, seed: as for `pca`.
        output: a folder for the model. Without one, the model has its `columns` only up to
            8 million numbers; `Project` gives any number.
        overwrite: replace a model there, once the new one is whole.
    """

    def __init__(
        self,
        rank: int = DEFAULT_RANK,
        *,
        center: bool = True,
        normalize: Normalization | None = None,
        passes: int | None = None,
        seed: int | None = None,
        output: str | os.PathLike[str] | None = None,
        overwrite: bool = False,
    ) -> None:
        super().__init__()
        self._options = FitOptions.checked(rank, center, normalize, passes, seed)
        self._output, self._overwrite = output, overwrite

    def expand(self, entries: beam.PCollection) -> beam.PCollection:
        if not entries.is_bounded:
            raise OptionError(
                "FitComponents passes over its input many times, and this one is unbounded. Fit "
                "on a batch, and give the stream to Project."
            )
        to = None if self._output is None else Destination(absolute(self._output), self._overwrite)
        if to and not launch.only_builds_graph(entries.pipeline.options):
            check_destination(to.folder, MODEL, to.overwrite)
        if not (windows.is_global(entries) and windows.has_default_trigger(entries)):
            is_read = entries.element_type is Source
            entries |= "OneWindow" >> beam.WindowInto(beam.window.GlobalWindows())
            entries.element_type = Source if is_read else entries.element_type
        scratch = pipeline_scratch(entries.pipeline)
        program = Held(Fitting(self._options, to, carried_numbers=_CARRIED_NUMBERS))
        rounds = min(self._options.passes + _OTHER_PASSES, ROUNDS)
        return (
            entries
            | ToSources()
            | RunProgram(program, scratch, rounds=rounds)
            | "Model" >> beam.Map(_model)
            | Gather(large=True)
            | "Release" >> beam.FlatMap(_released, scratch).with_output_types(Model)
        )

    def display_data(self) -> dict[str, Any]:
        options = dataclasses.asdict(self._options)
        return {name: value for name, value in options.items() if value is not None}
