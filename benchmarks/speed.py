"""The command beside the same job in DuckDB, on each layout: whole processes, in turn."""

import argparse
import os
import platform
import re
from pathlib import Path

from benchmarks.measure import (
    Command,
    Measured,
    in_turn,
    peer_command,
    print_table,
    run,
    sketch_command,
    workload,
)

LAYOUTS = {
    "default": "Parquet, integer ids",
    "text-ids.parquet": "Parquet, text ids",
    "4000-files": "4,000 Parquet files",
    "plain.csv": "one CSV",
    "gzip-files": "20 gzipped CSVs",
    "uuids.parquet": "Parquet, ids of 36 characters",
    "one.csv.gz": "one gzipped CSV",
    "text-ids.csv": "one CSV, text ids",
}
USUAL_LAYOUTS = list(LAYOUTS)[:5]
# So few that a job's time is all in starting and ending.
FEW_ENTRIES = 20_000


def processor() -> str:
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return f"{found[1] if found else platform.processor()}, {os.cpu_count()} cores"


def compared(layout: str, entries: int, rounds: int) -> list[Measured]:
    path = workload(layout, entries)
    commands: dict[str, Command] = {
        "ours": sketch_command(path),
        "theirs": peer_command("duckdb_sql", path),
    }
    return list(in_turn(commands, rounds).values())


def cells(name: str, entries: int, ours: Measured, theirs: Measured) -> list[str]:
    times = (f"{one.seconds:.1f} ({one.spread})" for one in (ours, theirs))
    ratio = ours.seconds / theirs.seconds
    return [name, f"{entries:.0e}", *times, f"{ratio:.2f}", f"{ours.gigabytes:.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("layouts", nargs="*", metavar="LAYOUT", help=", ".join(LAYOUTS))
    parser.add_argument("--entries", type=lambda text: int(float(text)), default=200_000_000)
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    layouts = args.layouts or USUAL_LAYOUTS
    if unknown := set(layouts) - set(LAYOUTS):
        parser.error(f"no layout {min(unknown)}. Choose from {', '.join(LAYOUTS)}.")
    print(processor(), end="\n\n", flush=True)
    for layout in layouts:  # compiles the kernels
        run(sketch_command(workload(layout, FEW_ENTRIES), samples=1000))
    rows = [cells("the fixed cost", FEW_ENTRIES, *compared("default", FEW_ENTRIES, args.rounds))]
    for layout in layouts:
        measured = compared(layout, args.entries, args.rounds)
        rows.append(cells(LAYOUTS[layout], args.entries, *measured))
    print_table(["layout", "entries", "ours, s", "DuckDB, s", "ratio", "our peak GB"], rows)


if __name__ == "__main__":
    main()
