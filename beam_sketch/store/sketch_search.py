"""Which sketches a merge takes: those in some folders, and of a stream's panes the right ones."""

from __future__ import annotations

import glob
import itertools
import os
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

from beam_sketch.core.errors import DataError, MissingFileError
from beam_sketch.core.sketch_part import Info
from beam_sketch.files import filesystem
from beam_sketch.files.stores.remote_store import store_of
from beam_sketch.store.manifest import MANIFEST, read_manifest

_REQUESTS = 16


@dataclass(frozen=True, eq=False)
class Found:
    """A sketch, by what a message calls it. `folder` is None for one that was never stored."""

    name: str
    info: Info
    folder: str | None


def _matches(pattern: str) -> list[str]:
    """The sketch folders at a glob's matches, or below them."""
    if not filesystem.is_remote(pattern):
        folders = filter(os.path.isdir, sorted(glob.glob(pattern)))
        return [inner for folder in folders for inner in _folders_in(folder)]
    store, ending = store_of(pattern), "/" + MANIFEST
    found = (store.match(pattern.rstrip("/") + below + ending) for below in ("", "/**"))
    return sorted({file.path.removesuffix(ending) for files in found for file in files})


def _folders_in(path: str) -> list[str]:
    if filesystem.is_file(filesystem.join(path, MANIFEST)):
        return [path]
    folders: list[str] = []
    # Shallow ones first, since what lies within a sketch's folder is no part of this one.
    inner = sorted((name.split("/") for name in filesystem.names_under(path)), key=len)
    taken: set[tuple[str, ...]] = set()
    for *steps, name in inner:
        is_within = any(tuple(steps[:end]) in taken for end in range(len(steps)))
        if name == MANIFEST and not is_within and not any(step[0] == "." for step in steps):
            taken.add(tuple(steps))
            folders.append(filesystem.join(path, *steps))
    return sorted(folders)


def _place(path: str) -> str:
    return path.rstrip("/") if filesystem.is_remote(path) else os.path.realpath(path)


def _folders_at(path: str, output: str | None) -> list[str]:
    """The output is an input only where it is named, as when today is added to a running sum."""
    folders = _folders_in(path) or (_matches(path) if glob.escape(path) != path else [])
    if output is not None and folders != [path]:
        folders = [folder for folder in folders if _place(folder) != _place(output)]
    if folders:
        return folders
    if filesystem.is_file(path):
        raise MissingFileError(
            f"{path} is a file, and merge takes the folders of sketches. Sketch it first, or give "
            f"the folder that holds {MANIFEST}."
        )
    raise MissingFileError(
        f"no sketch to merge in {path}: there is no {MANIFEST} there or below. Check the path, "
        "and that the job that writes it has finished."
    )


def find_sketches(paths: Sequence[str], output: str | None = None) -> list[Found]:
    """Each path is a sketch, a folder with sketches somewhere below it, or a glob of either."""
    with ThreadPoolExecutor(_REQUESTS) as pool:
        folders = list(itertools.chain(*pool.map(lambda path: _folders_at(path, output), paths)))
        return list(map(Found, folders, pool.map(read_manifest, folders), folders))


def _length(window: dict[str, Any]) -> timedelta | None:
    try:
        return datetime.fromisoformat(window["end"]) - datetime.fromisoformat(window["start"])
    except ValueError:
        return None


def _superseded(panes: list[Found]) -> Iterator[Found]:
    """Of the panes of one job and key: those whose records a later pane holds too."""
    # By start, the longest and the latest first. Sessions grow as they merge.
    for key, descending in (("pane", True), ("end", True), ("start", False)):
        panes.sort(key=lambda one: one.info["window"][key] or 0, reverse=descending)
    last = panes[0]
    for pane in panes[1:]:
        held, window = last.info["window"], pane.info["window"]
        start, end = window["start"], window["end"]
        is_same = (start, end) == (held["start"], held["end"])
        if window["accumulating"] and (is_same or end <= held["end"]):
            if not is_same or window["pane"] != held["pane"]:  # a repeat is refused as such
                yield pane
            continue
        if not is_same and start < held["end"] < end and _length(window) == _length(held):
            raise DataError(
                f"the windows of {last.name} and {pane.name} overlap, as sliding windows do, so "
                "the sum would count records twice. Give only windows that do not overlap."
            )
        last = pane


def without_superseded(sketches: Sequence[Found]) -> list[Found]:
    """An accumulating pane holds all that its window's earlier panes do, within one job."""
    series: dict[tuple[Any, ...], list[Found]] = {}
    for one in sketches:
        if window := one.info["window"]:
            parent = one.folder and _place(one.folder).rpartition("/")[0]
            # A window without an interval is known by its name alone.
            kind = None if window["start"] else window["name"].partition("_")[0]
            key = parent, repr(one.info.get("key")), window.get("run"), kind
            series.setdefault(key, []).append(one)
    left = {pane for panes in series.values() for pane in _superseded(panes)}
    return [one for one in sketches if one not in left]
