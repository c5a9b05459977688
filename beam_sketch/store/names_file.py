"""The names of a sketch's rows and columns, in files of their own beside its parts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from beam_sketch.core.name_lists import NameList, NamePair
from beam_sketch.files import filesystem
from beam_sketch.store.commit import stage
from beam_sketch.store.manifest import Listing, Manifest, read_part_bytes

_AXES = ("row", "col")


@dataclass(frozen=True)
class StoredNames(NameList):
    """Equal where the content is, whichever sketch holds it."""

    folder: str = field(compare=False)
    listing: tuple[tuple[str, Any], ...]

    def load(self) -> pa.Array:
        data = read_part_bytes(self.folder, dict(self.listing))
        return pq.ParquetFile(pa.BufferReader(data)).read()["name"].combine_chunks()


def stored_names(folder: str, manifest: Manifest) -> NamePair:
    row, col = (
        StoredNames(filesystem.absolute(folder), tuple(listing.items()))
        if (listing := manifest.get("names", {}).get(axis))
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


def stage_names(folder: str, names: NamePair) -> dict[str, Listing]:
    """Gives the manifest's `names`."""
    listed = {}
    for axis, words in zip(_AXES, names, strict=True):
        if words is None:
            continue
        sink = pa.BufferOutputStream()
        table = pa.Table.from_arrays([words.load().cast(pa.string())], ["name"])
        pq.write_table(table, sink, compression="zstd", use_dictionary=False)
        # The underscore hides it from whatever reads the folder as one Parquet table.
        listed[axis] = stage(folder, f"_names-{axis}", sink.getvalue().to_pybytes())
    return listed
