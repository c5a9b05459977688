"""The tables of docs/uses.md: jobs with a sketch in the place of the matrix.

python -m benchmarks.uses
"""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import eigsh
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_limits

import beam_sketch as bs
from benchmarks import datasets
from benchmarks.measure import print_table
from pipelines import dose

METHODS: Any = ("tuned", "balanced", "bernstein", "top")
_RIDGE = 1.0


def _seconds(work: Callable[[], object]) -> float:
    times = []
    for _ in range(5):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times)


def _miss(found: Any, true: Any) -> str:
    return f"{np.linalg.norm(found - true) / np.linalg.norm(true):.0%}"


def doses() -> None:
    case = dose.generate(64)
    seconds, objective = dose.solve(case.dose, case)
    rows = [[f"the matrix, {case.dose.shape}", "", f"{seconds:.2f}", f"{objective:.1f}"]]
    for percent in (5, 2):
        share, samples = f"{percent}%", case.dose.size * percent // 100
        for method in METHODS:
            started = time.perf_counter()
            sketch = bs.sketch(case.dose, samples, method=method, seed=0)
            made = time.perf_counter() - started
            seconds, objective = dose.solve(sketch, case)
            rows.append([f"{method}, {share}", f"{made:.1f}", f"{seconds:.2f}", f"{objective:.1f}"])
    print_table(["solved with", "seconds to sketch", "seconds to solve", "true objective"], rows)


def _leading_vector(matrix: Any) -> Any:
    return eigsh(matrix, 1, which="LA", v0=np.ones(matrix.shape[0]))[1][:, 0]


def centrality() -> None:
    """The leading eigenvector of how often two words of kos share a document."""
    present = (datasets.load("kos") > 0).astype(float)
    pairs = sparse.csr_array(present @ present.T)
    true, whole = _leading_vector(pairs), _seconds(partial(_leading_vector, pairs))
    rows = []
    for method in METHODS[:2]:
        sketch = bs.sketch(pairs, "2%", method=method, keep_symmetry=True, seed=0)
        found = _leading_vector(sketch)
        best = (set(np.argsort(-np.abs(vector))[:100]) for vector in (true, found))
        speed = whole / _seconds(partial(_leading_vector, sketch))
        rows.append(
            [method, f"{abs(found @ true):.4f}", len(set.intersection(*best)), f"{speed:.0f}"]
        )
    print(f"{pairs.shape}, {pairs.nnz:,} entries")
    print_table(["2% kept", "cosine", "of the 100 most central", "times as fast"], rows)


def _ridge(features: Any, target: Any, scale: float = 1.0) -> Any:
    """Columns are observations."""
    gram = scale * (features @ features.T).toarray() + _RIDGE * np.eye(features.shape[0])
    return np.linalg.solve(gram, scale * (features @ target))


def others() -> None:
    rng, rows = np.random.default_rng(0), []
    images = datasets.load("fashion_mnist") / 255
    sketches = [bs.sketch(images, "10%", method=name, seed=0).to_scipy() for name in METHODS[:2]]
    count = images.shape[1]
    for kind, x in (("positive", rng.random(count)), ("Gaussian", rng.normal(size=count))):
        misses = [_miss(sketch @ x, images @ x) for sketch in sketches]
        rows.append([f"product with a {kind} vector: error", *misses, ""])

    target = images.T @ rng.normal(size=images.shape[0]) + rng.normal(size=count)
    tenth = np.arange(0, count, 10)
    fits = [*(_ridge(one, target) for one in sketches), _ridge(images[:, tenth], target[tenth], 10)]
    rows.append(["ridge regression: error", *(_miss(images.T @ fit, target) for fit in fits)])

    points = images[:, :2000].T.toarray()
    distances = cdist(points, points, "sqeuclidean")
    kernel = np.exp(-distances / np.median(distances))
    nearest = np.argsort(distances, axis=1)[:, 1:11].ravel()
    graph = sparse.csr_array((np.ones(len(nearest)), (np.repeat(np.arange(2000), 10), nearest)))
    graph.resize(2000, 2000)
    graph = graph.maximum(graph.T)

    def symmetric(matrix: Any, share: str) -> list[Any]:
        options: Any = {"keep_symmetry": True, "seed": 0}
        return [bs.sketch(matrix, share, method=name, **options).to_scipy() for name in METHODS[:2]]

    least = (np.linalg.eigvalsh(one.toarray())[0] for one in symmetric(kernel, "10%"))
    true_least = np.linalg.eigvalsh(kernel)[0]
    rows.append(["kernel: least eigenvalue", *(f"{one:.2g}" for one in (*least, true_least))])
    graphs = [*symmetric(graph, "20%"), graph]
    rows.append(["graph: components", *(connected_components(one)[0] for one in graphs)])
    print_table(["job", *METHODS[:2], "a tenth of the observations, or the matrix"], rows)


if __name__ == "__main__":
    for section in (doses, centrality, others):
        with threadpool_limits(1):
            section()
