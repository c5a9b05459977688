"""Section 6 of the paper: its six samplers at k = 20, with `balanced` and `top` for reference.

It prints the tables of docs/paper.md and draws its plots.
"""

import argparse
import io
import json
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from PIL import Image
from scipy import sparse

from beam_sketch.api.compare import Sweep
from beam_sketch.api.report.curves import Point
from beam_sketch.api.report.plots import draw_curves
from beam_sketch.inputs.tables.memory_entries import sources_of
from beam_sketch.sketching.options import SketchOptions
from benchmarks import datasets
from benchmarks.measure import ROOT, print_table

RANK, SEEDS = 20, 3
SHARES = (0.003, 0.01, 0.03, 0.1, 0.3, 1.0)
PAPERS_SAMPLERS: dict[str, dict[str, Any]] = {
    "bernstein": {"method": "bernstein"},
    "row-l1": {"method": "row-l1"},
    "l1": {"method": "l1"},
    "l2": {"method": "l2"},
    "l2-trim 0.1 (biased)": {"method": "l2-trim", "trim": 0.1},
    "l2-trim 0.01 (biased)": {"method": "l2-trim", "trim": 0.01},
}
SAMPLERS = PAPERS_SAMPLERS | {"balanced": {"method": "balanced"}, "top (biased)": {"method": "top"}}
MEASURES = ("left_capture", "right_capture", "spectral_error")
STATISTICS = ("entries", "stable_rank", "numeric_density", "numeric_row_density")
# A smaller gap counts as a tie: in capture, or as a share of the error.
CAPTURE_TIE, ERROR_TIE = 0.02, 0.1
RESULTS, IMAGES = ROOT / ".cache" / "paper", ROOT / "docs" / "images"
Curves = dict[str, list[Point]]


def tf_idf(counts: sparse.csr_array) -> sparse.csr_array:
    documents = np.maximum(np.diff(counts.indptr), 1)
    return sparse.csr_array(sparse.diags_array(np.log(counts.shape[1] / documents)) @ counts)


def haar_wavelets(pixels: sparse.csr_array) -> sparse.csr_array:
    """The orthonormal two-dimensional Haar transform of each column, padded to 32 x 32."""
    images = np.pad(pixels.toarray().reshape(28, 28, -1), ((2, 2), (2, 2), (0, 0)))
    for size in (32, 16, 8, 4, 2):
        corner = images[:size, :size]
        for view in (corner, corner.swapaxes(0, 1)):
            view[:] = np.concatenate([view[::2] + view[1::2], view[::2] - view[1::2]])
        corner /= 2
    return sparse.csr_array(images.reshape(32 * 32, -1))


MATRICES: dict[str, Callable[[], sparse.csr_array]] = {
    "synthetic": lambda: datasets.load("synthetic"),
    "kos-tf-idf": lambda: tf_idf(datasets.load("kos")),
    "kos": lambda: datasets.load("kos"),
    "visium-mouse": lambda: datasets.load("visium_mouse"),
    "fashion-wavelets": lambda: haar_wavelets(datasets.load("fashion_mnist", images=3000)),
}


def measure(name: str) -> dict[str, Any]:
    sweep = Sweep(sources_of(MATRICES[name]()), RANK)

    def point(share: float, sampler: dict[str, Any]) -> list[dict[str, Any]]:
        samples = round(share * sweep.stats["entries"])
        runs = (SketchOptions.checked(samples, seed=seed, **sampler) for seed in range(SEEDS))
        return [result for options in runs for result in sweep.measure(options)]

    curves = {label: [point(share, how) for share in SHARES] for label, how in SAMPLERS.items()}
    return {"stats": sweep.stats, "curves": curves}


def save_plot(name: str, title: str, curves: Curves, views: list[tuple[str, str]]) -> None:
    figure = Figure(figsize=(3.7 * len(views), 3.7), layout="constrained")
    for axes, (x, y) in zip(figure.subplots(1, len(views)), views, strict=True):
        draw_curves(axes, curves, x, y)
    figure.suptitle(title)
    handles, labels = axes.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=4, frameon=False)
    save_figure(figure, name)


def save_figure(figure: Figure, name: str) -> None:
    drawn = io.BytesIO()
    figure.savefig(drawn, dpi=110)
    IMAGES.mkdir(exist_ok=True)
    small = Image.open(drawn).convert("RGB").quantize(255)
    small.save(IMAGES / f"{name}.png", optimize=True)


def draw(name: str, curves: Curves) -> None:
    # With as many samples as entries, `balanced` and `top` are the matrix itself.
    shown = {
        label: curve if label in PAPERS_SAMPLERS else curve[:-1] for label, curve in curves.items()
    }
    save_plot(name, name, shown, [("samples", key) for key in MEASURES])
    if name == "visium-mouse":
        few = {label: shown[label] for label in ("bernstein", "balanced", "l1", "top (biased)")}
        views = [("samples", "spectral_error"), ("bytes", "spectral_error")]
        save_plot("error-by-budget", "Gene counts, 1.07 million entries", few, views)


def record(curves: Curves, label: str, rivals: list[str], key: str) -> str:
    """At how many budgets `label` is ahead of the best rival, level with it, and behind."""
    ours, *theirs = (np.array([p.median(key) for p in curves[name]]) for name in (label, *rivals))
    if key == "spectral_error":
        lead = (1 - ours / np.min(theirs, axis=0)) / ERROR_TIE
    else:
        lead = (ours - np.max(theirs, axis=0)) / CAPTURE_TIE
    return f"{(lead > 1).sum()} / {(abs(lead) <= 1).sum()} / {(lead < -1).sum()}"


def print_contest(all_curves: dict[str, Curves], label: str, rivals: list[str]) -> None:
    print(f"{label} against the best of {', '.join(rivals)}: ahead / level / behind\n")
    rows = [
        [name, *(record(curves, label, rivals, key) for key in MEASURES)]
        for name, curves in all_curves.items()
    ]
    print_table(["matrix", *MEASURES], rows)


def print_tables(stats: dict[str, dict[str, Any]], all_curves: dict[str, Curves]) -> None:
    rows = [
        [name, one["shape"], *(f"{one[key]:.3g}" for key in STATISTICS)]
        + one["data_matrix_conditions"]
        for name, one in stats.items()
    ]
    print_table(["matrix", "shape", *STATISTICS, "1", "2", "3"], rows)
    for share in (0.01, 0.1):
        print(f"Left capture, right capture and error at {share:.0%} of the entries\n")
        at = SHARES.index(share)
        rows = [
            [label]
            + [
                " ".join(f"{curves[label][at].median(key):.2f}" for key in MEASURES)
                for curves in all_curves.values()
            ]
            for label in SAMPLERS
        ]
        print_table(["sampler", *all_curves], rows)
    bernstein, *others = PAPERS_SAMPLERS
    l2_family = [label for label in others if label.startswith("l2")]
    print_contest(all_curves, bernstein, others)
    print_contest(all_curves, "l1", [bernstein])
    print_contest(all_curves, l2_family[1], ["l2"])
    print_contest(all_curves, "l1", l2_family)
    print_contest(all_curves, bernstein, l2_family)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(MATRICES)}; all by default")
    parser.add_argument("--reuse", action="store_true", help="take results of an earlier run")
    args = parser.parse_args()
    RESULTS.mkdir(parents=True, exist_ok=True)
    stats, all_curves = {}, {}
    for name in args.names or MATRICES:
        path = RESULTS / f"{name}.json"
        if not (args.reuse and path.exists()):
            path.write_text(json.dumps(measure(name)))
        measured = json.loads(path.read_text())
        stats[name] = measured["stats"]
        all_curves[name] = {
            label: list(map(Point, curve)) for label, curve in measured["curves"].items()
        }
        draw(name, all_curves[name])
    print_tables(stats, all_curves)


if __name__ == "__main__":
    main()
