"""The names of a sketch's rows and columns, in files of their own beside its parts."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from beam_sketch.files import filesystem
from beam_sketch.store.manifest import checksum, read_part_bytes

# The underscore hides them from whatever reads the folder as one Parquet table.
NAMES_FILE = re.compile(r"_names-(row|col)-[0-9a-f]{16}\.parquet")
_AXES = ("row", "col")


def write_names(folder: str, names: Sequence[pa.Array | None]) -> dict[str, Any]:
    """Stores a name for each row id and each column id, and gives the manifest's `names`.

    A file is named by its content, so it takes nothing from a sketch that is still there.
    """
    listed = {}
    for axis, words in zip(_AXES, names, strict=True):
        if words is None:
            continue
        sink = pa.BufferOutputStream()
        table = pa.Table.from_arrays([words.cast(pa.string())], ["name"])
        pq.write_table(table, sink, compression="zstd", use_dictionary=False)
        data = sink.getvalue().to_pybytes()
        digest = checksum(data)
        name = f"_names-{axis}-{digest[:16]}.parquet"
        with filesystem.replacing(filesystem.join(folder, name)) as file:
            file.write(data)
        listed[axis] = {"name": name, "bytes": len(data), "sha256": digest}
    return listed


def read_names(folder: str, manifest: dict[str, Any], axis: int) -> pa.Array | None:
    """A name or a null for each id on an axis (0 for rows). None if the sketch keeps none."""
    listing = (manifest.get("names") or {}).get(_AXES[axis])
    if listing is None or not NAMES_FILE.fullmatch(listing["name"]):
        return None
    table = pq.ParquetFile(pa.BufferReader(read_part_bytes(folder, listing))).read()
    return table["name"].combine_chunks()


def remove_other_names(folder: str, manifest: dict[str, Any]) -> None:
    """Those of a sketch that this one has replaced."""
    own = {listing["name"] for listing in (manifest.get("names") or {}).values()}
    for name in filesystem.names_under(folder, depth=1):
        if NAMES_FILE.fullmatch(name) and name not in own:
            filesystem.delete(filesystem.join(folder, name))
