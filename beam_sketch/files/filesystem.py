"""Files, local or on any Beam file system. Beam is imported only for a path with a scheme."""

import contextlib
import errno
import glob
import os
import re
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from beam_sketch.files.locks import locked
from beam_sketch.files.stores.remote_store import store_of

_UNFINISHED = ".beam-sketch.tmp"


def is_remote(path: str) -> bool:
    return "://" in path and re.match(r"[A-Za-z][A-Za-z0-9+.-]+://", path) is not None


def absolute(path: str | os.PathLike[str]) -> str:
    """A path or pattern that means the same to a worker in another folder."""
    path = os.fspath(path).removeprefix("file://")
    if is_remote(path):
        return path
    is_literal = os.path.lexists(path)
    path = path if is_literal else os.path.expanduser(path)
    if os.path.isabs(path):
        return path
    is_glob = not is_literal and glob.escape(path) != path
    here = glob.escape(os.getcwd()) if is_glob else os.getcwd()
    # Not `abspath`: after a link, `..` is not the folder before it.
    return str(Path(here, path)) + ("/" if is_glob and path.endswith("/") else "")


def join(folder: str, *names: str) -> str:
    if is_remote(folder):
        return "/".join([folder.rstrip("/"), *names])
    return os.path.join(folder, *names)


def is_file(path: str) -> bool:
    return store_of(path).stat(path) is not None if is_remote(path) else os.path.isfile(path)


def open_read(path: str, size: int | None = None) -> BinaryIO:
    """The raw bytes, seekable. A `size` from a listing saves a remote file one request."""
    return store_of(path).open(path, size) if is_remote(path) else open(path, "rb")


def read_range(path: str, start: int, end: int) -> bytes:
    """Just these bytes, in one request; fewer where the file ends before."""
    if end <= start:
        return b""
    if is_remote(path):
        return store_of(path).read_range(path, start, end)
    # Unbuffered, since threads hand over the interpreter's lock at each call to the system.
    with open(path, "rb", buffering=0) as file:
        if start:
            file.seek(start)
        data = file.read(end - start)
        while len(data) < end - start and (more := file.read(end - start - len(data))):
            data += more
        return data


def create(path: str) -> BinaryIO:
    """A new file, in a folder that exists. Until it is closed, a reader may see a part of it."""
    return store_of(path).create(path) if is_remote(path) else open(path, "wb")


def read_bytes(path: str) -> bytes:
    with open_read(path) as file:
        return file.read()


def names_under(folder: str, depth: int | None = None) -> list[str]:
    """The files below a folder, to `depth` levels, as sorted relative paths with slashes."""
    if is_remote(folder):
        prefix = folder.rstrip("/") + "/"
        found = store_of(folder).match(glob.escape(prefix) + "**")
        names = [file.path[len(prefix) :] for file in found]
        return sorted(name for name in names if depth is None or name.count("/") < depth)
    names = []
    for parent, folders, files in os.walk(folder):
        inner = Path(parent).relative_to(folder)
        names += [(inner / name).as_posix() for name in files]
        if len(inner.parts) + 1 == depth:
            folders.clear()
    return sorted(names)


def folders_from(prefix: str) -> set[str]:
    """The rest of the name of each folder whose path starts so."""
    if is_remote(prefix):
        files = store_of(prefix).match(glob.escape(prefix) + "*/**")
        return {file.path[len(prefix) :].partition("/")[0] for file in files}
    return {path[len(prefix) : -1] for path in glob.glob(glob.escape(prefix) + "*/")}


@contextlib.contextmanager
def replacing(path: str, *, tidy: bool = False) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is whole. A local one can be read too.

    Args:
        tidy: first remove what killed writers left in that local folder. It lists the folder.
    """
    parent = path.rsplit("/", 1)[0] if is_remote(path) else os.path.dirname(path) or "."
    unfinished = join(parent, f".{uuid.uuid4().hex}{_UNFINISHED}")
    try:
        if is_remote(path):
            with create(unfinished) as file:
                yield file
            move(unfinished, path)
            return
        os.makedirs(parent, exist_ok=True)
        if tidy:
            remove_unfinished(parent)
        with locked(unfinished, wait=True, create=Path(unfinished).touch):
            with open(unfinished, "w+b") as file:
                with contextlib.suppress(OSError):
                    shutil.copymode(path, unfinished)  # a private file stays private
                yield file
                file.flush()
                os.fsync(file.fileno())
            move(unfinished, path)
    except BaseException as error:
        with contextlib.suppress(OSError):
            delete(unfinished)
        if isinstance(error, OSError) and error.errno and _is_about(error, unfinished):
            raise OSError(error.errno, os.strerror(error.errno), path) from error
        raise


def _is_about(error: OSError, path: str) -> bool:
    """A write that finds no room does not say to which file."""
    is_full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    return error.filename == path or (is_full and error.filename is None)


def remove_unfinished(folder: str) -> None:
    """Removes the files of `replacing` in a local folder whose writers are dead."""
    for name in glob.glob(f".*{_UNFINISHED}", root_dir=folder):
        path = os.path.join(folder, name)
        with contextlib.suppress(OSError), locked(path, wait=False) as has_lock:
            if has_lock:
                os.remove(path)


def move(source: str, target: str) -> None:
    """On an object store this is a copy, which appears whole, and then a delete."""
    if is_remote(source):
        store_of(source).move(source, target)
    else:
        os.replace(source, target)


def delete(path: str) -> None:
    """Removes one file, if it is there."""
    if is_remote(path):
        store_of(path).delete(path)
    else:
        with contextlib.suppress(FileNotFoundError):
            os.remove(path)


def remove_if_empty(folder: str) -> None:
    if is_remote(folder):
        store_of(folder).remove_if_empty(folder)
    else:
        with contextlib.suppress(OSError):
            os.rmdir(folder)
