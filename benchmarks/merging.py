"""The tables of docs/accuracy.md on the estimated error, `--error`, `--compact` and `merge`.

python -m benchmarks.merging [estimate] [error] [compact] [merge] [--seeds N]
"""

import argparse
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import svds

import beam_sketch as bs
from beam_sketch.store.sketch_folder import encode_part
from benchmarks import datasets
from benchmarks.measure import print_table

COUNTS = ("kos", "visium_mouse", "agaricus", "fashion_mnist")
ERRORS = (0.1, 0.2, 0.3, 0.5)
DAYS = 6


def norm(matrix: Any) -> float:
    start = np.random.default_rng(0).standard_normal(min(matrix.shape))
    return float(svds(matrix, 1, v0=start, tol=1e-2, return_singular_vectors=False)[0])


def _even_matrices() -> dict[str, Any]:
    """Squarish, with entries of about one size: the hardest case for an estimate of the error."""
    rng, shape = np.random.default_rng(0), (1000, 1200)
    return {
        "0/1": (rng.random(shape) < 0.2) * 1.0,
        "ratings": rng.integers(1, 6, shape) * (rng.random(shape) < 0.1) * 1.0,
        "±1": rng.choice([-1.0, 1.0], (500, 600)),
        "20 blocks": np.kron(np.eye(20), np.ones((50, 60))),
    }


EVEN = _even_matrices()


class Truth:
    def __init__(self, name: str) -> None:
        self.matrix = sparse.csr_array(EVEN[name]) if name in EVEN else datasets.load(name)
        self._norm = norm(self.matrix)

    def error(self, sketch: bs.Sketch) -> float:
        return norm(self.matrix - sketch.to_scipy()) / self._norm


def span(figures: Iterable[float]) -> str:
    figures = list(figures)
    return f"{min(figures):.2f} to {max(figures):.2f}"


def error_table(seeds: range) -> None:
    rows = []
    for name in (*datasets.NAMES, *EVEN):
        truth, cells = Truth(name), []
        for error in ERRORS:
            sketches = [bs.sketch(truth.matrix, error=error, seed=seed) for seed in seeds]
            kept = np.median([one.info["entries"] for one in sketches]) / truth.matrix.nnz
            cells.append(f"{span(truth.error(one) / error for one in sketches)} ({kept:.1%})")
        rows.append([name, *cells])
    print_table(["matrix", *(f"E = {error}" for error in ERRORS)], rows)


def estimate_table(seeds: range) -> None:
    shares, rows = ("1%", "5%", "20%", "60%"), []
    for name in (*datasets.NAMES, *EVEN):
        truth, cells = Truth(name), []
        for share in shares:
            sketches = [bs.sketch(truth.matrix, share, method="balanced", seed=n) for n in seeds]
            errors = [truth.error(one) for one in sketches]
            pairs = zip(sketches, errors, strict=True)
            ratios = [one.estimated_error / error for one, error in pairs if one.estimated_error]
            cells.append(f"{span(ratios) if ratios else 'none'} ({np.median(errors):.2g})")
        rows.append([name, *cells])
    print_table(["matrix", *shares], rows)


def bits(sketches: Sequence[bs.Sketch]) -> str:
    each = [8 * len(encode_part(one._whole)) / one.info["entries"] for one in sketches]
    return f"{np.median(each):.1f}"


def compact_table(seeds: range) -> None:
    rows = []
    for name in datasets.NAMES:
        truth = Truth(name)
        for share in ("10%", "50%"):
            plain, compact = (
                [
                    bs.sketch(truth.matrix, share, method="balanced", seed=n, compact=c)
                    for n in seeds
                ]
                for c in (False, True)
            )
            ratios = (truth.error(b) / truth.error(a) for a, b in zip(plain, compact, strict=True))
            rows.append([name, share, bits(plain), bits(compact), span(ratios)])
    print_table(["matrix", "kept", "bits an entry", "compact", "error, compact over plain"], rows)


def split(matrix: sparse.csr_array, by_column: bool) -> list[sparse.coo_array]:
    """Days with columns of their own, or with each unit of every count on a random day."""
    coo, rng = matrix.tocoo(), np.random.default_rng(0)
    if by_column:
        shares = coo.data[:, None] * (coo.col[:, None] % DAYS == np.arange(DAYS))
    else:
        shares = rng.multinomial(coo.data.astype(int), [1 / DAYS] * DAYS).astype(float)
    return [
        sparse.coo_array((day[day != 0], (coo.row[day != 0], coo.col[day != 0])), coo.shape)
        for day in shares.T
    ]


def merges(days: Sequence[Any], budget: int, seed: int) -> dict[str, bs.Sketch]:
    mixed: Any = ("bernstein", "balanced", "l1") * (DAYS // 3)
    own = [
        bs.sketch(day, budget, method=mixed[n], seed=DAYS * seed + n) for n, day in enumerate(days)
    ]
    halves = [bs.merge(half, 2 * budget, seed=seed) for half in (own[:3], own[3:])]
    methods: Any = ("bernstein", "balanced")
    return {
        "mixed methods": bs.merge(own),
        "thinned": bs.merge(own, 2 * budget, seed=seed),
        "merge of merges": bs.merge(halves, 2 * budget, seed=seed),
        **{
            f"one seed, {method}": bs.merge(
                [bs.sketch(day, budget, method=method, seed=seed) for day in days]
            )
            for method in methods
        },
    }


def merge_table(seeds: range) -> None:
    warnings.filterwarnings("ignore", "the sketches were drawn with one seed")
    rows = []
    for name in COUNTS:
        truth = Truth(name)
        for by_column in (True, False):
            days, ratios = split(truth.matrix, by_column), {}  # type: ignore[var-annotated]
            for seed in seeds:
                for kind, merged in merges(days, truth.matrix.nnz // (5 * DAYS), seed).items():
                    ratio = (merged.estimated_error or 0) / truth.error(merged)
                    ratios.setdefault(kind, []).append(ratio)
            rows.append([name, "columns" if by_column else "counts", *map(span, ratios.values())])
    print_table(["matrix", "days split the", *ratios], rows)


if __name__ == "__main__":
    tables = {
        "estimate": estimate_table,
        "error": error_table,
        "compact": compact_table,
        "merge": merge_table,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=list(tables))
    parser.add_argument("--seeds", type=int, default=5)
    args = parser.parse_args()
    for table in args.tables:
        tables[table](range(args.seeds))
