"""The command beside the same job in DuckDB, on each layout: whole processes, in turn."""

import argparse

from benchmarks.measure import in_turn, peer_command, print_table, sketch_command, workload

# What each is called, and its entries.
LAYOUTS = {
    "text-ids.parquet": ("Parquet, text ids", 4e7),
    "uuids.parquet": ("Parquet, ids of 36 characters", 4e7),
    "small-files": ("4,000 Parquet files", 4e7),
    "plain.csv": ("one CSV", 4e7),
    "gzip-files": ("20 gzipped CSVs", 4e7),
    "one.csv.gz": ("one gzipped CSV", 4e7),
    "text-ids.csv": ("one CSV, text ids", 4e7),
    "default": ("large Parquet, integer ids", 1e8),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("layouts", nargs="*", metavar="LAYOUT", help=", ".join(LAYOUTS))
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    rows = []
    for layout in args.layouts or LAYOUTS:
        name, entries = LAYOUTS[layout]
        path = workload(layout, int(entries))
        commands = {"ours": sketch_command(path), "theirs": peer_command("duckdb_sql", path)}
        ours, theirs = in_turn(dict(commands), args.rounds).values()
        times = (f"{one.seconds:.1f} ({one.spread})" for one in (ours, theirs))
        ratio = ours.seconds / theirs.seconds
        rows.append([name, f"{entries:.0e}", *times, f"{ratio:.2f}", f"{ours.gigabytes:.2f}"])
    print_table(["layout", "entries", "ours, s", "DuckDB, s", "ratio", "our peak GB"], rows)


if __name__ == "__main__":
    main()
