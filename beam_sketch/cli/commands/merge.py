"""Add up sketches, such as those of each day, into a sketch of the whole.

A DIR is a sketch, a folder of sketches such as a stream's output, or a glob.

examples:
  beam-sketch merge monday tuesday -o both
  beam-sketch merge days -o month --samples 1M --seed 7
  beam-sketch merge days -o small --samples 200k --method tuned
  beam-sketch merge month today -o month --samples 1M --overwrite
"""

from __future__ import annotations

import argparse
import time
from typing import TYPE_CHECKING

from beam_sketch.cli.beam_flags import accept_beam_flags
from beam_sketch.cli.commands.sketch import add_refining_arguments
from beam_sketch.cli.phrases import describe_shape, warn
from beam_sketch.core.errors import counted
from beam_sketch.core.sketch_part import Info

if TYPE_CHECKING:
    from beam_sketch.sketching.derived.sum_inputs import SumInputs

# Beam's local engine holds a shuffle in memory, at about 100 bytes an entry.
LOCAL_SHUFFLE_ENTRIES = 4_000_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("sketches", nargs="+", metavar="DIR", help="the sketches to add up")
    parser.add_argument("-o", "--output", required=True, metavar="DIR", help="the merged sketch")
    parser.add_argument(
        "--samples",
        metavar="N",
        help="thin the sum to 250000, 1e6 or 2M entries, or to 50%% of its own (default: keep all)",
    )
    parser.add_argument(
        "--method",
        metavar="M",
        help="how the sum is made smaller: balanced (the default) or tuned (biased, less error)",
    )
    add_refining_arguments(parser)
    parser.add_argument(
        "--seed", type=int, metavar="N", help="gives one result for the sketches, in any order"
    )
    parser.add_argument(
        "--overwrite", action="store_true", help="replace a sketch in DIR, once the new is whole"
    )
    accept_beam_flags(parser)


def execute(args: argparse.Namespace) -> None:
    started = time.monotonic()
    from beam_sketch import MergeSketches, WriteSketch
    from beam_sketch.engine import launch
    from beam_sketch.sketching.derived.sum_inputs import merge_options, plan_merge
    from beam_sketch.store.commit import writing
    from beam_sketch.store.manifest import SKETCH, read_manifest
    from beam_sketch.store.sketch_search import find_sketches

    names = "samples", "method", "seed", "error", "compact"
    keywords = {name: getattr(args, name) for name in names}
    merge = MergeSketches(args.sketches, **keywords, exclude=args.output)
    write = WriteSketch(args.output, overwrite=args.overwrite)
    beam_options = launch.pipeline_options(args.beam_flags)
    if launch.only_builds_graph(beam_options):
        with launch.running_pipeline(beam_options) as pipeline:
            pipeline | merge | write
        print("Built the job's graph. Nothing was run.")
        return

    with writing(args.output, SKETCH, args.overwrite):
        # Planned here too, so that a refusal does not wait for a cluster to start.
        options = merge_options(**keywords)
        inputs = plan_merge(find_sketches(args.sketches, args.output), options)
        if inputs.advice:
            warn(inputs.advice)
        if inputs.entries > LOCAL_SHUFFLE_ENTRIES and launch.runs_in_this_process(beam_options):
            from beam_sketch.api.merge import merged_parts
            from beam_sketch.store.sketch_folder import write_parts

            write_parts(args.output, merged_parts(inputs, options, {}), args.overwrite)
        else:
            with launch.running_pipeline(beam_options, alone=True) as pipeline:
                pipeline | merge | write
    _summarise(args.output, read_manifest(args.output), inputs, time.monotonic() - started)


def _summarise(folder: str, info: Info, inputs: SumInputs, seconds: float) -> None:
    from beam_sketch.cli.sketch_summary import print_outcome

    sketches = counted(len(inputs.taken), "sketch", "sketches")
    print(
        f"Merged {sketches} with {inputs.entries:,} entries "
        f"({describe_shape(info)}) in {seconds:.1f} s."
    )
    if left := inputs.superseded:
        print(f"Left out {counted(left, 'accumulating pane')} that a later one holds.")
    print(f"Kept {info['entries']:,}, for {info['input_entries']:,} entries of the originals.")
    print_outcome(folder, info)
    if biased := [one.name for one, _ in inputs.taken if one.info["biased"]]:
        warn(f"{biased[0]} is biased, and so is the sum.")
