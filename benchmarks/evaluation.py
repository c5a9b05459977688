"""The tables of docs/evaluation.md: the cost of the three commands, and how right they are."""

import argparse
import re
from collections.abc import Mapping
from typing import Any

from beam_sketch.sketching.options import MethodName
from benchmarks.measure import SCRATCH, module, print_table, run, workload

ERROR, SEEDS = 0.2, 5


def cost(entries: int) -> None:
    path, sketch = workload("default", entries), SCRATCH / "evaluated"
    run(module("beam_sketch", "sketch", path, "-o", sketch, "--overwrite", "--samples", "1e6"))
    rows = []
    for words in (["stats", path], ["evaluate", path, "--sketch", sketch]):
        measured = run(module("beam_sketch", *words))
        print(measured.output, flush=True)
        (passes,) = re.findall(r"Took (\d+) passes", measured.output)
        rows.append([words[0], passes, f"{measured.seconds:.0f} s", f"{measured.gigabytes:.2f} GB"])
    print_table(["command", "passes", "time", "peak memory"], rows)


def budgets() -> None:
    """Sketches at the expected budget with seeds that its own trial did not use."""
    import numpy as np

    import beam_sketch as bs
    from benchmarks import datasets

    rows = []
    for name in datasets.NAMES:
        matrix = datasets.load(name)
        stats = bs.stats(matrix, error=ERROR)
        samples = stats["expected_samples"]
        results = [
            bs.evaluate(matrix, bs.sketch(matrix, samples, seed=seed), rank=1)
            for seed in range(1, SEEDS + 1)
        ]
        errors = [result["spectral_error"] for result in results]
        counts = (
            f"{stats[key]:,}" for key in ("entries", "guaranteed_samples", "expected_samples")
        )
        figures = np.median(errors), max(errors), results[0]["error_bound"]
        rows.append([name, *counts, *(f"{figure:.3f}" for figure in figures)])
    print_table(["matrix", "entries", "guaranteed", "expected", "median", "worst", "bound"], rows)


def agreement() -> None:
    """The largest relative gap to a dense computation, over two sketches of each matrix."""
    import numpy as np
    from scipy import linalg

    import beam_sketch as bs
    from benchmarks import datasets

    def top(wide: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
        squares, vectors = linalg.eigh(
            wide @ wide.T, subset_by_index=(len(wide) - k, len(wide) - 1)
        )
        return np.sqrt(squares), vectors

    rows = []
    for name in datasets.NAMES:
        matrix = datasets.load(name)
        is_tall = matrix.shape[0] > matrix.shape[1]
        A = (matrix.T if is_tall else matrix).toarray()
        singular, gaps = top(A, 20)[0], []
        budgets: dict[MethodName, str] = {"bernstein": "1%", "balanced": "20%"}
        for method, samples in budgets.items():
            sketch = bs.sketch(matrix, samples, method=method, seed=0)
            B = (sketch.to_scipy().T if is_tall else sketch.to_scipy()).toarray()
            values, vectors = top(B, 20)
            captured = [np.linalg.norm(M) for M in (vectors.T @ A, A @ (B.T @ vectors / values))]
            left, right = np.array(captured[:: -1 if is_tall else 1]) / np.linalg.norm(singular)
            exact = {
                "spectral_error": top(A - B, 1)[0][0] / singular[-1],
                "left_capture": left,
                "right_capture": right,
            }
            result: Mapping[str, Any] = bs.evaluate(matrix, sketch)
            gaps.append([abs(result[key] / exact[key] - 1) for key in exact])
        rows.append([name, *(f"{gap:.1e}" for gap in np.max(gaps, axis=0))])
    print_table(["matrix", *exact], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=("cost", "budgets", "agreement"))
    parser.add_argument("--entries", type=float, default=1e8, help="for cost")
    args = parser.parse_args()
    if args.table == "cost":
        cost(int(args.entries))
    else:
        {"budgets": budgets, "agreement": agreement}[args.table]()


if __name__ == "__main__":
    main()
