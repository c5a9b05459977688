"""Beam's side of a command: its flags, its log, and running a pipeline."""

from __future__ import annotations

import argparse
import contextlib
import logging
import os
import sys
import warnings
from collections.abc import Iterator
from typing import Any

from beam_sketch.core.errors import OptionError

_LOCAL_RUNNER = "FnApiRunner"


def accept_beam_flags(parser: argparse.ArgumentParser) -> None:
    parser.set_defaults(beam_flags=[])
    parser.epilog = (
        "Beam's own options pass through, such as --runner FlinkRunner or --setup_file ./setup.py."
        "\nWithout --runner the job runs in this process, on every core."
    )


def _beam_actions() -> dict[str, argparse.Action]:
    from apache_beam.options.pipeline_options import PipelineOptions, _BeamArgumentParser

    actions: dict[str, argparse.Action] = {}
    for view in PipelineOptions.__subclasses__():
        parser = _BeamArgumentParser(add_help=False)
        view._add_argparse_args(parser)
        actions |= parser._option_string_actions
    return actions


def split_beam_flags(argv: list[str], own_flags: set[str]) -> tuple[list[str], list[str]]:
    """Our arguments and Beam's. Beam itself would pass over a misspelt flag in silence."""
    foreign = {word.partition("=")[0] for word in argv if word.startswith("--")} - own_flags
    actions = _beam_actions() if foreign - {"--"} else {}
    ours: list[str] = []
    beams: list[str] = []
    words = iter(argv)
    for word in words:
        flag, has_value, _ = word.partition("=")
        if flag not in foreign or flag not in actions:
            ours.append(word)
            continue
        beams.append(word)
        if not has_value and actions[flag].nargs != 0:
            beams += [value] if (value := next(words, None)) is not None else []
    return ours, beams


@contextlib.contextmanager
def quiet_beam(verbose: bool) -> Iterator[None]:
    if verbose:
        logging.basicConfig(level=logging.INFO)
        yield
        return
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.disable(logging.NOTSET)


def pipeline_options(flags: list[str]) -> Any:
    from apache_beam.io.filesystems import FileSystems
    from apache_beam.options import pipeline_options as views

    options = views.PipelineOptions(flags)
    standard = options.view_as(views.StandardOptions)
    # DirectRunner would first try to download Prism.
    is_direct = (standard.runner or "direct").lower() in ("direct", "directrunner")
    if is_direct and not options.view_as(views.PrismRunnerOptions).prism_location:
        standard.runner = _LOCAL_RUNNER
    # Workers import this package, and have no use for the command's own module.
    options.view_as(views.SetupOptions).save_main_session = False
    FileSystems.set_options(options)
    return options


def only_builds_graph(options: Any) -> bool:
    from apache_beam.options.pipeline_options import GoogleCloudOptions, TestOptions

    template = options.view_as(GoogleCloudOptions).template_location
    return bool(options.view_as(TestOptions).dry_run or template)


@contextlib.contextmanager
def running_pipeline(options: Any) -> Iterator[Any]:
    """A pipeline that runs, to its end, when the block closes."""
    import apache_beam as beam

    try:
        pipeline = beam.Pipeline(options=options)
    except ValueError as error:
        raise OptionError(f"Beam refuses its options: {error}") from error
    yield pipeline
    result = pipeline.run()
    if only_builds_graph(options):
        return
    if hasattr(result, "job_id"):
        print(f"Submitted job {result.job_id()}. Waiting for it.", file=sys.stderr)
    result.wait_until_finish()
    if result.state != "DONE":
        raise RuntimeError(f"it ended in the state {result.state}")
