"""A model's folder, which holds a whole model, old or new, at every moment.

As for a sketch, parts are staged and then moved in under names that hold their checksums, and
replacing the manifest makes the switch. The output of `project` is the same without rows.
"""

from __future__ import annotations

import json
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from beam_sketch.core.errors import DataError, MissingFileError, OutputExistsError
from beam_sketch.files import filesystem
from beam_sketch.store.manifest import MANIFEST as SKETCH_MANIFEST
from beam_sketch.store.manifest import checksum

FORMAT_VERSION = 1
PICTURE = "components.png"
_STAGING = ".beam-sketch-staging"
_AXES = "rows", "columns"
_PART = re.compile(r"(rows|columns)/part-\d{5,}-(?P<digest>[0-9a-f]{16})\.parquet")
_STAGED = re.compile(r"(rows|columns)-part-.*\.parquet|\.[0-9a-f]{32}\.tmp")
_RESTORE = "Restore the folder from a copy, or run pca again with --overwrite."
_REQUIRED = {"singular_values", "explained_variance_ratio", "normalize", "center", "parts"}

Listing = dict[str, Any]


@dataclass(frozen=True)
class Kind:
    manifest: str
    noun: str


MODEL = Kind("_model.json", "a model")
PROJECTION = Kind("columns/_vectors.json", "projected vectors")
_SKETCH = Kind(SKETCH_MANIFEST, "a sketch")


def _path(folder: str, name: str) -> str:
    return filesystem.join(folder, *name.split("/"))


def _staged(folder: str, name: str) -> str:
    return filesystem.join(folder, _STAGING, name.replace("/", "-"))


def is_model(folder: str) -> bool:
    return filesystem.is_file(_path(folder, MODEL.manifest))


def _names_in(folder: str) -> list[str]:
    inner = ((axis, filesystem.names_under(_path(folder, axis), depth=1)) for axis in _AXES)
    return [f"{axis}/{name}" for axis, names in inner for name in names]


def check_vectors_destination(folder: str, kind: Kind, overwrite: bool) -> None:
    """Refuses, before any work is done, a folder that the result could not go to."""
    for held in (MODEL, PROJECTION, _SKETCH):
        if filesystem.is_file(_path(folder, held.manifest)) and not (held == kind and overwrite):
            mend = "Replace it with --overwrite (overwrite=True), or choose" * (held == kind)
            raise OutputExistsError(
                f"{folder} already holds {held.noun}. {mend or 'Choose'} another folder."
            )
    for axis in () if filesystem.is_remote(folder) else _AXES:
        existing = os.path.abspath(os.path.join(folder, axis))
        while not os.path.lexists(existing):
            existing = os.path.dirname(existing)
        if not os.path.isdir(existing):
            raise OutputExistsError(
                f"cannot write the folder {folder}: {existing} is a file. Choose another path."
            )
    for name in _names_in(folder):
        if name.endswith(".parquet") and not _PART.fullmatch(name):
            raise OutputExistsError(
                f"{folder} holds {name}, which would be read with the vectors. "
                "Choose another folder."
            )


def stage_vectors(folder: str, axis: str, number: int, table: pa.Table) -> Listing:
    """Gives the part's line in the manifest."""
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
    digest = checksum(data)
    name = f"{axis}/part-{number:05d}-{digest[:16]}.parquet"
    with filesystem.replacing(_staged(folder, name)) as file:
        file.write(data)
    return {"name": name, "vectors": len(table), "bytes": len(data), "sha256": digest}


def _own_checksum(manifest: dict[str, Any]) -> str:
    content = {key: value for key, value in manifest.items() if key != "checksum"}
    return checksum(json.dumps(content, sort_keys=True).encode())


def commit_vectors(
    folder: str, kind: Kind, info: dict[str, Any], parts: Sequence[Listing], overwrite: bool
) -> dict[str, Any]:
    """Makes the staged parts those of the folder, and gives its manifest. It may be repeated."""
    manifest = {**info, "format_version": FORMAT_VERSION}
    manifest["parts"] = sorted(parts, key=lambda part: part["name"])
    manifest["checksum"] = _own_checksum(manifest)
    names, old = [part["name"] for part in parts], _old_manifest(folder, kind)
    if old.get("checksum") != manifest["checksum"]:
        check_vectors_destination(folder, kind, overwrite)
    moves = [name for name in names if filesystem.is_file(_staged(folder, name))]
    for name in set(names) - set(moves):
        if not filesystem.is_file(_path(folder, name)):
            raise MissingFileError(
                f"cannot write {folder}: the staged file {_staged(folder, name)} is gone. Every "
                "worker must see the same output folder, and no other job may write to it."
            )

    # Written before any part moves in, so that a full disk leaves none beside the old ones.
    pending = filesystem.join(folder, _STAGING, f".{manifest['checksum'][:32]}.tmp")
    with filesystem.replacing(pending) as file:
        file.write(json.dumps(manifest, indent=2).encode() + b"\n")
    for axis in () if filesystem.is_remote(folder) else {name.split("/")[0] for name in names}:
        os.makedirs(os.path.join(folder, axis), exist_ok=True)
    for name in moves:
        filesystem.move(_staged(folder, name), _path(folder, name))
    if old and kind == MODEL:
        filesystem.delete(_path(folder, PICTURE))
    filesystem.move(pending, _path(folder, kind.manifest))

    listed_before = {part["name"] for part in old.get("parts", ())}
    for name in set(_names_in(folder)) - set(names):
        if name in listed_before or _PART.fullmatch(name):
            filesystem.delete(_path(folder, name))
    clear_staging(folder)
    return manifest


def clear_staging(folder: str) -> None:
    staging = filesystem.join(folder, _STAGING)
    for name in filter(_STAGED.fullmatch, filesystem.names_under(staging, depth=1)):
        filesystem.delete(filesystem.join(staging, name))
    filesystem.remove_if_empty(staging)


def _old_manifest(folder: str, kind: Kind) -> dict[str, Any]:
    try:
        return read_vectors_manifest(folder, kind)
    except DataError:
        return {}


def read_vectors_manifest(folder: str, kind: Kind = MODEL) -> dict[str, Any]:
    path = _path(folder, kind.manifest)
    if not filesystem.is_file(path):
        raise MissingFileError(_why_no_model(folder))
    try:
        manifest = json.loads(filesystem.read_bytes(path))
        version = manifest["format_version"]
        is_newer = version > FORMAT_VERSION
    except (ValueError, TypeError, KeyError) as error:
        raise DataError(f"{path} is damaged: it is no model's manifest. {_RESTORE}") from error
    if is_newer:
        raise DataError(
            f"{path} has format version {version}, and this beam-sketch reads up to version "
            f"{FORMAT_VERSION}. Upgrade beam-sketch to open it."
        )
    if manifest.get("checksum") != _own_checksum(manifest) or not _is_well_formed(manifest, kind):
        raise DataError(f"{path} is damaged or was edited: its checksum differs. {_RESTORE}")
    return manifest


def _is_well_formed(manifest: dict[str, Any], kind: Kind) -> bool:
    try:
        has_parts = all(_PART.fullmatch(part["name"]) for part in manifest["parts"])
    except (TypeError, KeyError):
        return False
    return has_parts and (kind != MODEL or manifest.keys() >= _REQUIRED)


def _why_no_model(folder: str) -> str:
    if filesystem.is_file(folder):
        return f"{folder} is a file. Give the folder that holds {MODEL.manifest}."
    for held in (PROJECTION, _SKETCH):
        if filesystem.is_file(_path(folder, held.manifest)):
            return f"{folder} holds {held.noun}, and no model. `beam-sketch pca` makes one."
    return (
        f"no model in {folder}: there is no {MODEL.manifest}. Check the path, and that the job "
        "that writes it has finished."
    )


def parts_of(manifest: dict[str, Any], axis: str) -> list[Listing]:
    return [part for part in manifest["parts"] if part["name"].startswith(f"{axis}/")]


def checked_bytes(folder: str, part: Listing) -> bytes:
    path = _path(folder, part["name"])
    if not filesystem.is_file(path):
        raise MissingFileError(f"{path} is missing, and the model needs it. {_RESTORE}")
    data = filesystem.read_bytes(path)
    if len(data) != part["bytes"] or checksum(data) != part["sha256"]:
        raise DataError(
            f"{path} is damaged: its checksum is not the one in {MODEL.manifest}. {_RESTORE}"
        )
    return data


def read_vectors(folder: str, parts: Sequence[Listing]) -> pa.Table:
    files = (pq.ParquetFile(pa.BufferReader(checked_bytes(folder, part))) for part in parts)
    return pa.concat_tables([file.read() for file in files])
