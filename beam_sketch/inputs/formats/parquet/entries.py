"""Parquet with an entry on each line. A split is some row groups, or several small files."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from beam_sketch.core.blocks import Block, concatenate
from beam_sketch.core.buffers import labels_of
from beam_sketch.core.labels import Labels
from beam_sketch.files.filesystem import is_remote
from beam_sketch.files.identity import InputFile
from beam_sketch.inputs.file_sets.listing import for_each_file
from beam_sketch.inputs.formats.parquet.entry_columns import EntryColumns, choose_entry_columns
from beam_sketch.inputs.formats.parquet.footers import (
    BYTE_ARRAY,
    Chunk,
    Footer,
    damage_named,
    footer,
)
from beam_sketch.inputs.formats.parquet.pages import read_column
from beam_sketch.inputs.formats.parquet.row_groups import (
    TEXT_BATCH_BYTES,
    OpenFile,
    Run,
    group_runs,
)
from beam_sketch.inputs.formats.parquet.vectors import holds_vectors, split_vectors
from beam_sketch.inputs.tables import splits
from beam_sketch.inputs.tables.arrow_entries import to_block
from beam_sketch.inputs.tables.partitions import partition_of
from beam_sketch.inputs.tables.read_options import ReadOptions
from beam_sketch.inputs.tables.spill import replayed
from beam_sketch.inputs.tables.splits import FileFacts, Split
from beam_sketch.inputs.tables.validator import RecordValidator

# Opening a smaller file again costs more than writing its entries to scratch and reading them.
_TINY_BYTES = 128 << 10


@dataclass(frozen=True, kw_only=True)
class ParquetSplit(Split):
    """Runs of row groups from files of one schema."""

    runs: tuple[Run, ...]
    columns: EntryColumns

    @property
    def files(self) -> tuple[InputFile, ...]:
        return tuple(run.file for run in self.runs)

    def read(self, spare_axis: int | None) -> Iterator[Block]:
        is_costly = is_remote(self.path) or self.size < _TINY_BYTES * len(self.runs)
        if len(self.runs) == 1 or not is_costly:
            return _coalesced(self._decode(spare_axis))
        key = self.runs, self.columns, self.text, self.options
        size = 0 if spare_axis is None else self.size
        return replayed(key, size, lambda: _coalesced(self._decode(None)), spare_axis)

    def _decode(self, spare_axis: int | None) -> Iterator[Block]:
        for run, file in zip(self.runs, for_each_file(OpenFile, self.files), strict=True):
            if len(self.runs) > 1:
                run.file.check_unchanged()
            before = run.before
            with file:
                for group in run.groups:
                    with damage_named(f"{run.file.path}, row group {group}"):
                        positions = [leaf.position for leaf in self.columns.leaves]
                        chunks = file.footer.chunks(group, positions)
                        yield from self._read_group(file, group, chunks, before, spare_axis)
                    before += chunks[0].group_records

    def _read_group(
        self, file: OpenFile, group: int, chunks: list[Chunk], before: int, spare_axis: int | None
    ) -> Iterator[Block]:
        records, names = chunks[0].group_records, self.columns.names
        if any(chunk.values != records for chunk in chunks):
            raise pa.ArrowInvalid("the footer's counts of records disagree")
        # A first pass may take this axis from the statistics, so a full read checks them.
        axis = 0 if self.options.transpose else 1
        largest = self._largest_id(file.footer, chunks, axis)
        spared = names[axis] if spare_axis == axis and largest is not None else None
        columns = {
            leaf.name: read_column(file, group, chunk, leaf)
            for leaf, chunk in zip(self.columns.leaves, chunks, strict=True)
            if leaf.name != spared
        }
        cells, done, seen = partition_of(file.file.path), 0, -1
        for count, stored in _aligned(columns) if records else ():
            arrays = stored | self.columns.unstored(cells, before + done, count)
            if spared is not None:
                arrays[spared] = _stand_in(largest, count)
            validator = RecordValidator(file.place(group, done), self.options.skip_invalid)
            block = to_block([arrays[name] for name in names], self.text, validator)
            if largest is not None and not spared and not self.text[axis]:
                seen = max(seen, (block.row, block.col)[axis].max())
            yield block
            done += count
        if done != records:
            raise pa.ArrowInvalid(f"{done:,} records where the footer declares {records:,}")
        if seen >= 0 and seen != largest:
            raise pa.ArrowInvalid(f"its largest {names[axis]} is not the one in its statistics")

    def _largest_id(self, footer: Footer, chunks: list[Chunk], axis: int) -> int | str | None:
        """What may stand in for an axis, if the statistics rule out bad ids and zero values."""
        leaves = self.columns.leaves
        if self.options.skip_invalid or len(leaves) < len(self.columns.names):
            return None
        if chunks[axis].nulls != 0:
            return None
        if self.text[axis]:
            return "" if leaves[axis].physical_type == BYTE_ARRAY else None
        ids = footer.bounds(chunks[axis], leaves[axis])
        if ids is None or not isinstance(ids[1], int) or not 0 <= ids[0] <= ids[1] < 2**63:
            return None
        values = footer.bounds(chunks[2], leaves[2]) if len(leaves) == 3 else (1, 1)
        return ids[1] if values and (values[0] > 0 or values[1] < 0) else None


def _aligned(columns: dict[str, Iterator[pa.Array]]) -> Iterator[tuple[int, dict[str, pa.Array]]]:
    """Batches of one length, with that length, from columns that come in pieces of any."""
    held = {name: next(pieces, ()) for name, pieces in columns.items()}
    while count := min(splits.BATCH_ENTRIES, *map(len, held.values())):
        yield count, {name: one[:count] if len(one) > count else one for name, one in held.items()}
        for name, piece in held.items():
            held[name] = piece[count:] if len(piece) > count else next(columns[name], ())


def _stand_in(largest: int | str | None, count: int) -> NDArray | Labels:
    if isinstance(largest, int):
        return np.broadcast_to(largest, count)
    empty_word = labels_of(np.zeros(2, np.int64), np.empty(0, np.uint8))
    return empty_word.with_codes(np.zeros(count, np.int32))


def _coalesced(blocks: Iterator[Block]) -> Iterator[Block]:
    """Joins runs of short blocks, since each costs a pass as much as thousands of entries."""
    held: list[Block] = []
    entries = size = 0
    for block in blocks:
        is_short = len(block) < splits.BATCH_ENTRIES // 8
        if held and (not is_short or entries >= splits.BATCH_ENTRIES or size >= TEXT_BATCH_BYTES):
            yield _joined(held)
            held, entries, size = [], 0, 0
        if is_short:
            held.append(block)
            entries, size = entries + len(block), size + block.nbytes
        else:
            yield block
    if held:
        yield _joined(held)


def _joined(blocks: list[Block]) -> Block:
    return blocks[0] if len(blocks) == 1 else concatenate(blocks)


def entry_split(runs: tuple[Run, ...], columns: EntryColumns, options: ReadOptions) -> Split:
    return ParquetSplit(
        file=runs[0].file,
        options=options,
        size=sum(run.size for run in runs),
        start=runs[0].start,
        runs=runs,
        columns=columns,
        roles=columns.roles,
        text=columns.text,
        format="parquet",
        facts=FileFacts(columns.names, warnings=columns.warnings),
    )


def split_parquet(file: InputFile, options: ReadOptions) -> list[Split]:
    if not file.size or not footer(file).metadata.num_rows:
        return []
    if holds_vectors(file, footer(file).schema, options):
        return split_vectors(file, footer(file).schema, options)
    columns = choose_entry_columns(footer(file), options)
    return [entry_split((run,), columns, options) for run in group_runs(file, splits.SPLIT_RECORDS)]
