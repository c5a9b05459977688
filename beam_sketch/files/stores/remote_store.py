"""What we ask of a remote store, and the answers of any Beam file system."""

from __future__ import annotations

import contextlib
import errno
import functools
import glob
import importlib
import io
import itertools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any, BinaryIO, NamedTuple, TypeAlias, cast

from beam_sketch.files import globs

if TYPE_CHECKING:
    from apache_beam.io.filesystems import FileSystems
    from apache_beam.options.pipeline_options import PipelineOptions

# A worker has its pipeline's options as a dict.
Options: TypeAlias = "PipelineOptions | dict[str, Any]"

_LEAST_FETCH = 16 << 10
_MOST_AHEAD = 8 << 20
# A long run of reads in order fetches ahead by this share of its length, so at most that is wasted.
_AHEAD_SHARE = 1 / 16

# Beam builds a client for every call to these, and reads far past what was asked for.
_STORES = {
    "s3": ("s3", "S3Store"),
    "gs": ("gcs", "GcsStore"),
    "hdfs": ("hdfs", "HdfsStore"),
}
_SETTINGS = ("AWS_", "GOOGLE_", "STORAGE_EMULATOR_")


class RangedFile(io.BufferedIOBase):
    """`fetch(start, end)` gives those bytes, and `release` is called on closing.

    Arrow, h5py and zipfile may report a failed read as a damaged file. So if a fetch has failed,
    that failure is what leaves the `with` block.
    """

    def __init__(
        self,
        fetch: Callable[[int, int], bytes],
        size: int,
        release: Callable[[], None] = lambda: None,
    ) -> None:
        self._fetch, self._size, self._release = fetch, size, release
        self._failure: OSError | None = None
        self._position = self._run_start = self._held_start = 0
        self._held = b""

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self.close()
        if self._failure and isinstance(error, Exception | None):
            raise self._failure from None

    def close(self) -> None:
        if not self.closed:
            self._release()
        super().close()

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        position = offset + (0, self._position, self._size)[whence]
        if position < 0:
            raise OSError("seek before the start of the file")
        self._position = position
        return position

    def read(self, size: int | None = -1) -> bytes:
        start = self._position
        end = self._size if size is None or size < 0 else min(start + size, self._size)
        if end <= start:
            return b""
        self._hold(start, end)
        data = self._held[start - self._held_start : end - self._held_start]
        self._position += len(data)
        return data

    read1 = read

    def peek(self, size: int = 0) -> bytes:
        """Lets `readline` look ahead, where it would read a byte at a time."""
        if self._position >= self._size:
            return b""
        self._hold(self._position, self._position + 1)
        start = self._position - self._held_start
        return self._held[start : start + 1024]

    def _hold(self, start: int, end: int) -> None:
        held_end = self._held_start + len(self._held)
        if self._held_start <= start <= held_end:
            if end <= held_end:
                return
            kept, fetch_from = self._held[start - self._held_start :], held_end
        else:
            kept, fetch_from, self._run_start = b"", start, start
        ahead = min(int((start - self._run_start) * _AHEAD_SHARE), _MOST_AHEAD)
        fetch_to = min(max(end, fetch_from + max(ahead, _LEAST_FETCH)), self._size)
        try:
            self._held, self._held_start = kept + self._fetch(fetch_from, fetch_to), start
        except OSError as error:
            self._failure = error
            raise


class Listed(NamedTuple):
    """A remote file. `version` changes with its content, where the store has such a mark."""

    path: str
    size: int
    modified: float
    version: str = ""


@contextlib.contextmanager
def failures_as_os_errors(path: str) -> Iterator[None]:
    """A client raises what it likes when a connection breaks. Damaged data has no `errno`."""
    try:
        yield
    except Exception as error:
        if isinstance(error, MemoryError) or (isinstance(error, OSError) and error.errno):
            raise
        if isinstance(error, FileNotFoundError):
            raise missing(path) from None
        number = errno.EACCES if isinstance(error, PermissionError) else errno.EIO
        raise OSError(number, str(error) or type(error).__name__, path) from error


class Store:
    """Every failure is an `OSError`, and a missing file a `FileNotFoundError`."""

    def __init__(self, path: str, options: Options) -> None:
        self._system = beam_filesystems().get_filesystem(path)

    def stat(self, path: str) -> Listed | None:
        return next(iter(self._beam_matches(glob.escape(path))), None)

    def match(self, pattern: str) -> list[Listed]:
        """The files that a glob matches."""
        matches = globs.matcher(pattern)
        files = self.below(globs.fixed_start(pattern))
        return [file for file in files if matches(file.path) and not file.path.endswith("/")]

    def below(self, prefix: str) -> Iterable[Listed]:
        """Every file whose path starts so."""
        return self._beam_matches(glob.escape(prefix) + "**")

    def beside(self, prefix: str, most: int | None = None) -> list[Listed]:
        """The first files whose paths start so, and have no slash after that."""
        return self._beam_matches(glob.escape(prefix) + "*", most)

    def _beam_matches(self, pattern: str, most: int | None = None) -> list[Listed]:
        with failures_as_os_errors(pattern):
            return [
                Listed(file.path, file.size_in_bytes, file.last_updated_in_seconds)
                for file in self._system.match([pattern], [most])[0].metadata_list
                if not file.path.endswith("/")
            ]

    def read_range(self, path: str, start: int, end: int) -> bytes:
        with self.open(path, end) as file:
            file.seek(start)
            return file.read()

    def open(self, path: str, size: int | None) -> BinaryIO:
        with failures_as_os_errors(path):
            file = self._system.open(path, compression_type="uncompressed")

        def fetch(start: int, end: int) -> bytes:
            with failures_as_os_errors(path):
                file.seek(start)
                return file.read(end - start)

        return cast(BinaryIO, RangedFile(fetch, self._size(path, size), file.close))

    def _size(self, path: str, known: int | None) -> int:
        if known is not None:
            return known
        if (listed := self.stat(path)) is None:
            raise missing(path)
        return listed.size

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

    def below(self, prefix: str, is_deep: bool = True) -> Iterable[Listed]:
        raise NotImplementedError

    def beside(self, prefix: str, most: int | None = None) -> list[Listed]:
        files = (file for file in self.below(prefix, False) if not file.path.endswith("/"))
        return list(itertools.islice(files, most))

    def open(self, path: str, size: int | None) -> BinaryIO:
        fetch = functools.partial(self.read_range, path)
        return cast(BinaryIO, RangedFile(fetch, self._size(path, size)))


def bucket_and_key(path: str) -> tuple[str, str]:
    bucket, _, key = path.partition("://")[2].partition("/")
    return bucket, key


def missing(path: str) -> FileNotFoundError:
    return FileNotFoundError(errno.ENOENT, "No such file", path)


def beam_filesystems() -> type[FileSystems]:
    from apache_beam.io.filesystems import FileSystems
    from apache_beam.options.pipeline_options import PipelineOptions

    # S3 refuses to work without options, which only a pipeline would have set.
    if not _options():
        FileSystems.set_options(PipelineOptions([]))
    return FileSystems


def _options() -> Options:
    from apache_beam.io.filesystems import FileSystems
    from apache_beam.options.value_provider import RuntimeValueProvider

    return FileSystems._pipeline_options or RuntimeValueProvider.runtime_options


_lock = threading.Lock()
_kept: dict[str, tuple[Options, object, Store]] = {}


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
