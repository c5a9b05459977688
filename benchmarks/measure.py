"""Times whole processes. This one stays small, since a child's peak memory starts from it."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
SCRATCH = ROOT / ".cache" / "benchmark-output"
Command = Sequence[object]


@dataclass(frozen=True)
class Measured:
    seconds: float
    gigabytes: float
    output: str
    spread: str = ""


def module(name: str, *arguments: object) -> list[object]:
    return [sys.executable, "-m", name, *arguments]


def sketch_command(path: object, *flags: object, samples: object = "1e6") -> list[object]:
    output = SCRATCH / "sketch"
    return module(
        "beam_sketch", "sketch", path, "-o", output, "--overwrite", "--samples", samples, *flags
    )


def peer_command(name: str, path: object, samples: int = 10**6) -> list[object]:
    return module("benchmarks.peers", name, path, samples, SCRATCH / "peer")


def run(command: Command) -> Measured:
    SCRATCH.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryFile("w+") as output:
        started = time.perf_counter()
        process = subprocess.Popen(list(map(str, command)), stdout=output, stderr=output, cwd=ROOT)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - started
        process.returncode = os.waitstatus_to_exitcode(status)
        output.seek(0)
        text = output.read()
    if process.returncode:
        raise SystemExit(f"{' '.join(map(str, command))} failed:\n{text}")
    peak_bytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return Measured(seconds, peak_bytes / 1e9, text)


def in_turn(commands: Mapping[str, Command], rounds: int) -> dict[str, Measured]:
    """The median time and the highest memory of each command, run round by round."""
    runs: dict[str, list[Measured]] = {name: [] for name in commands}
    for _ in range(rounds):
        for name, command in commands.items():
            runs[name].append(run(command))
    return {
        name: Measured(
            statistics.median(one.seconds for one in measured),
            max(one.gigabytes for one in measured),
            measured[-1].output,
            f"{min(one.seconds for one in measured):.1f} to "
            f"{max(one.seconds for one in measured):.1f}",
        )
        for name, measured in runs.items()
    }


def workload(layout: str, entries: int) -> str:
    """The path of a generated input, read once so that no command is the one to wait for the disk.

    See `benchmarks.layouts`.
    """
    path = Path(run(module("benchmarks.layouts", layout, entries)).output.strip())
    for file in path.iterdir() if path.is_dir() else [path]:
        with open(file, "rb") as content:
            while content.read(1 << 20):
                pass
    return str(path)


def print_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    for cells in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, cells)) + " |")
    print(flush=True)
