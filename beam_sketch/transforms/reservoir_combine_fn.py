"""The reservoir as a CombineFn."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import apache_beam as beam

from beam_sketch.core.errors import OptionError
from beam_sketch.core.finish import finish
from beam_sketch.core.methods import METHODS
from beam_sketch.core.options import DEFAULT_DELTA, SketchOptions
from beam_sketch.core.parts import SketchPart
from beam_sketch.core.plan import plan_one_pass
from beam_sketch.core.reservoir import Reservoir
from beam_sketch.core.sampler import Sampler
from beam_sketch.formats.memory import as_triple, blocks_from_triples, holds_many, sources_of
from beam_sketch.formats.norms_file import load_norms
from beam_sketch.transforms.coders import CompactCoder

_BATCH_RECORDS = 4096


@dataclass
class _Accumulator:
    """Single records wait in `triples` until they make a block."""

    reservoir: Reservoir | None = None
    triples: list[Any] = field(default_factory=list)

    @property
    def nbytes(self) -> int:
        return 24 * len(self.triples) + (0 if self.reservoir is None else self.reservoir.nbytes)


class MergeReservoirsFn(beam.CombineFn):
    """Reservoirs → the reservoir of all their entries, or None if there were none."""

    def create_accumulator(self) -> _Accumulator:
        return _Accumulator()

    def add_input(self, accumulator: _Accumulator, reservoir: Any) -> _Accumulator:
        held = accumulator.reservoir
        accumulator.reservoir = reservoir.copy() if held is None else held.merged(reservoir)
        return accumulator

    def merge_accumulators(self, accumulators: Iterable[_Accumulator]) -> _Accumulator:
        merged = _Accumulator()
        for accumulator in accumulators:
            if accumulator.reservoir is not None:
                merged = self.add_input(merged, accumulator.reservoir)
            merged.triples += accumulator.triples
            merged = self._flushed(merged, _BATCH_RECORDS)
        return merged

    def compact(self, accumulator: _Accumulator) -> _Accumulator:
        accumulator = self._flushed(accumulator, 1)
        if accumulator.reservoir is not None:
            accumulator.reservoir.candidates()
        return accumulator

    def extract_output(self, accumulator: _Accumulator) -> Any:
        return self.compact(self.merge_accumulators([accumulator])).reservoir

    def get_accumulator_coder(self) -> beam.coders.Coder:
        return CompactCoder()

    def _flushed(self, accumulator: _Accumulator, least: int) -> _Accumulator:
        return accumulator


@beam.typehints.with_output_types(SketchPart)
class ReservoirCombineFn(MergeReservoirsFn):
    """Entries → their whole sketch as one `SketchPart`, in one pass, for `CombinePerKey`.

    It takes the elements that `ToBlocks` takes, and holds O(samples) records. The result does
    not depend on how they are bundled or merged; with a seed it equals that of `sketch`.

    Args:
        method: `l1`, `l2` or `top`; with `row_norms`, `bernstein` or `row-l1`. The default is
            `bernstein` with row norms and `l1` without.
        row_norms: a path or a mapping, read when the graph is built.
        samples, delta, seed, replace: as for `SketchMatrix`.
    """

    def __init__(
        self,
        samples: int | float | str,
        *,
        method: str | None = None,
        delta: float = DEFAULT_DELTA,
        seed: int | None = None,
        replace: bool | None = None,
        row_norms: Any = None,
    ) -> None:
        super().__init__()
        options = SketchOptions.checked(
            samples,
            method=method or ("l1" if row_norms is None else "bernstein"),
            delta=delta,
            seed=seed,
            replace=replace,
            has_row_norms=row_norms is not None,
        )
        if options.two_pass:
            one_pass = ", ".join(name for name, rule in METHODS.items() if rule.needs is None)
            raise OptionError(
                f"method {options.method} needs a first pass, which a CombineFn cannot make. "
                f"Use SketchMatrix, give row_norms, or choose from {one_pass}."
            )
        norms = None if row_norms is None else load_norms(row_norms)
        self._plan = plan_one_pass(options, norms, sharded=False)

    def add_input(self, accumulator: _Accumulator, element: Any) -> _Accumulator:
        if isinstance(element, Reservoir):
            return super().add_input(accumulator, element)
        if holds_many(element):
            return self._sampled(accumulator, sources_of(element))
        accumulator.triples.append(as_triple(element))
        return self._flushed(accumulator, _BATCH_RECORDS)

    def extract_output(self, accumulator: _Accumulator) -> SketchPart:
        reservoir = super().extract_output(accumulator)
        (part,) = finish(Reservoir(self._plan.terms) if reservoir is None else reservoir)
        return part

    def display_data(self) -> dict[str, Any]:
        return self._plan.terms.options.display_data()

    def _flushed(self, accumulator: _Accumulator, least: int) -> _Accumulator:
        if len(accumulator.triples) < least:
            return accumulator
        triples, accumulator.triples = accumulator.triples, []
        return self._sampled(accumulator, blocks_from_triples(triples))

    def _sampled(self, accumulator: _Accumulator, sources: Iterable[Any]) -> _Accumulator:
        sampler = Sampler(self._plan)
        if accumulator.reservoir is not None:
            sampler.reservoir = accumulator.reservoir
        for source in sources:
            for block in source.blocks():
                sampler.add(block)
        accumulator.reservoir = sampler.reservoir
        return accumulator
