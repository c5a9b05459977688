"""The kinds of stored result, and the manifest: the one file that says which files make up one."""

from __future__ import annotations

import hashlib
import json
import re
from dataclasses import dataclass
from typing import Any

from beam_sketch.core.errors import DataError, MissingFileError
from beam_sketch.files import filesystem

# The `Info` of a result, and what storing it added.
Manifest = dict[str, Any]
# A file's line in a manifest: its `name`, `bytes`, `sha256` and more.
Listing = dict[str, Any]

MANIFEST = "_sketch.json"
PICTURE = "components.png"
# A name holds the start of the checksum, so a new file never takes the place of an old one.
_DIGEST = r"-(?P<digest>[0-9a-f]{16})\.parquet"
PART_NAME = re.compile(r"part-\d{5}" + _DIGEST)
_VECTOR_FILE = re.compile(r"(rows|columns|left-out)/part-\d{5,}" + _DIGEST)
_ANY_VECTOR_FILE = re.compile(r"(rows|columns|left-out)/.*\.parquet")


@dataclass(frozen=True, eq=False)
class Kind:
    """A kind of result. Names are relative to its folder, with slashes.

    Attributes:
        command: the one that makes it.
        version: the newest format that this release reads.
        files: the names of the files that its manifest may list.
        read_along: the names that other tools would read as its parts.
        folders: where its files lie.
        required: the keys of every manifest.
        derived: files that the manifest does not cover, and that go when it is replaced.
    """

    noun: str
    command: str
    version: int
    manifest: str
    files: re.Pattern[str]
    read_along: re.Pattern[str]
    folders: tuple[str, ...]
    required: tuple[str, ...] = ()
    derived: tuple[str, ...] = ()

    @property
    def mend(self) -> str:
        return f"Restore the folder from a copy, or run {self.command} again with --overwrite."

    def is_in(self, folder: str) -> bool:
        return filesystem.is_file(path_in(folder, self.manifest))


SKETCH = Kind(
    noun="sketch",
    command="sketch",
    version=2,
    manifest=MANIFEST,
    files=re.compile(r"(part-\d{5}|_names-row|_names-col)" + _DIGEST),
    read_along=re.compile(r"part-.*\.parquet"),
    folders=("",),
    required=("method", "samples", "seed", "delta", "replace", "shape", "entries", "input_entries"),
)
MODEL = Kind(
    noun="model",
    command="pca",
    version=2,
    manifest="_model.json",
    files=_VECTOR_FILE,
    read_along=_ANY_VECTOR_FILE,
    folders=("rows", "columns", "left-out"),
    required=("singular_values", "explained_variance_ratio", "normalize", "center"),
    derived=(PICTURE,),
)
PROJECTION = Kind(
    noun="projection",
    command="project",
    version=1,
    manifest="columns/_vectors.json",
    files=_VECTOR_FILE,
    read_along=_ANY_VECTOR_FILE,
    folders=("columns",),
)
KINDS = SKETCH, MODEL, PROJECTION


def path_in(folder: str, name: str) -> str:
    return filesystem.join(folder, *name.split("/")) if name else folder


def kind_in(folder: str) -> Kind | None:
    return next((kind for kind in KINDS if kind.is_in(folder)), None)


def checksum(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _own_checksum(manifest: Manifest) -> str:
    """Of the content and not the layout, so that re-indenting the file does no harm."""
    content = {key: value for key, value in manifest.items() if key != "checksum"}
    return checksum(json.dumps(content, sort_keys=True).encode())


def with_checksum(content: Manifest) -> Manifest:
    return {**content, "checksum": _own_checksum(content)}


def facts_in(manifest: Manifest) -> dict[str, Any]:
    """A sketch's `info`, without what storing it added."""
    added = {"format_version", "entries", "identical_records", "parts", "checksum", "names"}
    return {key: fact for key, fact in manifest.items() if key not in added}


def listed_files(manifest: Manifest) -> list[Listing]:
    return [*manifest["parts"], *manifest.get("names", {}).values()]


def read_manifest(folder: str, kind: Kind = SKETCH) -> Manifest:
    path = path_in(folder, kind.manifest)
    if not filesystem.is_file(path):
        raise MissingFileError(_why_missing(folder, kind))
    try:
        manifest = json.loads(filesystem.read_bytes(path))
        version = manifest["format_version"]
        is_newer = version > kind.version
    except (ValueError, TypeError, KeyError) as error:
        raise DataError(
            f"{path} is damaged: it is no {kind.noun}'s manifest. {kind.mend}"
        ) from error
    if is_newer:
        raise DataError(
            f"{path} has format version {version}, and this beam-sketch reads up to version "
            f"{kind.version}. Upgrade beam-sketch to open it."
        )
    if manifest.get("checksum") != _own_checksum(manifest) or not _is_well_formed(manifest, kind):
        raise DataError(f"{path} is damaged or was edited: its checksum differs. {kind.mend}")
    return manifest


def _is_well_formed(manifest: Manifest, kind: Kind) -> bool:
    try:
        has_our_names = all(kind.files.fullmatch(file["name"]) for file in listed_files(manifest))
    except (TypeError, KeyError, AttributeError):
        return False
    return has_our_names and bool(manifest["parts"]) and manifest.keys() >= set(kind.required)


def _why_missing(folder: str, kind: Kind) -> str:
    if filesystem.is_file(folder):
        return f"{folder} is a file. Give the folder that holds {kind.manifest}."
    if held := kind_in(folder):
        loader = {
            SKETCH: " In Python, `load` opens it.",
            MODEL: " In Python, `load_model` opens it.",
        }
        return (
            f"{folder} holds a {held.noun}, and no {kind.noun}. `beam-sketch {kind.command}` "
            f"makes one.{loader.get(held, '')}"
        )
    names = filesystem.names_under(folder, depth=2) if kind is SKETCH else []
    if inner := [name for name in names if name.endswith(MANIFEST)]:
        example = filesystem.join(folder, inner[0].split("/")[0])
        return (
            f"{folder} is no sketch itself, but holds {len(inner)}. Give one, such as {example}, "
            "or add them up with `beam-sketch merge`."
        )
    return (
        f"no {kind.noun} in {folder}: there is no {kind.manifest}. Check the path, and that the "
        "job that writes it has finished."
    )


def read_part_bytes(folder: str, part: Listing, kind: Kind = SKETCH) -> bytes:
    """A listed file, checked against its line in the manifest."""
    path = path_in(folder, part["name"])
    if not filesystem.is_file(path):
        raise MissingFileError(f"{path} is missing, and the {kind.noun} needs it. {kind.mend}")
    data = filesystem.read_bytes(path)
    if len(data) != part["bytes"] or checksum(data) != part["sha256"]:
        raise DataError(
            f"{path} is damaged: its checksum is not the one in {kind.manifest}. {kind.mend}"
        )
    return data
