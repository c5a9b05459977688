"""S3, and the stores that speak its protocol."""

from __future__ import annotations

import contextlib
import errno
from collections.abc import Iterator
from typing import Any, BinaryIO

from apache_beam.io.aws.s3io import S3IO

from beam_sketch.files.stores.remote_store import (
    Listed,
    ListingStore,
    Options,
    bucket_and_key,
    failures_as_os_errors,
    missing,
)

_TRIES = 4


@contextlib.contextmanager
def _os_errors(path: str) -> Iterator[None]:
    from botocore.exceptions import ClientError

    with failures_as_os_errors(path):
        try:
            yield
        except ClientError as error:
            status = error.response.get("ResponseMetadata", {}).get("HTTPStatusCode")
            if status == 404:
                raise missing(path) from None
            raise OSError(errno.EACCES if status == 403 else errno.EIO, str(error), path) from None


def _at(path: str) -> dict[str, str]:
    return dict(zip(("Bucket", "Key"), bucket_and_key(path), strict=True))


def _listed(path: str, size: int, answer: dict[str, Any]) -> Listed:
    return Listed(path, size, answer["LastModified"].timestamp(), answer.get("ETag", "").strip('"'))


class S3Store(ListingStore):
    def __init__(self, path: str, options: Options) -> None:
        super().__init__(path, options)
        self._beam = S3IO(options=options)
        self._client = self._beam.client.client

    def stat(self, path: str) -> Listed | None:
        if not bucket_and_key(path)[1]:
            return None
        with contextlib.suppress(FileNotFoundError), _os_errors(path):
            answer = self._client.head_object(**_at(path))
            return _listed(path, answer["ContentLength"], answer)
        return None

    def below(self, prefix: str, is_deep: bool = True) -> Iterator[Listed]:
        bucket, start = bucket_and_key(prefix)
        depth = {} if is_deep else {"Delimiter": "/"}
        paginator = self._client.get_paginator("list_objects_v2")
        pages = paginator.paginate(Bucket=bucket, Prefix=start, **depth)
        with contextlib.suppress(FileNotFoundError), _os_errors(prefix):
            for page in pages:
                for item in page.get("Contents", ()):
                    yield _listed(f"s3://{bucket}/{item['Key']}", item["Size"], item)

    def read_range(self, path: str, start: int, end: int, tries: int = _TRIES) -> bytes:
        from botocore.exceptions import BotoCoreError, ClientError

        with _os_errors(path):
            try:
                answer = self._client.get_object(**_at(path), Range=f"bytes={start}-{end - 1}")
            except ClientError as error:
                if error.response["Error"].get("Code") == "InvalidRange":
                    return b""
                raise
            try:
                return answer["Body"].read()
            except BotoCoreError:  # boto3 retries a request, but not a body that breaks off
                if tries == 1:
                    raise
        return self.read_range(path, start, end, tries - 1)

    def create(self, path: str) -> BinaryIO:
        return self._beam.open(path, "wb")

    def move(self, source: str, target: str) -> None:
        with _os_errors(source):
            self._client.copy(_at(source), *bucket_and_key(target))
        self.delete(source)

    def delete(self, path: str) -> None:
        with contextlib.suppress(FileNotFoundError), _os_errors(path):
            self._client.delete_object(**_at(path))
