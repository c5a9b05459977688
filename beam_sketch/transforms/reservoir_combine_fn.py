"""The reservoir as a CombineFn."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import apache_beam as beam

from beam_sketch.core.errors import OptionError
from beam_sketch.core.sketch_part import SketchPart
from beam_sketch.engine.steps.merging import BATCH_RECORDS, Accumulator, MergeReservoirsFn
from beam_sketch.engine.steps.panes import MAX_PANE_SAMPLES
from beam_sketch.engine.steps.refining import reported
from beam_sketch.inputs.norms_file import load_norms
from beam_sketch.inputs.tables.batcher import (
    Batcher,
    Rules,
    checked_triple,
    holds_many,
    sources_from,
)
from beam_sketch.inputs.tables.memory_entries import checked_columns
from beam_sketch.inputs.tables.namings import require_agreement
from beam_sketch.sketching.derived.refinement import refined
from beam_sketch.sketching.finish import finish
from beam_sketch.sketching.methods import METHODS
from beam_sketch.sketching.options import DEFAULT_DELTA, MethodName, SketchOptions
from beam_sketch.sketching.plan import plan_one_pass
from beam_sketch.sketching.reservoir import Reservoir
from beam_sketch.sketching.sampler import Sampler


@beam.typehints.with_output_types(SketchPart)
class ReservoirCombineFn(MergeReservoirsFn):
    """Entries → their whole sketch as one `SketchPart`, in one pass, for `CombinePerKey`.

    It takes the elements that `ToBlocks` takes, and holds O(samples) records. The result does
    not depend on how they are bundled or merged; with a seed it equals that of `sketch`.

    Args:
        method: `l1`, `l2` or `top`; with `row_norms`, `bernstein` or `row-l1`. The default is
            `bernstein` with row norms and `l1` without.
        row_norms: a path or a mapping, read when the graph is built.
        samples, error, delta, seed, replace, compact, columns: as for `SketchMatrix`.

    Examples:
        >>> import apache_beam as beam
        >>> import beam_sketch as bs
        >>> keyed = [("eu", (0, 0, 1.0)), ("eu", (1, 0, 9.0))]
        >>> largest = bs.ReservoirCombineFn(1, method="top")
        >>> with beam.Pipeline("FnApiRunner") as p:
        ...     parts = p | beam.Create(keyed) | beam.CombinePerKey(largest)
        ...     _ = parts | beam.MapTuple(lambda key, part: print(key, part.value))
        eu [9.]
    """

    def __init__(
        self,
        samples: int | float | str | None = None,
        *,
        error: float | None = None,
        method: MethodName | None = None,
        delta: float = DEFAULT_DELTA,
        seed: int | None = None,
        replace: bool | None = None,
        row_norms: Any = None,
        compact: bool = False,
        columns: str | Sequence[str | int] | None = None,
    ) -> None:
        super().__init__()
        options = SketchOptions.checked(
            samples,
            method=method or ("l1" if row_norms is None else "bernstein"),
            delta=delta,
            seed=seed,
            replace=replace,
            has_row_norms=row_norms is not None,
            error=error,
            compact=compact,
            default_cap=MAX_PANE_SAMPLES,
        )
        self._columns = checked_columns(columns)
        if options.two_pass:
            one_pass = ", ".join(name for name, method in METHODS.items() if method.needs is None)
            raise OptionError(
                f"method {options.method} needs a first pass, which a CombineFn cannot make. "
                f"Use SketchMatrix, give row_norms, or choose from {one_pass}."
            )
        norms = None if row_norms is None else load_norms(row_norms)
        self._plan = plan_one_pass(options, norms, sharded=False)

    def add_input(self, accumulator: Accumulator, element: Any) -> Accumulator:
        if isinstance(element, Reservoir):
            return super().add_input(accumulator, element)
        if holds_many(element):
            batcher = Batcher(Rules(self._columns))
            batcher.add(element)
            accumulator = self._sampled(accumulator, batcher.flush())
            accumulator.namings += batcher.namings
            return accumulator
        triple, naming = checked_triple(element, self._columns)
        accumulator.triples.append(triple)
        accumulator.namings[naming] += 1
        return self._flushed(accumulator, BATCH_RECORDS)

    def extract_output(self, accumulator: Accumulator) -> SketchPart:
        require_agreement(accumulator.namings)
        reservoir = super().extract_output(accumulator)
        drawn = finish(Reservoir(self._plan.terms) if reservoir is None else reservoir)
        (part,) = reported(refined(drawn, self._plan.terms.options))
        return part

    def display_data(self) -> dict[str, Any]:
        return self._plan.terms.options.display_data()

    def _flushed(self, accumulator: Accumulator, least: int) -> Accumulator:
        if len(accumulator.triples) < least:
            return accumulator
        triples, accumulator.triples = accumulator.triples, []
        return self._sampled(accumulator, sources_from(triples))

    def _sampled(self, accumulator: Accumulator, sources: Iterable[Any]) -> Accumulator:
        sampler = Sampler(self._plan)
        if accumulator.reservoir is not None:
            sampler.reservoir = accumulator.reservoir
        for source in sources:
            for block in source.blocks():
                sampler.add(block)
        accumulator.reservoir = sampler.reservoir
        return accumulator
