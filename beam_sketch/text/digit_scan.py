"""A quick proof that columns of delimited text hold nothing but short plain integers.

Each class of byte becomes one huge integer with a bit for each byte. Adding a bit at the start
of a run of ones carries to the end of the run, so one addition steps over a cell on every line
at once. That is several times faster than a regular expression, or than parsing.
"""

from collections.abc import Collection

import numpy as np
from numpy.typing import NDArray


def _bits(mask: NDArray[np.bool_]) -> int:
    return int.from_bytes(np.packbits(mask, bitorder="little").tobytes(), "little")


def holds_plain_integers(data: bytes, delimiter: str, positions: Collection[int]) -> bool:
    """Whether each line has 1 to 18 digits, and no leading zero, at these positions.

    The data has no quotes and ends in a line feed, and the delimiter is one character.
    """
    text = np.frombuffer(data, np.uint8)
    line_feed, mark = _bits(text == ord("\n")), _bits(text == ord(delimiter))
    digit = _bits(text - np.uint8(ord("0")) < 10)
    cell_end = line_feed | mark
    starts = ((line_feed << 1) | 1) ^ (1 << len(data))
    id_starts = 0
    for position in range(last := max(positions) + 1):
        if position in positions:
            id_starts |= starts
            within = digit
        else:
            within = ((1 << len(data)) - 1) ^ cell_end
        carried = within + starts
        ends = carried ^ (carried & within)
        if starts & within != starts or ends & (cell_end if position == last - 1 else mark) != ends:
            return False
        starts = ends << 1
    run = digit & (digit >> 1)
    if id_starts & run & _bits(text == ord("0")):
        return False
    # Runs of 2 digits grow to runs of 4, 8, 16 and 19.
    for shift in (2, 4, 8, 3):
        run &= run >> shift
    return not id_starts & run
