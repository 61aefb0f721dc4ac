"""The search over segments, for any score.

A score says what each row adds to a segment's sums, and what those sums mean. The search for harm
passes `EffectScore`, and the checks on a study pass a `CheckScore`.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Generic, Self, TypeVar

import numpy as np

from tecvar_frames.core.arrays import Bools, Floats, Ints
from tecvar_frames.core.caching import cached_property
from tecvar_frames.core.parts import Parts
from tecvar_frames.core.shared_work import UNSHARED, SharedWork
from tecvar_frames.rules.condition import Segment
from tecvar_frames.search.grid import Grid
from tecvar_frames.search.sums import CellSums, RowTerms, sum_cells

# The last place in every scan stands for all of the rows.
EVERYONE = -1


@dataclass(frozen=True)
class Scan:
    """The segments that one pass over the rows covered. A subclass adds what it found in each.

    Each array has a value per segment: first the single conditions, under their numbers in the
    grid, then the pairs, and last everyone. A segment's position in these arrays is its "place".
    """

    grid: Grid
    # The number of each segment in the grid.
    index: Ints

    @cached_property
    def first(self) -> Ints:
        return np.append(self.grid.pairs[0][self.index], EVERYONE)

    @cached_property
    def second(self) -> Ints:
        return np.append(self.grid.pairs[1][self.index], EVERYONE)

    @cached_property
    def is_pair(self) -> Bools:
        return np.asarray(self.first != self.second)

    def segment(self, place: int) -> Segment:
        return self.grid.segment(self.first[place], self.second[place])


ScanT = TypeVar("ScanT", bound=Scan)


class SegmentScore(ABC, Generic[ScanT]):
    """A quantity that the search measures in every segment."""

    @property
    def shared(self) -> SharedWork:
        """The work that is shared with the other outcomes of the same rows."""
        return UNSHARED

    @abstractmethod
    def terms(self) -> Parts[RowTerms]:
        """Return what each row adds to the sums. To scan pairs, the first sum must count rows."""

    @abstractmethod
    def read(self, grid: Grid, index: Ints, cells: CellSums) -> ScanT:
        """Turn the sums by cell into the statistics of the segments in `index`."""

    @abstractmethod
    def leaders(self, singles: ScanT) -> list[int]:
        """Return the places of the conditions that are worth trying with a second condition."""

    @abstractmethod
    def within(self, scan: ScanT, place: int) -> Self | None:
        """Return this score on the rows of one segment, or None if they are too few."""


def scan_segments(score: SegmentScore[ScanT], grid: Grid, index: Ints | None = None) -> ScanT:
    """Measure the score in every segment of the grid, in one pass over the rows.

    Passing the `index` of an earlier scan makes the two line up.
    """
    cells = sum_cells(score.terms(), grid, score.shared)
    if index is None:
        index = _informative(grid, cells.by_cell[:, :1])
    return score.read(grid, index, cells)


def scan_stepwise(score: SegmentScore[ScanT], singles: Grid) -> Iterator[ScanT]:
    """Scan the single conditions, and then scan them again within each of the score's leaders.

    This finds a pair of conditions that stands out at a fraction of the cost of scanning all pairs.
    """
    scan = scan_segments(score, singles)
    yield scan
    for place in score.leaders(scan):
        if (inner := score.within(scan, place)) is not None:
            yield scan_segments(inner, singles)


def _informative(grid: Grid, rows_by_cell: Floats) -> Ints:
    """Leave out each pair that is empty, or that has the same rows as one of its conditions."""
    first, second = grid.pairs
    if not grid.self_paired:
        return np.arange(len(first))
    rows = grid.select(rows_by_cell)[:EVERYONE, 0]
    adds = (rows > 0) & (rows < np.minimum(rows[first], rows[second]))
    return np.flatnonzero(adds | (first == second))
