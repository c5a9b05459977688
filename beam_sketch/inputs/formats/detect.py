"""Tells a file's format from its first bytes, and failing that from its name."""

from __future__ import annotations

import itertools
import os
import re

from beam_sketch.core.errors import DataError
from beam_sketch.files.identity import InputFile
from beam_sketch.files.streams import codec_of, open_content, open_raw
from beam_sketch.inputs.tables.read_options import ReadOptions

_MAGIC = {
    b"PAR1": "parquet",
    b"PARE": "parquet",
    b"\x93NUMPY": "npy",
    b"PK\x03\x04": "npz",
    b"\x89HDF": "hdf5",
}
_FOREIGN = {
    b"ARROW1": "an Arrow IPC (Feather) file",
    b"Obj\x01": "an Avro file",
    b"MATLAB ": "a MATLAB file",
    b"SQLite format": "an SQLite database",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\xfd7zXZ": "compressed with xz",
    b"\x04\x22\x4d\x18": "compressed with LZ4",
    b"\x80\x04\x95": "a pickle",
    b"\x80\x05\x95": "a pickle",
    b"version https://git-lfs": "a Git LFS pointer, not the data",
}
_BINARY_SUFFIXES = {".parquet": "parquet", ".pq": "parquet", ".npz": "npz", ".npy": "npy"}
_BINARY_SUFFIXES |= dict.fromkeys((".h5", ".h5ad", ".hdf5"), "hdf5")
_TEXT_SUFFIXES = {".mtx": "mtx", ".svm": "svmlight", ".libsvm": "svmlight", ".svmlight": "svmlight"}
_COMPRESSED_SUFFIX = re.compile(r"\.(gz|gzip|bz2|zst|zstd)$")
_SVMLIGHT_LINE = re.compile(r"([^\s:]+\s+)?(qid:\d+\s+)?\d+:[-+.\w]+(\s+\d+:|\s*#|$)")
_SVMLIGHT_PAIRS = re.compile(r"[-+.,\d]+(\s+\d+:[-+.\w]+){2,}")


def detect_format(file: InputFile, options: ReadOptions) -> str:
    """A key of the table of readers."""
    name = os.path.basename(file.path).lower()
    suffix = os.path.splitext(_COMPRESSED_SUFFIX.sub("", name))[1]
    with open_raw(file) as raw:
        start = raw.read(512)
    if codec := codec_of(start):
        with open_content(file, codec) as content:
            start = content.read(512)
    elif len(start) < 10 and _COMPRESSED_SUFFIX.search(name) and b"\n" not in start:
        raise DataError(f"{file.path} is truncated. Copy or download the file again.")
    marked = next((found for magic, found in _MAGIC.items() if start.startswith(magic)), None)
    if codec and marked in ("parquet", "npz", "hdf5"):
        raise DataError(f"{file.path} is a {marked} file inside {codec}. Decompress it first.")
    if options.format == "dense":
        binary = marked or _BINARY_SUFFIXES.get(suffix)
        return "dense parquet" if binary == "parquet" else binary or "dense csv"
    if known := options.format or marked:
        return known
    _refuse_foreign(file, start)
    if suffix in _BINARY_SUFFIXES:
        return _BINARY_SUFFIXES[suffix]
    return _text_format(file, options, _TEXT_SUFFIXES.get(suffix))


def _refuse_foreign(file: InputFile, start: bytes) -> None:
    kind = next((kind for magic, kind in _FOREIGN.items() if start.startswith(magic)), None)
    if start[257:263] in (b"ustar\0", b"ustar "):
        kind = "a tar archive"
    elif re.match(rb'\s*(\{\s*"|\[\s*[\[{])', start):
        kind = "JSON"
    elif re.match(rb"\s*<(\?xml|!doctype|html)", start, re.I):
        kind = "HTML or XML"
    if kind:
        raise DataError(
            f"{file.path} is {kind}, which cannot be read. Unpack it, or convert it to "
            "Parquet, CSV or Matrix Market."
        )


def _text_format(file: InputFile, options: ReadOptions, by_name: str | None) -> str:
    from beam_sketch.inputs.text.lines import head_lines

    filled = filter(None, (line.text.strip() for line in head_lines(file, options)))
    first = next(filled, "")
    if re.match(r"%+\s*matrix\s*market|%%\S*\s+matrix\s", first, re.I):
        return "mtx"
    if by_name:
        return by_name
    uncommented = (text for text in itertools.chain([first], filled) if not text.startswith("#"))
    lines = list(itertools.islice(uncommented, 20))
    sizes = [text.isdecimal() for text in lines[:4]]
    if sizes in ([True] * 3, [True] * 3 + [False]):
        return "uci"
    # A line of svmlight may be a label alone, and the first may hold counts or names.
    telling = next((text for text in lines if not re.fullmatch(r"[-+.,\d\s]+", text)), "")
    if len({len(text.split()) for text in lines}) > 1 and ":" not in telling:
        telling = next((text for text in lines[1:] if _SVMLIGHT_PAIRS.fullmatch(text)), telling)
    if (
        options.delimiter is None
        and _SVMLIGHT_LINE.match(telling)
        and not re.match(r"\S*[;|]", telling)
    ):
        return "svmlight"
    return "csv"
