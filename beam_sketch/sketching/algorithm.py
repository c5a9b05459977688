"""Algorithm 1 in one process, by the same steps that the pipeline spreads over workers."""

from collections.abc import Iterable, Iterator

from beam_sketch.core.blocks import Block, Source
from beam_sketch.core.pass_progress import report_progress
from beam_sketch.core.sketch_part import SketchPart
from beam_sketch.sketching.finish import finish
from beam_sketch.sketching.options import SketchOptions
from beam_sketch.sketching.plan import Plan, plan_after_survey, plan_one_pass
from beam_sketch.sketching.sampler import Sampler
from beam_sketch.sketching.survey import Surveyor, collect_survey


def _blocks(sources: Iterable[Source], name: str, rows_only: bool = False) -> Iterator[Block]:
    for source in sources:
        for block in source.blocks(rows_only):
            yield block
            report_progress(name, entries=len(block))


def sketch_sources(
    sources: Iterable[Source],
    options: SketchOptions,
    plan: Plan | None = None,
    *,
    window: object = None,
    sharded: bool = True,
) -> list[SketchPart]:
    """The parts of the sketch. A two-pass method goes through `sources` twice.

    `plan` is that of row norms given in advance, if any were.
    """
    if options.two_pass:
        surveyor = Surveyor(options.needs)
        for block in _blocks(sources, "norms", options.needs.rows_only):
            surveyor.add(block)
        plan = plan_after_survey(options, collect_survey([surveyor]), sharded)
    elif plan is None:
        plan = plan_one_pass(options, None, sharded)
    sampler = Sampler(plan, window)
    for block in _blocks(sources, "sampling"):
        sampler.add(block)
    return finish(sampler.reservoir, window)
