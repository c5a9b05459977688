"""The files of an input: those that are taken, and those that are left out, with the reason."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import TypeVar

from beam_sketch.files import filesystem
from beam_sketch.files.identity import InputFile
from beam_sketch.store.manifest import PART_NAME

T = TypeVar("T")

_REQUESTS_AT_ONCE = 8
COMPRESSED = re.compile(r"\.(gz|gzip|bz2|zst|zstd)$", re.I)
_ARRAY = re.compile(r"(\.(mtx|mm|np[yz]|h5|h5ad|hdf5)|(^|[/\\])docword\.[^/\\]*)$", re.I)


@dataclass
class Listing:
    """Each step of finding the files narrows `files`, and says why.

    Attributes:
        left: the reason for each path that is not read.
        own_output: the paths that were left out because the job writes them.
        labels: for the path of a matrix, the files that may name its rows and columns.
        named: the patterns that were a file's or a folder's own name.
        tables: the folders met that are Delta or Hudi tables.
        plain_folders: those that were seen to be no such table.
        root: the folder that holds the whole input. Names are shown from there.
    """

    files: list[InputFile] = field(default_factory=list)
    left: dict[str, str] = field(default_factory=dict)
    own_output: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    labels: dict[str, tuple[InputFile, ...]] = field(default_factory=dict)
    named: list[str] = field(default_factory=list)
    tables: list[str] = field(default_factory=list)
    plain_folders: set[str] = field(default_factory=set)
    root: str = ""

    def leave_out(self, reasons: dict[str, str]) -> None:
        if reasons:
            self.files = [file for file in self.files if file.path not in reasons]
            self.left.update(reasons)

    def name(self, path: str) -> str:
        return path.removeprefix(self.root) or path


def common_folder(paths: Iterable[str]) -> str:
    """With its closing slash, or empty."""
    start = os.path.commonprefix(list(paths))  # noqa: RUF071  (a URL is no path)
    return start[: max(start.rfind("/"), start.rfind(os.sep)) + 1]


def sketch_folder_of(file: InputFile) -> str | None:
    """The stored sketch that a file is a part of, even if a glob led past its manifest."""
    if file.part:
        return file.part.folder
    folder, name = os.path.split(file.path)
    return folder if PART_NAME.fullmatch(name) else None


def holds_array(path: str) -> bool:
    """Whether its name says that it is a matrix with a shape of its own, and not a table."""
    return _ARRAY.search(COMPRESSED.sub("", path)) is not None


def words_of(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", name.lower())


def for_each_file(ask: Callable[[InputFile], T], files: Sequence[InputFile]) -> Iterator[T]:
    """In order. A store takes far longer to answer than to send a little, so it is asked ahead."""
    if len(files) < 2 or not filesystem.is_remote(files[0].path):
        yield from map(ask, files)
        return
    pool = ThreadPoolExecutor(_REQUESTS_AT_ONCE, thread_name_prefix="fetch")
    try:
        yield from pool.map(ask, files)
    finally:
        pool.shutdown(cancel_futures=True)
