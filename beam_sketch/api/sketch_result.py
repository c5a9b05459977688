"""A finished sketch, in memory."""

from __future__ import annotations

import dataclasses
import os
import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from scipy import sparse

from beam_sketch.components.vector_tables import keys_of
from beam_sketch.core.blocks import Block
from beam_sketch.core.cells import number_ids
from beam_sketch.core.errors import DataError, OptionError
from beam_sketch.core.name_lists import NamePair, held_names, name_array
from beam_sketch.core.sketch_part import Info, SketchPart
from beam_sketch.sketching.derived.estimate import (
    SampledEntries,
    best_gamma,
    check_shrink,
    estimated_error,
    exact_shares,
)
from beam_sketch.sketching.derived.refinement import refined, warnings_of
from beam_sketch.sketching.derived.sum_plan import nonce_of, refuse_untunable
from beam_sketch.sketching.derived.thinning import in_parts
from beam_sketch.sketching.options import SketchOptions
from beam_sketch.store.manifest import facts_in, read_manifest, read_part_bytes
from beam_sketch.store.names_file import stored_names
from beam_sketch.store.sketch_folder import decode_part, part_from_arrow, part_to_arrow, write_parts

if TYPE_CHECKING:
    from beam_sketch.components.model import Model

# The longest array that we make for a mere shape: 2 GB of float64.
_MAX_LENGTH = 1 << 28


class Sketch:
    """A sparse matrix B that is near A in spectral norm. `load`, `sketch` and `merge` make one.

    It multiplies as its `to_scipy()` does, and SciPy's iterative solvers take it as an operator.

    Attributes:
        info: the manifest, as a dict: `method`, `samples`, `seed`, `shape`, `entries` and more.

    Examples:
        >>> import numpy as np
        >>> import beam_sketch as bs
        >>> B = bs.sketch(np.array([[1.0, 0, 2], [0, 3, 0]]), "100%", method="balanced")
        >>> (B @ np.ones(3)).tolist(), (B.T @ np.ones(2)).tolist()
        ([3.0, 3.0], [1.0, 3.0, 2.0])
    """

    dtype = np.dtype(np.float64)
    # Makes NumPy leave `x @ sketch` to `__rmatmul__`.
    __array_ufunc__ = None

    def __init__(self, info: Info, table: pa.Table, names: NamePair = (None, None)) -> None:
        self.info = info
        self._names = names
        self._table = table
        self._folder: str | None = None

    def __repr__(self) -> str:
        method = self.info["method"] + (", biased" if self.info["biased"] else "")
        rows, columns = self.shape
        if (error := self.estimated_error) is not None:
            method += f", error about {error:.2g}"
        return f"<Sketch {rows} x {columns}, {len(self._table)} entries, {method}>"

    def __matmul__(self, other: Any) -> Any:
        """B times a vector, a dense or sparse matrix, or a sketch, as for `to_scipy()`."""
        return self._matrix @ (other._matrix if isinstance(other, Sketch) else other)

    def __rmatmul__(self, other: Any) -> Any:
        return other @ self._matrix

    def matvec(self, x: NDArray) -> NDArray:
        """B x. With `rmatvec` and `rmatmat`, it lets SciPy's solvers take a sketch."""
        return self._matrix @ x

    def rmatvec(self, x: NDArray) -> NDArray:
        """Bᵀ x."""
        return self._matrix.T @ x

    rmatmat = rmatvec

    @property
    def T(self) -> sparse.csc_array:
        """Bᵀ, as a SciPy array that shares its memory with this sketch."""
        return self._matrix.T

    @property
    def shape(self) -> tuple[int, int]:
        """That of `to_scipy()`: the input's or, for text ids, the labels that were sampled."""
        rows, columns = (
            len(self._numbered[axis][0]) if size is None else size
            for axis, size in enumerate(self.info["shape"])
        )
        return rows, columns

    @property
    def row_labels(self) -> NDArray | None:
        """The text of each row of `to_scipy()`, in sorted order; None for integer ids."""
        return self._labels(0)

    @property
    def col_labels(self) -> NDArray | None:
        """The text of each column of `to_scipy()`, in sorted order; None for integer ids."""
        return self._labels(1)

    @property
    def row_names(self) -> NDArray | None:
        """A name for each integer row id, such as its gene's; None if the input had none."""
        return name_array(self._names[0])

    @property
    def col_names(self) -> NDArray | None:
        """A name for each integer column id, such as its barcode; None if the input had none."""
        return name_array(self._names[1])

    @cached_property
    def estimated_error(self) -> float | None:
        """‖A − B‖₂ / ‖A‖₂, estimated from B alone, or stored by `tuned`. It is not a bound.

        None for `top` and `l2-trim`, for a plain sketch of sketches, and where the sample is too
        thin to show ‖A‖₂.
        """
        return estimated_error([self._whole], self.info)

    def tune(
        self,
        samples: int | float | str | None = None,
        *,
        error: float | None = None,
        seed: int | None = None,
        compact: bool = False,
    ) -> Sketch:
        """A smaller, biased sketch that is fitted to this unbiased one, as by `method="tuned"`.

        It gains most where this sketch is `balanced`, with at least eight times the entries.

        Args:
            samples: how many entries to keep, or a share of this sketch's such as "10%".
            error: as for `SketchMatrix`.
            seed: by default this sketch's own.
            compact: as for `SketchMatrix`.

        Raises:
            DataError: this sketch is biased.

        Examples:
            >>> import numpy as np
            >>> import beam_sketch as bs
            >>> A = np.random.default_rng(0).random((50, 400))
            >>> tuned = bs.sketch(A, "80%", method="balanced", seed=0).tune(2000)
            >>> tuned.estimated_error < bs.sketch(A, 2000, method="balanced").estimated_error
            True
        """
        seed = self.info["seed"] if seed is None else seed
        options = SketchOptions.checked(
            samples, method="tuned", seed=seed, error=error, compact=compact
        )
        options = dataclasses.replace(options, budget=options.samples_for(len(self._table)))
        refuse_untunable([("this sketch", self.info)], options)
        result = from_parts(list(refined([self._as_stored()], options)))
        for advice in warnings_of(result.info):
            warnings.warn(advice, stacklevel=2)
        return result

    def to_arrow(self, *, shrink: str | float | None = None) -> pa.Table:
        """The entries, with their own ids: `row`, `col`, `value`, and one of `count`,
        `probability` and `deviation`.
        """
        table = self._table
        if shrink is not None:
            table = table.set_column(2, "value", pa.array(self._values(shrink)))
        return table

    def to_scipy(self, *, shrink: str | float | None = None) -> sparse.csr_array:
        """B as a `csr_array`.

        Args:
            shrink: for a sketch drawn without replacement, γ from 0 to 1 reads an entry as
                A_ij / probability**γ, which trades noise for bias. 1 is the stored, unbiased
                sketch; "auto" takes the γ of least estimated error.
        """
        rows, columns = self.shape
        if rows > _MAX_LENGTH or columns >= 2**63:
            raise DataError(
                f"a CSR matrix cannot hold the shape {rows:,} x {columns:,}: it takes memory for "
                "every row, and ids below 2^63 - 1. Export to .parquet or .csv, or use to_arrow()."
            )
        ids = self._positions(0), self._positions(1)
        return sparse.csr_array((self._values(shrink), ids), shape=self.shape)

    def svd(
        self, k: int, *, shrink: str | float | None = None
    ) -> tuple[NDArray[np.float64], NDArray[np.float64], NDArray[np.float64]]:
        """`U, s, Vt` for the k largest singular values of `to_scipy()`, largest first.

        There are fewer than k where B has fewer non-empty rows or columns.
        """
        from beam_sketch.passes.krylov import top_svd

        if not isinstance(k, int | np.integer) or k < 1:
            raise OptionError(f"k must be a whole number from 1, not {k!r}.")
        (_, row), (_, col) = self._numbered
        value = self._values(shrink)
        rows, columns = self.shape
        k = min(k, row.max() + 1, col.max() + 1) if value.any() else 0
        if max(rows, columns) * max(k, 1) > 4 * _MAX_LENGTH:
            raise DataError(
                f"singular vectors for the shape {rows:,} x {columns:,} do not fit in memory. "
                "Use Sketch.pca(k, center=False), which has a vector for each id that occurs, or "
                "take the entries from to_arrow()."
            )
        left, singular, right = np.zeros((rows, k)), np.zeros(k), np.zeros((k, columns))
        if k:
            scale = np.abs(value).max()
            u, singular, vt = top_svd(sparse.csr_array((value / scale, (row, col))), k)
            singular = singular * scale
            left[np.unique(self._positions(0))] = u
            right[:, np.unique(self._positions(1))] = vt
        return left, singular, right

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Stores it as a sketch folder, as `WriteSketch` does.

        Raises:
            DataError: the folder holds a sketch, and `overwrite` is not set; it holds a model; or
                another job is writing to it.
        """
        write_parts(os.fspath(path), in_parts(self._as_stored()), overwrite)

    def _as_stored(self) -> SketchPart:
        info = facts_in(self.info)
        if "merged" not in info and (nonce := nonce_of(self.info)):
            info["nonce"] = nonce  # so that `merge` knows a copy, however it is encoded
        return self._whole.changed(
            info=info, identical_records=self.info["identical_records"], names=self._names
        )

    def pca(
        self,
        rank: int = 20,
        *,
        center: bool = True,
        shrink: str | float | None = None,
        passes: int | None = None,
        seed: int | None = None,
    ) -> Model:
        """The principal components of B itself, for any ids. The options are those of `pca`.

        It is good for a first look: the scree plot, and the rows' loadings on the strongest
        components. A column keeps few entries in a sketch, so its vector is mostly noise. For
        neighbours or clusters use `beam_sketch.pca(A, sketch=self)`.
        """
        from beam_sketch.components.doubts import doubts_of_fit
        from beam_sketch.components.fit import model_of_sketch
        from beam_sketch.components.options import FitOptions

        options = FitOptions.checked(rank, center, None, passes, seed)
        entries = self.to_arrow(shrink=shrink).select(["row", "col", "value"])
        model = model_of_sketch(entries, self.info, self._names, options)
        for message in doubts_of_fit(model.info):
            warnings.warn(message, stacklevel=2)
        return model

    def _column(self, name: str) -> NDArray:
        return self._table[name].to_numpy()

    @cached_property
    def _numbered(self) -> list[tuple[NDArray, NDArray]]:
        """For each axis: the ids that occur, sorted, and each entry's place among them."""
        numbered = []
        for name in ("row", "col"):
            codes = self._table[name].combine_chunks().dictionary_encode().indices.to_numpy()
            numbered.append(number_ids(self._column(name), codes))
        return numbered

    def _labels(self, axis: int) -> NDArray | None:
        return self._numbered[axis][0] if self.info["shape"][axis] is None else None

    def _positions(self, axis: int) -> NDArray:
        if self.info["shape"][axis] is None:
            return self._numbered[axis][1]
        return self._column(("row", "col")[axis])

    @cached_property
    def _matrix(self) -> sparse.csr_array:
        return self.to_scipy()

    @cached_property
    def _whole(self) -> SketchPart:
        return part_from_arrow(self._table, self.info)

    @cached_property
    def _best_gamma(self) -> float:
        if not self._whole.value.any():
            return 1.0
        return best_gamma(SampledEntries([self._whole], len(self._table)))

    def _values(self, shrink: str | float | None) -> NDArray[np.float64]:
        if shrink is None:
            return self._column("value")
        gamma = check_shrink(shrink)
        if self.info["replace"]:
            raise OptionError(
                "shrinking needs a sketch drawn without replacement. Sketch with "
                "--without-replacement (replace=False) or --method balanced, or leave shrink out."
            )
        gamma = self._best_gamma if isinstance(gamma, str) else gamma
        part = self._whole
        share = part.probability
        if share is None:
            share = exact_shares(part.value, part.deviations())
        return part.value * share ** (1 - gamma)


def entries_of(sketch: Sketch, shrink: str | float | None) -> Block:
    """The entries of B, with each text id replaced by its hash."""
    table = sketch.to_arrow(shrink=shrink)
    row, col = (keys_of(table[name].combine_chunks()) for name in ("row", "col"))
    return Block(row, col, table["value"].to_numpy())


def _from_tables(info: Info, tables: Sequence[pa.Table], names: NamePair) -> Sketch:
    table = pa.concat_tables(tables)
    if len(tables) > 1:
        table = table.sort_by([("row", "ascending"), ("col", "ascending")])
    return Sketch(info, table, held_names(names))


def from_parts(parts: Sequence[SketchPart]) -> Sketch:
    info = {
        **parts[0].info,
        "entries": sum(map(len, parts)),
        "identical_records": sum(part.identical_records for part in parts),
    }
    return _from_tables(info, [part_to_arrow(part) for part in parts], parts[0].names)


def load(path: str | os.PathLike[str]) -> Sketch:
    """Opens a sketch folder, after checking each part against the manifest.

    Raises:
        DataError: there is no sketch, a part is missing or damaged, or the format is newer.

    Examples:
        >>> import beam_sketch as bs
        >>> bs.sketch([(0, 0, 1.0), (1, 2, 5.0)], 2, method="balanced").save("small")
        >>> bs.load("small")
        <Sketch 2 x 3, 2 entries, balanced, error about 0>
    """
    folder = os.fspath(path)
    manifest = read_manifest(folder)
    tables = [decode_part(read_part_bytes(folder, part)) for part in manifest["parts"]]
    sketch = _from_tables(manifest, tables, stored_names(folder, manifest))
    sketch._folder = folder
    return sketch
