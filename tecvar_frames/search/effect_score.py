"""The treatment effect as a score for the search."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from tecvar_frames.comparison.fitted import FittedComparison
from tecvar_frames.comparison.subsets import within
from tecvar_frames.core.arrays import Bools, Floats, Ints
from tecvar_frames.core.caching import cached_property
from tecvar_frames.core.parts import Parts
from tecvar_frames.core.shared_work import SharedWork
from tecvar_frames.inference.effects import Effects
from tecvar_frames.inference.scale import Scale
from tecvar_frames.search.effect_sums import effect_terms
from tecvar_frames.search.grid import Grid
from tecvar_frames.search.means import GroupMeans, Select, group_means, pool_errors
from tecvar_frames.search.ratio_means import ratio_means, ratio_pool_errors
from tecvar_frames.search.ratio_sums import ratio_terms
from tecvar_frames.search.scan import EVERYONE, Scan, SegmentScore
from tecvar_frames.search.sums import CellSums, RowTerms

# The most harmful conditions of this many covariates are each tried with a second condition.
_LEADING_COVARIATES = 4


def shortfall(effects: Effects, shares: Floats, inner: Ints, outer: Ints | None = None) -> Floats:
    """Return how far each effect in `inner` lies below that of the other rows of `outer`.

    The result is in standard errors, and `outer` defaults to everyone.
    """
    outer = np.array([EVERYONE]) if outer is None else outer
    part, whole = effects[inner], effects[outer]
    level = whole.estimate
    with np.errstate(divide="ignore", invalid="ignore"):
        share, units = shares[inner] / shares[outer], part.unit / whole.unit
        own = part.cautious_variance_at(level)
        # The other rows are taken to vary no less than the segment's own.
        others = whole.variance_at(level) - share**2 * part.variance_at(level)
        others = np.maximum(others, share * (1 - share) * own)
        z = -part.excess(level) / np.sqrt((1 - share * units) ** 2 * own + units**2 * others)
    return np.nan_to_num(z, posinf=1e9, neginf=-1e9)


@dataclass(frozen=True)
class EffectScan(Scan):
    """The effect in each segment of a scan."""

    means: GroupMeans
    scale: Scale

    @cached_property
    def effects(self) -> Effects:
        return self.means.effects(self.scale)

    @cached_property
    def is_proper(self) -> Bools:
        """Whether each segment holds some of the rows, but not all."""
        return np.asarray((self.means.rows > 0) & (self.means.rows < self.means.rows[EVERYONE]))

    @cached_property
    def searchable(self) -> Bools:
        return self.is_proper & self.means.searchable

    @cached_property
    def is_coarse(self) -> Bools:
        return self.is_proper & self.grid.coarse[self.first] & self.grid.coarse[self.second]

    def holds_at_least(self, share: float) -> Bools:
        return self.means.share >= share * (1 - 1e-9)

    def shortfall(self, inner: Ints, outer: Ints | None = None) -> Floats:
        return shortfall(self.effects, self.means.share, inner, outer)

    @cached_property
    def single_shortfalls(self) -> Floats:
        """The shortfall of each single condition, or −∞ where it has too few rows."""
        singles = np.arange(len(self.grid.conditions))
        return np.where(self.searchable[singles], self.shortfall(singles), -np.inf)

    @property
    def axis_shortfalls(self) -> Floats:
        """The largest shortfall among the conditions of each axis."""
        return np.maximum.reduceat(self.single_shortfalls, self.grid.starts[:-1])


@dataclass(frozen=True)
class EffectScore(SegmentScore[EffectScan]):
    """The doubly robust score, whose mean in a segment is that segment's average effect.

    A ratio has such scores for both of its parts, and so has other sums.
    """

    fitted: FittedComparison
    scale: Scale

    @property
    def shared(self) -> SharedWork:
        return self.fitted.shared

    def terms(self) -> Parts[RowTerms]:
        return (ratio_terms if self.fitted.is_ratio else effect_terms)(self.fitted)

    def means(self, cells: CellSums, select: Select) -> GroupMeans:
        """Return the means of the groups that `select` forms. The last must be everyone."""
        return (ratio_means if self.fitted.is_ratio else group_means)(self.fitted, cells, select)

    def pool_errors(self, by_pool: Floats) -> tuple[Floats, Floats]:
        """Return each pool's part in the errors of each level's effect and of its control mean."""
        if self.fitted.is_ratio:
            return ratio_pool_errors(by_pool, self.fitted.scored[0].sign)
        return pool_errors(by_pool)

    def read(self, grid: Grid, index: Ints, cells: CellSums) -> EffectScan:
        means = self.means(cells, partial(grid.select, index=index))
        return EffectScan(grid, index, means, self.scale)

    def leaders(self, singles: EffectScan) -> list[int]:
        grid, by_axis = singles.grid, singles.axis_shortfalls
        axes = sorted(grid.pairable, key=lambda axis: -by_axis[axis])[:_LEADING_COVARIATES]
        spans = (grid.starts[axis : axis + 2] for axis in axes)
        return [start + singles.single_shortfalls[start:stop].argmax() for start, stop in spans]

    def within(self, scan: EffectScan, place: int) -> Self | None:
        fitted = within(self.fitted, scan.segment(place))
        return None if fitted is None else replace(self, fitted=fitted)
