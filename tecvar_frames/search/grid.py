"""A class of segments: every candidate condition alone, and those of some covariates in pairs."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from tecvar_frames.core.arrays import Bools, Floats, Ints
from tecvar_frames.core.threads import threaded
from tecvar_frames.features.rows import Rows
from tecvar_frames.rules.condition import Condition, RuleColumn, Segment
from tecvar_frames.search.candidates import Candidates
from tecvar_frames.search.tables import Codes, Layout

_MOST_CODES = 50


@dataclass(frozen=True)
class Grid:
    """Numbers the segments, so that segment s has the conditions first[s] and second[s].

    The single conditions come first, with first[s] equal to second[s], so a condition and the
    segment of it alone have the same number.
    """

    axes: Sequence[Candidates]
    # The conditions of these axes are paired with each other's, and among themselves.
    paired: Sequence[int]
    # This identifies axes that were chosen without the outcome, so that other outcomes can share
    # them.
    axes_key: Hashable = None

    @cached_property
    def conditions(self) -> list[Condition]:
        return [condition for axis in self.axes for condition in axis.binning.conditions]

    @cached_property
    def starts(self) -> Ints:
        """The first condition of each axis, followed by the number of conditions."""
        return np.cumsum([0, *(len(axis.error_weight) for axis in self.axes)])

    @cached_property
    def pairable(self) -> list[int]:
        """The axes whose conditions can be paired."""
        return [number for number, axis in enumerate(self.axes) if axis.may_pair]

    @cached_property
    def self_paired(self) -> list[int]:
        """The axes whose conditions are paired among themselves."""
        return [*self.paired, *(number for number, axis in enumerate(self.axes) if axis.are_ends)]

    @cached_property
    def axis_of(self) -> Ints:
        return np.arange(len(self.axes)).repeat(np.diff(self.starts))

    @cached_property
    def error_weight(self) -> Floats:
        return np.concatenate([axis.error_weight for axis in self.axes])

    @cached_property
    def coarse(self) -> Bools:
        return np.concatenate([axis.coarse for axis in self.axes])

    @cached_property
    def levels(self) -> dict[RuleColumn, Ints]:
        """The numbers of the conditions that each name one level, by covariate.

        Whole numbers may be codes, so their values count as levels too if they are not too many.
        """
        numbers: dict[RuleColumn, list[int]] = {}
        for axis, start in zip(self.axes, self.starts, strict=False):
            if not axis.are_sets:
                conditions = enumerate(axis.binning.conditions, start)
                own = [number for number, item in conditions if item.relation == "is"]
                numbers.setdefault(axis.binning.column, []).extend(own)
        return {
            column: np.array(own)
            for column, own in numbers.items()
            if own and (column.covariate.categorical or len(own) <= _MOST_CODES)
        }

    @cached_property
    def layout(self) -> Layout:
        alone = [(axis, axis) for axis in range(len(self.axes))]
        sizes = [axis.binning.size for axis in self.axes]
        return Layout(sizes, [*alone, *combinations(self.paired, 2)])

    @cached_property
    def pairs(self) -> tuple[Ints, Ints]:
        """The first and the second condition of each segment, in the order of `select`."""
        singles = np.arange(len(self.conditions), dtype=np.int32)
        numbers = np.split(singles, self.starts[1:-1])
        blocks = [(singles, singles)]
        for axis in self.self_paired:
            first, second = np.triu_indices(len(numbers[axis]), 1)
            blocks.append((numbers[axis][first], numbers[axis][second]))
        for one, other in combinations(self.paired, 2):
            left, right = numbers[one], numbers[other]
            blocks.append((left.repeat(len(right)), np.tile(right, len(left))))
        firsts, seconds = zip(*blocks, strict=True)
        return np.concatenate(firsts), np.concatenate(seconds)

    def segment(self, first: int, second: int) -> Segment:
        return tuple(self.conditions[number] for number in dict.fromkeys((first, second)))

    def are_opposites(self, first: int, second: int) -> bool:
        """Return whether every row meets exactly one of these two conditions."""
        axis = self.axis_of[first]
        masks, start = self.axes[axis].binning.masks, self.starts[axis]
        if masks is None or axis != self.axis_of[second]:
            return False
        return bool((masks[first - start] != masks[second - start]).all())

    def codes(self, rows: Rows, *, compiled: bool = False) -> Codes:
        """Return each row's bin on each axis, as codes[axis, row]."""
        is_narrow = max(self.layout.sizes) <= 256
        codes: Codes = np.empty((len(self.axes), len(rows)), np.uint8 if is_narrow else np.uint16)
        # NumPy would convert the places again for each axis.
        rows = rows if rows.place is None else replace(rows, place=rows.place.astype(np.intp))

        def fill(axis: int) -> None:
            codes[axis] = self.axes[axis].binning.bins(rows, compiled=compiled)

        threaded(fill, range(len(self.axes)), len(rows))
        return codes

    def select(self, by_cell: Floats, index: Ints | None = None) -> Floats:
        """Turn sums[cell, value] of the layout into sums[segment, value].

        The segments are those of the rising `index` or else all, followed by everyone. Each
        value's sums lie together in memory.
        """
        index = np.arange(len(self.pairs[0])) if index is None else index
        sums, start = np.empty((by_cell.shape[1], len(index) + 1)), 0
        for block in self._blocks(by_cell):
            own = slice(*np.searchsorted(index, [start, start + block.shape[1]]))
            sums[:, own] = block.take(index[own] - start, axis=1)
            start += block.shape[1]
        sums[:, -1] = by_cell[self.layout.cells(0)].sum(axis=0)
        return sums.T

    def _blocks(self, by_cell: Floats) -> Iterator[Floats]:
        """Yield blocks of sums[value, segment], in the order of `pairs`."""
        layout, width = self.layout, by_cell.shape[1]
        alone = [by_cell[layout.cells(axis)] for axis in range(len(self.axes))]
        for candidates, sums in zip(self.axes, alone, strict=True):
            yield candidates.binning.select(sums).T
        masks = {
            axis: np.asarray(self.axes[axis].binning.masks, float) for axis in self.self_paired
        }
        for axis, mask in masks.items():
            first, second = np.triu_indices(len(mask), 1)
            yield alone[axis].T @ (mask[first] * mask[second]).T
        for table in range(len(self.axes), len(layout.crossed)):
            (one, other), (height, length) = layout.crossed[table], layout.shape(table)
            by_bin = masks[one] @ by_cell[layout.cells(table)].reshape(height, length * width)
            by_value = by_bin.reshape(-1, length, width).transpose(2, 0, 1).reshape(-1, length)
            yield (by_value @ masks[other].T).reshape(width, -1)


class SampleMembers:
    """Says which rows of a small sample each segment holds. It bins covariates on demand."""

    def __init__(self, grid: Grid, sample: Rows) -> None:
        self._grid, self._sample = grid, sample
        self._bins: dict[int, Ints] = {}

    def of(self, first: Ints, second: Ints) -> NDArray[np.float32]:
        """Return members[segment, row] as 0 and 1, ready for matrix products."""
        numbers, place = np.unique([first, second], return_inverse=True)
        met, place = np.array([self._condition(number) for number in numbers]), place.reshape(2, -1)
        return np.asarray(met[place[0]] & met[place[1]], np.float32)

    def _condition(self, number: int) -> Bools:
        axis = self._grid.axis_of[number]
        binning, own = self._grid.axes[axis].binning, number - self._grid.starts[axis]
        if axis not in self._bins:
            self._bins[axis] = binning.bins(self._sample)
        bins = self._bins[axis]
        return np.asarray(bins == own if binning.masks is None else binning.masks[own].take(bins))
