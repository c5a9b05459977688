"""Beam's side of a command: its flags, its log, and running a pipeline."""

from __future__ import annotations

import argparse
import contextlib
import itertools
import logging
import os
import sys
import threading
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
    with _no_log():  # some releases of Beam warn as they are imported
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
    # Beam wants a value for --dry_run, and would take the next flag for it.
    words = (
        "--dry_run=True" if word == "--dry_run" and following.startswith("-") else word
        for word, following in itertools.pairwise([*argv, "-"])
    )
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
        logging.basicConfig()
        logging.getLogger().setLevel(logging.INFO)
        yield
        return
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    # It warns on exit, when it ends a job server that it started.
    logging.getLogger("apache_beam.utils.subprocess_server").setLevel(logging.ERROR)
    with _no_log():
        yield


@contextlib.contextmanager
def _no_log() -> Iterator[None]:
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

    from beam_sketch.cli.cached_options import CachedOptions

    options = CachedOptions(flags)
    standard = options.view_as(views.StandardOptions)
    # DirectRunner would first try to download Prism.
    is_direct = (standard.runner or "direct").lower() in ("direct", "directrunner")
    if is_direct and not options.view_as(views.PrismRunnerOptions).prism_location:
        standard.runner = _LOCAL_RUNNER
    # Workers import this package, and have no use for the command's own module.
    options.view_as(views.SetupOptions).save_main_session = False
    # Checking the hints of our own, tested graph would only slow the start.
    options.view_as(views.TypeOptions).pipeline_type_check = False
    FileSystems.set_options(options)
    return options


def _is_dataflow(options: Any) -> bool:
    from apache_beam.options.pipeline_options import StandardOptions

    return "dataflow" in str(options.view_as(StandardOptions).runner).lower()


def only_builds_graph(options: Any) -> bool:
    from apache_beam.options.pipeline_options import GoogleCloudOptions, TestOptions

    template = options.view_as(GoogleCloudOptions).template_location
    return bool(options.view_as(TestOptions).dry_run or (template and _is_dataflow(options)))


def _quiet_workers() -> None:
    """Workers in this process bypass the log, and go on complaining after a job has failed."""
    from apache_beam.runners.worker import sdk_worker

    sdk_worker.print = lambda *_, **__: None
    threading.excepthook = lambda _: None


@contextlib.contextmanager
def running_pipeline(options: Any) -> Iterator[Any]:
    """A pipeline that runs, to its end, when the block closes."""
    import apache_beam as beam

    try:
        pipeline = beam.Pipeline(options=options)
    except ValueError as error:
        raise OptionError(f"Beam refuses its options: {error}") from error
    yield pipeline
    if not logging.getLogger().isEnabledFor(logging.CRITICAL):
        _quiet_workers()
    if only_builds_graph(options):
        # Any other runner would pass over --dry_run, and run the job.
        pipeline.run() if _is_dataflow(options) else pipeline.to_runner_api()
        return
    result = pipeline.run()
    if hasattr(result, "job_id"):
        print(f"Submitted job {result.job_id()}. Waiting for it.", file=sys.stderr)
    result.wait_until_finish()
    if result.state != "DONE":
        raise RuntimeError(f"it ended in the state {result.state}")
