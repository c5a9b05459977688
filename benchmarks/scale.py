"""Memory and traffic as the input grows or changes its form. It needs 35 GB of disk."""

import argparse
import json
from collections.abc import Callable

from benchmarks.measure import (
    in_turn,
    module,
    peer_command,
    print_table,
    run,
    sketch_command,
    workload,
)

ENTRIES = 10**8
ROUNDS = 3


def sizes() -> None:
    rows = []
    for entries in (10**7, 10**8, 10**9):
        path = workload("default", entries)
        commands = {"ours": sketch_command(path), "floor": peer_command("bare_scans", path)}
        ours, floor = in_turn(dict(commands), ROUNDS).values()
        ratio = ours.seconds / floor.seconds
        rows.append(
            [f"{entries:.0e}", f"{ours.seconds:.1f}", f"{ours.gigabytes:.2f}", f"{ratio:.2f}"]
        )
    print_table(["entries", "seconds", "peak GB", "time over two bare scans"], rows)


def layouts() -> None:
    rows = []
    parquet = ("one-row-group.parquet", "small-files", "text-rows.parquet")
    for layout in (*parquet, "one.csv.gz", "plain.csv", "plain.mtx"):
        path = workload(layout, ENTRIES)
        if layout.startswith("plain"):
            commands = {"ours": sketch_command(path), "parser": peer_command("parse_twice", path)}
            ours, parser = in_turn(dict(commands), ROUNDS).values()
            ratio = f"{ours.seconds / parser.seconds:.2f}"
        else:
            ours, ratio = run(sketch_command(path)), ""
        rows.append([layout, f"{ours.seconds:.1f}", f"{ours.gigabytes:.2f}", ratio])
    print_table(["input", "seconds", "peak GB", "time over parsing twice"], rows)


def _traffic(*arguments: object) -> dict[str, int]:
    return json.loads(run(module("benchmarks.traffic", *arguments)).output.splitlines()[-1])


def bundles() -> None:
    folder, rows = workload("small-files", ENTRIES), []
    for pattern, samples in (("0000?", 10**4), ("00???", 10**4), ("00???", 10**6)):
        for method in ("bernstein", "balanced"):
            seen = _traffic(f"{folder}/{pattern}.parquet", samples, method, "--bundles-of-one")
            share = seen["candidates_emitted"] / samples
            rows.append([method, seen["splits"], f"{samples:.0e}", f"{share:.2f}"])
    print_table(["method", "bundles", "samples", "records out of sampling, over samples"], rows)


def extremes() -> None:
    rows = []
    for layout, samples, method in (
        ("default", "5e7", "bernstein"),
        ("default", "5e7", "balanced"),
        ("dense-rows.parquet", "1e6", "bernstein"),
        ("scattered-rows.parquet", "1e6", "bernstein"),
        ("distinct-columns.parquet", "1e6", "balanced"),
    ):
        path = workload(layout, ENTRIES)
        ours = run(sketch_command(path, "--method", method, samples=samples))
        largest = f"{_traffic(path, samples, method)['largest_element'] / 1e6:.0f}"
        rows.append(
            [layout, samples, method, f"{ours.seconds:.1f}", f"{ours.gigabytes:.2f}", largest]
        )
    print_table(["input", "samples", "method", "seconds", "peak GB", "largest element, MB"], rows)


SECTIONS: dict[str, Callable[[], None]] = {
    section.__name__: section for section in (sizes, layouts, bundles, extremes)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    for name in parser.parse_args().sections or SECTIONS:
        SECTIONS[name]()
