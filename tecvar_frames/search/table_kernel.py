"""The inner loop of the tables, compiled by Numba. It checks no index, so its callers must."""

import numpy as np

from tecvar_frames.core.arrays import Floats, Ints
from tecvar_frames.learners.compiling import compiled
from tecvar_frames.learners.instructions import add_at

# This many values are added to a cell at once. They fill one cache line.
LANES = 8
# A row goes into this many tables at once, so that it is read less often and no addition waits.
TABLES_AT_ONCE = 4


@compiled
def add_rows(addresses: Ints, codes: Ints, first_row: int, values: Floats, sums: Floats) -> None:
    """Add values[row, lane] to the flat sums[cell, lane], by codes[axis, first_row + row].

    `addresses` are those of a `Layout`, and their number is a multiple of `TABLES_AT_ONCE`.
    Unsigned indices avoid the test for a negative one.
    """
    count, passes = len(values), len(addresses) // TABLES_AT_ONCE
    cells = np.empty((TABLES_AT_ONCE, count), np.uint32)
    for first_table in range(passes):
        for turn in range(TABLES_AT_ONCE):
            address = addresses[first_table + turn * passes]
            first, second = codes[address[1], first_row:], codes[address[3], first_row:]
            start, own = np.uint32(LANES * address[0]), cells[turn]
            first_span, second_span = np.uint32(LANES * address[2]), np.uint32(LANES * address[4])
            for row in range(count):
                own[row] = start + first[row] * first_span + second[row] * second_span
        for row in range(np.uint64(count)):
            new = values[row]
            lanes = new[0], new[1], new[2], new[3], new[4], new[5], new[6], new[7]
            for turn in range(TABLES_AT_ONCE):
                add_at(sums, cells[turn, row], lanes)
