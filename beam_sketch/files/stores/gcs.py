"""Google Cloud Storage."""

from __future__ import annotations

import contextlib
import errno
from collections.abc import Iterator
from typing import Any, BinaryIO

from beam_sketch.files.stores.remote_store import (
    Listed,
    ListingStore,
    Options,
    bucket_and_key,
    failures_as_os_errors,
    missing,
)


@contextlib.contextmanager
def _os_errors(path: str) -> Iterator[None]:
    from google.api_core import exceptions

    with failures_as_os_errors(path):
        try:
            yield
        except exceptions.NotFound:
            raise missing(path) from None
        except (exceptions.Forbidden, exceptions.Unauthorized) as error:
            raise OSError(errno.EACCES, str(error), path) from None


def _listed(path: str, blob: Any) -> Listed:
    return Listed(path, blob.size, blob.updated.timestamp(), str(blob.generation or ""))


class GcsStore(ListingStore):
    def __init__(self, path: str, options: Options) -> None:
        super().__init__(path, options)
        self._beam = self._system._gcsIO()

    def _blob(self, path: str) -> Any:
        bucket, name = bucket_and_key(path)
        return self._beam.client.bucket(bucket).blob(name)

    def stat(self, path: str) -> Listed | None:
        if not bucket_and_key(path)[1]:
            return None
        with contextlib.suppress(FileNotFoundError), _os_errors(path):
            blob = self._blob(path)
            blob.reload()
            return _listed(path, blob)
        return None

    def below(self, prefix: str, is_deep: bool = True) -> Iterator[Listed]:
        bucket, start = bucket_and_key(prefix)
        with contextlib.suppress(FileNotFoundError), _os_errors(prefix):
            delimiter = None if is_deep else "/"
            for blob in self._beam.client.list_blobs(bucket, prefix=start, delimiter=delimiter):
                yield _listed(f"gs://{bucket}/{blob.name}", blob)

    def read_range(self, path: str, start: int, end: int) -> bytes:
        from google.api_core.exceptions import RequestRangeNotSatisfiable

        with _os_errors(path), contextlib.suppress(RequestRangeNotSatisfiable):
            # Raw: the store would unpack a file that is marked as gzip, and ignore the range.
            return self._blob(path).download_as_bytes(
                start=start, end=end - 1, raw_download=True, checksum=None
            )
        return b""

    def create(self, path: str) -> BinaryIO:
        return self._beam.open(path, "wb")

    def move(self, source: str, target: str) -> None:
        with _os_errors(source):
            self._beam.copy(source, target)
        self.delete(source)

    def delete(self, path: str) -> None:
        with _os_errors(path):
            self._beam.delete(path)
