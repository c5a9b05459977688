"""Delta, Iceberg and Hudi tables, whose folders keep files that are no longer part of them."""

from __future__ import annotations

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
from beam_sketch.files.identity import files_in
from beam_sketch.inputs.file_sets.listing import Listing
from beam_sketch.inputs.tables.partitions import partition_of

_DELTA_LOG = "_delta_log"
_COMMIT = re.compile(r"(\d{20})\.json")
_CHECKPOINT = re.compile(r"(\d{20})\.checkpoint(?:\.\d{10}\.(\d{10}))?\.parquet")
# A file's group, the token of its writer, and the instant of its commit.
_HUDI_FILE = re.compile(r"[0-9a-f-]{36}-\d+_\d+-\d+-\d+_\d{14,17}\.parquet")
# Features that leave the Parquet files readable as they are, unless a file's own entry says not.
_PLAIN_FEATURES = {
    "columnMapping",
    "deletionVectors",
    "timestampNtz",
    "typeWidening",
    "v2Checkpoint",
    "vacuumProtocolCheck",
    "variantType",
}
_EXPORT = "Write its current rows to plain Parquet with the engine that keeps it"


def keep_current_files(listing: Listing) -> None:
    """Also where a glob or a subfolder leads into the table."""
    tables: dict[str, list[str]] = defaultdict(list, {folder: [] for folder in listing.tables})
    for file in listing.files:
        if file.path.endswith(".parquet") and not file.part:
            folder, name = os.path.split(file.path)
            if _HUDI_FILE.fullmatch(name):
                raise _keeps_old_files(folder, "a Hudi")
            tables[folder].append(file.path)
    roots: dict[str, list[str]] = defaultdict(list)
    for folder, paths in tables.items():
        roots[_above_partitions(folder)] += paths
    for root, paths in roots.items():
        if log := [os.path.basename(f.path) for f in files_in(filesystem.join(root, _DELTA_LOG))]:
            _keep_delta_files(listing, root, log, paths)
        elif filesystem.is_file(filesystem.join(root, ".hoodie", "hoodie.properties")):
            raise _keeps_old_files(root, "a Hudi")
        elif table := _iceberg_table(root):
            raise _keeps_old_files(table, "an Iceberg")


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
    data = f" with {filesystem.join(folder, 'data')}" * ("Iceberg" in kind)
    return DataError(
        f"{folder} is {kind} table, which keeps the files of its old versions beside the current "
        f"ones. {_EXPORT}. If nothing in it was ever updated, deleted or compacted, pass "
        f"--all-files{data}."
    )


def _keep_delta_files(listing: Listing, root: str, log: list[str], paths: list[str]) -> None:
    try:
        current = _current_delta_files(root, log)
    except (ValueError, KeyError, TypeError, AttributeError, pa.ArrowException) as error:
        if isinstance(error, DataError):
            raise
        raise _unreadable(root, f"has a damaged log ({error})") from None
    listing.leave_out(
        {path: "not in the Delta table's current version" for path in paths if path not in current}
    )
    for path in sorted(current.difference(paths)):
        if not filesystem.is_file(path):
            raise _unreadable(root, f"lacks its file {path}")
        if root in listing.tables:
            raise _unreadable(root, f"keeps {path} outside its partition folders")


def _unreadable(root: str, problem: str) -> DataError:
    return DataError(f"the Delta table {root} {problem}, and so cannot be read here. {_EXPORT}.")


def _current_delta_files(root: str, log: list[str]) -> set[str]:
    added: dict[str, dict[str, Any]] = {}
    settings: dict[str, Any] = {}
    for actions in _versions(root, log):
        # One commit may remove a file and add it again, in either order.
        for action in filter(None, (action.get("remove") for action in actions)):
            added.pop(action["path"], None)
        for action in actions:
            if action.get("add"):
                added[action["add"]["path"]] = action["add"]
            settings.update(
                {key: action[key] for key in ("metaData", "protocol") if action.get(key)}
            )
            if action.get("sidecar"):
                raise _unreadable(root, "keeps its log in sidecar files")
    if unknown := set(settings["protocol"].get("readerFeatures") or ()) - _PLAIN_FEATURES:
        raise _unreadable(root, f"needs the feature {min(unknown)}")
    configuration = dict(settings["metaData"].get("configuration") or {})
    if configuration.get("delta.columnMapping.mode", "none") != "none":
        raise _unreadable(root, "maps its columns to other names")
    current = set()
    for name, entry in added.items():
        path = filesystem.join(root, *urllib.parse.unquote(name).split("/"))
        if entry.get("deletionVector"):
            raise _unreadable(root, "marks deleted rows in deletion vectors")
        if dict(entry.get("partitionValues") or {}).keys() - partition_of(path).keys():
            raise _unreadable(root, f"keeps {name} outside its partition folders")
        current.add(path)
    return current


def _versions(root: str, log: list[str]) -> Iterator[list[dict[str, Any]]]:
    """The actions of the last whole checkpoint, and then of each later commit."""
    import pyarrow.parquet as pq

    def content(name: str) -> bytes:
        return filesystem.read_bytes(filesystem.join(root, _DELTA_LOG, name))

    checkpoints = defaultdict(list)
    for found in filter(None, map(_CHECKPOINT.fullmatch, log)):
        checkpoints[int(found[1]), int(found[2] or 1)].append(found[0])
    whole = [key for key, names in checkpoints.items() if len(names) == key[1]]
    last = max(whole, default=(-1, 0))
    for name in checkpoints[last]:
        reader = pq.ParquetFile(pa.BufferReader(content(name)))
        fields = ["add.path", "add.partitionValues", "add.deletionVector"]
        yield reader.read([*fields, "metaData", "protocol", "sidecar"]).to_pylist()
    commits = sorted(int(found[1]) for found in filter(None, map(_COMMIT.fullmatch, log)))
    for expected, version in enumerate((v for v in commits if v > last[0]), last[0] + 1):
        if version != expected:
            raise _unreadable(root, f"lacks version {expected} of its log")
        lines = content(f"{version:020}.json").splitlines()
        yield [json.loads(line) for line in lines if line.strip()]
