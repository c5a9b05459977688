"""Delta, Iceberg and Hudi tables, whose folders keep files that are no longer part of them."""

from __future__ import annotations

import functools
import json
import os
import re
import urllib.parse
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from beam_sketch.core.errors import DataError
from beam_sketch.files import filesystem
from beam_sketch.files.identity import file_at, files_in
from beam_sketch.files.streams import is_io_failure
from beam_sketch.inputs.file_sets.listing import COMPRESSED, Listing, holds_array
from beam_sketch.inputs.tables.partitions import partition_of

Action = dict[str, Any]

_DELTA_LOG = "_delta_log"
_COMMIT = re.compile(r"(\d{20})\.json")
# One file, one of several parts, or one that is named by a UUID.
_CHECKPOINT = re.compile(
    r"(\d{20})\.checkpoint(?:\.\d{10}\.(\d{10})|\.([0-9a-f-]{36}))?\.(?:parquet|json)"
)
# A file's group, the token of its writer, and the instant of its commit.
_HUDI_FILE = re.compile(r"[0-9a-f-]{36}-\d+_\d+-\d+-\d+_\d{14,17}\.parquet")
_TEXT = re.compile(r"\.(csv|tsv|txt|svm|libsvm)$", re.I)
# Features that leave the Parquet files readable as they are, unless a file's own entry says not.
_PLAIN_FEATURES = {
    "columnMapping",
    "deletionVectors",
    "timestampNtz",
    "typeWidening",
    "v2Checkpoint",
    "vacuumProtocolCheck",
    "variantShredding",
    "variantType",
}
_EXPORT = "Write its current rows to plain Parquet with the engine that keeps it"


def keep_current_files(listing: Listing) -> None:
    """Also where a glob or a subfolder leads into the table, at any depth."""
    folders: dict[str, list[str]] = defaultdict(list, {folder: [] for folder in listing.tables})
    for file in listing.files:
        folder, name = os.path.split(file.path)
        if _HUDI_FILE.fullmatch(name):
            raise _keeps_old_files(folder, "a Hudi")
        if not (file.part or holds_array(name) or _TEXT.search(COMPRESSED.sub("", name))):
            folders[folder].append(file.path)

    @functools.cache
    def root_of(folder: str) -> str | None:
        if folder not in listing.plain_folders and _is_delta_table(folder):
            return folder
        parent = os.path.dirname(folder)
        return None if parent == folder or parent.endswith(":") else root_of(parent)

    tables: dict[str, dict[str, str]] = defaultdict(dict)
    for folder, paths in folders.items():
        spellings = [folder]
        if not filesystem.is_remote(folder):
            spellings = [os.path.abspath(folder), os.path.realpath(folder)]
        if spelling := next(filter(root_of, spellings), None):
            root = root_of(spelling) or ""
            inner = (filesystem.join(spelling, os.path.basename(path)) for path in paths)
            names = (path[len(root) + 1 :].replace(os.sep, "/") for path in inner)
            tables[root].update(zip(names, paths, strict=True))
    for table in filter(None, map(_iceberg_table, set(map(_above_partitions, folders)))):
        raise _keeps_old_files(table, "an Iceberg")
    walked = {os.path.abspath(folder) for folder in listing.tables}
    for root, files in tables.items():
        _keep_delta_files(listing, root, files, os.path.abspath(root) in walked)


def _is_delta_table(folder: str) -> bool:
    """Refuses a Hudi table."""
    try:
        if files_in(filesystem.join(folder, _DELTA_LOG), most=1):
            return True
        is_hudi = file_at(filesystem.join(folder, ".hoodie", "hoodie.properties"))
    except (DataError, PermissionError):  # a user may have no right to the folders above the data
        return False
    if is_hudi:
        raise _keeps_old_files(folder, "a Hudi")
    return False


def _above_partitions(folder: str) -> str:
    while "=" in os.path.basename(folder):
        folder = os.path.dirname(folder)
    return folder


def _iceberg_table(folder: str) -> str | None:
    # On object stores, Iceberg may put folders of hashed bits between data/ and the files.
    found = re.fullmatch(r"(.*)[/\\]data([/\\][01]{4,8}){0,4}", folder)
    metadata = files_in(filesystem.join(found[1], "metadata")) if found else []
    return found[1] if found and any(".metadata.json" in f.path for f in metadata) else None


def _keeps_old_files(folder: str, kind: str) -> DataError:
    data = f" with {filesystem.join(folder, 'data')}" if "Iceberg" in kind else ""
    return DataError(
        f"{folder} is {kind} table, which keeps the files of its old versions beside the current "
        f"ones. {_EXPORT}. If nothing in it was ever updated, deleted or compacted, pass "
        f"--all-files{data}."
    )


def _keep_delta_files(listing: Listing, root: str, files: dict[str, str], is_whole: bool) -> None:
    """`files` gives the path of each listed file by its name within the table."""
    try:
        log = _DeltaLog(root)
        is_apart = all(_above_partitions(os.path.dirname(name)) for name in files)
        if is_apart and log.known.isdisjoint(files) and not is_whole:
            return  # such as a folder of exports beside the table's own files
        log.check_readable()
    except (
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
        OSError,
        pa.ArrowException,
    ) as error:
        if isinstance(error, DataError) or is_io_failure(error):
            raise
        raise _unreadable(root, f"has a damaged log ({error})") from None
    old = (path for name, path in files.items() if name not in log.current)
    listing.leave_out(dict.fromkeys(old, "not in the Delta table's current version"))
    for name in sorted(log.current.keys() - files.keys()):
        if not filesystem.is_file(filesystem.join(root, name)):
            raise _unreadable(root, f"lacks its file {name}")
        if is_whole:
            raise _unreadable(root, f"keeps {name} in a hidden folder")


def _unreadable(root: str, problem: str) -> DataError:
    return DataError(f"the Delta table {root} {problem}, and so cannot be read here. {_EXPORT}.")


class _DeltaLog:
    """The state of a table after its last commit.

    Attributes:
        current: the `add` action of each of its files, by the name within the table.
        known: the names of those, and of the files that it remembers having removed.
    """

    def __init__(self, root: str) -> None:
        self._root = root
        self.current: dict[str, Action] = {}
        self.known: set[str] = set()
        self._settings: Action = {}
        for actions in self._versions():
            # One commit may remove a file and add it again, in either order.
            for removed in filter(None, (action.get("remove") for action in actions)):
                self.current.pop(self._name(removed), None)
            for added in filter(None, (action.get("add") for action in actions)):
                self.current[self._name(added)] = added
            for action in actions:
                self._settings |= {k: action[k] for k in ("metaData", "protocol") if action.get(k)}

    def _name(self, action: Action) -> str:
        path = re.sub("^file:/+", "/", urllib.parse.unquote(action["path"]))
        self.known.add(name := path.removeprefix(self._root + "/"))
        return name

    def check_readable(self) -> None:
        root, features = self._root, self._settings["protocol"].get("readerFeatures") or ()
        if unknown := {name.removesuffix("-preview") for name in features} - _PLAIN_FEATURES:
            raise _unreadable(root, f"needs the feature {min(unknown)}")
        configuration = dict(self._settings["metaData"].get("configuration") or {})
        if configuration.get("delta.columnMapping.mode", "none") != "none":
            raise _unreadable(root, "maps its columns to other names")
        for name, added in self.current.items():
            if added.get("deletionVector"):
                raise _unreadable(root, "marks deleted rows in deletion vectors")
            if name.startswith("/") or filesystem.is_remote(name):
                raise _unreadable(root, f"keeps {name} outside its folder")
            if dict(added.get("partitionValues") or {}).keys() - partition_of(name).keys():
                raise _unreadable(root, f"keeps {name} outside its partition folders")

    def _versions(self) -> Iterator[list[Action]]:
        """The actions of the last whole checkpoint, and then of each later commit."""
        log = [os.path.basename(f.path) for f in files_in(filesystem.join(self._root, _DELTA_LOG))]
        checkpoints = defaultdict(list)
        for found in filter(None, map(_CHECKPOINT.fullmatch, log)):
            checkpoints[int(found[1]), int(found[2] or 1), found[3] or ""].append(found[0])
        whole = [key for key, names in checkpoints.items() if len(names) == key[1]]
        last = max(whole, default=(-1, 0, ""))
        actions = [action for name in checkpoints[last] for action in self._actions(name)]
        for sidecar in [action["sidecar"] for action in actions if action.get("sidecar")]:
            actions += self._actions("_sidecars", os.path.basename(sidecar["path"]))
        yield actions
        commits = sorted(int(found[1]) for found in filter(None, map(_COMMIT.fullmatch, log)))
        for expected, version in enumerate((v for v in commits if v > last[0]), last[0] + 1):
            if version != expected:
                raise _unreadable(self._root, f"lacks version {expected} of its log")
            yield self._actions(f"{version:020}.json")

    def _actions(self, *names: str) -> list[Action]:
        import pyarrow.parquet as pq

        try:
            data = filesystem.read_bytes(filesystem.join(self._root, _DELTA_LOG, *names))
        except FileNotFoundError:
            raise _unreadable(self._root, f"lacks {names[-1]} of its log") from None
        if names[-1].endswith(".json"):
            return [json.loads(line) for line in data.splitlines() if line.strip()]
        fields = ["add.path", "add.partitionValues", "add.deletionVector", "remove.path"]
        reader = pq.ParquetFile(pa.BufferReader(data))
        return reader.read([*fields, "metaData", "protocol", "sidecar"]).to_pylist()
