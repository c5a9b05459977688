"""Row norms that come from outside a job: a Parquet file of `row` and `norm`, pairs, a mapping."""

import os
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from beam_sketch.core.blocks import Block, Source, concatenate, is_text
from beam_sketch.core.buffers import ids_to_arrow
from beam_sketch.core.errors import DataError, MissingFileError, OptionError
from beam_sketch.core.norms import Norms, add_norms, refuse_too_many_rows
from beam_sketch.files import filesystem
from beam_sketch.files.streams import is_io_failure
from beam_sketch.inputs.tables.batcher import sources_from

_SKIPPED = b"beam_sketch.skipped_records"


def write_norms(path: str, norms: Norms, skipped: int = 0) -> None:
    columns = {"row": ids_to_arrow(norms.ids), "norm": norms.values}
    table = pa.table(columns, metadata={_SKIPPED: str(skipped)}).sort_by("row")
    sink = pa.BufferOutputStream()
    pq.write_table(table, sink, compression="zstd")
    with filesystem.replacing(path, tidy=True) as file:
        file.write(sink.getvalue().to_pybytes())


def describe_norms_file(path: str) -> tuple[int, int] | None:
    """Its rows, and the invalid records skipped in making it. None for any other file."""
    try:
        with filesystem.open_read(path) as file:
            parquet = pq.ParquetFile(file)
            schema, rows = parquet.schema_arrow, parquet.metadata.num_rows
    except pa.ArrowException:
        return None
    if schema.names != ["row", "norm"]:
        return None
    return rows, int((schema.metadata or {}).get(_SKIPPED, 0))


def read_norms(path: str) -> Norms:
    mend = "Give a Parquet file with the columns row and norm, as `beam-sketch norms` writes."
    if not filesystem.is_file(path):
        raise MissingFileError(f"no file of row norms at {path}. {mend}")
    try:
        with filesystem.open_read(path) as file:
            parquet = pq.ParquetFile(file)
            refuse_too_many_rows(parquet.metadata.num_rows)
            table = parquet.read()
    except (pa.ArrowException, OSError) as error:
        if is_io_failure(error):
            raise
        raise DataError(f"{path} cannot be read as Parquet ({error}). {mend}") from error
    names = [name.strip().lower() for name in table.column_names]
    if not {"row", "norm"} <= set(names):
        raise DataError(f"{path} has the columns {', '.join(table.column_names)}. {mend}")
    row, norm = (table.column(names.index(name)) for name in ("row", "norm"))
    entries = pa.table({"row": row, "col": np.zeros(len(row), np.int64), "value": norm})
    return _norms_of(sources_from([entries]), path)


def norms_from_pairs(pairs: Sequence[Any]) -> Norms:
    try:
        triples = [(row, 0, norm) for row, norm in pairs]
    except (TypeError, ValueError) as error:
        raise DataError(
            "row_norms must hold (row, norm) pairs, as ComputeRowNorms gives."
        ) from error
    return _norms_of(sources_from(triples), "row_norms")


def given_norms(given: Any) -> str | Norms:
    """A `row_norms` argument as a path, or as the norms that it holds."""
    if isinstance(given, str | os.PathLike):
        return filesystem.absolute(given)
    if hasattr(given, "items"):
        return norms_from_pairs(list(given.items()))
    if isinstance(given, np.ndarray) and given.ndim == 1:
        return _norms_of(
            [Block(np.arange(len(given)), np.zeros(len(given), int), given)], "row_norms"
        )
    raise OptionError(
        "row_norms must be a path, a mapping from row to norm, an array with a norm for each row, "
        f"or (in a pipeline) a PCollection of (row, norm) pairs, not a {type(given).__name__}."
    )


def load_norms(given: Any) -> Norms:
    norms = given_norms(given)
    return read_norms(norms) if isinstance(norms, str) else norms


def mismatch_advice(norms: Norms, sampled: Block) -> str | None:
    """A warning, if most of the sampled entries are in rows that the given norms lack."""
    missing = ~np.isin(sampled.row_key, norms.keys)
    if missing.sum() <= len(sampled) / 2:
        return None
    mend = "Check that they are of this matrix, and not of its transpose."
    if len(norms) and is_text(norms.ids) != is_text(sampled.row):
        kinds = ("text", "integers") if is_text(norms.ids) else ("integers", "text")
        mend = "Their ids are {} and the matrix's are {}: read both with one --ids.".format(*kinds)
    return (
        f"the given row norms lack the rows of {missing.mean():.0%} of the sketch's entries. Those "
        f"were weighed as by l1, which is unbiased but noisier. {mend}"
    )


def _norms_of(sources: Iterable[Source], source: str) -> Norms:
    """A norm of 0 says nothing of how to weigh a row, so it counts as absent."""
    try:
        block = concatenate([block for one in sources for block in one.blocks()])
    except DataError as error:
        raise DataError(f"{source}: {error}") from error
    if (bad := np.flatnonzero(~(np.isfinite(block.value) & (block.value >= 0)))).size:
        raise DataError(
            f"{source}: row {block.row[bad[0]]} has the norm {block.value[bad[0]]}. "
            "A norm is a sum of magnitudes: give a finite number from 0."
        )
    block = block.take(block.value > 0)
    labels = block.row if is_text(block.row) else None
    return add_norms([Norms(block.row_key, block.value.astype(np.float64), labels)])
