"""The names of a sketch's rows and columns, in files of their own beside its parts."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from beam_sketch.core.name_lists import NameList, NamePair
from beam_sketch.files import filesystem
from beam_sketch.store.manifest import checksum, read_part_bytes

# The underscore hides them from whatever reads the folder as one Parquet table.
NAMES_FILE = re.compile(r"_names-(row|col)-[0-9a-f]{16}\.parquet")
_AXES = ("row", "col")


@dataclass(frozen=True)
class StoredNames(NameList):
    """Equal where the content is, whichever sketch holds it."""

    folder: str = field(compare=False)
    listing: tuple[tuple[str, Any], ...]

    def load(self) -> pa.Array:
        data = read_part_bytes(self.folder, dict(self.listing))
        return pq.ParquetFile(pa.BufferReader(data)).read()["name"].combine_chunks()


def stored_names(folder: str, manifest: dict[str, Any]) -> NamePair:
    row, col = (
        StoredNames(filesystem.absolute(folder), tuple(listing.items()))
        if (listing := manifest.get("names", {}).get(axis))
        and NAMES_FILE.fullmatch(listing["name"])
        else None
        for axis in _AXES
    )
    return row, col


def common_names(pairs: Sequence[NamePair]) -> NamePair:
    """Of matrices that are added up: an axis keeps its names where all give it the same."""

    def common(first: NameList | None, *others: NameList | None) -> NameList | None:
        if first is None or None in others:
            return None
        unlike = (other for other in others if other is not None and other != first)
        return first if all(other.load().equals(first.load()) for other in unlike) else None

    row, col = (common(*lists) for lists in zip(*pairs, strict=True))
    return row, col


def encode_names(names: NamePair) -> tuple[dict[str, Any], dict[str, bytes]]:
    """The manifest's `names`, and the bytes of each file that it lists.

    A file is named by its content, so it takes nothing from a sketch that is still there.
    """
    listed, files = {}, {}
    for axis, words in zip(_AXES, names, strict=True):
        if words is None:
            continue
        sink = pa.BufferOutputStream()
        table = pa.Table.from_arrays([words.load().cast(pa.string())], ["name"])
        pq.write_table(table, sink, compression="zstd", use_dictionary=False)
        data = sink.getvalue().to_pybytes()
        digest = checksum(data)
        name = f"_names-{axis}-{digest[:16]}.parquet"
        listed[axis] = {"name": name, "bytes": len(data), "sha256": digest}
        files[name] = data
    return listed, files
