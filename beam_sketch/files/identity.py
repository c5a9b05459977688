"""A file as it was listed, and whether it still is so."""

from __future__ import annotations

import glob
import os
import stat
from dataclasses import dataclass
from typing import Any, NamedTuple

from beam_sketch.core.errors import DataError
from beam_sketch.files import filesystem


class StoredPart(NamedTuple):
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
    part: StoredPart | None = None

    def check_unchanged(self) -> None:
        now = file_at(self.path)
        if now is None or (now.size, now.modified) != (self.size, self.modified):
            raise DataError(
                f"{self.path} {'changed' if now else 'disappeared'} during the job. "
                "Run it again once nothing is writing to the input."
            )


def file_at(path: str) -> InputFile | None:
    if filesystem.is_remote(path):
        return None if path.endswith("/") else next(iter(remote_matches(glob.escape(path))), None)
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
    try:
        listed = filesystem.beam_filesystems().match([pattern])[0].metadata_list
    except (OSError, ValueError) as error:
        raise DataError(f"cannot list {pattern}: {error}") from None
    return [
        InputFile(file.path, file.size_in_bytes, file.last_updated_in_seconds)
        for file in listed
        if not file.path.endswith("/")
    ]
