"""A stored sketch, part by part, without Beam."""

from __future__ import annotations

import uuid
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from beam_sketch.core.errors import DataError
from beam_sketch.core.name_lists import NamePair
from beam_sketch.core.sketch_part import Info, SketchPart
from beam_sketch.files import filesystem
from beam_sketch.store.commit import commit, discard, stage, writing
from beam_sketch.store.manifest import SKETCH, Listing, Manifest, read_part_bytes
from beam_sketch.store.names_file import stage_names
from beam_sketch.store.part_encoding import decode_part, encode_part, part_from_arrow

# A sketch with none of these is written as version 1, which older releases read.
_NEW_IN_VERSION_2 = {"merged", "compact"}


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
