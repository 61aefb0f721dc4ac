"""The inner loops of the search, compiled by Numba. They check no index, so their callers must."""

import numpy as np

from tecvar_frames.core.arrays import Floats, Ints
from tecvar_frames.learners.compiling import compiled
from tecvar_frames.learners.instructions import add_at

# This many values are added to a cell at once. They fill one cache line.
LANES = 8
# A row goes into this many tables at once, so that it is read less often and no addition waits.
TABLES_AT_ONCE = 4
# A value is compared with this many cuts at once.
CUTS_AT_ONCE = 8
_CACHED_VALUES = 512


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


@compiled
def count_cuts(values: Floats, cuts: Floats, coarse: Floats, if_missing: int, bins: Ints) -> None:
    """Fill `bins` with the number of cuts below each value, or with `if_missing` for NaN.

    `coarse` is either all of the cuts, or the last of each run of four. Both arrays end in
    infinities, which make the length of `coarse` a multiple of `CUTS_AT_ONCE`.
    """
    counts = np.empty(_CACHED_VALUES, np.uint64)
    for start in range(0, len(values), _CACHED_VALUES):
        own, found = values[start : start + _CACHED_VALUES], bins[start:]
        rows = range(np.uint64(len(own)))
        counts[:] = 0
        for first in range(0, len(coarse), CUTS_AT_ONCE):
            c0, c1, c2, c3, c4, c5, c6, c7 = coarse[first : first + CUTS_AT_ONCE]
            for row in rows:
                value = own[row]
                counts[row] += np.uint64(
                    np.int64(value > c0) + (value > c1) + (value > c2) + (value > c3)
                    + (value > c4) + (value > c5) + (value > c6) + (value > c7)
                )  # fmt: skip
        if len(coarse) < len(cuts):
            for row in rows:
                value, below = own[row], np.uint64(4) * counts[row]
                below += np.uint64(2) * np.uint64(value > cuts[below + np.uint64(1)])
                counts[row] = below + np.uint64(value > cuts[below])
        for row in rows:
            found[row] = np.uint64(if_missing) if np.isnan(own[row]) else counts[row]
