"""The rows' vectors, U. For a tall matrix they come from iterating on its transpose."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from beam_sketch.components.covariance import Convergence, Covariance, Iterating
from beam_sketch.components.options import FitOptions
from beam_sketch.core.blocks import Block
from beam_sketch.core.cores import thread_count
from beam_sketch.files.scratch import Deferred, Handle, Scratch
from beam_sketch.passes.columns.panels import PanelGroup
from beam_sketch.passes.columns.partitioning import Partitioner
from beam_sketch.passes.columns.products import aligned_zeros, column_slices, to_columns
from beam_sketch.passes.columns.whole_columns import WholeColumns, whole_columns
from beam_sketch.passes.folds import Engine, Summing, Sums, add_up
from beam_sketch.passes.krylov import Dense, Vectors
from beam_sketch.passes.long_vectors import for_chunks, over_chunks
from beam_sketch.passes.threads import Tasks

# Iterating on one more row, for one component, costs about as much as regrouping this many cells.
_CELLS_A_NUMBER = 8
# Beyond this many numbers in the rows' vectors, memory decides.
_MANY_NUMBERS = 1 << 25
# Loadings this near to each other count as equally large.
_TIE = 1 - 1e-5

# The keys of some rows, and their vectors.
_Rows = tuple[NDArray[np.int64], Vectors]


@dataclass(frozen=True)
class Components:
    """Each of `parts` gives the vectors of some rows, which are not yet signed."""

    parts: Sequence[Callable[[], Iterable[_Rows]]]
    rank: int
    convergence: Convergence

    def vectors(self, keys: NDArray[np.int64]) -> NDArray[np.float32]:
        """U, with a line for each of these sorted keys. It is never in memory twice."""
        u = aligned_zeros((len(keys), self.rank), np.float32)

        def fill(part: Callable[[], Iterable[_Rows]]) -> None:
            for some_keys, some_vectors in part():
                u[np.searchsorted(keys, some_keys)] = some_vectors

        list(Tasks[None](thread_count()).results(partial(fill, part) for part in self.parts))
        _orthonormalize(u)
        u *= _signs(u)
        return u


def find_components(
    engine: Engine, matrix: WholeColumns, mean: Dense, options: FitOptions, sketch: Deferred | None
) -> Components:
    """`sketch` holds the entries to start from."""
    covariance = Covariance(matrix.groups, matrix.rows.keys, mean)
    if _is_tall(matrix, options.rank):
        transposing = partial(_Transposing, engine.scratch)
        partitioned, keys = engine.fold("transposing", matrix.groups, transposing, any_order=True)
        groups = whole_columns(engine, partitioned, None).groups
        covariance = Covariance(groups, np.sort(np.concatenate(keys)), mean, is_transposed=True)

    def start() -> Iterating:
        entries: Block | None = None if sketch is None else sketch.get()
        return Iterating(matrix, covariance, options, entries)

    found, convergence = engine.loop(start)
    rank = found.shape[1]
    if not (covariance.is_transposed and rank):
        return Components([lambda: [(covariance.keys, found)]], rank, convergence)
    of_group = partial(_times, covariance.keys, covariance.centred(found))
    # One worker reads the cells, unless their product is less to read.
    if sum(map(len, covariance.groups)) <= len(matrix.rows.keys) * rank:
        parts = [partial(of_group, group) for group in covariance.groups]
    else:
        storing = partial(Summing, partial(_stored, engine.scratch, of_group))
        (handles,) = engine.fold("projecting rows", covariance.groups, storing)
        parts = [partial(_fetched, handle) for handle in handles]
    return Components(parts, rank, convergence)


def _is_tall(matrix: WholeColumns, rank: int) -> bool:
    """Whether it pays to group the cells again, by row."""
    rows, cells = len(matrix.rows.keys), sum(map(len, matrix.groups))
    saved = (rows - matrix.columns) * min(rank, matrix.columns)
    return rows >= 2 * matrix.columns and saved > min(cells / _CELLS_A_NUMBER, _MANY_NUMBERS)


class _Transposing:
    """The fold that partitions the cells by row, and lists the keys of all columns."""

    def __init__(self, scratch: Scratch) -> None:
        self._partitioner = Partitioner(scratch)
        self._keys: list[NDArray[np.int64]] = []

    def add(self, group: PanelGroup) -> None:
        for panel in group.panels():
            self._partitioner.add(panel.block().transposed())
            self._keys.append(panel.columns.copy())

    def total(self) -> Sums:
        return Sums((self._partitioner.total(), self._keys))


def _times(keys: NDArray[np.int64], z: Vectors, group: PanelGroup) -> Iterator[_Rows]:
    """A Z, for the rows of A that these panels of Aᵀ hold."""
    for panel in group.panels():
        places = np.searchsorted(keys, panel.rows)
        for some in column_slices(panel, z.shape[1]):
            yield some.columns, to_columns(some, places, z).astype(np.float32, copy=False)


def _stored(
    scratch: Scratch, of_group: Callable[[PanelGroup], Iterable[_Rows]], group: PanelGroup
) -> tuple[list[Handle]]:
    return ([scratch.put([rows])[0] for rows in of_group(group)],)


def _fetched(handle: Handle) -> Iterator[_Rows]:
    yield handle.get()


def _orthonormalize(u: NDArray[np.float32]) -> None:
    """Takes out what rounding left of each component in the later ones, by Cholesky QR."""

    def gram_of(chunk: slice) -> Dense:
        double = u[chunk].astype(np.float64)
        return double.T @ double

    rows, rank = u.shape
    factor = np.linalg.cholesky(add_up(over_chunks(gram_of, rows, rank**2)))
    change = (np.linalg.inv(factor).T - np.eye(rank)).astype(np.float32)
    for_chunks(lambda chunk: np.add(u[chunk], u[chunk] @ change, out=u[chunk]), rows, rank**2)


def _signs(u: NDArray[np.float32]) -> NDArray[np.float32]:
    """Those that make each component's largest loading positive; of several, the first."""
    chunks = list(over_chunks(lambda chunk: (chunk, np.abs(u[chunk]).max(axis=0)), *u.shape))
    largest = np.array([sizes for _, sizes in chunks])
    least = _TIE * largest.max(axis=0)
    signs = np.empty(len(least), np.float32)
    for component, number in enumerate((largest >= least).argmax(axis=0)):
        loadings = u[chunks[number][0], component]
        signs[component] = np.sign(loadings[(np.abs(loadings) >= least[component]).argmax()])
    return signs
