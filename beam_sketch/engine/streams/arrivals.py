"""Reads one file of a stream with the product's readers: its entries, and its bad records."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from beam_sketch.core.blocks import Block, Source
from beam_sketch.core.errors import DataError, OptionError
from beam_sketch.engine.bad_records import BadRecord
from beam_sketch.engine.file_rejects import blocks_and_rejects
from beam_sketch.files import filesystem
from beam_sketch.files.identity import InputFile
from beam_sketch.inputs.reading import Reading
from beam_sketch.inputs.single_file import SingleFile, plan_single_file
from beam_sketch.inputs.tables.read_options import ReadOptions

# A file that gives more is read twice: once to see that it is whole, and once for its entries.
_HELD_BYTES = 64 << 20
_BAD_RECORD_BYTES = 200


@dataclass(frozen=True)
class FileEntries(Source):
    """Entries that are read already, so that their file may go. `origin` is as for a split."""

    block: Block
    origin: Reading | None

    @property
    def nbytes(self) -> int:
        return self.block.nbytes

    def blocks(self, rows_only: bool = False) -> Iterator[Block]:
        yield self.block


def read_whole_file(
    file: InputFile, options: ReadOptions, *, for_model: bool = False
) -> Iterator[FileEntries | BadRecord]:
    """A file that cannot be read to its end gives one bad record, and no entry.

    Raises:
        OSError: a store or a disk failed. That may pass, so the runner should try again.
    """
    held: list[FileEntries | BadRecord] = []
    size = 0
    try:
        planned = plan_single_file(file, options, for_model=for_model)
        for item in _read(planned):
            size += item.nbytes if isinstance(item, FileEntries) else _BAD_RECORD_BYTES
            if size <= _HELD_BYTES:
                held.append(item)
    except (DataError, OptionError, FileNotFoundError, PermissionError) as error:
        if isinstance(error, PermissionError) and filesystem.is_remote(file.path):
            raise  # credentials expire, and are renewed
        yield BadRecord(file.path, 0, "", str(error))
        return
    yield from held if size <= _HELD_BYTES else _read(planned)


def _read(planned: SingleFile) -> Iterator[FileEntries | BadRecord]:
    for split in planned.splits:
        for item in blocks_and_rejects(split):
            is_bad = isinstance(item, BadRecord)
            yield item if is_bad else FileEntries(planned.with_own_ids(item), planned.origin)
