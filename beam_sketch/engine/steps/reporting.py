"""What the command says of a sketch afterwards, as a metric and warnings from within the job."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator

import apache_beam as beam

from beam_sketch.core.blocks import concatenate
from beam_sketch.core.norms import Norms
from beam_sketch.core.sketch_part import SketchPart
from beam_sketch.engine import launch, windows
from beam_sketch.engine.gather import Gather
from beam_sketch.engine.monitor import count, observe
from beam_sketch.inputs.norms_file import mismatch_advice, read_norms
from beam_sketch.sketching.derived.estimate import estimated_error, noise_advice

# A larger sketch is not brought together on one worker for a metric's sake.
_MOST_GATHERED = 5_000_000
_LOG = logging.getLogger("beam_sketch")


def report(parts: Iterable[SketchPart], norms: Norms | str | None = None) -> None:
    """Takes all parts of one sketch, and the row norms that were given for it."""
    parts = list(parts)
    info = {**parts[0].info, "entries": sum(map(len, parts))}
    if not info["input_entries"]:
        _LOG.warning("the sketch is empty, since its input has no valid non-zero entry.")
        return
    if (error := estimated_error(parts, info)) is not None:
        observe("estimated_error_ppm", 1e6 * error)
    if advice := noise_advice(error, info):
        count("noisy_sketches", 1)
        _LOG.warning(advice)
    if norms is not None:
        given = read_norms(norms) if isinstance(norms, str) else norms
        if advice := mismatch_advice(given, concatenate(list(parts[0].blocks()))):
            _LOG.warning(advice)


def _if_small(part: SketchPart) -> Iterator[SketchPart]:
    if min(part.info["samples"], part.info["input_entries"]) <= _MOST_GATHERED:
        yield part


def _report_gathered(keyed: tuple[int, Iterable[SketchPart]], norms: Norms | str | None) -> None:
    report(keyed[1], norms)


def _report_pane(part: SketchPart) -> None:
    report([part])


def report_on(parts: beam.PCollection, norms: Norms | str | None = None) -> None:
    """A branch beside the output. The command's own jobs go without, since it reports later."""
    if launch.is_own_job(parts.pipeline):
        return
    if not windows.is_settled(parts):
        parts | "Report" >> beam.Map(_report_pane)
        return
    small = parts | "Small" >> beam.FlatMap(_if_small).with_output_types(SketchPart)
    gathered = small | "GatherForReport" >> Gather(SketchPart, large=True)
    gathered | "Report" >> beam.Map(_report_gathered, norms)
