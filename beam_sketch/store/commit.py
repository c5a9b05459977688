"""Writes a result's folder, so that it holds a whole result, old or new, at every moment.

Files are staged in a hidden folder and then moved in, under names that no other content has.
Replacing the manifest, one small file, switches from the old result to the new; only then do old
files go. Each step may be repeated, and none needs an atomic rename of more than one file.

A local folder has two locks. A job that we launch claims the folder from its start, so that a
second is refused before it does any work. A commit, which may run on any worker, locks the staging
folder, so that no two interleave.
"""

from __future__ import annotations

import contextlib
import functools
import json
import os
import re
import threading
from collections.abc import Iterator, Mapping

from beam_sketch.core.errors import DataError, MissingFileError, OptionError, OutputExistsError
from beam_sketch.files import filesystem
from beam_sketch.files.locks import locked
from beam_sketch.store.manifest import (
    KINDS,
    MANIFEST,
    MODEL,
    PROJECTION,
    SKETCH,
    Kind,
    Listing,
    Manifest,
    checksum,
    listed_files,
    path_in,
    read_manifest,
    with_checksum,
)

STAGING = ".beam-sketch-staging"
_STAGED_NAME = re.compile(r".*-[0-9a-f]{16}\.parquet|\..*\.tmp")

# The thread that claimed each folder, by its real path.
_claims: dict[str, int] = {}


def check_destination(folder: str, kind: Kind, overwrite: bool) -> None:
    """Refuses, before any work is done, a folder that the result could not go to."""
    if not filesystem.is_remote(folder) and os.path.isdir(folder):
        with _claim(folder):
            pass
    _check_contents(folder, kind, overwrite)


def _check_contents(folder: str, kind: Kind, overwrite: bool) -> None:
    if not folder:
        raise OptionError("the output path is empty. Give a folder, such as out.")
    if other := _other_result(folder, kind):
        raise OutputExistsError(f"{other}. Choose another folder.")
    if kind.is_in(folder):
        if not overwrite:
            raise OutputExistsError(
                f"{folder} already holds a {kind.noun}. Replace it with --overwrite "
                "(overwrite=True), or choose another folder."
            )
        return
    for inner in () if filesystem.is_remote(folder) else kind.folders:
        existing = os.path.abspath(path_in(folder, inner))
        while not os.path.lexists(existing):
            existing = os.path.dirname(existing)
        if not os.path.isdir(existing):
            raise OutputExistsError(
                f"cannot write to {folder}: {existing} is a file, and a {kind.noun} is a folder. "
                "Choose another path."
            )
    for name in _names_in(folder, kind):
        if kind.read_along.fullmatch(name) and not kind.files.fullmatch(name):
            raise OutputExistsError(
                f"{folder} holds {name}, which is not from a {kind.noun} but would be read with "
                "its parts. Choose another folder."
            )


def _other_result(folder: str, kind: Kind) -> str | None:
    """Parts of all kinds are named alike, so each result would delete those of the other."""
    for held in KINDS:
        if held is not kind and held.is_in(folder):
            return f"{folder} already holds a {held.noun}"
    if kind is not SKETCH:
        inner = (name for name in kind.folders if SKETCH.is_in(path_in(folder, name)))
        return next((f"{folder} holds a sketch, as {name}/{MANIFEST}" for name in inner), None)
    place = folder.rstrip("/") if filesystem.is_remote(folder) else os.path.realpath(folder)
    parent, name = os.path.split(place)
    for held in (MODEL, PROJECTION):
        if name in held.folders and held.is_in(parent):
            return f"{folder} is a part of the {held.noun} in {parent}"
    return None


def _names_in(folder: str, kind: Kind) -> list[str]:
    return [
        f"{inner}/{name}" if inner else name
        for inner in kind.folders
        for name in filesystem.names_under(path_in(folder, inner), depth=1)
    ]


@contextlib.contextmanager
def _claim(folder: str) -> Iterator[None]:
    place = os.path.realpath(folder)
    with contextlib.ExitStack() as stack:
        if _claims.get(place) != threading.get_ident():
            create = functools.partial(os.makedirs, folder, exist_ok=True)
            try:
                stack.enter_context(locked(folder, wait=False, create=create))
            except BlockingIOError:
                raise OutputExistsError(
                    f"another job is writing to {folder}. Wait until it ends, or choose another "
                    "folder."
                ) from None
            _claims[place] = threading.get_ident()
            stack.callback(_claims.pop, place, None)
        yield


@contextlib.contextmanager
def writing(folder: str, kind: Kind, overwrite: bool) -> Iterator[None]:
    """Around a job that writes `folder`: checks and claims it, and leaves nothing staged in it."""
    _check_contents(folder, kind, overwrite)
    is_local = not filesystem.is_remote(folder)
    made, missing = [], os.path.abspath(folder)
    while is_local and not os.path.lexists(missing):
        made.append(missing)
        missing = os.path.dirname(missing)
    with _claim(folder) if is_local else contextlib.nullcontext():
        is_over = True
        try:
            yield
        except KeyboardInterrupt:
            is_over = is_local  # a cluster's job goes on without its launcher
            raise
        finally:
            with contextlib.suppress(OSError):
                if is_over:
                    with _committing(folder):
                        _clear_staging(folder)
            for path in made:
                filesystem.remove_if_empty(path)


def _staged_path(folder: str, name: str) -> str:
    return filesystem.join(folder, STAGING, name.replace("/", "-"))


def stage(folder: str, stem: str, data: bytes, path: str | None = None, **facts: int) -> Listing:
    """Writes a file that a commit can take, in the staging folder or else at `path`."""
    digest = checksum(data)
    name = f"{stem}-{digest[:16]}.parquet"
    with filesystem.replacing(path or _staged_path(folder, name)) as file:
        file.write(data)
    return {"name": name, **facts, "bytes": len(data), "sha256": digest}


def discard(folder: str, files: list[Listing]) -> None:
    """Removes these staged files, and none of another job."""
    for file in files:
        filesystem.delete(_staged_path(folder, file["name"]))
    filesystem.remove_if_empty(filesystem.join(folder, STAGING))


def _committing(folder: str) -> contextlib.AbstractContextManager[object]:
    if filesystem.is_remote(folder):
        return contextlib.nullcontext()
    staging = filesystem.join(folder, STAGING)
    return locked(staging, wait=True, create=lambda: os.makedirs(staging, exist_ok=True))


def commit(
    folder: str,
    kind: Kind,
    content: Manifest,
    overwrite: bool,
    paths: Mapping[str, str] | None = None,
) -> Manifest:
    """Makes the staged files that `content` lists the folder's result, and gives its manifest.

    Args:
        paths: by name, where the files wait that were staged at a path of their own.
    """
    manifest = with_checksum(content)
    files = listed_files(manifest)
    sources = {file["name"]: _staged_path(folder, file["name"]) for file in files}
    sources.update(paths or {})
    with _committing(folder):
        old = _old_manifest(folder, kind)
        try:
            if old is None or old["checksum"] != manifest["checksum"]:  # otherwise a retry
                _check_contents(folder, kind, overwrite)
            moves = [(source, path_in(folder, name)) for name, source in sources.items()]
            moves = [move for move in moves if _is_still_to_move(*move)]
        except DataError:
            discard(folder, files)
            raise

        # Written before any file moves in, so that a full disk leaves none beside the old result.
        pending = _staged_path(folder, f".{manifest['checksum'][:32]}.tmp")
        with filesystem.replacing(pending) as file:
            file.write(json.dumps(manifest, indent=2).encode() + b"\n")
        for inner in {os.path.dirname(target) for _, target in moves}:
            if not filesystem.is_remote(inner):
                os.makedirs(inner, exist_ok=True)
        for source, target in moves:
            filesystem.move(source, target)
        for name in kind.derived if old else ():
            filesystem.delete(path_in(folder, name))
        filesystem.move(pending, path_in(folder, kind.manifest))

        listed_before = {file["name"] for file in listed_files(old)} if old else set()
        for name in set(_names_in(folder, kind)) - sources.keys():
            if name in listed_before or _is_abandoned(folder, name, kind):
                filesystem.delete(path_in(folder, name))
        if not filesystem.is_remote(folder):
            filesystem.remove_unfinished(folder)
        _clear_staging(folder)
    return manifest


def _is_still_to_move(source: str, target: str) -> bool:
    if filesystem.is_file(source):
        return True
    if filesystem.is_file(target):
        return False
    raise MissingFileError(
        f"cannot write {target}: the staged file {source} is gone. No other job may write to that "
        "folder meanwhile, every worker must see it, and a restored stream needs the panes of its "
        "last checkpoint to be there."
    )


def _old_manifest(folder: str, kind: Kind) -> Manifest | None:
    try:
        return read_manifest(folder, kind) if kind.is_in(folder) else None
    except DataError:
        return None


def _is_abandoned(folder: str, name: str, kind: Kind) -> bool:
    """A file that a killed job left. Only our files carry their own checksum in their name."""
    if not (match := kind.files.fullmatch(name)):
        return False
    return checksum(filesystem.read_bytes(path_in(folder, name))).startswith(match["digest"])


def _clear_staging(folder: str) -> None:
    staging = filesystem.join(folder, STAGING)
    for name in filter(_STAGED_NAME.fullmatch, filesystem.names_under(staging, depth=1)):
        filesystem.delete(filesystem.join(staging, name))
    filesystem.remove_if_empty(staging)
