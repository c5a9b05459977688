"""`_sketch.json`: the one file that says which parts make up a stored sketch."""

import hashlib
import json
import re
from typing import Any

from beam_sketch.core.errors import DataError, MissingFileError
from beam_sketch.files import filesystem

MANIFEST = "_sketch.json"
FORMAT_VERSION = 2
# A sketch with none of these is written as version 1, which older releases read.
_NEW_IN_VERSION_2 = {"merged", "compact"}
# The name holds the start of the checksum, so a new part never takes the place of an old one.
PART_NAME = re.compile(r"part-\d{5}-(?P<digest>[0-9a-f]{16})\.parquet")

_REQUIRED = {"method", "samples", "seed", "delta", "replace", "shape", "entries", "input_entries"}
_RESTORE = "Restore the folder from a copy, or sketch again with --overwrite."


def checksum(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _own_checksum(manifest: dict[str, Any]) -> str:
    """Of the content and not the layout, so that re-indenting the file does no harm."""
    content = {key: value for key, value in manifest.items() if key != "checksum"}
    return checksum(json.dumps(content, sort_keys=True).encode())


def build_manifest(
    info: dict[str, Any], parts: list[dict[str, Any]], identical_records: int
) -> dict[str, Any]:
    manifest = {
        "format_version": 2 if _NEW_IN_VERSION_2 & info.keys() else 1,
        **info,
        "entries": sum(part["entries"] for part in parts),
        "identical_records": identical_records,
        "parts": parts,
    }
    return {**manifest, "checksum": _own_checksum(manifest)}


def facts_in(manifest: dict[str, Any]) -> dict[str, Any]:
    """The `info` that `build_manifest` was given."""
    added = {"format_version", "entries", "identical_records", "parts", "checksum", "names"}
    return {key: fact for key, fact in manifest.items() if key not in added}


def read_manifest(folder: str) -> dict[str, Any]:
    path = filesystem.join(folder, MANIFEST)
    if not filesystem.is_file(path):
        raise MissingFileError(_why_no_sketch(folder))
    try:
        manifest = json.loads(filesystem.read_bytes(path))
        version = manifest["format_version"]
        is_newer = version > FORMAT_VERSION
    except (ValueError, TypeError, KeyError) as error:
        raise DataError(f"{path} is damaged: it is no sketch's manifest. {_RESTORE}") from error
    if is_newer:
        raise DataError(
            f"{path} has format version {version}, and this beam-sketch reads up to version "
            f"{FORMAT_VERSION}. Upgrade beam-sketch to open it."
        )
    if manifest.get("checksum") != _own_checksum(manifest) or not _is_well_formed(manifest):
        raise DataError(f"{path} is damaged or was edited: its checksum differs. {_RESTORE}")
    return manifest


def _is_well_formed(manifest: dict[str, Any]) -> bool:
    try:
        names = [part["name"] for part in manifest["parts"]]
        return manifest.keys() >= _REQUIRED and bool(names) and all(map(PART_NAME.fullmatch, names))
    except (TypeError, KeyError):
        return False


def _why_no_sketch(folder: str) -> str:
    if filesystem.is_file(folder):
        return f"{folder} is a file. Give the folder that holds {MANIFEST}."
    inner = [name for name in filesystem.names_under(folder, depth=2) if name.endswith(MANIFEST)]
    if inner:
        example = filesystem.join(folder, inner[0].split("/")[0])
        return (
            f"{folder} is no sketch itself, but holds {len(inner)}. Give one, such as {example}, "
            "or add them up with `beam-sketch merge`."
        )
    return (
        f"no sketch in {folder}: there is no {MANIFEST}. Check the path, and that the job that "
        "writes it has finished."
    )


def read_part_bytes(folder: str, part: dict[str, Any]) -> bytes:
    path = filesystem.join(folder, part["name"])
    if not filesystem.is_file(path):
        raise MissingFileError(f"{path} is missing, and the sketch needs it. {_RESTORE}")
    data = filesystem.read_bytes(path)
    if len(data) != part["bytes"] or checksum(data) != part["sha256"]:
        raise DataError(f"{path} is damaged: its checksum is not the one in {MANIFEST}. {_RESTORE}")
    return data
