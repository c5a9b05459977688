"""Writes a sketch folder, so that it holds a whole sketch, old or new, at every moment.

Parts are staged in a hidden folder and then moved in, under names that no other content has.
Replacing the manifest, one small file, switches from the old sketch to the new; only then do old
parts go. Each step may be repeated, and none needs an atomic rename of more than one file.
"""

from __future__ import annotations

import json
import os
import re
import uuid
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from beam_sketch.core.errors import DataError, MissingFileError, OutputExistsError
from beam_sketch.core.name_lists import NamePair
from beam_sketch.core.sketch_part import SketchPart
from beam_sketch.files import filesystem
from beam_sketch.store.manifest import (
    MANIFEST,
    PART_NAME,
    build_manifest,
    checksum,
    read_manifest,
)
from beam_sketch.store.names_file import NAMES_FILE, encode_names
from beam_sketch.store.part_encoding import encode_part

STAGING = ".beam-sketch-staging"
_SCRATCH_NAME = re.compile(r"\.[0-9a-f]{32}\.tmp")


@dataclass(frozen=True)
class StagedPart:
    """A part that is written but not yet in the sketch.

    Attributes:
        listing: its line in the manifest.
        path: where its bytes wait.
    """

    folder: str
    index: int
    parts: int
    info: dict[str, Any]
    identical_records: int
    listing: dict[str, Any]
    path: str
    names: NamePair = (None, None)


def _exists_error(folder: str) -> OutputExistsError:
    return OutputExistsError(
        f"{folder} already holds a sketch. Replace it with --overwrite (overwrite=True), "
        "or choose another folder."
    )


def check_destination(folder: str, overwrite: bool) -> None:
    """Refuses, before any work is done, a folder that the sketch could not go to."""
    if filesystem.is_file(filesystem.join(folder, MANIFEST)):
        if not overwrite:
            raise _exists_error(folder)
    else:
        _check_vacant(folder)


def _check_vacant(folder: str) -> None:
    if not filesystem.is_remote(folder):
        existing = os.path.abspath(folder)
        while not os.path.lexists(existing):
            existing = os.path.dirname(existing)
        if not os.path.isdir(existing):
            raise OutputExistsError(
                f"cannot write to {folder}: {existing} is a file, and a sketch is a folder. "
                "Choose another path."
            )
    for name in filesystem.names_under(folder, depth=1):
        if re.fullmatch(r"part-.*\.parquet", name) and not PART_NAME.fullmatch(name):
            raise OutputExistsError(
                f"{folder} holds {name}, which is not from a sketch but would be read with its "
                "parts. Choose another folder."
            )


def stage_part(folder: str, part: SketchPart, path: str | None = None) -> StagedPart:
    data = encode_part(part)
    digest = checksum(data)
    name = f"part-{part.index:05d}-{digest[:16]}.parquet"
    path = path or filesystem.join(folder, STAGING, name)
    with filesystem.replacing(path) as file:
        file.write(data)
    listing = {"name": name, "entries": len(part), "bytes": len(data), "sha256": digest}
    facts = part.index, part.parts, part.info, part.identical_records
    return StagedPart(folder, *facts, listing, path, part.names)


def stage_pane(parent: str, part: SketchPart) -> StagedPart:
    """For a part whose folder in `parent` has no name yet. A pane that the runner then drops
    leaves just this hidden file.
    """
    return stage_part(parent, part, filesystem.join(parent, f".pane-{uuid.uuid4().hex}.tmp"))


def commit(staged: Iterable[StagedPart], overwrite: bool) -> dict[str, Any]:
    """Makes the staged parts the sketch of their folder, and gives its manifest."""
    parts = sorted(staged, key=lambda part: part.index)
    folder, info = parts[0].folder, parts[0].info
    staging = filesystem.join(folder, STAGING)
    names = [part.listing["name"] for part in parts]
    named, name_files = encode_names(parts[0].names)
    facts = {key: fact for key, fact in info.items() if key != "names"}
    manifest = build_manifest(
        facts | ({"names": named} if named else {}),
        [part.listing for part in parts],
        sum(part.identical_records for part in parts),
    )
    try:
        if [part.index for part in parts] != list(range(parts[0].parts)) or any(
            part.info != info for part in parts
        ):
            raise DataError(
                f"cannot write {folder}: {len(parts)} parts arrived for a sketch of "
                f"{parts[0].parts}. Give WriteSketch the whole output of one SketchMatrix."
            )
        old = _old_manifest(folder)
        if old != manifest:  # otherwise this is a retry
            check_destination(folder, overwrite)
    except DataError:
        _clear_staging(staging, only=names)
        raise
    moves = [(part.path, filesystem.join(folder, part.listing["name"])) for part in parts]
    moves = [move for move in moves if _is_still_to_move(*move)]

    # Written before any part moves in, so that a full disk leaves none beside the old sketch.
    pending = filesystem.join(staging, f".{manifest['checksum'][:32]}.tmp")
    with filesystem.replacing(pending) as file:
        file.write(json.dumps(manifest, indent=2).encode() + b"\n")
    for name, data in name_files.items():
        with filesystem.replacing(filesystem.join(folder, name)) as file:
            file.write(data)
    for source, target in moves:
        filesystem.move(source, target)
    filesystem.move(pending, filesystem.join(folder, MANIFEST))

    listed_before = {part["name"] for part in old["parts"]} if old else set()
    for name in set(filesystem.names_under(folder, depth=1)) - {*names, *name_files}:
        if name in listed_before or NAMES_FILE.fullmatch(name) or _is_our_part(folder, name):
            filesystem.delete(filesystem.join(folder, name))
    _clear_staging(staging)
    return manifest


def _is_still_to_move(source: str, target: str) -> bool:
    if filesystem.is_file(source):
        return True
    if filesystem.is_file(target):
        return False
    raise MissingFileError(
        f"cannot write {target}: the staged file {source} is gone. Every worker must see the same "
        "output folder, and a restored job needs the panes of its last checkpoint to be there."
    )


def _old_manifest(folder: str) -> dict[str, Any] | None:
    try:
        return read_manifest(folder)
    except DataError:
        return None


def _is_our_part(folder: str, name: str) -> bool:
    """A part that a killed job left. Only our files carry their own checksum in their name."""
    match = PART_NAME.fullmatch(name)
    return match is not None and checksum(
        filesystem.read_bytes(filesystem.join(folder, name))
    ).startswith(match["digest"])


def _clear_staging(staging: str, only: list[str] | None = None) -> None:
    for name in filesystem.names_under(staging, depth=1) if only is None else only:
        if PART_NAME.fullmatch(name) or _SCRATCH_NAME.fullmatch(name):
            filesystem.delete(filesystem.join(staging, name))
    filesystem.remove_if_empty(staging)
