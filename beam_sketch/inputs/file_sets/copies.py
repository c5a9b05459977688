"""Files that repeat another: a compressed twin, a backup, another version of the same data."""

from __future__ import annotations

import contextlib
import os
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from beam_sketch.core.errors import DataError
from beam_sketch.files import filesystem
from beam_sketch.files.identity import InputFile
from beam_sketch.files.streams import codec_of, open_content, open_raw
from beam_sketch.inputs.file_sets.listing import COMPRESSED, Listing, holds_array, words_of

_BACKUP = re.compile(r"(~|\.(bak|backup|orig|old))$", re.I)
# As browsers and file managers name a second file.
_SECOND = re.compile(r"( ?\(\d+\)|( -)? copy( \d+)?)(?=(\.\w+)*$)", re.I)
_PIECE_BYTES = 1 << 20
# Past this, a gzip file that declares its twin's length and has matched so far is its twin.
_COMPARED_BYTES = 64 << 20
_RAW, _FILTERED = {"raw", "unfiltered"}, {"filtered"}
_VERSIONS = re.compile(
    "raw|(un)?filtered|(un)?spliced|ambiguous|nascent|mature|exons?|introns?|(log)?norm"
    "|normali[sz]ed|scaled|tpm|cpm|[fr]pkm|imputed|denoised|corrected|cleaned|processed"
    "|dedup(ed)?|backup|transposed"
)
_NEUTRAL = {"count", "counts", "matrix", "data"}
_FORMAT_SUFFIXES = {".csv", ".tsv", ".txt", ".parquet", ".pq", ".mtx", ".npz", ".npy", ".svm"}


def leave_out_copies(listing: Listing) -> None:
    """Keeps one of each set of twins: an uncompressed one, which can be split."""
    twins = defaultdict(list)
    for file in listing.files:
        twins[_SECOND.sub("", _bare(file.path))].append(file)
    reasons = {}
    for files in (files for files in twins.values() if len(files) > 1):
        kept, *others = sorted(files, key=lambda file: (len(file.path), file.path))
        for other in others:
            if _have_one_content(kept, other):
                reasons[other.path] = f"a copy of {listing.name(kept.path)}"
            elif _bare(other.path) == _bare(kept.path):
                raise DataError(
                    f"{other.path} is named as a copy of {listing.name(kept.path)}, but differs "
                    "from it. Give only the one that you mean, or pass --all-files to add both."
                )
    listing.leave_out(reasons)


def _bare(path: str) -> str:
    return COMPRESSED.sub("", _BACKUP.sub("", path))


@contextlib.contextmanager
def _content(file: InputFile) -> Iterator[tuple[Any, str | None]]:
    with open_raw(file) as raw:
        codec = codec_of(raw.read(16))
    with open_content(file, codec) as stream:
        yield stream, codec


def _have_one_content(one: InputFile, other: InputFile) -> bool:
    with _content(one) as (first, codec), _content(other) as (second, other_codec):
        lengths_agree = (codec, other_codec) == (None, "gzip") and filesystem.read_range(
            other.path, other.size - 4, other.size
        ) == (one.size % 2**32).to_bytes(4, "little")
        compared = 0
        while (piece := first.read(_PIECE_BYTES)) == second.read(_PIECE_BYTES):
            compared += len(piece)
            if not piece or (lengths_agree and compared >= _COMPARED_BYTES):
                return True
    return False


def refuse_versions(listing: Listing) -> None:
    """Raw beside filtered, or layers such as spliced and unspliced, as their names tell."""
    names = [listing.name(file.path) for file in listing.files]
    if not _VERSIONS.search("\n".join(names).lower()):
        return
    seen: dict[object, tuple[set[str], str]] = {}
    for file, name in zip(listing.files, names, strict=True):
        words = words_of(name)
        marks = set(filter(_VERSIONS.fullmatch, words))
        rest = tuple(word for word in words if word not in marks and word not in _NEUTRAL)
        # Whatever else their names say, a raw matrix holds the cells of a filtered one.
        stage = {"raw"} if marks & _RAW else marks & _FILTERED
        claims: list[tuple[object, set[str]]] = [(rest, marks)]
        if stage and holds_array(name):
            claims.append(("stage", stage))
        for key, held in claims:
            other_marks, other = seen.setdefault(key, (held, file.path))
            if other_marks != held:
                raise DataError(
                    f"{other} and {file.path} look like two versions or layers of the same data, "
                    "and not like parts of one matrix. Give only the one that you mean, or pass "
                    "--combine add to add them up"
                    + (
                        ", or --combine columns to set them side by side"
                        if holds_array(name)
                        else ""
                    )
                    + "."
                )


def warn_of_other_formats(listing: Listing) -> None:
    """ratings.csv beside ratings.parquet."""
    seen: dict[str, str] = {}
    for file in listing.files:
        stem, suffix = os.path.splitext(COMPRESSED.sub("", file.path))
        other = seen.setdefault(stem, file.path) if suffix[1:2].isalpha() else file.path
        if other != file.path and suffix.lower() in _FORMAT_SUFFIXES:
            listing.warnings.append(
                f"{listing.name(other)} and {listing.name(file.path)} are both read. If one was "
                "made from the other, its entries count twice: give only one."
            )
            return
