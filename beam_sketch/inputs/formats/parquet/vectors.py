"""Parquet with an observation on each line, in one column of lists or of Spark's vectors."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from beam_sketch.core.blocks import BLOCK_ENTRIES, Block
from beam_sketch.core.buffers import is_text_type, nulls, to_numpy
from beam_sketch.core.errors import DataError
from beam_sketch.files.identity import InputFile
from beam_sketch.inputs.formats.parquet.footers import damage_named, footer, pandas_index
from beam_sketch.inputs.formats.parquet.line_names import line_names
from beam_sketch.inputs.formats.parquet.row_groups import OpenFile, Run, first_cells, group_runs
from beam_sketch.inputs.tables import splits
from beam_sketch.inputs.tables.arrow_entries import is_number_type, to_floats
from beam_sketch.inputs.tables.column_names import find_columns, is_id_name, is_index_name, listing
from beam_sketch.inputs.tables.column_roles import are_familiar, is_axis_name
from beam_sketch.inputs.tables.read_options import ReadOptions
from beam_sketch.inputs.tables.splits import FileFacts, Split
from beam_sketch.inputs.tables.validator import RecordValidator, shown

FORMAT = "parquet vectors"
_SPARK_FIELDS = ["type", "size", "indices", "values"]
_SPARSE = 0
_LISTS = pa.types.is_list, pa.types.is_large_list, pa.types.is_fixed_size_list


def _is_list(kind: pa.DataType, of: Callable[[pa.DataType], bool] = is_number_type) -> bool:
    return any(test(kind) for test in _LISTS) and of(kind.value_type)


def _is_spark_vector(kind: pa.DataType) -> bool:
    if not pa.types.is_struct(kind) or [field.name for field in kind] != _SPARK_FIELDS:
        return False
    marks, size, indices, values = (field.type for field in kind)
    is_whole = pa.types.is_integer
    return is_whole(marks) and is_whole(size) and _is_list(indices, is_whole) and _is_list(values)


def is_vector_type(kind: pa.DataType) -> bool:
    return _is_list(kind) or _is_spark_vector(kind)


def _flag(schema: pa.Schema, at: int) -> str:
    name = schema.names[at]
    return f"--format dense --columns {name if name.isidentifier() else at + 1}"


def holds_vectors(file: InputFile, schema: pa.Schema, options: ReadOptions) -> bool:
    """Whether a column of vectors is what to read. Asks where other columns may be meant."""
    vectors = [at for at, kind in enumerate(schema.types) if is_vector_type(kind)]
    is_dense = options.format == "dense"
    if not vectors or (options.columns and not is_dense):
        return False
    if options.columns:
        chosen = find_columns(options.columns, schema.names, file.path, ranges=True)
        if (among := [at for at in chosen if at in vectors]) and len(chosen) > 1:
            raise DataError(
                f"{file.path}: a column of vectors is read alone. Pass {_flag(schema, among[0])}."
            )
        return bool(among)
    index = pandas_index(schema).stored
    others = [f for f in schema if not is_vector_type(f.type) and f.name not in index]
    names = [field.name for field in others]
    if not is_dense and sum(map(is_axis_name, names)) == 2:
        return False
    numbers = [f for f in others if is_number_type(f.type) and not is_id_name(f.name)]
    kind = schema.types[vectors[0]]
    is_spark = _is_spark_vector(kind)
    # Whole numbers are as often ids, such as a basket's items or a text's tokens.
    may_be_ids = not is_dense and not is_spark and pa.types.is_integer(kind.value_type)
    may_be_entries = not is_dense and (are_familiar(names) or len(names) > 2) and not is_spark
    if len(vectors) == 1 and (len(numbers) < 2 or is_spark) and not (may_be_ids or may_be_entries):
        return True
    if not is_dense and {"i", "j"} <= {name.lower() for name in names}:
        return False
    flags = ", or ".join(_flag(schema, at) for at in vectors[:4])
    raise DataError(
        f"{file.path} has the columns {listing(schema.names)}, and it is not clear which hold the "
        f"matrix. If each line has one observation's values in a list, pass {flags}. Else name "
        "plain columns with --columns, after giving each item of a list of ids a line of its own."
    )


def _lengths(lists: pa.Array) -> NDArray[np.int64]:
    """0 for a null."""
    import pyarrow.compute as pc

    return np.where(nulls(lists), 0, to_numpy(pc.list_value_length(lists))).astype(np.int64)


def _sizes(vectors: pa.Array) -> NDArray[np.int64]:
    if not pa.types.is_struct(vectors.type):
        return _lengths(vectors)
    marks, size, _, values = vectors.flatten()
    declared = np.where(nulls(size), 0, to_numpy(size))
    return np.where(to_numpy(marks) == _SPARSE, declared, _lengths(values))


@dataclass(frozen=True, kw_only=True)
class VectorSplit(Split):
    """`records` make a batch."""

    run: Run
    name: str
    records: int

    def read(self, spare_axis: int | None) -> Iterator[Block]:
        first_col = self.first_col
        with OpenFile(self.file) as file:
            for group in self.run.groups:
                for batch, done in file.batches(group, [self.name], self.records):
                    yield self._block(batch.column(self.name), first_col, file.place(group, done))
                    first_col += batch.num_rows

    def _block(self, vectors: pa.Array, first_col: int, place: Callable[[int], str]) -> Block:
        width, skip = self.shape[0], self.options.skip_invalid
        lines, sizes = RecordValidator(place, skip), _sizes(vectors)
        lines.reject(nulls(vectors), lambda _: f"the vector {self.name} is missing (null).")
        lines.reject(
            (sizes != width) & ~nulls(vectors),
            lambda at: (
                f"{self.name} has the length {sizes[at]:,}, and the first has {width:,}. "
                "If the lists hold ids, give each item a line of its own."
            ),
            stray=False,
        )
        is_spark = pa.types.is_struct(vectors.type)
        marks, _, indices, values = vectors.flatten() if is_spark else (None, None, None, vectors)
        counts, cells = _lengths(values), values.flatten()
        line = np.repeat(np.arange(len(vectors)), counts)
        row = np.arange(len(line)) - (np.cumsum(counts) - counts)[line]
        if indices is not None:
            is_sparse, listed = to_numpy(marks) == _SPARSE, _lengths(indices)
            is_odd = is_sparse & (listed != counts)
            lines.reject(is_odd, lambda _: "the vector has not one index for each value.")
            is_sparse &= ~is_odd
            ids = indices.flatten()
            given = np.where(nulls(ids), -1, to_numpy(ids).astype(np.int64))
            row[is_sparse[line]] = given[np.repeat(is_sparse, listed)]
        dropped = lines.dropped()
        value = to_floats(cells)
        kept = np.flatnonzero(value if dropped is None else (value != 0) & ~dropped[line])
        row, line, value = row[kept], line[kept], value[kept]
        validator = RecordValidator(lambda at: place(line[at]), skip)
        validator.reject(
            (row < 0) | (row >= width),
            lambda at: f"the index {row[at]} is outside a vector of {width:,}.",
        )
        validator.reject(
            ~np.isfinite(value),
            lambda at: f"{self.name} holds {shown(cells[kept[at]].as_py())}, not a finite number.",
        )
        block = validator.passed(Block(row, first_col + line, value))
        block.skipped += 0 if dropped is None else int(dropped.sum())
        return block


def split_vectors(file: InputFile, schema: pa.Schema, options: ReadOptions) -> list[Split]:
    if options.columns:
        (at,) = find_columns(options.columns, schema.names, file.path, ranges=True)
    else:
        at = next(at for at, kind in enumerate(schema.types) if is_vector_type(kind))
    name = schema.names[at]
    if schema.names.count(name) > 1:
        raise DataError(f"{file.path} has two columns of one name. Rename one of them.")
    first = first_cells(file, name)
    sizes = _sizes(first)[~nulls(first)]
    if not (sizes > 0).any():
        raise DataError(f"{file.path}: the first lines have no vector in {name}. Remove them.")
    width = int(sizes[sizes > 0][0])
    groups, leaves = range(footer(file).metadata.num_row_groups), footer(file).leaves(name)
    with damage_named(file.path):
        chunks = [chunk for group in groups for chunk in footer(file).chunks(group, leaves)]
    stored = max(chunk.values // max(chunk.group_records, 1) for chunk in chunks)
    others = [field for field in schema if field.name != name]
    labels = [name for name in pandas_index(schema).stored if not is_index_name(name)]
    labels += [field.name for field in others if is_id_name(field.name)]
    labels += [f.name for f in others[:1] if is_text_type(f.type) and "name" in f.name.lower()]
    labels += [f.name for f in others if is_text_type(f.type) and is_index_name(f.name)]
    names = None, line_names(file, schema, labels)
    facts = FileFacts(notes=(f"a column from each {name}",), names=names)
    return [
        VectorSplit(
            file=file,
            options=options,
            size=run.size,
            start=run.start,
            run=run,
            observations=run.records,
            shape=(width, 0),
            name=name,
            records=max(BLOCK_ENTRIES // 2 // max(stored, 1), 1),
            format=FORMAT,
            facts=facts,
        )
        for run in group_runs(file, max(splits.SPLIT_RECORDS // max(stored, 1), 1))
    ]
