"""A sketch part as Parquet."""

import pyarrow as pa
import pyarrow.parquet as pq

from beam_sketch.core.blocks import is_text
from beam_sketch.sampling.sketch_part import SketchPart
from beam_sketch.tables.arrow_entries import ids_to_arrow


def part_to_arrow(part: SketchPart) -> pa.Table:
    return pa.table(
        {
            name: ids_to_arrow(column) if is_text(column) else pa.array(column)
            for name, column in part.columns().items()
        }
    )


def encode_part(part: SketchPart) -> bytes:
    """Sorted ids go as differences. With replacement a row has one scale, which zstd finds in the
    plain values; without, values and probabilities repeat across rows, which suits a dictionary.
    """
    table = part_to_arrow(part)
    deltas = [name for name in ("row", "col") if not is_text(getattr(part, name))]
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


def decode_part(data: bytes) -> pa.Table:
    return pq.ParquetFile(pa.BufferReader(data)).read()
