"""Principal components, as one transform."""

from __future__ import annotations

import dataclasses
import os
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import apache_beam as beam
import pyarrow as pa
from apache_beam.options.pipeline_options import GoogleCloudOptions, PortableOptions

from beam_sketch.components.doubts import doubts_of_fit, of_a_sketch, warn
from beam_sketch.components.fit import Fitting
from beam_sketch.components.model import Model
from beam_sketch.components.options import DEFAULT_RANK, FitOptions
from beam_sketch.components.preparation import Preparation, RowList
from beam_sketch.components.projection import Destination
from beam_sketch.core.blocks import Block, Source, concatenate
from beam_sketch.core.errors import OptionError
from beam_sketch.core.normalizations import Normalization
from beam_sketch.engine import launch, windows
from beam_sketch.engine.beam_passes import ROUNDS, Progress, RunProgram, pipeline_scratch
from beam_sketch.engine.gather import Gather
from beam_sketch.engine.intake import TakesEntries
from beam_sketch.engine.monitor import count, observe
from beam_sketch.engine.runners import runner_of
from beam_sketch.files.filesystem import absolute, is_remote
from beam_sketch.files.scratch import Held
from beam_sketch.files.scratch_folder import ScratchFolder
from beam_sketch.inputs.tables.batcher import sources_from
from beam_sketch.store.commit import check_destination
from beam_sketch.store.manifest import MODEL, SKETCH, read_manifest
from beam_sketch.store.sketch_folder import read_parts

# 32 MB of the columns' vectors.
_CARRIED_NUMBERS = 1 << 23
# Numbering, grouping, weighting, dispersion, preparing and projecting.
_OTHER_PASSES = 6
_JOINS_WINDOWS = (
    "FitComponents fits one model to the entries of all windows together. For a model of one "
    "window, filter the entries first; to join them on purpose, put them in the global window."
)
_NEEDS_TEMP_LOCATION = (
    "FitComponents keeps scratch files that every worker must reach, and without --temp_location "
    "each would look in its own temporary folder. Unless all workers are on this machine, give "
    "--temp_location a shared folder or a bucket."
)


@dataclasses.dataclass(frozen=True)
class _Start:
    """A handle for the entries of a sketch: its folder, which a worker reads, or its table."""

    sketch: str | pa.Table
    normalize: Normalization | None

    def get(self) -> Block:
        if isinstance(self.sketch, str):
            manifest = read_manifest(self.sketch, SKETCH)
            for doubt in of_a_sketch(manifest, self.normalize):
                warn(doubt)
            sources: Iterable[Source] = read_parts(self.sketch, manifest)
        else:
            sources = sources_from([self.sketch])
        return concatenate([block for source in sources for block in source.blocks()])


def _start_from(sketch: Any, normalize: Normalization | None) -> _Start:
    if isinstance(sketch, str | os.PathLike):
        if not is_remote(folder := absolute(sketch)):  # the launcher may have no access
            read_manifest(folder, SKETCH)
        return _Start(folder, normalize)
    if not (hasattr(sketch, "to_arrow") and hasattr(sketch, "info")):
        raise OptionError(f"sketch must be a folder or a Sketch, not a {type(sketch).__name__}.")
    for doubt in of_a_sketch(sketch.info, normalize):
        warnings.warn(doubt, stacklevel=3)
    return _Start(sketch.to_arrow().select(["row", "col", "value"]), normalize)


def _lacks_shared_folder(pipeline: beam.Pipeline) -> bool:
    options = pipeline.options
    is_here = options.view_as(PortableOptions).environment_type == "LOOPBACK"
    has_folder = options.view_as(GoogleCloudOptions).temp_location
    return not (runner_of(pipeline).is_local or is_here or has_folder)


def _model(progress: Progress) -> Model:
    return progress.result()


def _released(keyed: tuple[int, Iterable[Model]], scratch: ScratchFolder) -> Iterator[Model]:
    """After a grouping, so that no retry comes back for the scratch."""
    scratch.remove()
    for model in keyed[1]:
        count("krylov_passes", model.info["passes"])
        observe("residual_ppm", 1e6 * model.info["residual"])
        for message in doubts_of_fit(model.info):
            warn(message)
        yield model


@beam.typehints.with_output_types(Model)
class FitComponents(TakesEntries):
    """Bounded entries, of all windows together → one `Model`, in the global window.

    It takes the elements that `ToBlocks` takes, and reads them once. Later passes read scratch
    files under the pipeline's `--temp_location`, which every worker must reach.

    Args:
        rank: how many components. There are fewer, with a warning, if the matrix has no more.
        center: subtract the mean column.
        normalize: "log1p", "lognorm" or "tfidf".
        keep_empty: count columns with no entry as observations, up to the largest id.
        min_columns: keep the rows that have an entry in at least this many columns.
        top_rows: then keep this many of the most variable rows, as `pca` does.
        keep_rows: then keep those of these ids or names, or of a file with one on each line.
        scale: give each row unit variance.
        clip: bound the scaled values, in standard deviations.
        sketch: the folder of a sketch of the entries, or a `Sketch`, to start from. A `Sketch`
            goes into the job's graph, so give a large one as its folder.
        passes: the most Krylov passes. They end sooner once the components have settled.
        seed: of the random start. Without one, the start is that of seed 0.
        output: a folder for the model. Without one, the model has its `columns` only up to
            8 million numbers; `Project` gives any number.
        overwrite: replace a model there, once the new one is whole.
        columns: the names, or positions from 1, of the row, column and value of a table or record.

    Examples:
        >>> import apache_beam as beam
        >>> import beam_sketch as bs
        >>> points = [(0, [1.0, 2.0]), (1, [2.0, 4.0]), (2, [3.0, 6.0])]
        >>> with beam.Pipeline("FnApiRunner") as p:
        ...     entries = p | beam.Create(points) | bs.FromObservations()
        ...     _ = entries | bs.FitComponents(1, output="m")
        >>> bs.load_model("m").explained_variance_ratio.round(6).tolist()
        [1.0]
    """

    def __init__(
        self,
        rank: int = DEFAULT_RANK,
        *,
        center: bool = True,
        normalize: Normalization | None = None,
        keep_empty: bool = False,
        min_columns: int | None = None,
        top_rows: int | None = None,
        keep_rows: RowList | None = None,
        scale: bool = False,
        clip: float | None = None,
        sketch: Any = None,
        passes: int | None = None,
        seed: int | None = None,
        output: str | os.PathLike[str] | None = None,
        overwrite: bool = False,
        columns: str | Sequence[str | int] | None = None,
    ) -> None:
        super().__init__(columns)
        self._options = FitOptions.checked(rank, center, normalize, passes, seed)
        picks = min_columns, top_rows, keep_rows
        self._preparation = Preparation.checked(keep_empty, *picks, scale, clip)
        self._output, self._overwrite = output, overwrite
        self._start = None if sketch is None else _start_from(sketch, self._options.normalize)

    def expand(self, entries: beam.PCollection) -> beam.PCollection:
        if not entries.is_bounded:
            raise OptionError(
                "FitComponents passes over its input many times, and this one is unbounded. Fit "
                "on a batch, and give the stream to Project."
            )
        to = None if self._output is None else Destination(absolute(self._output), self._overwrite)
        if to and not launch.only_builds_graph(entries.pipeline.options):
            check_destination(to.folder, MODEL, to.overwrite)
        if _lacks_shared_folder(entries.pipeline):
            warnings.warn(_NEEDS_TEMP_LOCATION, stacklevel=1)
        if not windows.is_global(entries):
            warnings.warn(_JOINS_WINDOWS, stacklevel=1)
        if not (windows.is_global(entries) and windows.has_default_trigger(entries)):
            element_type = entries.element_type
            entries |= "OneWindow" >> beam.WindowInto(beam.window.GlobalWindows())
            entries.element_type = element_type
        scratch = pipeline_scratch(entries.pipeline)
        program = Held(Fitting(self._options, to, self._start, _CARRIED_NUMBERS, self._preparation))
        rounds = min(self._options.passes + _OTHER_PASSES, ROUNDS)
        return (
            self._sources(entries)
            | RunProgram(program, scratch, rounds=rounds)
            | "Model" >> beam.Map(_model)
            | Gather(large=True)
            | "Release" >> beam.FlatMap(_released, scratch).with_output_types(Model)
        )

    def display_data(self) -> dict[str, Any]:
        options = dataclasses.asdict(self._options) | self._preparation.as_dict()
        return {name: value for name, value in options.items() if value is not None}
