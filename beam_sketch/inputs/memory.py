"""A whole matrix in memory as an input: with its labels, its input options and a `Reading`."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from beam_sketch.core.blocks import Block, Source, is_text
from beam_sketch.core.errors import DataError, OptionError
from beam_sketch.core.name_lists import LoadedNames, NamePair
from beam_sketch.inputs.names import ANNDATA_FEATURE_COLUMNS, AxisNames, NamedRange, only_features
from beam_sketch.inputs.reading import Reading
from beam_sketch.inputs.tables.arrow_entries import advice_for_programs
from beam_sketch.inputs.tables.column_roles import choose_roles
from beam_sketch.inputs.tables.frames import is_frame, read_frame
from beam_sketch.inputs.tables.memory_entries import sources_of
from beam_sketch.inputs.tables.read_options import ReadOptions

OPTIONS = "columns", "transpose", "layer", "feature_type"
# Enough lines to tell a table's columns apart.
_SAMPLE = 50


@dataclass(frozen=True)
class NamedMatrix:
    """An array, dense or sparse, with the names of its rows and columns."""

    values: Any
    names: NamePair = (None, None)
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class MemoryInput(Source):
    """What was given, with a frame or an AnnData unpacked. It is a source of no entries, so that
    it can bring its reading to a program as an input's first split does.
    """

    values: Any
    options: ReadOptions
    reading: Reading

    @classmethod
    def of(cls, A: Any, options: ReadOptions) -> MemoryInput:
        """Looks at no entry. So the reading does not say whether ids are text."""
        A = list(A) if isinstance(A, Iterator) else A
        kind = memory_format(A)
        _check(A, kind, options)
        if kind == "AnnData":
            A = _of_anndata(A, options.layer)
        elif is_frame(A):
            A = _of_frame(A, options)
        elif isinstance(A, list) and A and isinstance(A[0], list) and not options.columns:
            with contextlib.suppress(ValueError):  # lines of unequal length are refused later
                A = np.asarray(A)
        held = A if isinstance(A, NamedMatrix) else NamedMatrix(A)
        is_matrix = not isinstance(held.values, pa.Table | pa.RecordBatch | list)
        is_matrix = is_matrix and getattr(held.values, "ndim", 0) == 2
        shape: Any = held.values.shape if is_matrix else (None, None)
        names = [
            None if listed is None else AxisNames((NamedRange(listed, length),))
            for listed, length in zip(held.names, shape, strict=True)
        ]
        columns = _chosen_columns(held.values, options)
        order = slice(None, None, -1 if options.transpose else 1)
        reading = Reading(
            formats=("table" if columns else "array" if kind == "frame" else kind,),
            files=0,
            columns=columns[:2][order] + columns[2:],
            shape=tuple(shape[order]),
            transposed=bool(options.transpose),
            notes=held.notes,
            options=options.given(),
            axis_names=tuple(names[order]),  # type: ignore[arg-type]
        )
        return cls(held.values, options, reading)

    def blocks(self, rows_only: bool = False) -> Iterator[Block]:
        yield Block.empty()

    def entries(self) -> list[Source]:
        sources: list[Source] = list(sources_of(self.values, self.options.columns))
        if not (self.options.transpose or self.options.feature_type):
            return sources
        blocks: Iterator[Block] = (block for source in sources for block in source.blocks())
        if self.options.transpose:
            blocks = map(Block.transposed, blocks)
        if self.options.feature_type:
            blocks = only_features(blocks, self.reading.axis_names, self.options.feature_type)
        return list(blocks)

    def sources(self) -> list[Source]:
        """The entries, after a source that carries the reading."""
        entries = self.entries()
        first = next((one for one in entries if isinstance(one, Block) and len(one)), Block.empty())
        reading = replace(self.reading, text=(is_text(first.row), is_text(first.col)))
        return [replace(self, values=None, reading=reading), *entries]


def memory_format(A: Any) -> str:
    """A library that is not loaded has made no object."""
    if (anndata := sys.modules.get("anndata")) and isinstance(A, anndata.AnnData):
        return "AnnData"
    if is_frame(A):
        return "frame"
    first = A[0] if isinstance(A, list | tuple) and A else A
    if isinstance(first, pa.Table | pa.RecordBatch | Mapping) or hasattr(first, "_asdict"):
        return "table"
    return "entries" if isinstance(first, Source | tuple) else "array"


def _check(A: Any, kind: str, options: ReadOptions) -> None:
    if hasattr(type(A), "to_scipy") and hasattr(type(A), "pca"):
        raise OptionError(
            "A is a sketch. For its own components call A.pca(rank), and to start from it, "
            "pca(matrix, sketch=A). As a matrix, it is A.to_scipy()."
        )
    for name, _ in options.given():
        if name not in OPTIONS:
            raise OptionError(f"{name} describes files. Leave it out for a matrix in memory.")
    if options.layer and kind != "AnnData":
        raise OptionError("layer chooses among those of an AnnData. Leave it out for a matrix.")


def _labels(column: Any) -> pa.Array:
    """Of a pandas index or column, as text."""
    if getattr(column, "nlevels", 1) > 1:
        column = column.to_flat_index()
    text = np.asarray(column.astype(str), object)
    return pa.array(text, pa.string(), mask=np.asarray(column.isna()))


def _index_names(index: Any) -> LoadedNames | None:
    """pandas counts the lines that were given no label."""
    is_count = index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))
    return None if is_count else LoadedNames(_labels(index))


def _of_frame(frame: Any, options: ReadOptions) -> NamedMatrix:
    frame = frame.collect() if hasattr(type(frame), "collect") else frame
    values = read_frame(frame, options.columns, may_be_dense=True)
    if not isinstance(values, np.ndarray):
        return NamedMatrix(values)
    if not hasattr(type(frame), "iloc"):  # Polars has no index
        return NamedMatrix(values, (None, LoadedNames(pa.array(frame.columns, pa.string()))))
    columns = _index_names(frame.columns) if frame.ndim == 2 else None
    return NamedMatrix(values, (_index_names(frame.index), columns))


def _of_anndata(data: Any, layer: str | None) -> NamedMatrix:
    """Genes become rows and cells columns, as from an `.h5ad` file."""
    data = data.to_memory() if data.isbacked else data
    held = {**data.layers, "X": data.X, "raw": None if data.raw is None else data.raw.X}
    layer = layer or "X"
    if (values := held.get(layer)) is None:
        offered = " or ".join(f"layer={name!r}" for name, one in held.items() if one is not None)
        raise DataError(f"the AnnData has no matrix {layer!r}. Pass {offered or 'another'}.")
    var = data.raw.var if layer == "raw" else data.var
    more = (_labels(var[name]) if name in var else None for name in ANNDATA_FEATURE_COLUMNS)
    # AnnData numbers the genes that were given no name.
    is_numbered = np.array_equal(var.index, np.arange(len(var)).astype(str)) and var.empty
    genes = None if is_numbered else LoadedNames(_labels(var.index), *more)
    cells = LoadedNames(_labels(data.obs_names))
    return NamedMatrix(values.T, (genes, cells), (f"AnnData's {layer}",))


def _chosen_columns(values: Any, options: ReadOptions) -> tuple[str, ...]:
    """The names of the row, column and value columns, if it is a table."""
    first = values[0] if isinstance(values, list | tuple) and values else values
    if isinstance(first, pa.Table | pa.RecordBatch):
        top = {name: first[:_SAMPLE].column(at) for at, name in enumerate(first.schema.names)}
        names, sample = first.schema.names, lambda at: top[first.schema.names[at]].to_pylist()
    elif isinstance(first, Mapping) or hasattr(first, "_asdict"):
        fields = first if isinstance(first, Mapping) else first._asdict()
        names, sample = list(map(str, fields)), lambda _: ()
    else:
        return ()
    try:
        with advice_for_programs():
            positions = choose_roles(names, options.columns, "the table", sample).positions
    except DataError:
        if options.columns:
            raise
        return ()  # it is read as a dense matrix, or refused with its entries
    return tuple(names[at] or str(at + 1) for at in positions)
