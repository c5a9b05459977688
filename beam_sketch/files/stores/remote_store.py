"""What we ask of a remote store, and the answers of any Beam file system."""

from __future__ import annotations

import errno
import functools
import glob
import importlib
import os
import re
import threading
from collections.abc import Iterable
from typing import Any, BinaryIO, NamedTuple, cast

from beam_sketch.files.stores.ranged_file import RangedFile

# Beam builds a client for every call to these, and reads far past what was asked for.
_STORES = {
    "s3": ("s3", "S3Store"),
    "gs": ("gcs", "GcsStore"),
    "hdfs": ("hdfs", "HdfsStore"),
}
_SETTINGS = ("AWS_", "GOOGLE_", "STORAGE_EMULATOR_")


class Listed(NamedTuple):
    """A remote file. `version` changes with its content, where the store has such a mark."""

    path: str
    size: int
    modified: float
    version: str = ""


class Store:
    """Every failure is an `OSError`, and a missing file a `FileNotFoundError`."""

    def __init__(self, path: str, options: Any) -> None:
        self._system = beam_filesystems().get_filesystem(path)

    def stat(self, path: str) -> Listed | None:
        return next(iter(self.match(glob.escape(path))), None)

    def match(self, pattern: str) -> list[Listed]:
        """The files that a glob matches. Only `**` crosses a slash."""
        return [
            Listed(file.path, file.size_in_bytes, file.last_updated_in_seconds)
            for file in self._system.match([pattern])[0].metadata_list
            if not file.path.endswith("/")
        ]

    def read_range(self, path: str, start: int, end: int) -> bytes:
        with self.open(path, None) as file:
            file.seek(start)
            return file.read(end - start)

    def open(self, path: str, size: int | None) -> BinaryIO:
        return self._system.open(path, compression_type="uncompressed")

    def create(self, path: str) -> BinaryIO:
        return self._system.create(path, compression_type="uncompressed")

    def move(self, source: str, target: str) -> None:
        self._system.rename([source], [target])

    def delete(self, path: str) -> None:
        if self.stat(path):
            self._system.delete([path])

    def remove_if_empty(self, folder: str) -> None:
        """An object store has no folders."""


class ListingStore(Store):
    """A store that we speak to through one client of its own. It reads by exact ranges."""

    def below(self, prefix: str) -> Iterable[Listed]:
        """Every file whose path starts so."""
        raise NotImplementedError

    def open(self, path: str, size: int | None) -> BinaryIO:
        if size is None:
            if (listed := self.stat(path)) is None:
                raise missing(path)
            size = listed.size
        return cast(BinaryIO, RangedFile(functools.partial(self.read_range, path), size))

    def match(self, pattern: str) -> list[Listed]:
        # An escaped character, such as [*], is still part of the fixed start.
        start = re.match(r"(?:\[[*?[]\]|[^*?[])*", pattern)
        prefix = re.sub(r"\[(.)\]", r"\1", start[0] if start else "")
        matches = re.compile(self._system.translate_pattern(pattern)).match
        return [f for f in self.below(prefix) if matches(f.path) and not f.path.endswith("/")]


def bucket_and_key(path: str) -> tuple[str, str]:
    bucket, _, key = path.partition("://")[2].partition("/")
    return bucket, key


def missing(path: str) -> FileNotFoundError:
    return FileNotFoundError(errno.ENOENT, "No such file", path)


def beam_filesystems() -> Any:
    from apache_beam.io.filesystems import FileSystems
    from apache_beam.options.pipeline_options import PipelineOptions

    # S3 refuses to work without options, which only a pipeline would have set.
    if not _options():
        FileSystems.set_options(PipelineOptions([]))
    return FileSystems


def _options() -> Any:
    from apache_beam.io.filesystems import FileSystems
    from apache_beam.options.value_provider import RuntimeValueProvider

    return FileSystems._pipeline_options or RuntimeValueProvider.runtime_options


_lock = threading.Lock()
_kept: dict[str, tuple[Any, Any, Store]] = {}


def store_of(path: str) -> Store:
    """One for each scheme, for as long as the options and the environment's settings stay."""
    scheme = path.partition("://")[0]
    with _lock:
        beam_filesystems()
        options = _options()
        settings = os.getpid(), {k: os.environ[k] for k in os.environ if k.startswith(_SETTINGS)}
        kept = _kept.get(scheme)
        if kept is None or kept[0] is not options or kept[1] != settings:
            kept = _kept[scheme] = options, settings, _store_type(scheme)(path, options)
        return kept[2]


def _store_type(scheme: str) -> type[Store]:
    if scheme not in _STORES:
        return Store
    module, name = _STORES[scheme]
    return getattr(importlib.import_module(f"{__package__}.{module}"), name)
