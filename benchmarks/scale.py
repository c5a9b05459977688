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


def tenfold() -> None:
    """Memory on other layouts, at two sizes."""
    rows = []
    for layout, entries, flags in (
        ("text-ids.parquet", 4 * 10**7, ()),
        ("small-files", 4 * 10**7, ()),
        ("plain.csv", 10**7, ()),
        ("text-ids.parquet", 4 * 10**6, ("--sum-duplicates",)),
    ):
        runs = [run(sketch_command(workload(layout, n), *flags)) for n in (entries, 10 * entries)]
        cells = (f"{one.seconds:.1f} s, {one.gigabytes:.2f} GB" for one in runs)
        rows.append([" ".join([layout, *flags]), f"{entries:.0e}", *cells])
    print_table(["input", "entries", "at that size", "at ten times"], rows)


def anndata() -> None:
    rows = []
    for layout in ("plain.h5ad", "gzip.h5ad"):
        path = workload(layout, ENTRIES)
        commands = {"ours": sketch_command(path), "theirs": peer_command("read_h5ad", path)}
        runs = in_turn(dict(commands), ROUNDS).values()
        rows.append([layout, *(f"{one.seconds:.1f} s, {one.gigabytes:.2f} GB" for one in runs)])
    print_table(["input", "the whole sketch", "anndata.read_h5ad alone"], rows)


def _traffic(*arguments: object) -> dict[str, int]:
    return json.loads(run(module("benchmarks.traffic", *arguments)).output.splitlines()[-1])


def bundles() -> None:
    folder, rows = workload("small-files", 10**7), []
    for pattern, samples in (("0000?", 10**4), ("00???", 10**4), ("00???", 10**6)):
        for method in ("bernstein", "balanced", "l1"):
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
    section.__name__: section for section in (sizes, tenfold, anndata, bundles, extremes)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    for name in parser.parse_args().sections or SECTIONS:
        SECTIONS[name]()
