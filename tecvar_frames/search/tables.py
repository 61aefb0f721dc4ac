"""Adds the rows' values into many small tables at once, each by the bins of one or two axes."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from tecvar_frames.core.arrays import Floats, Ints, chunks
from tecvar_frames.core.threads import free_threads, threaded

Codes = NDArray[np.uint8 | np.uint16]

# Below this many rows × tables, a sparse product finishes before the compiled loop has loaded.
# Laying out the rows for that product costs as much as this many more tables.
_COMPILED_FROM, _FIXED_COST_TABLES = 3_000_000, 5
# This many rows are worth fetching a table for, and their values are laid out in cached steps.
_ROWS_AT_ONCE, _CACHED_ROWS = 65_536, 8_192
_CACHE_LINE = 64
# From this many rows on, small axes are joined into one of up to this many bins.
_JOINED_FROM_ROWS, _JOINED_BINS = 20_000, 50
# One-way tables of this few values are summed by NumPy, so that a fit need not load Numba.
_MOST_COUNTED_VALUES = 7
# Their axes are joined up to this many cells, as long as each cell has this many rows.
_MOST_ONE_WAY_CELLS, _ROWS_PER_CELL = 8_192, 20


@dataclass(frozen=True)
class Layout:
    """Lays tables end to end. Table t crosses the axes `crossed[t]`, the first varying slowest.

    An axis that is crossed with itself gives a one-way table, with a cell per bin.
    """

    sizes: Sequence[int]
    crossed: Sequence[tuple[int, int]]

    def shape(self, table: int) -> tuple[int, int]:
        first, second = self.crossed[table]
        return self.sizes[first], 1 if first == second else self.sizes[second]

    @cached_property
    def starts(self) -> Ints:
        """The first cell of each table, followed by the number of cells."""
        shapes = map(self.shape, range(len(self.crossed)))
        return np.cumsum([0, *(height * width for height, width in shapes)])

    def cells(self, table: int) -> slice:
        return slice(self.starts[table], self.starts[table + 1])

    @cached_property
    def addresses(self) -> Ints:
        """A row per table, with its first cell and then each axis and its stride in cells."""
        rows = [
            (self.starts[table], first, self.shape(table)[1], second, first != second)
            for table, (first, second) in enumerate(self.crossed)
        ]
        return np.array(rows, np.int64).reshape(-1, 5)

    def uses_numba(self, rows: int, values: int) -> bool:
        """Return whether sums of this size load Numba, so that other steps may as well use it."""
        return not self._is_counted(values) and self._is_worth_compiling(rows)

    def _is_counted(self, values: int) -> bool:
        return values <= _MOST_COUNTED_VALUES and all(one == other for one, other in self.crossed)

    def add_up(self, codes: Codes, values: Sequence[Floats]) -> Floats:
        """Return sums[cell, value], given codes[axis, row] and values[value][row]."""
        if self._is_counted(len(values)):
            alike = np.broadcast_to(np.uint16(0), codes.shape[1])
            return self.add_up_by_kind(codes, values, alike, 1)[:, :, 0]
        if codes.shape[1] >= _JOINED_FROM_ROWS and len(self.crossed) > len(self.sizes):
            return self._add_up_joined(self._joined_axes(), codes, values)
        return self._sums(codes, values, compiled=self._is_worth_compiling(codes.shape[1]))

    def add_up_by_kind(
        self, codes: Codes, values: Sequence[Floats], kind: Codes, kinds: int
    ) -> Floats:
        """Return sums[cell, value, kind] of one-way tables, given each row's kind.

        It sums by several axes at once, and takes each axis's table as a margin of the result.
        """

        def margins(group: list[int]) -> list[Floats]:
            shape = [kinds, *(self.sizes[axis] for axis in group)]
            sums = np.zeros((len(values), math.prod(shape)))
            for rows in chunks(len(kind), 4 * _ROWS_AT_ONCE):
                cell = _joined_codes([kind[rows], *(codes[axis, rows] for axis in group)], shape)
                place = cell.astype(np.intp)
                for own, column in zip(sums, values, strict=True):
                    np.add.at(own, place, np.asarray(column[rows], np.float64))
            # Summing out the slowest axis first leaves ever less, and keeps the rest contiguous.
            found = []
            for length in shape[1:]:
                table = sums.reshape(len(values), kinds, length, -1)
                found.append(table.sum(axis=3).transpose(2, 0, 1))
                sums = table.sum(axis=2)
            return found

        most_cells = min(len(kind) // _ROWS_PER_CELL, _MOST_ONE_WAY_CELLS)
        groups = _joinable(self.sizes, (axis for axis, _ in self.crossed), most_cells)
        return np.concatenate(list(chain.from_iterable(threaded(margins, groups, len(kind)))))

    def _joined_axes(self) -> list[list[int]]:
        """Group the crossed axes that have few bins, and leave each other axis alone."""
        crossed = {
            axis for first, second in self.crossed if first != second for axis in (first, second)
        }
        groups = _joinable(self.sizes, sorted(crossed), _JOINED_BINS)
        return groups + [[axis] for axis in range(len(self.sizes)) if axis not in crossed]

    def _add_up_joined(
        self, groups: list[list[int]], codes: Codes, values: Sequence[Floats]
    ) -> Floats:
        """Treat each group as one axis, which needs far fewer tables, and take their margins."""
        shapes = [[self.sizes[axis] for axis in group] for group in groups]
        group_of = {axis: number for number, group in enumerate(groups) for axis in group}
        wanted = [(group_of[first], group_of[second]) for first, second in self.crossed]
        # A group's own table is a margin of any table that crosses it with another.
        host = {group: pair for pair in wanted if pair[0] != pair[1] for group in pair}
        wanted = [
            host.get(one, (one, one)) if one == other else (one, other) for one, other in wanted
        ]
        table_of = {pair: number for number, pair in enumerate(dict.fromkeys(wanted))}
        joined = Layout([math.prod(shape) for shape in shapes], list(table_of))
        own_codes = codes
        if groups != [[axis] for axis in range(len(self.sizes))]:
            own_codes = np.array(
                [
                    _joined_codes([codes[axis] for axis in group], shape)
                    for group, shape in zip(groups, shapes, strict=True)
                ]
            )
        sums = joined._sums(own_codes, values, compiled=joined._is_worth_compiling(codes.shape[1]))
        margins = []
        for kept, pair in zip(self.crossed, wanted, strict=True):
            axes = [axis for number in dict.fromkeys(pair) for axis in groups[number]]
            table = sums[joined.cells(table_of[pair])].reshape(
                *(self.sizes[own] for own in axes), -1
            )
            margins.append(_margin(table, axes, kept))
        return np.concatenate(margins)

    def add_up_by_pool(
        self, codes: Codes, values: Sequence[Floats], pool: Ints, pools: int
    ) -> Floats:
        """Return sums[cell, pool, value]."""
        order = np.argsort(pool.astype(np.uint16), kind="stable")
        ends = np.cumsum(np.bincount(pool, minlength=pools))
        compiled = self._is_worth_compiling(codes.shape[1])
        sums = np.empty((self.starts[-1], pools, len(values)))
        for number, rows in enumerate(np.split(order, ends[:-1])):
            own = [column[rows] for column in values]
            sums[:, number] = self._sums(codes[:, rows], own, compiled=compiled)
        return sums

    def _is_worth_compiling(self, rows: int) -> bool:
        return rows * (len(self.crossed) + _FIXED_COST_TABLES) >= _COMPILED_FROM

    def _sums(self, codes: Codes, values: Sequence[Floats], *, compiled: bool) -> Floats:
        if not compiled:
            return _sparse_product(self.addresses, codes, np.column_stack(values), self.starts[-1])
        from tecvar_frames.search.table_kernel import LANES

        codes = np.ascontiguousarray(codes)
        blocks = [self._in_lanes(codes, values[own]) for own in chunks(len(values), LANES)]
        return np.hstack(blocks)[:, : len(values)]

    def _in_lanes(self, codes: Codes, values: Sequence[Floats]) -> Floats:
        """Return sums[cell, lane] from the compiled loop. Lanes beyond the values stay 0."""
        from tecvar_frames.search.table_kernel import LANES, TABLES_AT_ONCE, add_rows

        # Spare tables of one cell each make the number of tables a multiple of those done at once.
        cells, spare = self.starts[-1], -len(self.crossed) % TABLES_AT_ONCE
        addresses = np.pad(self.addresses, ((0, spare), (0, 0)))
        addresses[len(self.crossed) :, 0] = cells + np.arange(spare)
        sums = _aligned_zeros(cells + spare, LANES)

        def add_to(tables: slice) -> None:
            by_row = _aligned_zeros(min(_ROWS_AT_ONCE, codes.shape[1]), LANES)
            for rows in chunks(codes.shape[1], _ROWS_AT_ONCE):
                own = by_row[: rows.stop - rows.start]
                for few in chunks(len(own), _CACHED_ROWS):
                    for lane, column in enumerate(values):
                        own[few, lane] = column[rows][few]
                add_rows(addresses[tables], codes, rows.start, own, sums.reshape(-1))

        # Each task lays out all the values again, so there is only one for each thread.
        per_task = TABLES_AT_ONCE * math.ceil(len(addresses) / TABLES_AT_ONCE / free_threads())
        threaded(add_to, chunks(len(addresses), per_task), codes.size)
        return sums[:cells]


def _joinable(sizes: Sequence[int], axes: Iterable[int], most_bins: int) -> list[list[int]]:
    """Divide `axes` into runs of at most `most_bins` joint bins. A larger axis stays alone."""
    groups: list[list[int]] = []
    for axis in axes:
        if groups and math.prod(sizes[own] for own in [*groups[-1], axis]) <= most_bins:
            groups[-1].append(axis)
        else:
            groups.append([axis])
    return groups


def _joined_codes(codes: Sequence[Codes], sizes: Sequence[int]) -> Codes:
    """Combine the codes of several axes into one code, with the first axis varying slowest."""
    joined = codes[0].astype(np.uint16)
    for own, size in zip(codes[1:], sizes[1:], strict=True):
        joined *= np.uint16(size)
        np.add(joined, own, out=joined)
    return joined


def _margin(table: Floats, axes: Sequence[int], kept: Sequence[int]) -> Floats:
    """Sum table[*axes, value] over the axes that are not kept, which gives sums[cell, value]."""
    others = tuple(place for place, axis in enumerate(axes) if axis not in kept)
    return np.asarray(table.sum(axis=others) if others else table).reshape(-1, table.shape[-1])


def _aligned_zeros(rows: int, width: int) -> Floats:
    """Return zeros whose rows start on cache lines, so that each takes one read and one write."""
    spare = np.zeros(rows * width + _CACHE_LINE)
    first = -spare.ctypes.data % _CACHE_LINE // spare.itemsize
    return spare[first : first + rows * width].reshape(rows, width)


def _sparse_product(addresses: Ints, codes: Codes, values: Floats, cells: int) -> Floats:
    from scipy.sparse import csc_array

    start, first, first_span, second, second_span = addresses.T.astype(np.int32)
    cell = (start + codes.T[:, first] * first_span + codes.T[:, second] * second_span).ravel()
    ends = np.arange(len(values) + 1, dtype=np.int32) * len(addresses)
    return np.asarray(csc_array((np.ones(len(cell)), cell, ends), (cells, len(values))) @ values)
