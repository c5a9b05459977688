"""The time, memory and error of `--method tuned` on topic counts, beside shrunk `balanced`."""

import argparse
import json

from benchmarks.measure import SCRATCH, Command, in_turn, module, print_table, run

READINGS = {"balanced": ["--shrink", "auto"], "tuned": []}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--entries", default="1.2e7")
    parser.add_argument("--samples", default="580000")
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    path = run(module("benchmarks.topics", "whole-columns", args.entries)).output.strip()
    sketch = [*module("beam_sketch", "sketch", path), "--samples", args.samples, "--overwrite"]
    commands: dict[str, Command] = {
        method: [*sketch, "--seed", 0, "--method", method, "-o", SCRATCH / method]
        for method in READINGS
    }
    rows = []
    for method, measured in in_turn(commands, args.rounds).items():
        flags = ["--sketch", SCRATCH / method, *READINGS[method], "--rank", 1, "--json"]
        output = run(module("beam_sketch", "evaluate", path, *flags)).output
        error = json.JSONDecoder().raw_decode(output, output.index("{"))[0]["spectral_error"]
        seconds = f"{measured.seconds:.1f} ({measured.spread})"
        rows.append([method, seconds, f"{measured.gigabytes:.2f}", f"{error:.3f}"])
    print_table(["method", "seconds", "GB", "error"], rows)


if __name__ == "__main__":
    main()
