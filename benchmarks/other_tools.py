"""The command beside other ways to sample, on large Parquet: whole processes, in turn."""

import argparse

from benchmarks.measure import in_turn, peer_command, print_table, sketch_command, workload


def _last_number(output: str) -> float:
    return float(output.split()[-1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--entries", type=float, default=1e8)
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    entries = int(args.entries)
    samples, tenth, hundredth = entries // 100, entries // 10, entries // 100
    path, smaller, smallest = (workload("default", size) for size in (entries, tenth, hundredth))

    measured = in_turn(
        {
            "beam-sketch": sketch_command(path, samples=samples),
            "beam-sketch --seed 7": sketch_command(path, "--seed", 7, samples=samples),
            "beam-sketch --method balanced": sketch_command(
                path, "--method", "balanced", samples=samples
            ),
            "beam-sketch --method l1": sketch_command(path, "--method", "l1", samples=samples),
            "DuckDB SQL": peer_command("duckdb_sql", path, samples),
            "two bare pyarrow scans": peer_command("bare_scans", path, samples),
            "load all, Generator.choice": peer_command("numpy_choice", path, samples),
        },
        args.rounds,
    )
    ours = measured["beam-sketch"].seconds
    print(f"{entries:,} entries, {samples:,} samples; median of {args.rounds}\n")
    print_table(
        ["", "seconds", "range", "peak GB", "beam-sketch's time over this"],
        [
            [
                name,
                f"{one.seconds:.1f}",
                one.spread,
                f"{one.gigabytes:.2f}",
                f"{ours / one.seconds:.2f}",
            ]
            for name, one in measured.items()
        ],
    )

    slow = in_turn(
        {
            "beam": peer_command("beam_per_entry", smallest, hundredth // 100),
            "varopt": peer_command("varopt", smaller, tenth // 100),
            "dropped": peer_command("tuples_dropped", smaller, tenth // 100),
            "sketched": peer_command("tuples_sketched", smaller, tenth // 100),
        },
        min(args.rounds, 3),
    )
    rates = {
        "beam-sketch": (entries, ours),
        "Beam, an element for each entry": (hundredth, slow["beam"].seconds),
        "DataSketches VarOpt, updates alone": (tenth, _last_number(slow["varopt"].output)),
        "tuples into a step that drops them": (tenth, _last_number(slow["dropped"].output)),
        "tuples into SketchMatrix": (tenth, _last_number(slow["sketched"].output)),
    }
    print_table(
        ["", "entries", "entries a second", "beam-sketch's rate over this"],
        [
            [
                name,
                f"{size:.0e}",
                f"{size / seconds:,.0f}",
                f"{entries / ours * seconds / size:.1f}",
            ]
            for name, (size, seconds) in rates.items()
        ],
    )


if __name__ == "__main__":
    main()
