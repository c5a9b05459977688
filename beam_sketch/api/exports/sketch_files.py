"""A sketch as one file in a common format."""

from __future__ import annotations

import io
import itertools
import re
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

from beam_sketch.api.exports import h5ad
from beam_sketch.api.sketch_result import Sketch
from beam_sketch.core.blocks import MAX_ID
from beam_sketch.core.errors import DataError, OptionError
from beam_sketch.files import filesystem

Shrink = str | float | None

_MTX_BANNER = b"%%MatrixMarket matrix coordinate real general\n"
_CSV_HEADER = re.compile(rb"row,col,value(,row_name)?(,col_name)?\n")
_PARQUET_COLUMNS = re.compile("row,col,value,(count|probability|deviation)(,row_name)?(,col_name)?")
# SciPy stores the same arrays in another order.
_NPZ_ARRAYS = ["format", "shape", "_is_array", "data", "indices", "indptr"]


def _names(sketch: Sketch) -> dict[str, pa.Array]:
    """For each axis that has them, a name for every id."""
    lists = {"row": sketch.row_names, "col": sketch.col_names}
    return {axis: pa.array(one, pa.string()) for axis, one in lists.items() if one is not None}


def _named_entries(sketch: Sketch, shrink: Shrink) -> pa.Table:
    table = sketch.to_arrow(shrink=shrink)
    for axis, names in _names(sketch).items():
        table = table.append_column(f"{axis}_name", names.cast(pa.large_string()).take(table[axis]))
    return table


def _write_npz(sketch: Sketch, shrink: Shrink, file: BinaryIO) -> None:
    """The arrays that `scipy.sparse.load_npz` expects, and labels, which it passes over."""
    matrix = sketch.to_scipy(shrink=shrink)
    arrays: dict[str, Any] = {name: getattr(matrix, name) for name in ("data", "indices", "indptr")}
    lists = {name: getattr(sketch, name) for name in ("row_labels", "col_labels")}
    for axis, names in _names(sketch).items():
        lists[f"{axis}_names"] = names.fill_null("").to_numpy(zero_copy_only=False)
    for name, labels in lists.items():
        if labels is not None:
            if len(labels) * max(map(len, labels), default=0) > 1 << 28:
                raise DataError(
                    ".npz pads every label to the longest, which would take gigabytes here. "
                    "Export to .parquet or .csv."
                )
            arrays[name] = labels.astype(str)
    np.savez_compressed(file, format=b"csr", shape=matrix.shape, _is_array=True, **arrays)


def _write_mtx(sketch: Sketch, shrink: Shrink, file: BinaryIO) -> None:
    rows, columns = sketch.info["shape"]
    if rows is None or columns is None or max(rows, columns) > MAX_ID:
        held = "text ids" if None in (rows, columns) else "the id 2^63 - 1, as it counts from 1"
        raise DataError(f"Matrix Market cannot hold {held}. Export to .parquet or .csv.")
    table = sketch.to_arrow(shrink=shrink)
    file.write(_MTX_BANNER)
    file.write(f"{rows} {columns} {len(table)}\n".encode())
    entries = {"row": pc.add(table["row"], 1), "col": pc.add(table["col"], 1)}
    options = pyarrow.csv.WriteOptions(include_header=False, delimiter=" ")
    pyarrow.csv.write_csv(pa.table({**entries, "value": table["value"]}), file, options)


def _write_csv(sketch: Sketch, shrink: Shrink, file: BinaryIO) -> None:
    table = _named_entries(sketch, shrink)
    kept = ("row", "col", "value", "row_name", "col_name")
    columns = {name: _inert(table[name]) for name in kept if name in table.column_names}
    file.write(",".join(columns).encode() + b"\n")
    pyarrow.csv.write_csv(pa.table(columns), file, pyarrow.csv.WriteOptions(include_header=False))


def _inert(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Puts an apostrophe before text that a spreadsheet would run as a formula."""
    if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
        return column
    return pc.replace_substring_regex(column, r"^(\s*[=+\-@]|[\t\r\n])", r"'\1", max_replacements=1)


def _write_parquet(sketch: Sketch, shrink: Shrink, file: BinaryIO) -> None:
    pq.write_table(_named_entries(sketch, shrink), file, compression="zstd")


WRITERS: dict[str, Callable[[Sketch, Shrink, BinaryIO], None]] = {
    ".npz": _write_npz,
    ".mtx": _write_mtx,
    ".csv": _write_csv,
    ".parquet": _write_parquet,
    ".h5ad": h5ad.write_h5ad,
}


def export_suffix(path: str) -> str:
    for suffix in WRITERS:
        if path.lower().endswith(suffix):
            return suffix
    raise OptionError(f"cannot tell a format from {path}. End the name in {', '.join(WRITERS)}.")


def exported_entries(path: str) -> int | None:
    """How many entries a file holds, if it is laid out as the export of a sketch."""
    suffix = Path(path).suffix.lower()
    if suffix == ".h5ad":
        return h5ad.exported_entries(path)
    try:
        with filesystem.open_read(path) as file:
            return _entries_in(file, suffix)
    except (ValueError, zipfile.BadZipFile, pa.ArrowException, OSError):
        return None


def _entries_in(file: BinaryIO, suffix: str) -> int | None:
    if suffix == ".parquet":
        table = pq.ParquetFile(file)
        is_ours = _PARQUET_COLUMNS.fullmatch(",".join(table.schema_arrow.names))
        return table.metadata.num_rows if is_ours else None
    if suffix == ".npz":
        with np.lib.npyio.NpzFile(file) as arrays:
            return int(arrays["indptr"][-1]) if arrays.files[:6] == _NPZ_ARRAYS else None
    start = file.read(256)
    if suffix == ".mtx":
        sizes = re.match(re.escape(_MTX_BANNER) + rb"\d+ \d+ (\d+)\n", start)
        return int(sizes[1]) if sizes else None
    if not _CSV_HEADER.match(start):
        return None
    lines, last = 0, b""
    for chunk in itertools.chain([start], iter(lambda: file.read(1 << 20), b"")):
        lines, last = lines + chunk.count(b"\n"), chunk
    return lines - 1 if last.endswith(b"\n") else None


def is_written(sketch: Sketch, path: str, shrink: Shrink, target: str) -> bool:
    """Whether `target` has the very bytes that an export to `path` would give it."""
    if target != path:
        expected = _lines(label_files(sketch, path)[target])
    else:
        WRITERS[export_suffix(path)](sketch, shrink, buffer := io.BytesIO())
        expected = buffer.getvalue()
    with filesystem.open_read(target) as file:
        return file.read(len(expected) + 1) == expected


def label_files(sketch: Sketch, path: str) -> dict[str, pa.Array]:
    """Matrix Market has no place for names, so they go beside it, one on each line."""
    names = _names(sketch) if export_suffix(path) == ".mtx" else {}
    return {f"{path[:-4]}_{axis}s.txt": words for axis, words in names.items()}


def write(sketch: Sketch, path: str, shrink: Shrink) -> None:
    with filesystem.replacing(path, tidy=True) as file:
        WRITERS[export_suffix(path)](sketch, shrink, file)
    for beside, names in label_files(sketch, path).items():
        with filesystem.replacing(beside) as file:
            file.write(_lines(names))


def _lines(names: pa.Array) -> bytes:
    lines = pc.replace_substring_regex(names.fill_null(""), r"[\t\r\n]", " ")
    return "\n".join([*lines.to_pylist(), ""]).encode()
