"""Scratch in a folder, on any file system, which the workers of one job share."""

from __future__ import annotations

import contextlib
import glob
import os
import re
import shutil
import socket
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from beam_sketch.core.errors import DataError
from beam_sketch.files import filesystem
from beam_sketch.files.locks import locked
from beam_sketch.files.scratch import (
    Bytes,
    decoded,
    encoded,
    no_room_error,
    temporary_folder,
)
from beam_sketch.files.stores.remote_store import beam_filesystems

_SHARE_A_FOLDER = "Give --temp_location a folder that this machine and every worker can reach."
_PREFIX = "beam-sketch-"
_JOB_NAME = re.compile(r"[0-9a-f]{32}(\.removed)?")
_OWNER = "owner"
# A job that outlives its launcher is over once it has written nothing for this long.
_IDLE_SECONDS = 7 * 24 * 3600


@dataclass(frozen=True)
class FileHandle:
    """A range of bytes in a scratch file. It can be pickled."""

    path: str
    start: int
    end: int

    def get(self) -> Any:
        return decoded(self.read(0, self.end - self.start))

    def read(self, start: int, end: int) -> Bytes:
        start, end = self.start + start, self.start + end
        try:
            if filesystem.is_remote(self.path):
                data = np.frombuffer(filesystem.read_range(self.path, start, end), np.uint8).copy()
            else:
                with open(self.path, "rb") as file:
                    file.seek(start)
                    data = np.empty(end - start, np.uint8)
                    data = data[: file.readinto(data.data)]
        except FileNotFoundError:
            raise _missing_error(self.path) from None
        if len(data) != end - start:
            raise DataError(f"the scratch file {self.path} was cut short. Run the job again.")
        return data


def _missing_error(path: str) -> DataError:
    return DataError(f"the scratch file {path} is missing. {_SHARE_A_FOLDER}")


@dataclass(frozen=True)
class ScratchFolder:
    """Every file gets a new name, so a retried bundle overwrites nothing. It can be pickled."""

    folder: str

    @classmethod
    def under(cls, parent: str | None) -> ScratchFolder:
        """A name in `parent`, or else in `temporary_folder()`. Nothing is made yet."""
        parent = filesystem.absolute(parent or temporary_folder())
        return cls(filesystem.join(parent, _PREFIX + uuid.uuid4().hex))

    def prepare(self) -> None:
        if not filesystem.is_remote(self.folder):
            is_private = os.path.dirname(self.folder) == temporary_folder()
            with self._errors_named():
                os.makedirs(self.folder, 0o700 if is_private else 0o777, exist_ok=True)

    def own(self) -> Callable[[], None]:
        """Makes the folder, for a job that ends with this process. Gives what removes it.

        The process holds a lock in it, so that after a kill the next job knows it for dead.
        """
        self.remove_abandoned()
        self.prepare()
        if filesystem.is_remote(self.folder):
            return self.remove
        held, owner, path = contextlib.ExitStack(), os.getpid(), Path(self.folder, _OWNER)
        with self._errors_named():
            if held.enter_context(locked(str(path), wait=True, create=path.touch)):
                path.write_text(" ".join(_names_of_this_machine()))

        def release() -> None:
            if os.getpid() == owner:
                self.remove()
            held.close()

        return release

    def remove(self) -> None:
        if filesystem.is_remote(self.folder):
            with contextlib.suppress(OSError):
                beam_filesystems().delete([self.folder + "/"])
            return
        # A thread of a failed job may still add a file, but not under the new name.
        doomed = self.folder.removesuffix(".removed") + ".removed"
        with contextlib.suppress(OSError):
            os.rename(self.folder, doomed)
        shutil.rmtree(doomed, ignore_errors=True)

    def remove_abandoned(self) -> None:
        """Removes the folders beside this one that killed or failed jobs left."""
        prefix = self.folder[: self.folder.rindex(_PREFIX)] + _PREFIX
        with contextlib.suppress(OSError, DataError):
            for name in filter(_JOB_NAME.fullmatch, filesystem.folders_from(prefix)):
                with contextlib.suppress(OSError):
                    if prefix + name != self.folder and _is_abandoned(prefix + name):
                        ScratchFolder(prefix + name).remove()

    def put(self, things: Sequence[Any]) -> list[FileHandle]:
        handles, start = [], 0
        with self._new_file() as (path, file):
            for pieces in map(encoded, things):
                for piece in pieces:
                    file.write(piece)
                handles.append(FileHandle(path, start, start + sum(map(len, pieces))))
                start = handles[-1].end
        return handles

    def put_bytes(self, *pieces: Bytes) -> FileHandle:
        with self._new_file() as (path, file):
            for piece in pieces:
                file.write(piece.data)
        return FileHandle(path, 0, sum(map(len, pieces)))

    def delete(self, handles: Iterable[FileHandle]) -> None:
        """Also whatever was put in the same call as one of them."""
        for path in {handle.path for handle in handles}:
            filesystem.delete(path)

    def hand_over(self, thing: Any) -> None:
        """From a worker to the launcher."""
        with self._errors_named(), filesystem.replacing(self._mailbox) as file:
            file.write(b"".join(encoded(thing)))

    def handed_over(self) -> Any:
        if not filesystem.is_file(self._mailbox):
            raise _missing_error(self._mailbox)
        thing = decoded(np.frombuffer(filesystem.read_bytes(self._mailbox), np.uint8))
        filesystem.delete(self._mailbox)
        return thing

    @property
    def _mailbox(self) -> str:
        return filesystem.join(self.folder, "outcome")

    @contextlib.contextmanager
    def _new_file(self) -> Iterator[tuple[str, BinaryIO]]:
        path = filesystem.join(self.folder, uuid.uuid4().hex)
        with self._errors_named(), filesystem.create(path) as file:
            yield path, file

    @contextlib.contextmanager
    def _errors_named(self) -> Iterator[None]:
        try:
            yield
        except FileNotFoundError:
            raise DataError(
                f"the scratch folder {self.folder} is missing. {_SHARE_A_FOLDER}"
            ) from None
        except OSError as error:
            raise no_room_error(self.folder, error, "--temp_location") from None


def _names_of_this_machine() -> list[str]:
    """The host's name outlasts a restart, and the kernel's id is the same in every container."""
    boot = Path("/proc/sys/kernel/random/boot_id")
    return [socket.gethostname(), *(boot.read_text().split() if boot.exists() else ())]


def _is_abandoned(folder: str) -> bool:
    if filesystem.is_remote(folder):
        (found,) = beam_filesystems().match([glob.escape(folder) + "/*"])
        changes = [file.last_updated_in_seconds or time.time() for file in found.metadata_list]
        return max(changes, default=time.time()) < time.time() - _IDLE_SECONDS
    path = Path(folder, _OWNER)
    owner = path.read_text(errors="replace").split() if path.exists() else []
    # Another machine's lock may not show on a shared disk.
    if set(owner) & set(_names_of_this_machine()):
        with contextlib.suppress(BlockingIOError), locked(str(path), wait=False) as is_free:
            return is_free
        return False
    return folder.endswith(".removed") or os.stat(folder).st_mtime < time.time() - _IDLE_SECONDS


@contextlib.contextmanager
def scratch_folder(parent: str | None) -> Iterator[ScratchFolder]:
    """A folder for a job that ends with the block."""
    scratch = ScratchFolder.under(parent)
    release = scratch.own()
    try:
        yield scratch
    finally:
        release()
