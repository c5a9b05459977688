"""Which files a pattern means, and whether they are still as they were listed."""

from __future__ import annotations

import glob
import os
import re
import stat
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from beam_sketch.core.errors import DataError, MissingFileError
from beam_sketch.formats import filesystem
from beam_sketch.formats.manifest import MANIFEST, read_manifest
from beam_sketch.formats.options import ReadOptions

_TENX_MATRIX = re.compile(r"matrix\.mtx(\.gz)?")
_TENX_LABELS = re.compile(r"(^|[._-])(barcodes|features|genes)\.tsv(\.gz)?$")
_NOT_DATA = re.compile(r"^[._]|\.(crc|md)$|_\$folder\$$|^(readme|licen[cs]e)(\.txt)?$", re.I)


class SketchPart(NamedTuple):
    """A part of a stored sketch, as its manifest lists it."""

    folder: str
    listing: tuple[tuple[str, Any], ...]
    shape: tuple[int, int]


@dataclass(frozen=True)
class InputFile:
    """A file as it was when the job listed it. `index` is its place in the whole input."""

    path: str
    size: int
    modified: float
    index: int = 0
    part: SketchPart | None = None

    def check_unchanged(self) -> None:
        now = _file_at(self.path)
        if now is None or (now.size, now.modified) != (self.size, self.modified):
            raise DataError(
                f"{self.path} {'changed' if now else 'disappeared'} during the job. "
                "Run it again once nothing is writing to the input."
            )


def find_files(patterns: Sequence[str], options: ReadOptions) -> list[InputFile]:
    """Each file once: in the order of the patterns, and by name within a pattern."""
    found: dict[str, InputFile] = {}
    for pattern in map(os.fspath, patterns):
        try:
            files = _matches(pattern.removeprefix("file://"))
        except PermissionError as error:
            raise DataError(f"cannot read {error.filename}: permission denied.") from None
        if not files:
            raise MissingFileError(f"no input file matches {pattern}. Check the path.")
        for file in files:
            remote = filesystem.is_remote(file.path)
            found.setdefault(file.path if remote else os.path.realpath(file.path), file)
    return [replace(file, index=index) for index, file in enumerate(found.values())]


def _matches(pattern: str) -> list[InputFile]:
    # A name that exists is taken literally, whatever brackets it holds.
    if literal := _file_at(pattern):
        return [literal]
    if files := _folder_files(pattern):
        return files
    if not filesystem.is_remote(pattern):
        pattern = os.path.expanduser(pattern)
    files = []
    for path, file in sorted(_glob(pattern), key=lambda match: match[0]):
        if _is_data(path) and not _is_below_hidden(path, pattern):
            files += [file] if file else _folder_files(path)
    return _without_tenx_labels(files)


def _glob(pattern: str) -> Iterator[tuple[str, InputFile | None]]:
    """Matching paths, each with its file, or with None for a folder."""
    if not filesystem.is_remote(pattern):
        yield from ((path, _file_at(path)) for path in glob.glob(pattern, recursive=True))
    elif re.search(r"[*?[]", pattern):
        pattern = pattern.rstrip("/")
        yield from ((file.path, file) for file in _remote_matches(pattern))
        if "**" not in pattern:
            # An object store has no folders to match, only the names below them.
            depth = pattern.count("/") + 1
            below = _remote_matches(pattern + "/**")
            folders = {"/".join(file.path.split("/")[:depth]) for file in below}
            yield from ((folder, None) for folder in folders)


def _is_data(path: str) -> bool:
    return not _NOT_DATA.search(os.path.basename(path.rstrip("/")))


def _is_hidden_folder(name: str) -> bool:
    return name.startswith((".", "_")) and "=" not in name


def _is_below_hidden(path: str, pattern: str) -> bool:
    """Whether a wildcard led into a folder such as Spark's `_temporary`."""
    spelled_out = pattern.split("/")
    return any(_is_hidden_folder(name) and name not in spelled_out for name in path.split("/")[:-1])


def _file_at(path: str) -> InputFile | None:
    if filesystem.is_remote(path):
        return None if path.endswith("/") else next(iter(_remote_matches(glob.escape(path))), None)
    try:
        status = os.stat(path)
    except (FileNotFoundError, NotADirectoryError):
        return None
    if stat.S_ISDIR(status.st_mode):
        return None
    if not stat.S_ISREG(status.st_mode):
        raise DataError(
            f"{path} is a pipe or a device, but the input is read more than once. "
            "Save it to a file first; it may stay compressed."
        )
    return InputFile(path, status.st_size, status.st_mtime)


def _remote_matches(pattern: str) -> list[InputFile]:
    try:
        listed = filesystem.beam_filesystems().match([pattern])[0].metadata_list
    except (OSError, ValueError) as error:
        raise DataError(f"cannot list {pattern}: {error}") from None
    return [
        InputFile(file.path, file.size_in_bytes, file.last_updated_in_seconds)
        for file in listed
        if not file.path.endswith("/")
    ]


def _folder_files(folder: str) -> list[InputFile]:
    if not filesystem.is_remote(folder):
        return list(_walk_local(folder, set())) if os.path.isdir(folder) else []
    prefix = folder.rstrip("/")
    tree: dict[str, Any] = {}
    for file in _remote_matches(glob.escape(prefix) + "/**"):
        *parents, name = file.path[len(prefix) + 1 :].split("/")
        branch = tree
        for parent in parents:
            branch = branch.setdefault(parent + "/", {})
        branch[name] = file
    return list(_walk_remote(prefix, tree))


def _walk_local(folder: str, visited: set[str]) -> Iterator[InputFile]:
    if (real := os.path.realpath(folder)) in visited:
        return
    visited.add(real)
    with os.scandir(folder) as entries:
        names = [entry.name + "/" * entry.is_dir() for entry in entries]
    if MANIFEST in names:
        yield from _sketch_parts(folder)
        return
    for name in _wanted(names):
        path = os.path.join(folder, name.rstrip("/"))
        if name.endswith("/"):
            yield from _walk_local(path, visited)
        elif file := _file_at(path):
            yield file
        else:
            raise MissingFileError(f"{path} is a link to nothing. Mend or remove it.")


def _walk_remote(folder: str, tree: dict[str, Any]) -> Iterator[InputFile]:
    if MANIFEST in tree:
        yield from _sketch_parts(folder)
        return
    for name in _wanted(list(tree)):
        if name.endswith("/"):
            yield from _walk_remote(f"{folder}/{name[:-1]}", tree[name])
        else:
            yield tree[name]


def _wanted(names: list[str]) -> list[str]:
    """The names in a folder that hold entries. Those of subfolders end in a slash."""
    has_labels = any(_TENX_LABELS.search(name) for name in names)
    if has_labels and (matrices := list(filter(_TENX_MATRIX.fullmatch, names))):
        # An unpacked copy often lies beside the original.
        return [max(matrices)]
    if any(".mtx" in name for name in names):
        names = [name for name in names if not _TENX_LABELS.search(name)]
    return sorted(
        name
        for name in names
        if (not _is_hidden_folder(name) if name.endswith("/") else _is_data(name))
    )


def _without_tenx_labels(files: list[InputFile]) -> list[InputFile]:
    if any(".mtx" in os.path.basename(file.path) for file in files):
        return [file for file in files if not _TENX_LABELS.search(os.path.basename(file.path))]
    return files


def _sketch_parts(folder: str) -> Iterator[InputFile]:
    manifest = read_manifest(folder)
    rows, cols = (length or 0 for length in manifest["shape"])
    for listing in manifest["parts"]:
        path = filesystem.join(folder, listing["name"])
        file = _file_at(path)
        if file is None:
            raise DataError(f"{path} is missing from its sketch. Restore it, or sketch again.")
        yield replace(file, part=SketchPart(folder, tuple(listing.items()), (rows, cols)))
