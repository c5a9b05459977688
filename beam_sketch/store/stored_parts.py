"""A stored sketch, part by part, without Beam."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

from beam_sketch.core.sketch_part import SketchPart
from beam_sketch.store.manifest import read_part_bytes
from beam_sketch.store.part_encoding import decode_part, part_from_arrow
from beam_sketch.store.sketch_folder import commit, stage_part


def read_part(folder: str, listing: dict[str, Any], info: dict[str, Any]) -> SketchPart:
    """Checked against its `listing` in the manifest."""
    return part_from_arrow(decode_part(read_part_bytes(folder, listing), coded=True), info)


def read_parts(folder: str, manifest: dict[str, Any]) -> Iterator[SketchPart]:
    return (read_part(folder, listing, manifest) for listing in manifest["parts"])


def write_parts(folder: str, parts: Iterable[SketchPart], overwrite: bool) -> dict[str, Any]:
    """Stores all parts of one sketch, and gives its manifest."""
    return commit([stage_part(folder, part) for part in parts], overwrite)
