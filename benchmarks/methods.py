"""The methods' spectral errors at equal stored entries, as a table and as the docs' pictures."""

import argparse
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure
from scipy import sparse
from scipy.sparse.linalg import svds

import beam_sketch as bs
from beam_sketch.sketching.options import MAX_SAMPLES
from beam_sketch.store.sketch_folder import encode_part
from benchmarks import datasets
from benchmarks.measure import print_table
from benchmarks.paper import save_figure
from benchmarks.rmr import rmr

SHARES = (0.01, 0.02, 0.05, 0.2)
PEERS = ("bernstein", "top", "RMR")
# The label, colour and marker of each curve.
STYLES = {
    "bernstein": ("bernstein (the paper's)", "#0072b2", "o"),
    "RMR": ("RMR", "#999999", "x"),
    "top": ("top (biased)", "#000000", "v"),
    "shrunk": ("balanced, shrunk (biased)", "#d55e00", "s"),
    "tuned": ("tuned (biased)", "#785ef0", "D"),
}
TITLES = {
    "kos": "word counts (kos)",
    "visium_mouse": "gene counts (visium_mouse)",
    "fashion_mnist": "images (Fashion-MNIST)",
    "agaricus": "one-hot features (agaricus)",
    "synthetic": "synthetic ratings",
    "bcsstk13": "a stiffness matrix (bcsstk13)",
}


class Measured(NamedTuple):
    error: float
    bytes: float
    estimate: float


# By method, and then by share.
Curves = dict[str, dict[float, Measured]]


def spectral_norm(matrix: sparse.csr_array) -> float:
    start = np.random.default_rng(0).standard_normal(min(matrix.shape))
    return float(svds(matrix, 1, tol=1e-2, v0=start, return_singular_vectors=False)[0])


def budget_for(entries: int, stored: Callable[[int], int]) -> int | None:
    """The samples at which so many entries are stored, within 2%; None if there are none."""
    samples = entries
    # No bisection: every budget draws anew, so a size is not monotonic in it.
    for _ in range(60):
        ratio = entries / stored(samples)
        if abs(ratio - 1) < 0.02:
            return samples
        if samples == (1 if ratio < 1 else MAX_SAMPLES):
            break
        samples = min(max(1, round(samples * ratio**1.3)), MAX_SAMPLES)
    return None


class Subject:
    """One matrix, and its sketches."""

    def __init__(self, name: str) -> None:
        self.matrix = datasets.load(name)
        self.norm = spectral_norm(self.matrix)

    def _rmr(self, samples: int, seed: int) -> sparse.csr_array:
        return rmr(self.matrix, np.abs(self.matrix.data).sum() / samples, seed)

    def _budget(self, method: str, entries: int) -> int | None:
        if method == "RMR":
            return budget_for(entries, lambda n: self._rmr(n, 0).nnz)
        if method == "bernstein":
            return budget_for(entries, lambda n: bs.sketch(self.matrix, n, seed=0).info["entries"])
        return entries

    def _error(self, kept: sparse.csr_array) -> float:
        return spectral_norm(self.matrix - kept) / self.norm

    def _measure(self, method: str, samples: int, seed: int) -> Measured:
        if method == "RMR":
            return Measured(self._error(self._rmr(samples, seed)), np.nan, np.nan)
        name, shrink = ("balanced", "auto") if method == "shrunk" else (method, None)
        sketch = bs.sketch(self.matrix, samples, method=name, seed=seed)  # type: ignore[arg-type]
        return Measured(
            self._error(sketch.to_scipy(shrink=shrink)),
            len(encode_part(sketch._whole)),
            sketch.info.get("estimated_error", np.nan),
        )

    def curves(self, seeds: int) -> Curves:
        curves: Curves = {method: {} for method in STYLES}
        for method, curve in curves.items():
            for share in SHARES:
                if samples := self._budget(method, round(share * self.matrix.nnz)):
                    runs = [self._measure(method, samples, seed) for seed in range(seeds)]
                    curve[share] = Measured(*np.median(runs, axis=0))
        return curves


def draw(picture: str, found: dict[str, Curves], by_bytes: bool = False) -> None:
    rows = -(-len(found) // 3)
    figure = Figure(figsize=(10.5, 3.1 * rows + 0.4), layout="constrained")
    grid = figure.subplots(rows, 3, squeeze=False)
    for axes, (name, curves) in zip(grid.flat, found.items(), strict=False):
        for method, (label, colour, marker) in STYLES.items():
            points = curves[method]
            x = [one.bytes / 1000 if by_bytes else 100 * share for share, one in points.items()]
            if not np.isnan(x).all():
                errors, width = [one.error for one in points.values()], 1.3 + (method == "tuned")
                axes.loglog(x, errors, color=colour, marker=marker, ms=5, lw=width, label=label)
        axes.set(title=TITLES[name], xlabel="kB of Parquet" if by_bytes else "entries kept, %")
        for axis, (low, high) in ((axes.xaxis, axes.get_xlim()), (axes.yaxis, axes.get_ylim())):
            axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
            axis.set_major_formatter("{x:g}")
            axis.set_minor_locator(ticker.NullLocator())
        axes.grid(color="#e6e6e6")
        axes.spines[["top", "right"]].set_visible(False)
    for axes in grid[:, 0]:
        axes.set_ylabel("‖A − B‖₂ / ‖A‖₂")
    legend = grid[0, 0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside lower center", ncols=len(STYLES), frameon=False)
    save_figure(figure, picture)


def report(found: dict[str, Curves]) -> None:
    shown, lines = (0.01, 0.05, 0.2), []
    for name, curves in found.items():
        line = [name]
        for share in shown:
            peer = min(curves[peer][share].error for peer in PEERS if share in curves[peer])
            tuned, shrunk = (curves[method][share].error / peer for method in ("tuned", "shrunk"))
            line.append(f"{tuned:.2f} ({shrunk:.2f})")
        lines.append(line)
    print_table(["matrix", *(f"{share:.0%} kept" for share in shown)], lines)
    ratios = [one.estimate / one.error for c in found.values() for one in c["tuned"].values()]
    print(f"The estimate of tuned over its error: {min(ratios):.2f} to {max(ratios):.2f}")
    if found.keys() == TITLES.keys():
        draw("error-by-entries", dict(list(found.items())[:3]))
        draw("methods-by-entries", found)
        draw("methods-by-bytes", found, by_bytes=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(TITLES), help="all, for the pictures")
    parser.add_argument("--seeds", type=int, default=1)
    args = parser.parse_args()
    report({name: Subject(name).curves(args.seeds) for name in args.names})


if __name__ == "__main__":
    main()
