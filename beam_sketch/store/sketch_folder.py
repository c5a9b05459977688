"""A stored sketch, part by part, as Parquet and without Beam."""

from __future__ import annotations

import uuid
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from beam_sketch.core.blocks import is_text
from beam_sketch.core.buffers import ids_to_arrow, is_text_type, to_numpy
from beam_sketch.core.errors import DataError
from beam_sketch.core.labels import Labels
from beam_sketch.core.name_lists import NamePair
from beam_sketch.core.sketch_part import COLUMNS, Info, SketchPart
from beam_sketch.files import filesystem
from beam_sketch.store.commit import commit, discard, stage, writing
from beam_sketch.store.manifest import SKETCH, Listing, Manifest, read_part_bytes
from beam_sketch.store.names_file import stage_names

# A sketch with none of these is written as version 1, which older releases read.
_NEW_IN_VERSION_2 = {"merged", "compact"}


def part_to_arrow(part: SketchPart) -> pa.Table:
    held = part.held()
    return pa.Table.from_arrays(list(map(ids_to_arrow, held.values())), list(held))


def _from_arrow(column: pa.ChunkedArray) -> Any:
    array = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    if pa.types.is_dictionary(array.type):
        return Labels(array.dictionary, to_numpy(array.indices))
    return Labels(array) if is_text_type(array.type) else to_numpy(array)


def part_from_arrow(table: pa.Table, info: Info, index: int = 0, parts: int = 1) -> SketchPart:
    columns: dict[str, Any] = dict.fromkeys(COLUMNS)
    columns |= {name: _from_arrow(table[name]) for name in COLUMNS if name in table.column_names}
    return SketchPart(**columns, index=index, parts=parts, info=info)


def encode_part(part: SketchPart) -> bytes:
    """Sorted ids go as differences. With replacement a row has one scale, which zstd finds in the
    plain values; without, values and probabilities repeat across rows, which suits a dictionary.
    """
    table = part_to_arrow(part)
    deltas = [name for name in ("row", "col") if not is_text(part.held()[name])]
    plain = ["value"] if part.count is not None else []
    sink = pa.BufferOutputStream()
    pq.write_table(
        table,
        sink,
        compression="zstd",
        compression_level=3,
        use_dictionary=[name for name in table.column_names if name not in deltas + plain],
        column_encoding=dict.fromkeys(deltas, "DELTA_BINARY_PACKED"),
        store_schema=False,
    )
    return sink.getvalue().to_pybytes()


def decode_part(data: bytes, *, coded: bool = False) -> pa.Table:
    """With `coded`, text ids stay the dictionaries that they are stored as."""
    file = pq.ParquetFile(pa.BufferReader(data), read_dictionary=["row", "col"] if coded else None)
    return file.read()


@dataclass(frozen=True)
class StagedPart:
    """A part that is written but not yet in the sketch.

    Attributes:
        listing: its line in the manifest.
        path: where its bytes wait, if not in the folder's staging.
    """

    folder: str
    index: int
    parts: int
    info: Info
    identical_records: int
    listing: Listing
    path: str | None
    names: NamePair = (None, None)


def stage_part(folder: str, part: SketchPart, path: str | None = None) -> StagedPart:
    listing = stage(folder, f"part-{part.index:05d}", encode_part(part), path, entries=len(part))
    facts = part.index, part.parts, part.info, part.identical_records
    return StagedPart(folder, *facts, listing, path, part.names)


def stage_pane(parent: str, part: SketchPart) -> StagedPart:
    """For a part whose folder in `parent` has no name yet. A pane that the runner then drops
    leaves just this hidden file.
    """
    return stage_part(parent, part, filesystem.join(parent, f".pane-{uuid.uuid4().hex}.tmp"))


def commit_parts(staged: Iterable[StagedPart], overwrite: bool) -> Manifest:
    """Makes the staged parts the sketch of their folder."""
    parts = sorted(staged, key=lambda part: part.index)
    first, listings = parts[0], [part.listing for part in parts]
    is_whole = [part.index for part in parts] == list(range(first.parts))
    if not is_whole or any(part.info != first.info for part in parts):
        discard(first.folder, listings)
        raise DataError(
            f"cannot write {first.folder}: {len(parts)} parts arrived for a sketch of "
            f"{first.parts}. Give WriteSketch the whole output of one SketchMatrix."
        )
    version = 2 if _NEW_IN_VERSION_2 & first.info.keys() else 1
    content: Manifest = {"format_version": version, **first.info}
    content.pop("names", None)
    if names := stage_names(first.folder, first.names):
        content["names"] = names
    content["entries"] = sum(listing["entries"] for listing in listings)
    content["identical_records"] = sum(part.identical_records for part in parts)
    content["parts"] = listings
    paths = {part.listing["name"]: part.path for part in parts if part.path}
    return commit(first.folder, SKETCH, content, overwrite, paths)


def write_parts(folder: str, parts: Iterable[SketchPart], overwrite: bool) -> Manifest:
    """Stores all parts of one sketch."""
    with writing(folder, SKETCH, overwrite):
        return commit_parts([stage_part(folder, part) for part in parts], overwrite)


def read_part(folder: str, listing: Listing, info: Info) -> SketchPart:
    """Checked against its `listing` in the manifest."""
    return part_from_arrow(decode_part(read_part_bytes(folder, listing), coded=True), info)


def read_parts(folder: str, manifest: Manifest) -> Iterator[SketchPart]:
    return (read_part(folder, listing, manifest) for listing in manifest["parts"])
