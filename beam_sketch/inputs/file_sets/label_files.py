"""Files beside a matrix that name its rows and columns: barcodes, genes, a vocabulary."""

from __future__ import annotations

import functools
import os
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import pyarrow as pa

from beam_sketch.core.errors import DataError
from beam_sketch.core.name_lists import NameList
from beam_sketch.files.filesystem import is_remote
from beam_sketch.files.identity import InputFile, files_in
from beam_sketch.files.streams import codec_of, open_content, open_raw
from beam_sketch.inputs.file_sets.listing import COMPRESSED, Listing, holds_array, words_of
from beam_sketch.inputs.file_sets.patterns import TENX_LABELS, is_data

# What the last such word in a file's name says that it lists.
_KINDS = {
    "rows": re.compile("rows?|row(names|ids|labels)"),
    "columns": re.compile("cols?|columns?|col(names|ids|labels)"),
    "features": re.compile("features?|genes?|gene(names|ids)|var|peaks|vocab(ulary)?|terms|words"),
    "cells": re.compile("barcodes?|cells?|cell(names|ids)|obs|docs|documents"),
}
_ANNOTATION = re.compile("meta(data)?|annotations?|clusters|labels|metrics|summary")
_FILLER = re.compile("names?|ids?|list|all|mtx|tsv|csv|txt|bed|gz|bz2|zst|meta(data)?")
_TEXT = re.compile(r"\.(tsv|csv|txt|bed|mtx_rows|mtx_cols|(row|col)names|rows|cols)$", re.I)
# One request to an object store lists this many.
_MOST_LISTED = 1000
# Cell Ranger's feature types.
_TYPES = "^(Gene Expression|Protein Expression|Peaks|.* Capture)$"
_HEADER = re.compile(
    r'"?(|x|0|v1|id|index|names?|(row|col|gene|cell|feature|barcode|bc|word|term)[\w.]*)"?', re.I
)


def kind_of(path: str) -> str | None:
    """One of `_KINDS`, "annotations", or None for what may hold entries."""
    name = COMPRESSED.sub("", os.path.basename(path))
    if not _TEXT.search(name) or holds_array(name):
        return None
    words = words_of(name)
    for word in reversed(words):
        for kind, pattern in _KINDS.items():
            if pattern.fullmatch(word):
                return kind
    return "annotations" if any(map(_ANNOTATION.fullmatch, words)) else None


def set_labels_aside(listing: Listing, only_tenx: bool) -> None:
    """Leaves out the label files in the folder of a matrix, and notes which go with which."""
    matrices = defaultdict(list)
    for file in listing.files:
        if holds_array(file.path):
            matrices[os.path.dirname(file.path)].append(file.path)
    reasons = {}
    for file in listing.files if matrices else ():
        folder, name = os.path.split(file.path)
        if TENX_LABELS.search(name):
            reasons[file.path] = "labels"
        elif folder in matrices and not only_tenx and (kind := kind_of(name)):
            reasons[file.path] = kind if kind == "annotations" else "labels"
    listing.leave_out(reasons)
    taken = {file.path for file in listing.files}
    for folder, paths in matrices.items():
        try:
            is_named = is_remote(folder) and set(paths) <= set(listing.named)
            near = _near_objects(folder, paths) if is_named else files_in(folder)
        except (DataError, PermissionError):  # a file may be readable where its folder is not
            continue
        beside = [file for file in near if file.path not in taken]
        labels = [
            f for f in beside if is_data(os.path.basename(f.path)) and kind_of(f.path) in _KINDS
        ]
        listing.labels.update(_paired(paths, labels, [file.path for file in beside]))


def _near_objects(folder: str, paths: list[str]) -> list[InputFile]:
    """The files beside named objects. In a crowded folder, only those of likely names."""
    if len(files := files_in(folder, most=_MOST_LISTED)) < _MOST_LISTED:
        return files
    own = {re.split(r"[._-]", os.path.basename(path))[0] for path in paths}
    starts = sorted({*own, "barcodes", "features", "genes", "vocab"})
    found = (file for start in starts for file in files_in(folder, start, _MOST_LISTED))
    return list(dict.fromkeys(found))


def _paired(
    matrices: list[str], labels: list[InputFile], beside: list[str]
) -> dict[str, tuple[InputFile, ...]]:
    """A label file goes with each matrix whose name has all its other words, such as GSM1."""

    def own_words(file: InputFile) -> set[str]:
        words = words_of(os.path.basename(file.path))
        patterns = [_FILLER, *_KINDS.values()]
        return {word for word in words if not any(one.fullmatch(word) for one in patterns)}

    marks = {file: own_words(file) for file in labels}
    every = [*matrices, *filter(holds_array, beside)] if labels else []
    words = {path: set(words_of(os.path.basename(path))) for path in every}
    # Such as one list of genes for a series of samples.
    shared = [file for file in labels if not any(marks[file] <= one for one in words.values())]
    paired = {}
    for path in matrices if labels else ():
        own = [file for file in labels if marks[file] <= words[path]]
        own.sort(key=lambda file: (-len(marks[file]), len(file.path), file.path))
        kinds = [kind_of(file.path) for file in shared]
        paired[path] = (*own, *(f for f in shared if kinds.count(kind_of(f.path)) == 1))
    return paired


def _text_of(file: InputFile) -> bytes:
    """As UTF-8, with no blank line at its end."""
    file.check_unchanged()
    with open_raw(file) as raw:
        codec = codec_of(raw.read(16))
    with open_content(file, codec) as content:
        data = b"".join(iter(functools.partial(content.read, 1 << 22), b""))
    try:
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError:
        text = data.decode("cp1252", "replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\n").encode()


@dataclass(frozen=True)
class LabelFile(NameList):
    """A line for each id. In a list of genes, the first cell identifies and the second names."""

    file: InputFile
    has_header: bool = False

    def load(self) -> pa.Array:
        cells = self._columns()
        return cells[-1] if self.subject() == "features" else cells[0]

    def identifiers(self) -> pa.Array:
        return self._columns()[0]

    def feature_types(self) -> pa.Array | None:
        """Other tools use the third column for a genome or a chromosome."""
        import pyarrow.compute as pc

        cells = self._table() if self.subject() == "features" else []
        has_types = len(cells) == 3 and pc.any(pc.match_substring_regex(cells[2], _TYPES)).as_py()
        return cells[2] if has_types else None

    def subject(self) -> str | None:
        return kind_of(self.file.path)

    def _table(self) -> list[pa.Array]:
        data = _text_of(self.file)
        if self.has_header:
            data = data.partition(b"\n")[2]
        return _cells(data, ".csv" in os.path.basename(self.file.path).lower())

    def _columns(self) -> list[pa.Array]:
        import pyarrow.compute as pc

        cells = self._table()
        if ".bed" in os.path.basename(self.file.path) and len(cells) == 3:
            span = pc.binary_join_element_wise(cells[1], cells[2], "-")
            return [pc.binary_join_element_wise(cells[0], span, ":")]
        numbers = [not pc.any(pc.match_substring_regex(one, "[^0-9.]")).as_py() for one in cells]
        # R and pandas number the lines, and a second column may be a count or a kind.
        if len(cells) > 1 and cells[0][:2].to_pylist() in (["0", "1"], ["1", "2"]) and numbers[0]:
            cells, numbers = cells[1:], numbers[1:]
        names_too = len(cells) > 1 and not numbers[1]
        names_too = names_too and pc.count_distinct(cells[1]).as_py() * 2 > len(cells[1])
        return cells[: 1 + names_too]


def _cells(data: bytes, is_csv: bool) -> list[pa.Array]:
    """Up to three columns; or the whole lines, if they make no table."""
    import pyarrow.compute as pc
    from pyarrow import csv

    first = data.partition(b"\n")[0]
    delimiter = "\t" if b"\t" in first else "," if is_csv else " " if b'" "' in first else "\t"
    lines = pc.split_pattern(pa.array([data], pa.large_string()), "\n").flatten().cast(pa.string())
    try:
        table = csv.read_csv(
            pa.BufferReader(data + b"\n"),
            csv.ReadOptions(autogenerate_column_names=True, use_threads=False),
            csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            csv.ConvertOptions(column_types={f"f{at}": pa.string() for at in range(3)}),
        )
    except pa.ArrowInvalid:
        return [lines]
    return (
        [one.combine_chunks() for one in table.columns[:3]] if len(table) == len(lines) else [lines]
    )


class Labelled(NamedTuple):
    """`cell_axis` is the one along which samples differ, where the labels tell."""

    names: tuple[NameList | None, NameList | None]
    cell_axis: int | None
    unfit: tuple[InputFile, ...]


def count_lines(file: InputFile) -> tuple[int, bool]:
    """Their number, and whether the first could be a header."""
    data = _text_of(file)
    first = re.split(rb"[\t,\n ]", data[:200])[0].decode(errors="replace")
    return data.count(b"\n") + bool(data), _HEADER.fullmatch(first) is not None


def fit_labels(
    files: Sequence[InputFile],
    shape: tuple[int, int],
    lines: Callable[[InputFile], tuple[int, bool]],
    cells_first: bool,
) -> Labelled:
    """Puts each list on the axis that it fits. Cells are columns, unless only rows fit them.

    Args:
        cells_first: prefer cells as rows, where both ways fit.
    """

    def fitted(cell_axis: int) -> dict[int, LabelFile]:
        axes = {"rows": 0, "columns": 1, "features": 1 - cell_axis, "cells": cell_axis}
        found: dict[int, LabelFile] = {}
        for file in files:
            axis, (count, may_have_header) = axes[str(kind_of(file.path))], lines(file)
            if count == shape[axis] or (count == shape[axis] + 1 and may_have_header):
                found.setdefault(axis, LabelFile(file, count > shape[axis]))
        return found

    ways = {axis: fitted(axis) for axis in ((0, 1) if cells_first else (1, 0))}
    cell_axis = max(ways, key=lambda axis: sum(2 - one.has_header for one in ways[axis].values()))
    found = ways[cell_axis]
    kinds = {kind_of(one.file.path) for one in found.values()}
    unfit = [file for file in files if kind_of(file.path) not in kinds and len(found) < 2]
    is_told = bool(kinds & {"features", "cells"})
    return Labelled((found.get(0), found.get(1)), cell_axis if is_told else None, tuple(unfit))
