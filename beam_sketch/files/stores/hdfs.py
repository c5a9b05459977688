"""HDFS, through WebHDFS. Beam's own listing takes a folder for an empty file, and stops there."""

from __future__ import annotations

import contextlib
import errno
import posixpath
from collections.abc import Iterator
from typing import Any

from beam_sketch.core.errors import OptionError
from beam_sketch.files.stores.remote_store import (
    Listed,
    ListingStore,
    Options,
    failures_as_os_errors,
    missing,
)


@contextlib.contextmanager
def _os_errors(path: str) -> Iterator[None]:
    from hdfs import HdfsError

    with failures_as_os_errors(path):
        try:
            yield
        except HdfsError as error:
            if error.exception == "FileNotFoundException":
                raise missing(path) from None
            denied = error.exception == "AccessControlException"
            raise OSError(errno.EACCES if denied else errno.EIO, str(error), path) from None


def _listed(path: str, status: dict[str, Any]) -> Listed:
    changed = status["modificationTime"]
    return Listed(path, status["length"], changed / 1000, f"{status.get('fileId')}-{changed}")


class HdfsStore(ListingStore):
    def __init__(self, path: str, options: Options) -> None:
        try:
            import hdfs  # noqa: F401
        except ImportError:
            raise OptionError(
                "HDFS needs more packages. Install beam-sketch's extra `hdfs`."
            ) from None
        try:
            super().__init__(path, options)
        except ValueError as error:
            raise OptionError(
                f"cannot reach {path}: {error}. Give the name node's WebHDFS address with Beam's "
                "options --hdfs_host, --hdfs_port and --hdfs_user."
            ) from None
        self._client = self._system._hdfs_client

    def _inner(self, path: str) -> str:
        return self._system._parse_url(path)[1]

    def stat(self, path: str) -> Listed | None:
        with contextlib.suppress(FileNotFoundError), _os_errors(path):
            status = self._client.status(self._inner(path))
            return _listed(path, status) if status["type"] == "FILE" else None
        return None

    def _children(self, folder: str) -> list[tuple[str, dict[str, Any]]]:
        with contextlib.suppress(FileNotFoundError), _os_errors(folder):
            answer = self._client._list_status(self._inner(folder + "/")).json()
            # A file lists itself, without a name.
            statuses = answer["FileStatuses"]["FileStatus"]
            return [(f"{folder}/{s['pathSuffix']}", s) for s in statuses if s["pathSuffix"]]
        return []

    def below(self, prefix: str, is_deep: bool = True) -> Iterator[Listed]:
        for path, status in self._children(prefix.rpartition("/")[0]):
            if path.startswith(prefix) and status["type"] == "FILE":
                yield _listed(path, status)
            elif path.startswith(prefix) and is_deep:
                yield from self.below(path + "/")

    def read_range(self, path: str, start: int, end: int) -> bytes:
        with _os_errors(path), self._client.read(self._inner(path), start, end - start) as reader:
            return reader.read()

    def move(self, source: str, target: str) -> None:
        """In one step, even onto a file, which a plain rename refuses."""
        destination = self._inner(target)
        with _os_errors(source):
            self._client.makedirs(posixpath.dirname(destination))
            self._client._rename(
                self._inner(source), destination=destination, renameoptions="OVERWRITE"
            )

    def delete(self, path: str) -> None:
        with _os_errors(path):
            self._client.delete(self._inner(path))

    def remove_if_empty(self, folder: str) -> None:
        with contextlib.suppress(OSError):
            self.delete(folder)  # which is not recursive
