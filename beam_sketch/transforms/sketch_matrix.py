"""Algorithm 1 of Achlioptas, Karnin and Liberty, as one transform."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import apache_beam as beam

from beam_sketch.core.blocks import Source
from beam_sketch.core.errors import OptionError
from beam_sketch.core.normalizations import Normalization
from beam_sketch.core.sketch_part import SketchPart
from beam_sketch.engine import windows
from beam_sketch.engine.intake import TakesEntries
from beam_sketch.engine.steps.between_passes import BetweenPasses
from beam_sketch.engine.steps.column_groups import GroupColumns, RecordUnsummed, SumDuplicates
from beam_sketch.engine.steps.first_pass import ComputePlan, SurveyMatrix, given_surveys
from beam_sketch.engine.steps.input_readings import RecordInput
from beam_sketch.engine.steps.merging import FinishSketch
from beam_sketch.engine.steps.panes import (
    MAX_PANE_SAMPLES,
    FinishPanes,
    SketchGatheredPanes,
    load_counted,
)
from beam_sketch.engine.steps.refining import Refine
from beam_sketch.engine.steps.reporting import report_on
from beam_sketch.engine.steps.second_pass import SampleEntries
from beam_sketch.engine.steps.symmetric import SketchSymmetric
from beam_sketch.engine.steps.window_plans import (
    FitAsSideInput,
    PlanAmongEntries,
    WorkersPlan,
    joins_plans,
)
from beam_sketch.inputs.norms_file import given_norms
from beam_sketch.sketching.derived.sum_plan import of_sketches
from beam_sketch.sketching.options import DEFAULT_DELTA, MethodName, SketchOptions
from beam_sketch.sketching.plan import plan_without_norms
from beam_sketch.transforms.normalize import normalization_of


def _of_normalized(part: SketchPart, kind: Normalization) -> SketchPart:
    return part.changed(info={**part.info, "normalize": kind})


@beam.typehints.with_output_types(SketchPart)
class SketchMatrix(TakesEntries):
    """Entries → the `SketchPart`s of a sparse B close to A; one sketch for each window and pane.

    It takes the elements that `ToBlocks` takes. Rows are attributes, columns are observations.

    Args:
        samples: the budget: a number, text such as "2M", or, for a method with a first pass,
            a share of the entries such as "5%". With `error` it is the cap, by default 10 million.
        error: cut the sketch to the least size whose estimated ‖A − B‖₂ / ‖A‖₂ is within this.
        method: `bernstein`, `balanced`, `row-l1`, `l1`, `l2`, or the biased `tuned`, `l2-trim`
            and `top`. The default is `bernstein`, and with `error` `balanced`.
        delta: the failure probability δ in Bernstein's ρ.
        seed: makes the sketch a function of the entries alone, whatever their order, format or
            runner. Without one, every record draws afresh.
        replace: draw with replacement. The default is True, except for `balanced` and `top`.
        trim: `l2-trim` drops entries whose square is at most this share of the mean (0.1).
        row_norms: known or estimated row L1 norms, which save `bernstein` and `row-l1` their
            first pass: a path, a mapping, an array, or a PCollection of `(row, norm)` pairs.
            Only ratios matter, and wrong norms leave the sketch unbiased.
        sum_duplicates: first add up the records of each cell, which shuffles the whole matrix.
        normalize: sketch the matrix as `Normalize` gives it: "log1p", "lognorm" or "tfidf".
        compact: round the values at random to a few bits, which adds no bias and little noise.
        keep_symmetry: give an exactly symmetric sketch, with the whole diagonal, within the
            budget. It takes one more pass, which refuses a matrix that is not symmetric.
        columns: the names, or positions from 1, of the row, column and value of a table or record.

    Examples:
        >>> import apache_beam as beam
        >>> import beam_sketch as bs
        >>> ratings = [("Alien", "ann", 5.0), ("Alien", "bo", 3.0), ("Up", "ann", 4.0)]
        >>> with beam.Pipeline("FnApiRunner") as p:
        ...     parts = p | beam.Create(ratings) | bs.SketchMatrix(2, method="balanced", seed=7)
        ...     _ = parts | bs.WriteSketch("ratings")
        >>> bs.load("ratings").to_scipy().nnz
        2
    """

    # False where the sketch is only a step of another transform.
    reports = True

    def __init__(
        self,
        samples: int | float | str | None = None,
        *,
        error: float | None = None,
        method: MethodName | None = None,
        delta: float = DEFAULT_DELTA,
        seed: int | None = None,
        replace: bool | None = None,
        trim: float | None = None,
        row_norms: Any = None,
        sum_duplicates: bool = False,
        normalize: Normalization | None = None,
        compact: bool = False,
        keep_symmetry: bool = False,
        columns: str | Sequence[str | int] | None = None,
    ) -> None:
        super().__init__(columns)
        self._options = SketchOptions.checked(
            samples,
            method=method,
            delta=delta,
            seed=seed,
            replace=replace,
            trim=trim,
            has_row_norms=row_norms is not None,
            sum_duplicates=sum_duplicates,
            error=error,
            compact=compact,
            normalize=normalize,
            keep_symmetry=keep_symmetry,
        )
        self._has_cap = samples is not None
        is_ready = row_norms is None or isinstance(row_norms, beam.PCollection)
        self._row_norms = row_norms if is_ready else given_norms(row_norms)

    def expand(self, entries: beam.PCollection) -> beam.PCollection:
        windows.refuse_endless_window(entries, "SketchMatrix")
        options = self._options_for(entries)
        sketch = self._sketch_windows if windows.is_settled(entries) else self._sketch_panes
        parts = sketch(self._sources(entries), options)
        if not options.normalize and (kind := normalization_of(entries)):
            parts |= "OfNormalized" >> beam.Map(_of_normalized, kind)
        if entries.element_type is SketchPart:
            parts |= "OfSketches" >> beam.Map(of_sketches)
        if options.refines:
            parts |= Refine(options)
        if self.reports:
            is_in_pipeline = isinstance(self._row_norms, beam.PCollection)
            report_on(parts, None if is_in_pipeline else self._row_norms)
        return parts

    def _sketch_windows(
        self, sources: beam.PCollection, options: SketchOptions
    ) -> beam.PCollection:
        """For windows that are whole and fire once."""
        scratch = BetweenPasses()
        if options.normalize:
            cells = sources | GroupColumns(options.normalize)
        elif options.sum_duplicates:
            cells = sources | SumDuplicates()
        else:
            cells = scratch.keep(sources) if options.two_pass else sources
        if options.keep_symmetry:
            parts = cells | SketchSymmetric(options)
        else:
            parts = self._algorithm_1(cells, options)
        scratch.release_after(parts)
        if options.sum_duplicates and not options.normalize:
            parts |= RecordUnsummed(cells)
        return parts | RecordInput(sources)

    def _algorithm_1(self, cells: beam.PCollection, options: SketchOptions) -> beam.PCollection:
        # Obtain z ∝ the row norms, and from z the row distribution ρ.
        if options.two_pass:
            norms = cells | "ComputeRowNorms" >> SurveyMatrix(options.needs)
            rho = norms | "ComputeRowDistribution" >> ComputePlan(options, sharded=True)
        else:
            rho = self._given_rho(cells, options, sharded=True)
        # Sample s entries with p_ij = ρ_i |A_ij| / ‖A_i‖₁.
        default = plan_without_norms(options, sharded=True)
        reservoirs = cells | SampleEntries(default, rho)
        # B is the mean of the samples, each A_ij / p_ij.
        return reservoirs | FinishSketch(default.terms, rho if options.two_pass else None)

    def _options_for(self, entries: beam.PCollection) -> SketchOptions:
        options = self._options.for_one_use()
        if self._has_cap or windows.is_settled(entries):
            return options
        return dataclasses.replace(options, budget=MAX_PANE_SAMPLES)

    def _given_rho(
        self, sources: beam.PCollection, options: SketchOptions, sharded: bool
    ) -> beam.PCollection | None:
        if self._row_norms is None:
            return None
        norms = given_surveys(self._row_norms, sources)
        return norms | "ComputeRowDistribution" >> ComputePlan(options, sharded)

    def _sketch_panes(self, sources: beam.PCollection, options: SketchOptions) -> beam.PCollection:
        if options.budget > MAX_PANE_SAMPLES:
            raise OptionError(
                f"on a stream, in sessions or with a trigger, samples must be at most "
                f"{MAX_PANE_SAMPLES:,}, since a pane's sketch is one element. Use shorter windows."
            )
        sources |= "CountReceived" >> beam.FlatMap(load_counted)
        default = plan_without_norms(options, sharded=False)
        rho: Any = None
        if isinstance(self._row_norms, beam.PCollection):
            rho = self._given_rho(sources, options, sharded=False)
            if joins_plans(sources, rho):
                plans = rho | "AmongEntries" >> beam.Map(PlanAmongEntries).with_output_types(Source)
                return (sources, plans) | beam.Flatten() | SketchGatheredPanes(options, None)
            rho = (sources, rho) | FitAsSideInput(default)
        elif self._row_norms is not None:
            rho = WorkersPlan(self._row_norms, options)
        if options.two_pass or options.sum_duplicates or options.normalize:
            return sources | SketchGatheredPanes(options, rho)
        return sources | SampleEntries(default, rho) | FinishPanes()

    def display_data(self) -> dict[str, Any]:
        return self._options.display_data()
