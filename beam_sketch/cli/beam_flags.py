"""Beam's side of a command: its flags and its log."""

from __future__ import annotations

import argparse
import contextlib
import itertools
import logging
import os
import warnings
from collections.abc import Iterator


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
    before = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.disable(before)
