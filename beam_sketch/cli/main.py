"""Parses the command line, runs a subcommand, and turns a failure into a few lines and a status."""

from __future__ import annotations

import argparse
import difflib
import gc
import os
import re
import sys
from collections.abc import Callable, Sequence

from beam_sketch import __version__
from beam_sketch.cli.beam_flags import quiet_beam, split_beam_flags
from beam_sketch.cli.commands import (
    compare,
    demo,
    evaluate,
    export,
    info,
    merge,
    norms,
    pca,
    preview,
    project,
    sketch,
    stats,
)
from beam_sketch.cli.process import prepare_beam, tune_process
from beam_sketch.cli.reading_line import announcing_reading
from beam_sketch.cli.signals import end_on_signals
from beam_sketch.core.errors import DataError, OptionError

# A remote worker's exception arrives as the text of its traceback.
_OURS = re.compile(
    r"beam_sketch\.[\w.]+Error: (.+?)(?: \[while running |\n\s*\n|\n\s+at |\n?\Z)", re.DOTALL
)
_NO_EXTRA = re.compile(r"(AWS|GCP) dependencies are not installed")
_ANY = re.compile(r"^[\w.]+(?:Error|Exception): .*", re.MULTILINE)

# Each has `add_arguments(parser)` and `execute(args)`; its docstring is its help.
COMMANDS = {
    "preview": preview,
    "sketch": sketch,
    "merge": merge,
    "pca": pca,
    "project": project,
    "norms": norms,
    "info": info,
    "export": export,
    "stats": stats,
    "evaluate": evaluate,
    "compare": compare,
    "demo": demo,
}


def _without_step(message: str) -> str:
    return message.partition(" [while running ")[0].strip()


def is_interruption(error: BaseException | None) -> bool:
    """Beam turns a Ctrl-C within a step into an error of its own."""
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__context__
    return error is not None


def explain(error: BaseException) -> str:
    """The cause of a failure, however a runner has wrapped it."""
    text = str(error)
    if isinstance(error, DataError | OptionError):
        return _without_step(text)
    if match := _OURS.search(text):
        return _without_step(match[1])
    if match := _NO_EXTRA.search(text):
        return f"that store needs more packages. Install beam-sketch's extra `{match[1].lower()}`."
    if isinstance(error, MemoryError):
        return "out of memory. Ask for fewer samples, or run on a cluster with --runner."
    if isinstance(error, OSError):
        return f"{_without_step(text)}. Check the path, its permissions and the free space."
    causes = _ANY.findall(text) or [f"{type(error).__name__}: {text}"]
    return f"the job failed: {_without_step(causes[-1])[:1000]}\nAdd --verbose to see Beam's log."


def _parsers() -> tuple[argparse.ArgumentParser, dict[str, argparse.ArgumentParser]]:
    parser = argparse.ArgumentParser(
        prog="beam-sketch",
        description="Turn a matrix too big for memory into a small sparse one that is close to it "
        "in spectral norm.",
        epilog="Start with `beam-sketch demo`, or `beam-sketch COMMAND --help`. "
        "Exit status: 0 done, 1 bad data or a failed job, 2 bad usage.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"beam-sketch {__version__}")
    subparsers = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, command in COMMANDS.items():
        description = command.__doc__ or ""
        subparser = subparsers.add_parser(
            name,
            help=description.partition("\n")[0].replace("%", "%%"),
            description=description,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        command.add_arguments(subparser)
        subparser.add_argument(
            "--verbose", action="store_true", help="show Beam's log, and a traceback on failure"
        )
    return parser, subparsers.choices


def parse(argv: Sequence[str]) -> argparse.Namespace:
    parser, subparsers = _parsers()
    if not argv or argv[0] not in subparsers:
        return parser.parse_args(argv)  # prints the help, the version or the error, and exits
    subparser, rest = subparsers[argv[0]], list(argv[1:])
    own_flags = set(subparser._option_string_actions)
    beam_flags: list[str] = []
    if runs_on_beam := subparser.get_default("beam_flags") is not None:
        rest, beam_flags = split_beam_flags(rest, own_flags)
    args, unknown = subparser.parse_known_intermixed_args(rest)
    if unknown:
        close = difflib.get_close_matches(unknown[0].partition("=")[0], own_flags, n=1)
        hint = f" Did you mean {close[0]}?" if close else ""
        subparser.error(f"unrecognized arguments: {' '.join(unknown)}.{hint}")
    if subparser.get_default("beam_is_optional") and not beam_flags:
        runs_on_beam = False
    args.command, args.beam_flags, args.runs_on_beam = argv[0], beam_flags, runs_on_beam
    return args


def main(argv: Sequence[str] | None = None, prepare: Callable[[bool], None] | None = None) -> int:
    """`prepare` is called with `--verbose` before a command that runs on Beam."""
    args = parse(sys.argv[1:] if argv is None else argv)
    try:
        with quiet_beam(args.verbose), announcing_reading():
            if prepare and args.runs_on_beam:
                prepare(args.verbose)
            COMMANDS[args.command].execute(args)
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader has what it wanted, as with `| head`. Python would fail again on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (Exception, KeyboardInterrupt) as error:
        if is_interruption(error):
            print("beam-sketch: interrupted.", file=sys.stderr)
            return 130
        if args.verbose:
            raise
        print(f"beam-sketch: error: {explain(error)}", file=sys.stderr)
        return 2 if isinstance(error, OptionError) else 1
    return 0


def run() -> None:
    """The entry point of a process that runs one command."""
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    tune_process()
    end_on_signals()
    status = main(prepare=prepare_beam)
    gc.freeze()  # spares a last walk over every object
    sys.exit(status)
