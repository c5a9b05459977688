"""Plans small Parquet files of entries, many to a split."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import pyarrow as pa

from beam_sketch.files.identity import InputFile
from beam_sketch.inputs.file_sets.listing import for_each_file
from beam_sketch.inputs.formats.parquet import footers
from beam_sketch.inputs.formats.parquet.entries import entry_split
from beam_sketch.inputs.formats.parquet.entry_columns import choose_entry_columns
from beam_sketch.inputs.formats.parquet.footers import Footer
from beam_sketch.inputs.formats.parquet.row_groups import Run
from beam_sketch.inputs.formats.parquet.vectors import is_vector_type
from beam_sketch.inputs.tables import splits
from beam_sketch.inputs.tables.partitions import is_label, partition_of
from beam_sketch.inputs.tables.read_options import ReadOptions
from beam_sketch.inputs.tables.splits import Split

# Hive and Presto give their files no ending.
_NAME = re.compile(r"(\.(parquet|parq|pq)|[/\\][^./\\]*)$", re.I)


def may_be_packed(file: InputFile, options: ReadOptions) -> bool:
    is_small = 0 < file.size <= footers.SMALL_BYTES and not file.part and not options.layer
    return is_small and options.format in (None, "parquet") and bool(_NAME.search(file.path))


class _Kind(NamedTuple):
    """What files of one pack have in common."""

    schema: pa.Schema
    pandas_index: footers.PandasIndex
    keys: tuple[tuple[str, bool], ...]


def pack_files(
    files: Sequence[InputFile], options: ReadOptions
) -> tuple[list[Split], list[InputFile]]:
    """The splits, and the files that are no plain small tables after all."""
    kinds: list[tuple[_Kind, Footer, list[Run]]] = []
    others, last = [], None
    for file, tail in zip(files, for_each_file(footers.footer_bytes, files), strict=True):
        footer = Footer(tail, file)
        if tail[-4:] != footers.MAGIC or not 0 < footer.metadata.num_rows <= splits.BATCH_ENTRIES:
            others.append(file)
            continue
        # Converting a schema takes longer than all the rest.
        if last is None or not _has_same_schema(footer, last):
            last, index = footer, footers.pandas_index(footer.schema)
            is_plain = not index.counter and not any(map(is_vector_type, footer.schema.types))
        if not is_plain:
            others.append(file)
            continue
        keys = tuple((key, is_label(cell)) for key, cell in partition_of(file.path).items())
        kind = _Kind(last.schema, index, keys)
        if (runs := next((runs for known, _, runs in kinds if known == kind), None)) is None:
            kinds.append((kind, footer, runs := []))
        metadata = footer.metadata
        runs.append(Run(file, 0, metadata.num_row_groups, 0, metadata.num_rows, file.size))
    return [split for _, first, runs in kinds for split in _packs(first, runs, options)], others


def _has_same_schema(one: Footer, other: Footer) -> bool:
    first, second = one.metadata, other.metadata
    return first.schema.equals(second.schema) and first.metadata == second.metadata


def _packs(first: Footer, runs: list[Run], options: ReadOptions) -> list[Split]:
    columns = choose_entry_columns(first, options)
    starts = itertools.accumulate((run.records for run in runs), initial=0)
    packs = itertools.groupby(runs, lambda _: next(starts) // splits.SPLIT_RECORDS)
    return [entry_split(tuple(pack), columns, options) for _, pack in packs]
