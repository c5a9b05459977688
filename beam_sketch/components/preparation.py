"""Picks and scales the rows of a normalised matrix, which stays sparse and out of core."""

from __future__ import annotations

import math
import numbers
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from beam_sketch.components.matching import listed_rows, numbers_of, row_table
from beam_sketch.core.errors import DataError, MissingFileError, OptionError, check_count
from beam_sketch.core.normalizations import Normalization
from beam_sketch.files import filesystem
from beam_sketch.inputs.reading import Reading
from beam_sketch.passes.columns.panels import Panel, PanelGroup
from beam_sketch.passes.columns.partitioning import Partitioned
from beam_sketch.passes.columns.row_moments import RowMoments
from beam_sketch.passes.columns.whole_columns import WholeColumns, regrouped
from beam_sketch.passes.folds import Engine, Summing, add_up

RowList = str | os.PathLike[str] | Iterable[str | int]
Floats = NDArray[np.float64]

# As in scanpy: dispersions are compared among rows of like mean.
_BINS = 20
# A row whose deviation is a smaller share of its mean is constant, but for rounding.
_CONSTANT = 1e-13


@dataclass(frozen=True)
class Preparation:
    """The options of `pca` with these names, checked. They apply in this order."""

    keep_empty: bool = False
    min_columns: int | None = None
    top_rows: int | None = None
    keep_rows: tuple[str, ...] | None = None
    scale: bool = False
    clip: float | None = None

    @classmethod
    def checked(
        cls,
        keep_empty: bool = False,
        min_columns: int | None = None,
        top_rows: int | None = None,
        keep_rows: RowList | None = None,
        scale: bool = False,
        clip: float | None = None,
    ) -> Preparation:
        for name, given in (("keep_empty", keep_empty), ("scale", scale)):
            if given not in (True, False):
                raise OptionError(f"{name} must be True or False, not {given!r}.")
        if clip is not None:
            if not isinstance(clip, numbers.Real) or not 0 < clip < math.inf:
                raise OptionError(f"clip must be a number above 0, such as 10, not {clip!r}.")
            if not scale:
                raise OptionError("--clip bounds the scaled values. Add --scale (scale=True).")
        return cls(
            bool(keep_empty),
            None if min_columns is None else check_count("min_columns", min_columns),
            None if top_rows is None else check_count("top_rows", top_rows),
            None if keep_rows is None else _labels_in(keep_rows),
            bool(scale),
            None if clip is None else float(clip),
        )

    @property
    def changes_rows(self) -> bool:
        return replace(self, keep_empty=False) != Preparation()

    def as_dict(self) -> dict[str, Any]:
        """The options that were given. Of `keep_rows`, how many it lists."""
        given = {field.name: getattr(self, field.name) for field in fields(self)}
        given["keep_rows"] = len(self.keep_rows or ())
        return {name: value for name, value in given.items() if value}


def _labels_in(rows: RowList) -> tuple[str, ...]:
    """A file has a row on each line, in its first cell if there are tabs."""
    if isinstance(rows, str | os.PathLike):
        if not filesystem.is_file(path := os.fspath(rows)):
            raise MissingFileError(
                f"--keep-rows: there is no file {path}. Give one with a row's id or name on each "
                "line, or in Python a list."
            )
        try:
            lines = filesystem.read_bytes(path).decode("utf-8-sig").splitlines()
        except UnicodeDecodeError:
            raise DataError(f"--keep-rows: {path} is no plain text. Save it as UTF-8.") from None
        rows = filter(None, (line.partition("\t")[0].strip().strip('"') for line in lines))
    listed = list(rows) if isinstance(rows, Iterable) else []
    if not listed or any(isinstance(row, bool | np.bool_ | float) for row in listed):
        raise OptionError("keep_rows must list the ids or names of rows, and at least one.")
    return tuple(dict.fromkeys(map(str, listed)))


@dataclass(frozen=True)
class Scaling:
    """A row's value x becomes clip(x, low, high) / scale, less what that makes of a zero.

    So zeros stay zeros, and centring takes the difference away again.
    """

    scale: Floats
    low: Floats | None = None
    high: Floats | None = None

    @classmethod
    def of(cls, mean: Floats, variance: Floats, center: bool, clip: float | None) -> Scaling:
        deviation = np.sqrt(variance)
        scale = np.where(deviation > _CONSTANT * np.abs(mean), deviation, 1.0)
        if clip is None:
            return cls(scale)
        return cls(scale, mean * center - clip * scale, mean * center + clip * scale)

    def as_columns(self) -> dict[str, Floats]:
        """For the table of a model's rows."""
        return {name: values for name, values in vars(self).items() if values is not None}

    @property
    def zero(self) -> Floats:
        """A zero of each row, clipped."""
        return np.zeros_like(self.scale) if self.low is None else np.clip(0, self.low, self.high)

    def applied(self, panel: Panel, lines: NDArray[np.intp]) -> Panel:
        """`lines` has the place of each of the panel's rows. One past the end is of no matter."""

        def by_cell(of_rows: Floats) -> Floats:
            return panel.by_cell(of_rows.take(lines, mode="clip"))

        value = panel.value.astype(np.float64, copy=False)
        if self.low is not None and self.high is not None:
            value = np.clip(value, by_cell(self.low), by_cell(self.high)) - by_cell(self.zero)
        return replace(panel, value=value / by_cell(self.scale))


@dataclass(frozen=True)
class Prepared:
    """The matrix of the rows that were picked, and what was done to them.

    Attributes:
        is_kept: for each row of the matrix as it was before.
    """

    matrix: WholeColumns
    is_kept: NDArray[np.bool_]
    scaling: Scaling | None = None
    doubts: tuple[str, ...] = ()


def prepare(
    engine: Engine,
    matrix: WholeColumns,
    partitioned: Partitioned,
    reading: Reading | None,
    asked: Preparation,
    normalize: Normalization | None,
    center: bool,
) -> Prepared:
    """One pass, and for `top_rows` under `lognorm` another."""
    rows, columns = matrix.rows, matrix.columns
    doubts: tuple[str, ...] = ()
    is_kept = rows.counts >= (asked.min_columns or 0)
    if not asked.changes_rows:
        return Prepared(matrix, is_kept)
    if not is_kept.any():
        raise DataError(
            f"no row has an entry in {asked.min_columns:,} columns: the most is "
            f"{rows.counts.max():,}. Lower --min-columns, or check --transpose."
        )
    if asked.top_rows and asked.top_rows < is_kept.sum():
        if normalize == "lognorm":
            (counts,) = engine.fold("dispersion", matrix.groups, partial(Summing, _before_logs))
            has_empty_rows = not asked.min_columns and partitioned.summary.shape[0] > len(rows.keys)
            is_kept[is_kept] = _most_dispersed(
                counts, is_kept, columns, asked.top_rows, has_empty_rows
            )
        else:
            order = np.argsort(-np.where(is_kept, variances(rows, columns), -1), kind="stable")
            is_kept[order[asked.top_rows :]] = False
    if labels := asked.keep_rows:
        is_listed, doubts = engine.once(
            lambda: listed_rows(row_table(partitioned.rows.ids(rows.keys), reading), labels)
        )
        is_kept &= is_listed
        if not is_kept.any():
            raise DataError(
                "--keep-rows lists none of the rows that --min-columns and --top-rows have left. "
                "Each of the three narrows the rows further, so leave those two out."
            )
    scaling = None
    if asked.scale:
        mean, variance = rows.mean(columns)[is_kept], variances(rows, columns)[is_kept]
        scaling = Scaling.of(mean, variance, center, asked.clip)
    panels = partial(_prepared_panels, rows.keys[is_kept], scaling)
    prepared = regrouped(engine, "preparing", matrix.groups, panels)
    idf = None if matrix.idf is None else matrix.idf[is_kept]
    return Prepared(replace(prepared, idf=idf), is_kept, scaling, doubts)


def _prepared_panels(
    keys: NDArray[np.int64], scaling: Scaling | None, group: PanelGroup
) -> Iterator[Panel]:
    for panel in group.panels():
        lines = np.searchsorted(keys, panel.rows)
        is_kept = keys.take(lines, mode="clip") == panel.rows
        kept = panel.with_rows(is_kept)
        yield kept if scaling is None else scaling.applied(kept, lines[is_kept])


def variances(rows: RowMoments, columns: int) -> Floats:
    """Of each row over all the columns, zeros too, with n − 1 as the divisor."""
    of_zeros = rows.means**2 * rows.counts * ((columns - rows.counts) / columns)
    return (rows.squares + of_zeros) / max(columns - 1, 1)


def _before_logs(group: PanelGroup) -> tuple[RowMoments]:
    panels = (replace(one, value=np.expm1(one.value, dtype=np.float64)) for one in group.panels())
    return (add_up(map(RowMoments.of, panels)),)


def _most_dispersed(
    counts: RowMoments, among: NDArray[np.bool_], columns: int, wanted: int, has_empty_rows: bool
) -> NDArray[np.bool_]:
    """Seurat's rule (Satija et al., 2015), as scanpy's default `highly_variable_genes` has it.

    The logarithm of variance over mean is standardised within equal bins of log(1 + mean). Rows
    that tie with the last one are all kept.
    """
    mean, variance = counts.mean(columns)[among], variances(counts, columns)[among]
    level = np.log1p(mean)
    edges = np.linspace(0 if has_empty_rows else level.min(), level.max(), _BINS + 1)
    varies = variance > 0
    bins = np.searchsorted(edges[1:-1], level[varies])
    dispersion = np.log(variance[varies] / mean[varies])
    sizes = np.bincount(bins)[bins]
    apart = dispersion - np.bincount(bins, dispersion)[bins] / sizes
    spread = np.sqrt(np.bincount(bins, apart**2)[bins] / np.maximum(sizes - 1, 1))
    scores = np.full(len(mean), -np.inf)
    scores[varies] = np.where(sizes == 1, 1, apart / np.where(spread, spread, 1))
    return scores >= np.sort(scores)[-min(wanted, max(varies.sum(), 1))]


def scaling_in(rows: pa.Table) -> Scaling | None:
    """Of the table of a model's rows."""
    names = [field.name for field in fields(Scaling) if field.name in rows.column_names]
    return Scaling(*(numbers_of(rows, name) for name in names)) if names else None
