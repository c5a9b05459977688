"""The sum of sketches, stored or in a PCollection."""

from __future__ import annotations

import logging
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import apache_beam as beam

from beam_sketch.core.blocks import BLOCK_ENTRIES, Source
from beam_sketch.core.errors import OptionError
from beam_sketch.core.sketch_part import Info, SketchPart
from beam_sketch.engine import windows
from beam_sketch.engine.coders import use_compact_coder
from beam_sketch.engine.composite import Composite
from beam_sketch.engine.gather import Gather, GroupLarge
from beam_sketch.engine.monitor import count
from beam_sketch.engine.steps.refining import Refine
from beam_sketch.engine.steps.reporting import report_on
from beam_sketch.engine.steps.sums_of_parts import (
    AddUpPanes,
    PartFacts,
    checked_part,
    facts_of,
    plan_parts,
    sketch_key,
)
from beam_sketch.files import filesystem
from beam_sketch.sketching.derived import sketch_sums
from beam_sketch.sketching.derived.sum_inputs import merge_options, plan_merge
from beam_sketch.sketching.derived.sum_plan import Origin, SumPlan
from beam_sketch.sketching.derived.thinning import joined
from beam_sketch.sketching.options import MAX_SAMPLES, SketchOptions
from beam_sketch.store.manifest import Listing
from beam_sketch.store.sketch_folder import read_part
from beam_sketch.store.sketch_search import find_sketches
from beam_sketch.transforms.sketch_matrix import SketchMatrix

_LOG = logging.getLogger("beam_sketch")
_MOST_FILES_IN_A_TASK = 64


class _File(NamedTuple):
    folder: str
    listing: Listing
    info: Info
    origin: Origin


@dataclass(frozen=True)
class _Share:
    """Whatever goes to a shard, so that one coder serves all kinds."""

    content: Any

    @property
    def nbytes(self) -> int:
        return getattr(self.content, "nbytes", 0)


use_compact_coder(_Share)
_Keyed = tuple[int, _Share]


def _plan(_: bytes, paths: list[str], output: str | None, options: SketchOptions) -> Iterator[Any]:
    """Gives tasks: lists of parts to read or, so that every shard has a part, an empty one."""
    inputs = plan_merge(find_sketches(paths, output), options)
    count("sketches_merged", len(inputs.taken))
    count("panes_superseded", inputs.superseded)
    if inputs.advice:
        _LOG.warning(inputs.advice)
    yield beam.pvalue.TaggedOutput("plan", inputs.plan)
    yield []
    task: list[_File] = []
    for one, origin in inputs.taken:
        info = {key: fact for key, fact in one.info.items() if key in ("shape", "rounding_step")}
        for listing in one.info["parts"]:
            entries = sum(file.listing["entries"] for file in task)
            if entries >= BLOCK_ENTRIES // 2 or len(task) == _MOST_FILES_IN_A_TASK:
                yield task
                task = []
            task.append(_File(one.folder or "", listing, info, origin))
    yield task


def _scatter(task: list[_File], plan: SumPlan) -> Iterator[_Keyed]:
    if not task:
        return ((shard, _Share(None)) for shard in range(plan.shards))
    parts = ((read_part(*file[:3]), file.origin) for file in task)
    return ((shard, _Share(some)) for shard, some in sketch_sums.scattered(parts, plan))


def _plan_parts(keyed: tuple[int, Iterable[PartFacts]], options: SketchOptions) -> Iterator[Any]:
    """As `_plan`, but the only task is the empty one."""
    plan, origins = plan_parts(keyed[1], options)
    yield beam.pvalue.TaggedOutput("plan", plan)
    yield beam.pvalue.TaggedOutput("origins", origins)
    yield []


def _scatter_part(part: SketchPart, plan: SumPlan, origins: dict[str, Origin]) -> Iterator[_Keyed]:
    if origin := origins.get(sketch_key(part.info)):
        for shard, some in sketch_sums.scattered([(part, origin)], plan):
            yield shard, _Share(some)


def _add(keyed: tuple[int, Iterable[_Share]], plan: SumPlan) -> SketchPart:
    shard, shares = keyed
    pieces = [share.content for share in shares if share.content is not None]
    part = sketch_sums.summed(shard, pieces, plan)
    if part.identical_records:
        _LOG.warning(sketch_sums.SHARED_DRAWS_ADVICE)
    return part


def _own_share(part: SketchPart) -> _Keyed:
    return part.index, _Share(part)


def _chances(choice: SketchPart, plan: SumPlan) -> Iterator[_Keyed]:
    return ((shard, _Share(some)) for shard, some in sketch_sums.chances_of(choice, plan))


def _choose(_: int, shares: Iterable[_Share]) -> tuple[int, SketchPart]:
    contents = [share.content for share in shares]
    (part,) = (one for one in contents if isinstance(one, SketchPart))
    return sketch_sums.chosen(part, [one for one in contents if one is not part])


def _join(_: int, pieces: Iterable[SketchPart]) -> SketchPart:
    return joined(list(pieces))


@beam.typehints.with_output_types(SketchPart)
class MergeSketches(Composite):
    """Sketches → the `SketchPart`s of their sum, which is a sketch of the sum of their matrices.

    With `paths` it starts a pipeline, and adds up stored sketches. Without, it takes sketch parts,
    and adds up those of each window and pane. So sketches of minutes, put into sliding windows,
    roll up into the last hour. One worker adds up a window; the global one is spread over all.

    Args:
        paths: sketches, folders of them such as a stream's output, or globs.
        samples, method, seed, error, compact: as for `merge`, which gives the same result.
        exclude: a sketch to pass over in a folder or a glob, such as this job's own output.

    Examples:
        >>> import apache_beam as beam
        >>> import beam_sketch as bs
        >>> from apache_beam import window
        >>> clicks = [window.TimestampedValue((0, second, 1.0), second) for second in (5, 70, 130)]
        >>> with beam.Pipeline("FnApiRunner") as p:
        ...     _ = (
        ...         p
        ...         | beam.Create(clicks)
        ...         | "Minutes" >> beam.WindowInto(window.FixedWindows(60))
        ...         | bs.SketchMatrix(100, method="balanced")
        ...         | "Hours" >> beam.WindowInto(window.FixedWindows(3600))
        ...         | bs.MergeSketches(samples=100)
        ...         | bs.WriteSketch("hours")
        ...     )
        >>> bs.merge("hours").info["input_entries"]
        3
    """

    def __init__(
        self,
        paths: str | os.PathLike[str] | Sequence[str | os.PathLike[str]] | None = None,
        samples: int | float | str | None = None,
        *,
        method: Literal["balanced", "tuned"] | None = None,
        seed: int | None = None,
        error: float | None = None,
        compact: bool = False,
        exclude: str | os.PathLike[str] | None = None,
    ) -> None:
        super().__init__()
        self._options = merge_options(samples, seed, error, compact, method)
        self._samples = samples
        listed: list[Any] = list(paths) if isinstance(paths, Iterable) else [paths]
        listed = [paths] if isinstance(paths, str) else listed
        are_paths = listed and all(isinstance(one, str | os.PathLike) and one for one in listed)
        if paths is not None and not are_paths:
            raise OptionError(
                "give the folders of one or more stored sketches to merge, or none and samples= "
                "to merge those of a PCollection."
            )
        self._paths = [] if paths is None else list(map(filesystem.absolute, listed))
        self._exclude = None if exclude is None else filesystem.absolute(exclude)

    def expand(self, start: Any) -> beam.PCollection:
        parts = self._merged(start, self._options.for_one_use())
        report_on(parts)
        return parts

    def _merged(self, start: Any, options: SketchOptions) -> beam.PCollection:
        if self._paths:
            shares, plan = self._read(start, options)
        elif not isinstance(start, beam.PCollection):
            raise OptionError("MergeSketches needs the paths of sketches, or their parts as input.")
        else:
            windows.refuse_endless_window(start, "MergeSketches")
            addends = start | "Check" >> beam.Map(checked_part).with_output_types(SketchPart)
            if not (windows.is_global(start) and windows.is_settled(start)):
                return addends | AddUpPanes(options)
            shares, plan = self._take(addends, options)
        add = beam.Map(_add, plan).with_output_types(SketchPart)
        parts = shares | "ByCell" >> GroupLarge(_Share) | "Add" >> add
        if thinning := sketch_sums.thinning_options(options):
            parts = self._thinned(parts, plan, thinning)
        return parts | Refine(options) if options.refines else parts

    def _read(self, start: Any, options: SketchOptions) -> tuple[beam.PCollection, Any]:
        """The entries by shard, and the plan as a side input."""
        if isinstance(start, beam.PCollection):
            raise OptionError("MergeSketches takes paths or a PCollection of parts, but not both.")
        find = beam.FlatMap(_plan, self._paths, self._exclude, options).with_output_types(Any)
        found = start | beam.Impulse() | "Plan" >> find.with_outputs("plan", main="tasks")
        plan = beam.pvalue.AsSingleton(found.plan)
        read = beam.FlatMap(_scatter, plan).with_output_types(_Keyed)
        return found.tasks | beam.Reshuffle() | "Read" >> read, plan

    def _take(
        self, parts: beam.PCollection, options: SketchOptions
    ) -> tuple[beam.PCollection, Any]:
        """As `_read`, for parts that are in the pipeline."""
        facts = parts | "Facts" >> beam.Map(facts_of).with_output_types(Any) | Gather()
        find = beam.FlatMap(_plan_parts, options).with_output_types(Any)
        found = facts | "Plan" >> find.with_outputs("plan", "origins", main="tasks")
        plan, origins = map(beam.pvalue.AsSingleton, (found.plan, found.origins))
        scatter = beam.FlatMap(_scatter_part, plan, origins).with_output_types(_Keyed)
        shares = (
            parts | "Scatter" >> scatter,
            found.tasks | "EveryShard" >> beam.FlatMap(_scatter, plan).with_output_types(_Keyed),
        )
        return shares | "Shares" >> beam.Flatten(), plan

    def _thinned(
        self, parts: beam.PCollection, plan: Any, options: SketchOptions
    ) -> beam.PCollection:
        sizes = parts | "Sizes" >> beam.Map(sketch_sums.sizes_of, plan).with_output_types(Source)
        samples = options.budget if isinstance(options.budget, int) else self._samples
        choose = SketchMatrix(samples, method="balanced", seed=options.seed)
        choose.reports = False
        choices = sizes | "Choose" >> choose
        shares = (
            parts | "Sums" >> beam.Map(_own_share).with_output_types(_Keyed),
            choices | "Chances" >> beam.FlatMap(_chances, plan).with_output_types(_Keyed),
        )
        return (
            shares
            | beam.Flatten()
            | "ByShard" >> GroupLarge(_Share)
            | "Thin" >> beam.MapTuple(_choose).with_output_types(tuple[int, SketchPart])
            | "ByPart" >> GroupLarge(SketchPart)
            | "Join" >> beam.MapTuple(_join).with_output_types(SketchPart)
        )

    def display_data(self) -> dict[str, Any]:
        shown = self._options.display_data()
        names = ["seed", "error", "compact"]
        if self._options.budget != MAX_SAMPLES:
            names.append("samples")
        names += ["method"] if self._options.definition.is_fitted else []
        return {"paths": len(self._paths), **{name: shown[name] for name in names if name in shown}}
