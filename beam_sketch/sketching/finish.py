"""From merged reservoirs to the parts of a sketch: tally each shard, find the cutoff, keep."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from beam_sketch.core.cells import sort_cells
from beam_sketch.core.errors import DataError
from beam_sketch.core.hashing import derive_salt
from beam_sketch.core.labels import IdArray
from beam_sketch.core.sketch_part import Info, SketchPart
from beam_sketch.core.summary import Summary
from beam_sketch.sketching.candidates import Candidates
from beam_sketch.sketching.laws import KeptCells, law_of
from beam_sketch.sketching.plan import Terms
from beam_sketch.sketching.reservoir import Reservoir
from beam_sketch.sketching.sampler import salt_of

IDENTICAL_RECORDS_ADVICE = (
    "the input repeats identical records (the same row, column and value). With a seed they share "
    "one random number, which makes the sketch noisier. Add them up first with --sum-duplicates "
    "(sum_duplicates=True), or give no seed."
)


@dataclass(frozen=True)
class Tally:
    terms: Terms
    shard: int
    summary: Summary
    total: Fraction
    eligible: int
    detail: Any


@dataclass(frozen=True)
class SampleCutoff:
    """What every shard is told. `cut` is None where there is nothing to sample."""

    terms: Terms
    tallied: bool
    info: Info
    cut: Any


def tally(reservoir: Reservoir) -> Tally:
    detail = reservoir.law.tally(reservoir.candidates(), reservoir.total, reservoir.floor)
    return Tally(
        reservoir.terms,
        reservoir.shard or 0,
        reservoir.summary,
        reservoir.total,
        reservoir.eligible,
        detail,
    )


def find_cutoff(terms: Terms, tallies: Iterable[Tally], window: object = None) -> SampleCutoff:
    tallies = sorted(tallies, key=lambda tally: tally.shard)
    seen = tallies[0] if tallies else Tally(terms, 0, Summary(), Fraction(0), 0, None)
    _check_conservation(terms, tallies, seen)
    if seen.summary.records and not seen.eligible:
        raise DataError(f"a trim of {terms.options.trim:g} drops every entry. Give one below 1.")
    cut = None
    if seen.eligible:
        salt = derive_salt(salt_of(terms, window, "thin"), seen.summary.fingerprint)
        cut = law_of(terms).cut([tally.detail for tally in tallies], seen.eligible, salt)
    return SampleCutoff(terms, bool(tallies), _describe(terms, seen.summary), cut)


def _check_conservation(terms: Terms, tallies: list[Tally], seen: Tally) -> None:
    if tallies and (
        [tally.shard for tally in tallies] != list(range(terms.shards))
        or any(tally.summary != seen.summary for tally in tallies)
    ):
        raise DataError("the runner lost or repeated a part of the sample. Run the job again.")
    if terms.first_pass is None:
        return
    first, second = terms.first_pass.summary, seen.summary
    expected = terms.total_weight
    if first.records != second.records:
        difference = f"{first.records:,} entries in the first and {second.records:,} in the second"
    elif (first.checksum, first.columns) != (second.checksum, second.columns) or (
        expected and abs(seen.total / expected - 1) > 1e-6
    ):
        difference = f"{first.records:,} entries in each, but not the same ones"
    else:
        return
    raise DataError(
        f"the input changed between the two passes, or the runner lost data: {difference}. "
        "Run the job again on files that nothing is writing to."
    )


def _describe(terms: Terms, summary: Summary) -> Info:
    options, text = terms.options, summary.text or (False, False)
    return {
        "method": options.method,
        "samples": terms.samples,
        "seed": options.seed,
        "delta": options.delta,
        "replace": options.replace,
        "trim": options.trim,
        "biased": options.definition.biased,
        "given_row_norms": options.has_row_norms,
        "sum_duplicates": options.sum_duplicates,
        "shape": [None if text[axis] else summary.shape[axis] for axis in (0, 1)],
        "input_entries": summary.records,
        "input_fingerprint": f"{summary.fingerprint:016x}",
        "skipped_records": summary.skipped,
        "window": None,
        **options.facts(),
    }


def keep(reservoir: Reservoir, cutoff: SampleCutoff) -> SketchPart:
    """The shard's part of the sketch."""
    terms, shard, candidates = reservoir.terms, reservoir.shard or 0, reservoir.candidates()
    identical = 0
    if cutoff.cut is None or not len(candidates):
        index = np.empty(0, np.int64)
        weights = {"count": index} if terms.options.replace else {"probability": np.empty(0)}
        kept = KeptCells(index, np.empty(0), **weights)
    else:
        order, starts = sort_cells(candidates.records, candidates.u)
        candidates = candidates.take(order)
        with np.errstate(over="ignore", invalid="ignore"):
            kept = reservoir.law.keep(candidates, starts, reservoir.total, cutoff.cut, shard)
        if not np.isfinite(kept.value).all():
            raise DataError(
                "a rescaled entry is above 1.8e308, which float64 cannot hold. "
                "Divide all values by a constant, or ask for more samples."
            )
        if terms.options.seed is not None:
            identical = _identical_records(candidates, starts, kept)
    row, col = (
        _of_kind(ids[kept.index], is_text=size is None)
        for ids, size in zip(
            (candidates.records.row, candidates.records.col), cutoff.info["shape"], strict=True
        )
    )
    return SketchPart(
        row,
        col,
        kept.value,
        kept.count,
        kept.probability,
        shard,
        terms.shards,
        cutoff.info,
        identical,
    )


def _of_kind(ids: IdArray, is_text: bool) -> IdArray:
    """A shard without entries does not know the kind of its ids."""
    return ids if len(ids) else np.empty(0, object if is_text else np.int64)


def _identical_records(candidates: Candidates, starts: np.ndarray, kept: KeptCells) -> int:
    """How many records of the kept cells repeat the one before them."""
    if len(starts) == len(candidates):
        return 0
    value = candidates.records.value
    repeats = np.concatenate([[False], value[1:] == value[:-1]])
    repeats[starts] = False
    return int(np.add.reduceat(repeats, starts, dtype=np.int64)[np.isin(starts, kept.index)].sum())


def finish(reservoir: Reservoir, window: object = None) -> list[SketchPart]:
    """All parts of the sketch, from a reservoir that has seen every entry."""
    shards = list(reservoir.shards())
    cutoff = find_cutoff(reservoir.terms, map(tally, shards), window)
    return [keep(shard, cutoff) for shard in shards]
