"""Which files an export must not replace unasked.

A manifest has the names of its input's files, and no paths. So a file counts as the input by its
name, wherever it lies.
"""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from beam_sketch.core.errors import OptionError
from beam_sketch.files import filesystem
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


def is_input(path: str, info: Manifest, folder: str | None) -> bool:
    """Whether the file at `path` may be one that the result in `folder` was computed from."""
    if not (reading := info.get("input")):
        return False
    labels = [file["name"] for file in reading["left"] if file["reason"] == "labels"]
    names = [*reading["taken"], *labels, *reading.get("other_names", ())]
    is_local = not filesystem.is_remote(path)
    spellings = {path, os.path.realpath(path)} if is_local else {path}
    if {_file_name(name) for name in names} & set(map(_file_name, spellings)):
        return True
    if is_local and any(_is_linked(path, name, folder) for name in names):
        return True
    # Only the first files of a large input are listed, and the others lie with them.
    first = reading["taken"][0] if reading["files"] > len(reading["taken"]) > 0 else None
    if first is None or Path(first).suffix != Path(path).suffix:
        return False
    above = (parent for one in spellings for parent in _folders_above(one))
    return any(filesystem.is_file(filesystem.join(parent, first)) for parent in above)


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
