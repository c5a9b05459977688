"""Which files an export must not replace unasked.

A manifest has the names and the sizes of its input's files, and no paths. A file with both is the
input, wherever it lies. One with either may be the input, renamed or changed since, and counts as
that unless its content shows it to be an earlier export.
"""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Iterator
from pathlib import Path

from beam_sketch.api.exports import sketch_files
from beam_sketch.core.errors import OptionError
from beam_sketch.files import filesystem
from beam_sketch.files.identity import file_at
from beam_sketch.store.manifest import KINDS, Manifest


def refuse_a_part(path: str) -> None:
    """Even `overwrite` does not let an export damage a stored result."""
    place = path if filesystem.is_remote(path) else os.path.realpath(path)
    parent = os.path.dirname(place)
    for folder in (parent, os.path.dirname(parent)):
        name = place[len(folder) :].lstrip("/")
        for kind in KINDS:
            is_alike = kind.files.fullmatch(name) or kind.read_along.fullmatch(name)
            if is_alike and kind.is_in(folder):
                raise OptionError(
                    f"{path} would pass for a part of the {kind.noun}. Choose another name."
                )


def is_input(path: str, info: Manifest, folder: str | None, is_export: Callable[[], bool]) -> bool:
    """Whether the file at `path` may be one that the result in `folder` was computed from.

    `is_export` says whether the file is an earlier run of the export that is to replace it.
    """
    if not info.get("input"):
        return False
    has_name, has_size = _has_input_name(path, info, folder), has_input_size(path, info)
    if has_name and has_size:
        return True
    # Only the first files of a large input are listed, and the others lie with them.
    may_be_unlisted = info["input"]["files"] > len(info["input"]["taken"])
    neighbours = _neighbours(path, info) if has_name or may_be_unlisted else []
    if any(neighbours):
        return True
    is_suspect = has_name or has_size or bool(neighbours)
    return is_suspect and not (_holds_export(path, info) or is_export())


def has_input_size(path: str, info: Manifest) -> bool:
    file = file_at(path)
    return file is not None and file.size in (info.get("input") or {}).get("sizes", ())


def _has_input_name(path: str, info: Manifest, folder: str | None) -> bool:
    reading = info["input"]
    labels = [file["name"] for file in reading["left"] if file["reason"] == "labels"]
    names = [*reading["taken"], *labels, *reading.get("other_names", ())]
    if set(map(_file_name, names)) & set(map(_file_name, _with_link_target(path))):
        return True
    return not filesystem.is_remote(path) and any(_is_linked(path, name, folder) for name in names)


def _neighbours(path: str, info: Manifest) -> list[bool]:
    """For each other input file of this type that is found from a folder above this one, whether
    the two lie equally deep. One file of each depth is looked for.
    """
    by_depth = {
        name.count("/"): name
        for name in reversed(info["input"]["taken"])
        if _file_name(name) != _file_name(path) and Path(name).suffix == Path(path).suffix
    }
    return [
        height == depth
        for one in _with_link_target(path)
        for height, folder in enumerate(_folders_above(one))
        for depth, name in by_depth.items()
        if filesystem.is_file(filesystem.join(folder, name))
    ]


def _holds_export(path: str, info: Manifest) -> bool:
    """Whether the file is laid out as an export, and cannot be an input with that layout."""
    entries = sketch_files.exported_entries(path)
    if entries is None:
        return False
    reading = info["input"]
    has_other_size = "sizes" in reading and not has_input_size(path, info)
    # Other programs write the same text as we do, so text must also be too short for the input.
    if has_other_size and not path.lower().endswith((".csv", ".mtx")):
        return True
    return (reading["files"] == 1 or has_other_size) and entries < info.get("input_entries", 0)


def _with_link_target(path: str) -> set[str]:
    return {path} if filesystem.is_remote(path) else {path, os.path.realpath(path)}


def _file_name(path: str) -> str:
    """Some file systems take A for a."""
    return os.path.basename(path).casefold()


def _is_linked(path: str, name: str, result: str | None) -> bool:
    """Whether a file of that name is this very one, in a place where an input usually lies."""
    beside_result = os.path.dirname(os.path.abspath(result)) if result else ""
    for folder in ("", os.path.dirname(path), beside_result):
        with contextlib.suppress(OSError):
            if os.path.samefile(os.path.join(folder, name), path):
                return True
    return False


def _folders_above(path: str) -> Iterator[str]:
    if not filesystem.is_remote(path):
        yield from map(str, Path(path).absolute().parents)
        return
    while (path := path.rpartition("/")[0]).count("/") >= 2:
        yield path
