"""Which files a pattern means."""

from __future__ import annotations

import contextlib
import errno
import functools
import glob
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from beam_sketch.core.errors import DataError, MissingFileError
from beam_sketch.files import filesystem, globs
from beam_sketch.files.identity import InputFile, StoredPart, file_at, remote_matches
from beam_sketch.inputs.file_sets.listing import Listing, common_folder, sketch_folder_of
from beam_sketch.store.manifest import MANIFEST, PART_NAME, read_manifest

TENX_LABELS = re.compile(r"(^|[._-])(barcodes|features|genes)\.tsv(\.gz)?$")
_TENX_MATRIX = re.compile(r"matrix\.mtx(\.gz)?")
_NOT_DATA = re.compile(
    r"^[._]|\.(crc|md|_copying_)$|_\$folder\$$|^(readme|licen[cs]e)(\.txt)?$", re.I
)
_MODEL = "_model.json"
_LASTING_FAULTS = errno.ENOENT, errno.EACCES, errno.EPERM, errno.ELOOP, errno.ENOTDIR
_TABLE_MARKS = {"_delta_log/", ".hoodie/"}
_STRAY = "a sketch among the data"
# The names in a folder, each with its file or its own tree if a remote listing gave that already.
# Those of subfolders end in a slash.
Tree = dict[str, Any]


def match_patterns(
    patterns: Sequence[str], exclude: Sequence[str] = (), all_files: bool = False
) -> Listing:
    """Each file once: in the order of the patterns, and by name within a pattern.

    A folder or a wildcard does not lead into the paths of `exclude`.
    """
    finder = _Finder(exclude, all_files)
    found: dict[str, InputFile] = {}
    for pattern in map(os.fspath, patterns):
        own = len(finder.listing.own_output)
        try:
            files = finder.matches(pattern.removeprefix("file://"))
        except PermissionError as error:
            raise DataError(f"cannot read {error.filename}: permission denied.") from None
        if not files:
            but = ""
            if len(finder.listing.own_output) > own:
                but = " but the job's own output"
            elif "a model" in finder.listing.left.values():
                but = " but a model, which is no matrix"
            raise MissingFileError(f"no input file matches {pattern}{but}. Check the path.")
        for file in files if all_files else finder.without_stray_sketches(files):
            found.setdefault(finder.real(file.path), file)
    listing = finder.listing
    listing.files = list(found.values())
    for file in listing.files if listing.left else ():
        listing.left.pop(file.path, None)
        listing.left.pop(sketch_folder_of(file) or "", None)
    listing.root = common_folder(sketch_folder_of(file) or file.path for file in listing.files)
    if stray := [path for path, reason in listing.left.items() if reason == _STRAY]:
        listing.warnings.append(
            f"{listing.name(stray[0])} is {_STRAY}, and is left out. To add it in, name it as an "
            "input, or pass --all-files."
        )
    return listing


def match_what_can_be_read(pattern: str, exclude: Sequence[str]) -> tuple[Listing, dict[str, str]]:
    """For a watched folder, which no one path may hide: its files, and each other path's fault."""
    faults: dict[str, str] = {}
    finder = _Finder(exclude, False, faults)
    found: dict[str, InputFile] = {}
    for file in finder.without_stray_sketches(finder.matches(pattern)):
        found.setdefault(finder.real(file.path), file)
    finder.listing.files = list(found.values())
    return finder.listing, faults


def is_data(name: str) -> bool:
    return not (_is_hidden_folder(name) if name.endswith("/") else _NOT_DATA.search(name))


def _is_hidden_folder(name: str) -> bool:
    return name.startswith((".", "_")) and "=" not in name


def _is_below_hidden(path: str, pattern: str) -> bool:
    """Whether a wildcard led into a folder such as Spark's `_temporary`."""
    hidden = list(filter(_is_hidden_folder, path.split("/")[:-1]))
    spelled_out = pattern.split("/") if hidden else []
    return any(name not in spelled_out and glob.escape(name) not in spelled_out for name in hidden)


def _is_within(path: str, folder: str) -> bool:
    return path == folder or path.startswith((folder + "/", folder + os.sep))


class _Finder:
    """With `faults`, a path that cannot be read is noted there, and raises no error."""

    def __init__(
        self, exclude: Sequence[str], all_files: bool, faults: dict[str, str] | None = None
    ) -> None:
        self._all_files, self._faults = all_files, faults
        self.listing = Listing()
        self._real_folder = functools.cache(os.path.realpath)
        self._outputs = [self.real(filesystem.absolute(path)) for path in exclude]
        self._shunned: list[str] = []

    @contextlib.contextmanager
    def going_past(self, path: str) -> Iterator[None]:
        try:
            yield
        except (DataError, OSError) as error:
            lasts = isinstance(error, DataError) or error.errno in _LASTING_FAULTS
            if self._faults is None or not lasts:
                raise
            if filesystem.is_remote(path) or os.path.lexists(path):  # else it has just gone
                self._faults[path] = str(error)

    def real(self, path: str) -> str:
        """One spelling for each file or folder."""
        if filesystem.is_remote(path):
            return path.rstrip("/")
        folder, name = os.path.split(path)
        if name in ("", ".", "..") or os.path.islink(path):
            return os.path.realpath(path)
        return os.path.join(self._real_folder(folder), name)

    def matches(self, pattern: str) -> list[InputFile]:
        # A name that exists is taken literally, whatever brackets it holds.
        if literal := file_at(pattern):
            self.listing.named.append(pattern)
            return [literal]
        self._start_at(pattern)
        if files := list(self._folder(pattern, set())):
            self.listing.named.append(pattern)
            return files
        if not filesystem.is_remote(pattern):
            pattern = os.path.expanduser(pattern)
        self._start_at(os.path.dirname(globs.fixed_start(pattern)))
        for path, found in sorted(_glob(pattern, self.listing), key=lambda match: match[0]):
            name = os.path.basename(path)
            if is_data(name) and not _is_below_hidden(path, pattern) and not self._is_own(path):
                with self.going_past(path):
                    file = found if filesystem.is_remote(path) else _local_file(path)
                    if isinstance(file, InputFile):
                        files.append(file)
                    else:
                        files += self._folder(path, set(), found)
        return files

    def without_stray_sketches(self, files: list[InputFile]) -> list[InputFile]:
        """A sketch that one pattern finds among data was most likely made from that data."""
        folders = list(map(sketch_folder_of, files))
        if None not in folders:
            return files
        stray = [f for f in dict.fromkeys(folders) if f and self.real(f) not in self._outputs]
        self.listing.left.update(dict.fromkeys(stray, _STRAY))
        return [file for file, folder in zip(files, folders, strict=True) if folder is None]

    def _start_at(self, folder: str) -> None:
        """An output that holds the input, as with `-o .`, is not passed over as a whole."""
        start = self.real(folder) if self._outputs else ""
        self._shunned = [output for output in self._outputs if not _is_within(start, output)]

    def _is_own(self, path: str) -> bool:
        real = self.real(path) if self._shunned else ""
        own = next((output for output in self._shunned if _is_within(real, output)), None)
        if own and own not in self.listing.own_output:
            self.listing.own_output.append(own)
        return own is not None

    def _folder(
        self, folder: str, visited: set[str], tree: Tree | None = None
    ) -> Iterator[InputFile]:
        if (real := self.real(folder)) in visited:
            return
        visited.add(real)
        tree = _tree(folder) if tree is None else tree
        names = sorted(filter(is_data, tree))
        if _TABLE_MARKS.isdisjoint(tree):
            self.listing.plain_folders.add(folder.rstrip("/"))
        else:
            self.listing.tables.append(folder.rstrip("/"))
        if _MODEL in tree and real not in self._outputs:
            self.listing.left[folder] = "a model"
            return
        if MANIFEST in tree:
            names = [name for name in names if not PART_NAME.fullmatch(name)]
            if not (real in self._outputs and names and _is_made_from(folder, names)):
                self._leave(folder, names, "beside a sketch")
                yield from _sketch_parts(folder)
                return
        if any(map(_TENX_MATRIX.fullmatch, names)) and any(map(TENX_LABELS.search, names)):
            others = [n for n in names if not (_TENX_MATRIX.fullmatch(n) or TENX_LABELS.search(n))]
            # An unpacked copy often lies beside the original, and --all-files does not add it.
            if self._all_files:
                others += list(filter(_TENX_MATRIX.fullmatch, names))[:-1]
            self._leave(folder, others, "beside a 10x matrix")
            names = sorted(set(names) - set(others))
        for name in names:
            path = filesystem.join(folder, name.rstrip("/"))
            if self._is_own(path):
                continue
            with self.going_past(path):
                if not name.endswith("/") and (file := tree[name] or _local_file(path)):
                    yield file
                else:
                    yield from self._folder(path, visited, tree[name])

    def _leave(self, folder: str, names: list[str], reason: str) -> None:
        for path in (filesystem.join(folder, name.rstrip("/")) for name in names):
            if not self._is_own(path):
                self.listing.left[path] = reason


def _local_file(path: str) -> InputFile | None:
    """None for a folder."""
    if (file := file_at(path)) is None and not os.path.isdir(path):
        raise MissingFileError(f"{path} is a link to nothing. Mend or remove it.")
    return file


def _is_made_from(folder: str, names: list[str]) -> bool:
    """Whether the sketch in a folder is one of the data beside it, and so is not itself meant."""
    try:
        stored = read_manifest(folder).get("input")
    except DataError:
        return True
    if not stored:
        raise DataError(
            f"{folder} is both the input and the output, and holds {names[0]} beside a sketch. "
            "Write to another folder, and name as input either the data's files or the sketch."
        )
    held = {name.rstrip("/") for name in names}
    return not stored["sketches"] and any(held & set(name.split("/")) for name in stored["taken"])


def _glob(pattern: str, listing: Listing) -> Iterator[tuple[str, Any]]:
    """Matching paths, each with its file or, for a folder, with its tree if that is known."""
    if not globs.WILDCARD.search(pattern):
        return
    bare = pattern.rstrip("/")
    found = _remote_glob(bare, listing) if filesystem.is_remote(bare) else _local_glob(bare)
    for path, node in found:
        is_folder = os.path.isdir(path) if node is None else not isinstance(node, InputFile)
        if is_folder or not pattern.endswith("/"):
            yield path, node


def _local_glob(pattern: str) -> Iterator[tuple[str, None]]:
    # Python's `**` crosses folders only where it stands alone between slashes.
    wider = re.sub(r"[^/]*([^/]\*\*|\*\*[^/]).*", "**", pattern, count=1)
    matches = globs.matcher(pattern)
    for path in glob.iglob(wider, recursive=True):
        if wider == pattern or matches(path.replace(os.sep, "/")):
            yield path.rstrip("/"), None


def _remote_glob(pattern: str, listing: Listing) -> Iterator[tuple[str, Any]]:
    folder, _, start = globs.fixed_start(pattern).rpartition("/")
    matches = globs.matcher(pattern)
    for path, node in _walk(folder, _remote_tree(folder, start)):
        is_folder = not isinstance(node, InputFile)
        if is_folder and path != folder and _TABLE_MARKS.isdisjoint(node):
            listing.plain_folders.add(path)
        if matches(path) or (is_folder and pattern.endswith("/**") and matches(path + "/")):
            yield path, node


def _walk(path: str, node: Any) -> Iterator[tuple[str, Any]]:
    yield path, node
    for name, child in () if isinstance(node, InputFile) else node.items():
        yield from _walk(f"{path}/{name.rstrip('/')}", child)


def _tree(folder: str) -> Tree:
    if filesystem.is_remote(folder):
        return _remote_tree(folder.rstrip("/"))
    if not os.path.isdir(folder):
        return {}
    with os.scandir(folder) as entries:
        return {entry.name + "/" * _is_folder(entry): None for entry in entries}


def _is_folder(entry: os.DirEntry[str]) -> bool:
    """`is_dir` raises for a link that leads in a circle, and would fail the whole folder."""
    return os.path.isdir(entry) if entry.is_symlink() else entry.is_dir()


def _remote_tree(folder: str, start: str = "") -> Tree:
    """An object store has no folders, only names with slashes."""
    tree: Tree = {}
    for file in remote_matches(glob.escape(f"{folder}/{start}") + "**"):
        *parents, name = file.path[len(folder) + 1 :].split("/")
        branch = tree
        for parent in parents:
            branch = branch.setdefault(parent + "/", {})
        branch[name] = file
    return tree


def _sketch_parts(folder: str) -> Iterator[InputFile]:
    manifest = read_manifest(folder)
    rows, cols = (length or 0 for length in manifest["shape"])
    for listing in manifest["parts"]:
        path = filesystem.join(folder, listing["name"])
        file = file_at(path)
        if file is None:
            raise DataError(f"{path} is missing from its sketch. Restore it, or sketch again.")
        yield replace(file, part=StoredPart(folder, tuple(listing.items()), (rows, cols)))
