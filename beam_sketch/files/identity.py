"""A file as it was listed, and whether it still is so."""

from __future__ import annotations

import contextlib
import os
import stat
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from beam_sketch.core.errors import DataError, OptionError
from beam_sketch.files import filesystem
from beam_sketch.files.stores.remote_store import Listed, store_of


class StoredPart(NamedTuple):
    """A part of a stored sketch, as its manifest lists it."""

    folder: str
    listing: tuple[tuple[str, Any], ...]
    shape: tuple[int, int]


@dataclass(frozen=True)
class InputFile:
    """A file as it was when the job listed it. `index` is its place in the whole input, and
    `version` a remote store's mark for its content.
    """

    path: str
    size: int
    modified: float
    index: int = 0
    part: StoredPart | None = None
    version: str = ""

    def state(self) -> tuple[int, object]:
        """What changes with the content."""
        # Some stores list a time to the millisecond, and give it to the second for one file.
        is_remote = filesystem.is_remote(self.path)
        return self.size, (self.version or int(self.modified)) if is_remote else self.modified

    def check_unchanged(self) -> None:
        now = file_at(self.path)
        if now is None or now.state() != self.state():
            raise DataError(
                f"{self.path} {'changed' if now else 'disappeared'} during the job. "
                "Run it again once nothing is writing to the input."
            )


def file_at(path: str) -> InputFile | None:
    if filesystem.is_remote(path):
        with _listing(path):
            listed = None if path.endswith("/") else store_of(path).stat(path)
        return None if listed is None else _input_file(listed)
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


def remote_matches(pattern: str) -> list[InputFile]:
    with _listing(pattern):
        return list(map(_input_file, store_of(pattern).match(pattern)))


def files_in(folder: str, start: str = "", most: int | None = None) -> list[InputFile]:
    """Those directly in a folder whose names start so, by name; none if there is no such folder.

    A remote listing stops after `most` files.
    """
    if filesystem.is_remote(folder):
        with _listing(folder):
            files = store_of(folder).beside(filesystem.join(folder, start), most)
        return sorted(map(_input_file, files), key=lambda file: file.path)
    if not os.path.isdir(folder or "."):
        return []
    with os.scandir(folder or ".") as entries:
        names = sorted(one.name for one in entries if one.name.startswith(start) and one.is_file())
    return [file for name in names if (file := file_at(os.path.join(folder, name)))]


def _input_file(listed: Listed) -> InputFile:
    return InputFile(listed.path, listed.size, listed.modified, version=listed.version)


@contextlib.contextmanager
def _listing(pattern: str) -> Iterator[None]:
    """Any other failure may pass, and stays an `OSError`."""
    try:
        yield
    except OptionError:
        raise
    except (PermissionError, ValueError) as error:
        raise DataError(f"cannot list {pattern}: {error}") from None
