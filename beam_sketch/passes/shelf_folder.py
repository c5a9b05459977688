"""A shelf in a folder, on any file system, for as long as one job runs."""

from __future__ import annotations

import contextlib
import os
import pickle
import shutil
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from beam_sketch.core.errors import DataError
from beam_sketch.files import filesystem
from beam_sketch.files.scratch import temporary_folder

_SHARE_A_FOLDER = "Give --temp_location a folder that this machine and every worker can reach."


@dataclass(frozen=True)
class Ticket:
    """Bytes of a scratch file, which may be a pickle."""

    path: str
    start: int
    end: int

    def get(self) -> Any:
        return pickle.loads(self.read(0, self.end - self.start).data)

    def read(self, start: int, end: int) -> NDArray[np.uint8]:
        try:
            data = filesystem.read_range(self.path, self.start + start, self.start + end)
        except FileNotFoundError:
            raise missing_scratch_error(self.path) from None
        if len(data) != end - start:
            raise DataError(f"the scratch file {self.path} was cut short. Run the job again.")
        return np.frombuffer(data, np.uint8)


def missing_scratch_error(path: str) -> DataError:
    return DataError(f"the scratch file {path} is missing. {_SHARE_A_FOLDER}")


@dataclass(frozen=True)
class ShelfFolder:
    """Every file gets a new name, so a retried bundle overwrites nothing."""

    folder: str

    @classmethod
    def under(cls, parent: str | None) -> ShelfFolder:
        """A name in `parent`, or among the system's temporary files. Nothing is made yet."""
        parent = filesystem.absolute(parent or temporary_folder())
        return cls(filesystem.join(parent, f"beam-sketch-{uuid.uuid4().hex}"))

    def prepare(self) -> None:
        if not filesystem.is_remote(self.folder):
            with self._faults_named():
                os.makedirs(self.folder, 0o700 if self.is_private else 0o777, exist_ok=True)

    @property
    def is_private(self) -> bool:
        """Whether it is among this machine's temporary files, and not in a folder to share."""
        return os.path.dirname(self.folder) == filesystem.absolute(temporary_folder())

    def remove(self) -> None:
        if filesystem.is_remote(self.folder):
            with contextlib.suppress(OSError):
                filesystem.beam_filesystems().delete([self.folder + "/"])
            return
        # A thread of a failed job may still add a file, but not under the new name.
        doomed = f"{self.folder}.removed"
        with contextlib.suppress(OSError):
            os.rename(self.folder, doomed)
        shutil.rmtree(doomed, ignore_errors=True)

    def put(self, things: Sequence[Any]) -> list[Ticket]:
        tickets, start = [], 0
        with self._new_file() as (path, file):
            for thing in things:
                data = pickle.dumps(thing, protocol=5)
                file.write(data)
                tickets.append(Ticket(path, start, start + len(data)))
                start += len(data)
        return tickets

    def hand_over(self, thing: Any) -> None:
        """From a worker to the launcher."""
        with self._faults_named(), filesystem.replacing(self._mailbox) as file:
            file.write(pickle.dumps(thing))

    def handed_over(self) -> Any:
        if not filesystem.is_file(self._mailbox):
            raise missing_scratch_error(self._mailbox)
        thing = pickle.loads(filesystem.read_bytes(self._mailbox))
        filesystem.delete(self._mailbox)
        return thing

    @property
    def _mailbox(self) -> str:
        return filesystem.join(self.folder, "outcome")

    def put_bytes(self, data: NDArray[np.uint8]) -> Ticket:
        with self._new_file() as (path, file):
            file.write(data.data)
        return Ticket(path, 0, len(data))

    @contextlib.contextmanager
    def _new_file(self) -> Iterator[tuple[str, BinaryIO]]:
        path = filesystem.join(self.folder, uuid.uuid4().hex)
        with self._faults_named(), filesystem.create(path) as file:
            yield path, file

    @contextlib.contextmanager
    def _faults_named(self) -> Iterator[None]:
        try:
            yield
        except FileNotFoundError:
            raise DataError(
                f"the scratch folder {self.folder} is missing. {_SHARE_A_FOLDER}"
            ) from None
        except OSError as error:
            raise DataError(
                f"cannot write scratch files to {self.folder}: {error.strerror or error}. They "
                "take 20 to 50 bytes an entry. Make room, or name another folder with "
                "--temp_location."
            ) from None


@contextlib.contextmanager
def shelf_folder(parent: str | None) -> Iterator[ShelfFolder]:
    scratch = ShelfFolder.under(parent)
    try:
        scratch.prepare()
        yield scratch
    finally:
        scratch.remove()
