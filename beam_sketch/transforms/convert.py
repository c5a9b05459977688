"""Between a user's elements and blocks."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import apache_beam as beam
from apache_beam.typehints.row_type import RowTypeConstraint

from beam_sketch.core.blocks import Block, Source, is_text
from beam_sketch.core.errors import DataError, OptionError
from beam_sketch.engine.intake import TakesEntries, load_blocks


def _spelled_out(source: Source) -> Iterator[Block]:
    yield from map(Block.spelled_out, load_blocks(source))


@beam.typehints.with_output_types(Block)
class ToBlocks(TakesEntries):
    """Entries in any accepted form → `Block`s of at most 2**20 entries.

    Every transform that takes entries takes any mix of these:

    - `(row, col, value)` tuples, and `((row, col), value)` pairs as `Count.PerElement` gives;
    - Beam rows, named tuples and dicts, whose fields are told apart by their names;
    - Arrow tables and batches, and pandas and Polars frames, with an entry a line;
    - SciPy and NumPy matrices, whose indices are the ids;
    - the output of `ReadMatrix`, `FromObservations` and `Normalize`, blocks, and sketch parts.

    Assign windows before this step: the records of a block share one timestamp.

    Args:
        columns: the names, or positions from 1, of the row, column and value of a table or record.

    Examples:
        >>> import apache_beam as beam
        >>> import beam_sketch as bs
        >>> with beam.Pipeline("FnApiRunner") as p:
        ...     blocks = p | beam.Create([(0, 5, 2.0), ((1, 6), 3)]) | bs.ToBlocks()
        ...     _ = blocks | beam.Map(lambda block: print(block.row, block.col, block.value))
        [0 1] [5 6] [2. 3.]
    """

    def __init__(
        self, label: str | None = None, *, columns: str | Sequence[str | int] | None = None
    ) -> None:
        super().__init__(columns, label)
        # A table keeps its timestamp, for windows that are assigned later.
        self._rules = self._rules._replace(joins_tables=False)

    def expand(self, elements: beam.PCollection) -> beam.PCollection:
        return self._sources(elements) | "Load" >> beam.FlatMap(_spelled_out)


class ToEntries(TakesEntries):
    """Blocks, sketch parts or any other accepted form → Beam rows `row, col, value`.

    Args:
        row_type, col_type: `int` or `str`, for sinks that need a schema with concrete types.
            Without them the ids have the type `Any`.
        columns: the names, or positions from 1, of the row, column and value of a table or record.

    Examples:
        >>> import apache_beam as beam
        >>> import beam_sketch as bs
        >>> with beam.Pipeline("FnApiRunner") as p:
        ...     entries = p | beam.Create([(0, 0, 1.0), (1, 2, 9.0)])
        ...     sketch = entries | bs.SketchMatrix(1, method="top")
        ...     _ = sketch | bs.ToEntries(row_type=int, col_type=int) | beam.Map(print)
        Row(row=1, col=2, value=9.0)
    """

    def __init__(
        self,
        *,
        row_type: type | None = None,
        col_type: type | None = None,
        columns: str | Sequence[str | int] | None = None,
    ) -> None:
        super().__init__(columns)
        self._rules = self._rules._replace(joins_tables=False)  # as in ToBlocks
        self._types = {"row": row_type, "col": col_type}
        for name, id_type in self._types.items():
            if id_type not in (None, int, str):
                raise OptionError(f"{name}_type must be int or str, not {id_type!r}.")
        fields = [(name, id_type or Any) for name, id_type in self._types.items()]
        self._schema = RowTypeConstraint.from_fields([*fields, ("value", float)])
        self.with_output_types(self._schema)

    def expand(self, elements: beam.PCollection) -> beam.PCollection:
        unpack = beam.FlatMap(_rows_of(self._types)).with_output_types(self._schema)
        return elements | ToBlocks(columns=self._rules.columns) | "Unpack" >> unpack

    def display_data(self) -> dict[str, Any]:
        return {f"{name}_type": kind.__name__ for name, kind in self._types.items() if kind}


def _rows_of(types: dict[str, type | None]) -> Callable[[Block], Iterator[Any]]:
    def rows(block: Block) -> Iterator[Any]:
        for name, id_type in types.items():
            if id_type and len(block) and is_text(getattr(block, name)) != (id_type is str):
                raise DataError(
                    f"the {name} ids are not of type {id_type.__name__}. Change {name}_type."
                )
        columns = block.row.tolist(), block.col.tolist(), block.value.tolist()
        for row, col, value in zip(*columns, strict=True):
            yield beam.Row(row=row, col=col, value=value)

    return rows
