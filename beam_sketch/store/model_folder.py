"""The vectors of a model or a projection, part by part."""

from __future__ import annotations

from collections.abc import Sequence

import pyarrow as pa
import pyarrow.parquet as pq

from beam_sketch.core.sketch_part import Info
from beam_sketch.store.commit import commit, stage
from beam_sketch.store.manifest import MODEL, Kind, Listing, Manifest, read_part_bytes


def stage_vectors(folder: str, axis: str, number: int, table: pa.Table) -> Listing:
    sink = pa.BufferOutputStream()
    # The digits of floats hardly shrink.
    compression = {name: "zstd" for name in table.column_names if name != "vector"}
    pq.write_table(
        table,
        sink,
        compression=compression,
        use_dictionary=False,
        write_statistics=table.column_names[:1],
        store_schema=False,
    )
    data = sink.getvalue().to_pybytes()
    return stage(folder, f"{axis}/part-{number:05d}", data, vectors=len(table))


def commit_vectors(
    folder: str, kind: Kind, info: Info, parts: Sequence[Listing], overwrite: bool
) -> Manifest:
    """Makes the staged parts those of the folder."""
    listed = sorted(parts, key=lambda part: part["name"])
    content = {**info, "format_version": info.get("format_version", 1), "parts": listed}
    return commit(folder, kind, content, overwrite)


def parts_of(manifest: Manifest, axis: str) -> list[Listing]:
    return [part for part in manifest["parts"] if part["name"].startswith(f"{axis}/")]


def read_vectors(folder: str, parts: Sequence[Listing], kind: Kind = MODEL) -> pa.Table:
    files = (pa.BufferReader(read_part_bytes(folder, part, kind)) for part in parts)
    return pa.concat_tables([pq.ParquetFile(file).read() for file in files])
