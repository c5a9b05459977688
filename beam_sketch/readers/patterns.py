"""Which files a pattern means."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from beam_sketch.core.errors import DataError, MissingFileError
from beam_sketch.files import filesystem
from beam_sketch.files.identity import InputFile, StoredPart, file_at, remote_matches
from beam_sketch.store.manifest import MANIFEST, read_manifest
from beam_sketch.tables.read_options import ReadOptions

_TENX_MATRIX = re.compile(r"matrix\.mtx(\.gz)?")
_TENX_LABELS = re.compile(r"(^|[._-])(barcodes|features|genes)\.tsv(\.gz)?$")
_NOT_DATA = re.compile(r"^[._]|\.(crc|md)$|_\$folder\$$|^(readme|licen[cs]e)(\.txt)?$", re.I)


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
    if literal := file_at(pattern):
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
        yield from ((path, file_at(path)) for path in glob.glob(pattern, recursive=True))
    elif re.search(r"[*?[]", pattern):
        pattern = pattern.rstrip("/")
        yield from ((file.path, file) for file in remote_matches(pattern))
        if "**" not in pattern:
            # An object store has no folders to match, only the names below them.
            depth = pattern.count("/") + 1
            below = remote_matches(pattern + "/**")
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


def _folder_files(folder: str) -> list[InputFile]:
    if not filesystem.is_remote(folder):
        return list(_walk_local(folder, set())) if os.path.isdir(folder) else []
    prefix = folder.rstrip("/")
    tree: dict[str, Any] = {}
    for file in remote_matches(glob.escape(prefix) + "/**"):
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
        elif file := file_at(path):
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
        file = file_at(path)
        if file is None:
            raise DataError(f"{path} is missing from its sketch. Restore it, or sketch again.")
        yield replace(file, part=StoredPart(folder, tuple(listing.items()), (rows, cols)))
