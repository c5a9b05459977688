"""Matrix Market: coordinate and array files of real numbers, with any symmetry."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from beam_sketch.core.blocks import Block
from beam_sketch.core.errors import DataError
from beam_sketch.files.identity import InputFile
from beam_sketch.inputs.tables.read_options import ReadOptions
from beam_sketch.inputs.tables.splits import FileFacts, Split
from beam_sketch.inputs.tables.validator import RecordValidator, shown
from beam_sketch.inputs.text.counted import CountedSplit, declared_sizes
from beam_sketch.inputs.text.lines import Line, head_lines

# The factor by which an entry appears again across the diagonal.
_MIRROR = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}
_BANNER = {
    "object": ("matrix", "vector"),
    "format": ("coordinate", "array"),
    "field": ("real", "double", "float", "integer", "unsigned-integer", "pattern", "complex"),
    "symmetry": tuple(_MIRROR),
}
# Keeps the arithmetic on positions in a triangle within int64.
_MAX_ARRAY_VALUES = 2**60


@dataclass(frozen=True, kw_only=True)
class CoordinateSplit(CountedSplit):
    mirror: int

    def entries(self, stored: Block) -> Iterator[Block]:
        yield stored
        if self.mirror:
            off = stored.take(stored.row != stored.col)
            yield Block(off.col, off.row, off.value * self.mirror)


@dataclass(frozen=True, kw_only=True)
class ArraySplit(CoordinateSplit):
    """Values alone, column after column: of the lower triangle if there is a symmetry."""

    def coordinates(
        self, columns: Sequence[pa.Array], validator: RecordValidator, before: int
    ) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        position = np.arange(before, before + len(columns[0]))
        if not self.mirror:
            col, row = np.divmod(position, max(self.shape[0], 1))
            return row, col
        # Counted from the end, the columns hold 1, 2, 3, ... values.
        back = self.declared - 1 - position
        later = ((np.sqrt(8.0 * back + 1) - 1) / 2).astype(np.int64)
        later -= later * (later + 1) // 2 > back
        later += (later + 1) * (later + 2) // 2 <= back
        last = self.shape[0] - 1
        return last - (back - later * (later + 1) // 2), last - later - (self.mirror < 0)

    def entries(self, stored: Block) -> Iterator[Block]:
        filled = stored.take(stored.value != 0)
        filled.skipped = stored.skipped
        return super().entries(filled)


def _banner(path: str, line: Line) -> list[str]:
    where = f"{path}, line {line.number}"
    words = line.text.lower().split(None, 5)[:5]
    if len(words) < 5 or words[0] not in ("%%matrixmarket", "%matrixmarket"):
        raise DataError(
            f"{where}: expected a banner such as '%%MatrixMarket matrix coordinate real general', "
            f"but found {shown(line.text.strip())}. Put the banner back if a line of sizes "
            "comes first. For plain triplets, whose ids stay as they are, pass --format csv."
        )
    for word, (meaning, allowed) in zip(words[1:], _BANNER.items(), strict=True):
        if word not in allowed:
            raise DataError(
                f"{where}: the banner's {meaning} is {shown(word)}, "
                f"but must be one of {', '.join(allowed)}."
            )
    if words[3] == "complex":
        raise DataError(
            f"{where}: the values are complex, and only a real matrix can be sketched. "
            "Save the real part, the imaginary part or the magnitudes as a real matrix."
        )
    if words[2:4] == ["array", "pattern"]:
        raise DataError(f"{where}: an array lists values, so its field cannot be pattern.")
    return words[1:]


def split_matrix_market(file: InputFile, options: ReadOptions) -> list[Split]:
    lines = (line for line in head_lines(file, options) if line.text.strip())
    kind, layout, field, symmetry = _banner(file.path, next(lines, Line(number=1)))
    line = next((line for line in lines if not line.text.lstrip().startswith(("%", "#"))), None)
    if line is None:
        raise DataError(f"{file.path} ends before its line of sizes. Copy the file again.")
    where = f"{file.path}, line {line.number}"
    meanings = ["rows", "columns"] if kind == "matrix" else ["rows"]
    sizes = declared_sizes(file.path, line, meanings + ["entries"] * (layout == "coordinate"))
    rows, cols = sizes[0], sizes[1] if kind == "matrix" else 1
    mirror = _MIRROR[symmetry]
    if mirror and (rows != cols or kind == "vector"):
        raise DataError(f"{where}: a {symmetry} matrix must be square, not {rows} by {cols}.")
    split: type[CoordinateSplit]
    if layout == "coordinate":
        split, axes, declared = CoordinateSplit, tuple(range(len(meanings))), sizes[-1]
    else:
        split, axes, declared = (
            ArraySplit,
            (),
            rows * (rows + mirror) // 2 if mirror else rows * cols,
        )
        if declared > _MAX_ARRAY_VALUES:
            raise DataError(f"{where}: no file holds {rows} by {cols} values. Mend the header.")
    return split.cover(
        file,
        options,
        line,
        shape=(rows, cols),
        declared=declared,
        axes=axes,
        has_values=field != "pattern",
        mirror=mirror,
        facts=FileFacts(notes=(symmetry,) if mirror else ()),
    )
