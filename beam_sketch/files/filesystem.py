"""Files, local or on any Beam file system. Beam is imported only for a path with a scheme."""

import contextlib
import os
import re
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO


def is_remote(path: str) -> bool:
    return re.match(r"[A-Za-z][A-Za-z0-9+.-]+://", path) is not None


def beam_filesystems() -> Any:
    from apache_beam.io.filesystems import FileSystems
    from apache_beam.options.pipeline_options import PipelineOptions
    from apache_beam.options.value_provider import RuntimeValueProvider

    # S3 refuses to work without options, which only a pipeline would have set.
    if not (FileSystems._pipeline_options or RuntimeValueProvider.runtime_options):
        FileSystems.set_options(PipelineOptions([]))
    return FileSystems


def join(folder: str, *names: str) -> str:
    if is_remote(folder):
        return "/".join([folder.rstrip("/"), *names])
    return os.path.join(folder, *names)


def is_file(path: str) -> bool:
    return bool(beam_filesystems().exists(path)) if is_remote(path) else os.path.isfile(path)


def open_read(path: str) -> BinaryIO:
    """The raw bytes, seekable. Beam's own gzip reader accepts a truncated file."""
    if is_remote(path):
        return beam_filesystems().open(path, compression_type="uncompressed")
    return open(path, "rb")


def read_bytes(path: str) -> bytes:
    with open_read(path) as file:
        return file.read()


def names_under(folder: str, depth: int | None = None) -> list[str]:
    """The files below a folder, to `depth` levels, as sorted relative paths with slashes."""
    if is_remote(folder):
        prefix = folder.rstrip("/") + "/"
        escaped = re.sub(r"([*?[])", r"[\1]", prefix)
        found = beam_filesystems().match([escaped + "**"])[0].metadata_list
        names = [file.path[len(prefix) :] for file in found if not file.path.endswith("/")]
        return sorted(name for name in names if depth is None or name.count("/") < depth)
    names = []
    for parent, folders, files in os.walk(folder):
        inner = Path(parent).relative_to(folder)
        names += [(inner / name).as_posix() for name in files]
        if len(inner.parts) + 1 == depth:
            folders.clear()
    return sorted(names)


@contextlib.contextmanager
def replacing(path: str) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is whole."""
    parent = path.rsplit("/", 1)[0] if is_remote(path) else os.path.dirname(path) or "."
    scratch = join(parent, f".{uuid.uuid4().hex}.tmp")
    try:
        if is_remote(path):
            with beam_filesystems().create(scratch, compression_type="uncompressed") as file:
                yield file
        else:
            os.makedirs(parent, exist_ok=True)
            with open(scratch, "wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
        move(scratch, path)
    except BaseException:
        with contextlib.suppress(OSError):
            delete(scratch)
        raise


def move(source: str, target: str) -> None:
    """On an object store this is a copy, which appears whole, and then a delete."""
    if is_remote(source):
        beam_filesystems().rename([source], [target])
    else:
        os.replace(source, target)


def delete(path: str) -> None:
    """Removes one file, if it is there."""
    if not is_remote(path):
        with contextlib.suppress(FileNotFoundError):
            os.remove(path)
    elif is_file(path):
        beam_filesystems().delete([path])


def remove_if_empty(folder: str) -> None:
    if not is_remote(folder):
        with contextlib.suppress(OSError):
            os.rmdir(folder)
