"""The order of cells, against Python's own sort."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from beam_sketch.core.blocks import Block
from beam_sketch.core.cells import sort_cells

IDS = st.sampled_from([0, 1, 2**31 - 1]) | st.sampled_from([0, 2**63 - 1])
NUMBERS = st.sampled_from([-2.0, 0.5, 1.0])


@given(
    st.lists(st.tuples(IDS, IDS, NUMBERS, NUMBERS), max_size=60), st.sampled_from([2, 2**31, 2**63])
)
def test_records_sort_by_row_column_value_and_tie(records, ids):
    records = [(row % ids, col % ids, value, tie) for row, col, value, tie in records]
    row, col, value, tie = (
        np.array([record[at] for record in records], kind) for at, kind in enumerate("qqdd")
    )
    order, starts = sort_cells(Block(row, col, value), tie)
    assert [records[at] for at in order] == sorted(records)
    assert [records[at][:2] for at in order[starts]] == sorted({record[:2] for record in records})
