"""Runs a program on the matrix that a function was given: in this process, or as a Beam job."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

from beam_sketch.core.errors import OptionError
from beam_sketch.files.scratch import Held, MemoryScratch
from beam_sketch.files.scratch_folder import ScratchFolder, scratch_folder
from beam_sketch.passes.local_run import NewProgram, paths_of, read_options_of, run_locally

_ASK_FOR_BEAM = "--runner", "--direct_", "--prism_", "--dry_run", "--template_location"
_IN_MEMORY = (
    "beam_flags ask for a runner, but a matrix in memory is worked on in this process. For a job, "
    "save it and pass its path, or apply a transform such as FitComponents in a pipeline."
)


def asks_for_beam(flags: Sequence[str]) -> bool:
    return any(flag.startswith(_ASK_FOR_BEAM) for flag in flags)


def checked_flags(beam_flags: Sequence[str]) -> list[str]:
    """They may hold a file system's settings, which apply from here on."""
    if isinstance(beam_flags, str):
        raise OptionError(f"beam_flags is a list of words, such as {beam_flags.split()}.")
    if beam_flags:
        from beam_sketch.engine import launch

        launch.pipeline_options(list(beam_flags))
    return list(beam_flags)


def only_builds_graph(flags: Sequence[str]) -> bool:
    if not asks_for_beam(flags):
        return False
    from beam_sketch.engine import launch

    return launch.only_builds_graph(launch.pipeline_options(list(flags)))


def run_program(
    new_program: NewProgram, A: Any, beam_flags: Sequence[str], keywords: dict[str, Any]
) -> Any:
    """Its result; None where the flags ask only for the graph."""
    options, flags = read_options_of(keywords), checked_flags(beam_flags)
    if (paths := paths_of(A)) is None or not flags:
        if asks_for_beam(flags):
            warnings.warn(_IN_MEMORY, stacklevel=4)
        return run_locally(new_program, A, options)
    import apache_beam as beam
    from apache_beam.options.pipeline_options import GoogleCloudOptions

    from beam_sketch.engine import launch
    from beam_sketch.engine.beam_passes import RunProgram
    from beam_sketch.transforms.read_matrix import ReadMatrix

    parent = launch.pipeline_options(flags).view_as(GoogleCloudOptions).temp_location
    if not asks_for_beam(flags):
        return run_locally(new_program, A, options, parent)
    read = ReadMatrix(paths, **keywords)
    if only_builds_graph(flags):
        run = RunProgram(Held(new_program(MemoryScratch())), ScratchFolder.under(parent))
        with launch.running_pipeline(launch.pipeline_options(flags)) as pipeline:
            pipeline | read | run
        return None
    with scratch_folder(parent) as scratch:
        (program,), progress = scratch.put([new_program(scratch)]), None
        while not (progress and progress.is_finished):
            run = RunProgram(program, scratch, must_finish=False, resumed=progress)
            # A runner writes into its options, so each job gets new ones.
            with launch.running_pipeline(launch.pipeline_options(flags)) as pipeline:
                (pipeline if progress else pipeline | read) | run | beam.Map(scratch.hand_over)
            progress = scratch.handed_over()
        return progress.result()


def refuse_dry_run(beam_flags: Sequence[str]) -> None:
    if only_builds_graph(checked_flags(beam_flags)):
        raise OptionError(
            "these figures come back from a job that runs, so there is no one graph to keep. "
            "Leave out --dry_run and --template_location."
        )
