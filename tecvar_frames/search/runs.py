"""Groups that join consecutive bins: ranges of a number, and sets of a category's worst levels.

There are too many of these to name each by a condition, but cumulative sums give them all at once.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tecvar_frames.core.arrays import Bools, Floats, Ints
from tecvar_frames.core.caching import cached_property
from tecvar_frames.inference.effects import Effects
from tecvar_frames.search.binning import Binning
from tecvar_frames.search.candidates import Candidates
from tecvar_frames.search.cuts import Quantiles
from tecvar_frames.search.effect_score import EffectScore
from tecvar_frames.search.grid import Grid
from tecvar_frames.search.means import GroupMeans
from tecvar_frames.search.scan import EVERYONE
from tecvar_frames.search.sums import CellSums, sum_cells

# A number is cut at its percentiles. Every fifth of those is a coarse edge.
FINE_BINS, COARSE_BINS = 100, 20
# Where the fine bins times the pools of clusters would exceed this, only coarse edges are used.
_MOST_POOLED_BINS = 2_000_000


@dataclass(frozen=True)
class Runs:
    """Run r holds the bins order[start[r] : stop[r]] of one covariate."""

    order: Ints
    start: Ints
    stop: Ints

    def __len__(self) -> int:
        return len(self.start)

    def __add__(self, other: "Runs") -> "Runs":
        """Join two lists of runs that have the same order."""
        return Runs(
            self.order, np.append(self.start, other.start), np.append(self.stop, other.stop)
        )

    def select(self, by_bin: Floats) -> Floats:
        """Turn sums[bin, value] into sums[run, value]."""
        cumulative = np.zeros((len(self.order) + 1, *by_bin.shape[1:]))
        np.cumsum(by_bin[self.order], axis=0, out=cumulative[1:])
        return np.asarray(cumulative[self.stop] - cumulative[self.start])

    def members(self, runs: Ints, bins: Ints) -> Bools:
        """Return members[run, row] for some of the runs, given each row's bin."""
        position = np.argsort(self.order)[bins]
        return np.asarray((self.start[runs, None] <= position) & (position < self.stop[runs, None]))


def run_grid(searched: Grid, pools: int) -> Grid:
    """Return a grid with an axis per covariate, which has a bin per percentile or per level."""
    numbers = [axis.quantiles for axis in searched.axes if axis.quantiles and axis.cuts]
    bins = FINE_BINS if len(numbers) * FINE_BINS * pools <= _MOST_POOLED_BINS else COARSE_BINS
    by_number = [
        Candidates(
            Binning(quantiles.column, [], quantiles.edges(bins), [], None),
            np.zeros(0),
            np.zeros(0, bool),
            quantiles,
        )
        for quantiles in numbers
    ]
    by_category = [
        Candidates.of(Binning.of_levels(column, [searched.conditions[at].value for at in levels]))
        for column, levels in searched.levels.items()
    ]
    key = searched.axes_key and ("runs", searched.axes_key)
    return Grid([*by_number, *by_category], [], key)


def coarse_ranges(binning: Binning, quantiles: Quantiles) -> Runs:
    """Return every range between two coarse edges of a number. None holds a missing value."""
    assert binning.edges is not None
    inner = 1 + np.flatnonzero(np.isin(binning.edges, quantiles.edges(COARSE_BINS)))
    ends = np.array([0, *inner, len(binning.edges) + 1])
    start, stop = np.triu_indices(len(ends), 1)
    return Runs(np.arange(binning.size), ends[start], ends[stop])


def worst_ranges(binning: Binning, excess: Floats, share: Floats) -> Runs:
    """Return, for each number of bins, the range in which the mean of `excess` is lowest."""
    assert binning.edges is not None
    order, count = np.arange(binning.size), len(binning.edges) + 1
    lengths, starts = np.arange(1, count + 1), np.arange(count)
    # A range that would pass the last bin is moved back, and repeats the one that ends there.
    start = np.minimum(starts, count - lengths[:, None])
    every = Runs(order, start, start + lengths[:, None])
    totals, shares = every.select(excess * share), every.select(share)
    means = np.divide(totals, shares, out=np.full(start.shape, np.inf), where=shares > 1e-12)
    worst = start[starts, means.argmin(axis=1)]
    return Runs(order, worst, worst + lengths)


def single_levels(order: Ints, count: int) -> Runs:
    """Return each of the first `count` levels in `order`."""
    return Runs(order, np.arange(count), np.arange(count) + 1)


def leading_levels(order: Ints, count: int) -> Runs:
    """Return the sets of the first two levels in `order`, the first three, and so on to `count`."""
    stop = np.arange(2, count + 1)
    return Runs(order, np.zeros_like(stop), stop)


@dataclass(frozen=True)
class BinScan:
    """Gives the effect in each bin of a `run_grid`, from one pass that is made on demand."""

    score: EffectScore
    grid: Grid

    @cached_property
    def cells(self) -> CellSums:
        return sum_cells(self.score.terms(), self.grid, self.score.shared)

    def means_of(self, select: Callable[[Floats], list[Floats]]) -> GroupMeans:
        """Return the means of the groups that `select` forms from the cells, and of everyone."""
        everyone = self.grid.layout.cells(0)
        return self.score.means(
            self.cells,
            lambda sums: np.vstack([*select(sums), sums[everyone].sum(axis=0)]),
        )

    @cached_property
    def means(self) -> GroupMeans:
        return self.means_of(lambda sums: [sums])

    @cached_property
    def effects(self) -> Effects:
        return self.means.effects(self.score.scale)

    @cached_property
    def overall(self) -> float:
        return float(np.nan_to_num(self.effects.estimate[EVERYONE]))

    def bins(self, axis: int) -> Ints:
        """Return the numbers of one axis's bins, as indices into `means` and `effects`."""
        return np.arange(*self.grid.layout.starts[axis : axis + 2])
