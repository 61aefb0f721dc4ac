"""The inner loop of the tables, compiled by Numba. It checks no index, so its callers must."""

import numpy as np

from tecvar_frames.core.arrays import Floats, Ints
from tecvar_frames.learners.compiling import compiled
from tecvar_frames.learners.instructions import add_at

# This many values are added to a cell at once. They fill one cache line.
LANES = 8


@compiled
def add_rows(addresses: Ints, codes: Ints, first_row: int, values: Floats, sums: Floats) -> None:
    """Add values[row, lane] to the flat sums[cell, lane], by codes[axis, first_row + row].

    `addresses` are those of a `Layout`. Unsigned indices avoid the test for a negative one.
    """
    count = len(values)
    in_fours, cells = count - count % 4, np.empty(count, np.uint32)

    def lanes(row: int) -> tuple[float, ...]:
        own = values[np.uint64(row)]
        return own[0], own[1], own[2], own[3], own[4], own[5], own[6], own[7]

    for table in range(len(addresses)):
        start, first_axis, first_span, second_axis, second_span = addresses[table]
        first, second = codes[first_axis, first_row:], codes[second_axis, first_row:]
        for row in range(count):
            cells[row] = LANES * (start + first[row] * first_span + second[row] * second_span)
        # Four cells are read before any is written, so that no read waits for a write.
        for row in range(0, in_fours, 4):
            next_cells = cells[row:]
            four = next_cells[0], next_cells[1], next_cells[2], next_cells[3]
            for step in range(4):
                add_at(sums, four[step], lanes(row + step))
        for row in range(in_fours, count):
            add_at(sums, cells[row], lanes(row))
