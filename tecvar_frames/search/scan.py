"""The effect in every segment of a grid, from one pass over the rows."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from tecvar_frames.comparison.fitted import FittedComparison
from tecvar_frames.core.arrays import Bools, Floats, Ints
from tecvar_frames.rules.condition import Segment
from tecvar_frames.search.effect_sums import ScoreSums, sum_cells
from tecvar_frames.search.grid import Grid
from tecvar_frames.search.means import GroupMeans, group_means

EVERYONE = -1


@dataclass(frozen=True)
class Scan:
    """A value per segment in each array: the single conditions under their own numbers, then the
    pairs, and last everyone."""

    grid: Grid
    # Each segment's place in the grid.
    index: Ints
    means: GroupMeans

    @cached_property
    def first(self) -> Ints:
        return np.append(self.grid.pairs[0][self.index], EVERYONE)

    @cached_property
    def second(self) -> Ints:
        return np.append(self.grid.pairs[1][self.index], EVERYONE)

    @cached_property
    def is_pair(self) -> Bools:
        return np.asarray(self.first != self.second)

    @cached_property
    def is_proper(self) -> Bools:
        """Whether it holds some of the rows, but not all."""
        return np.asarray((self.means.rows > 0) & (self.means.rows < self.means.rows[EVERYONE]))

    @cached_property
    def searchable(self) -> Bools:
        return self.is_proper & self.means.searchable

    @cached_property
    def is_coarse(self) -> Bools:
        return self.is_proper & self.grid.coarse[self.first] & self.grid.coarse[self.second]

    def holds_at_least(self, share: float) -> Bools:
        return self.means.share >= share * (1 - 1e-9)

    def segment(self, place: int) -> Segment:
        return self.grid.segment(self.first[place], self.second[place])


def scan_segments(fitted: FittedComparison, grid: Grid, index: Ints | None = None) -> Scan:
    """`index` names the segments, so that two scans line up."""
    cells = sum_cells(fitted, grid)
    if index is None:
        field = ScoreSums._fields.index("rows")
        index = _worth_scanning(grid, grid.select(cells.by_cell[:, [field]])[:EVERYONE, 0])
    return Scan(grid, index, group_means(fitted, cells, partial(grid.select, index=index)))


def _worth_scanning(grid: Grid, rows: Floats) -> Ints:
    """A pair that is empty, or one of whose conditions excludes no row, adds nothing."""
    first, second = grid.pairs
    adds = (rows > 0) & (rows < np.minimum(rows[first], rows[second]))
    return np.flatnonzero(adds | (first == second))
