"""How much of `pca` on the test cluster runs on one of its two workers alone.

It needs what `make test-cluster` installs, and a folder or file of entries:

    .venv-cluster/bin/python tests/runners/isolate.py -m benchmarks.flink_share INPUT...
"""

import argparse
import collections
import re
import tempfile
from pathlib import Path
from typing import Any

from benchmarks.cluster import running_flink
from benchmarks.measure import module, print_table, run

_STEPS = re.compile(r"(Advance|Pass|Add)(?:Under)?\d+\b|ReadMatrix")


def steps_of_last_job(cluster: Any) -> dict[str, list[float]]:
    """For each kind of step, its seconds, and those after the first of its two tasks had ended.

    A step waits for a shuffle, so it lasts from the end of the one before to its own.
    """
    job = max(cluster.ask("/jobs/overview")["jobs"], key=lambda job: job["start-time"])
    path, ends = f"/jobs/{job['jid']}", []
    for vertex in cluster.ask(path)["vertices"]:
        tasks = cluster.ask(f"{path}/vertices/{vertex['id']}")["subtasks"]
        times, found = [task["end-time"] for task in tasks], _STEPS.search(vertex["name"])
        name = (found[1] or found[0]) if found else "other"
        ends.append((max(times), min(times) if len(times) > 1 else 0, name))
    steps: dict[str, list[float]] = collections.defaultdict(lambda: [0.0, 0.0])
    before = job["start-time"]
    for last, first, name in sorted(ends):
        steps[name][0] += (last - before) / 1000
        steps[name][1] += (last - max(first, before)) / 1000
        before = last
    return steps


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("inputs", nargs="+", type=Path, help="the first warms the cluster up")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, running_flink() as cluster:
        for path in arguments.inputs:
            flags = "--overwrite", "--no-plot", f"--temp_location={folder}", *cluster.flags
            ran = run(module("beam_sketch", "pca", path.resolve(), "-o", f"{folder}/model", *flags))
            steps = steps_of_last_job(cluster)
            whole, alone = (sum(times) for times in zip(*steps.values(), strict=True))
            print(f"{path}: the command {ran.seconds:.1f} s, its job {whole:.1f} s, of which")
            print(f"{alone:.1f} s ({alone / whole:.0%}) on one worker.\n")
            rows = [[name, *(f"{one:.1f}" for one in times)] for name, times in steps.items()]
            print_table(["step", "seconds", "on one worker"], rows)
