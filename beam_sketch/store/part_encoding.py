"""A sketch part as Parquet."""

from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from beam_sketch.core.blocks import is_text
from beam_sketch.core.buffers import ids_to_arrow, is_text_type, to_numpy
from beam_sketch.core.labels import Labels
from beam_sketch.core.sketch_part import COLUMNS, Info, SketchPart


def part_to_arrow(part: SketchPart) -> pa.Table:
    held = part.held()
    return pa.Table.from_arrays(list(map(ids_to_arrow, held.values())), list(held))


def _from_arrow(column: pa.ChunkedArray) -> Any:
    array = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    if pa.types.is_dictionary(array.type):
        return Labels(array.dictionary, to_numpy(array.indices))
    return Labels(array) if is_text_type(array.type) else to_numpy(array)


def part_from_arrow(table: pa.Table, info: Info, index: int = 0, parts: int = 1) -> SketchPart:
    columns: dict[str, Any] = dict.fromkeys(COLUMNS)
    columns |= {name: _from_arrow(table[name]) for name in COLUMNS if name in table.column_names}
    return SketchPart(**columns, index=index, parts=parts, info=info)


def encode_part(part: SketchPart) -> bytes:
    """Sorted ids go as differences. With replacement a row has one scale, which zstd finds in the
    plain values; without, values and probabilities repeat across rows, which suits a dictionary.
    """
    table = part_to_arrow(part)
    deltas = [name for name in ("row", "col") if not is_text(part.held()[name])]
    plain = ["value"] if part.count is not None else []
    sink = pa.BufferOutputStream()
    pq.write_table(
        table,
        sink,
        compression="zstd",
        compression_level=3,
        use_dictionary=[name for name in table.column_names if name not in deltas + plain],
        column_encoding=dict.fromkeys(deltas, "DELTA_BINARY_PACKED"),
        store_schema=False,
    )
    return sink.getvalue().to_pybytes()


def decode_part(data: bytes, *, coded: bool = False) -> pa.Table:
    """With `coded`, text ids stay the dictionaries that they are stored as."""
    file = pq.ParquetFile(pa.BufferReader(data), read_dictionary=["row", "col"] if coded else None)
    return file.read()
