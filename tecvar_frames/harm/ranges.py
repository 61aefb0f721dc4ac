"""Chooses the ranges between any two percentiles of a number that are searched for harm.

A range between the usual cuts can take in so many better-off rows that its harm does not show. The
outcome chooses these ranges, so their limits are corrected for all ranges between percentiles.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from tecvar_frames.core.arrays import Bools, Floats, Ints, retied
from tecvar_frames.rules.condition import Condition
from tecvar_frames.search.binning import Binning
from tecvar_frames.search.candidates import Candidates
from tecvar_frames.search.grid import Grid
from tecvar_frames.search.runs import BinScan

# All pairs of conditions on two covariates have a weight of 1, and a number's ranges have this.
_WEIGHT = 0.1
# A range is scanned if a rough z-score from its bins comes this near to what its limit needs.
_NEAR = 1.0
# The rows on each side must fare better by this many standard errors, or one cut would do.
_CLEARLY_BETTER = 3.0


def weight_of_ranges(grid: Grid) -> float:
    """Return the total error weight of the ranges of all numbers."""
    return _WEIGHT * sum(axis.has_finer_cuts for axis in grid.axes)


def promising_ranges(
    scan: BinScan, margin: float, quantile: Callable[[Floats], Floats]
) -> Iterator[Candidates]:
    """Yield the ends of each number's ranges that may be shown to be harmed or to fare worse.

    `quantile` turns error weights into the normal quantiles of their limits.
    """
    for number, axis in enumerate(scan.grid.axes):
        edges, column = axis.binning.edges, axis.binning.column
        if edges is None or axis.quantiles is None or not axis.has_finer_cuts or len(edges) < 2:
            continue
        weight = _WEIGHT / math.comb(len(edges), 2)
        low, high = np.triu_indices(len(edges), 1)
        harm, shortfall, is_inner = _rough_z(scan, number, margin, low + 1, high + 1)
        near = is_inner & (np.maximum(harm, shortfall) > quantile(np.array([weight]))[0] - _NEAR)
        if not near.any():
            continue
        strengths = harm, shortfall, harm * shortfall.clip(min=0)
        best = [np.flatnonzero(near)[retied(own[near]).argmax()] for own in strengths]
        above, at_most = (axis.quantiles.rounded(edges[end[best]].tolist()) for end in (low, high))
        conditions = [Condition(column, "above", cut) for cut in above]
        conditions += [Condition(column, "at most", cut) for cut in at_most]
        if above and at_most:
            yield replace(Candidates.of(Binning.of(column, conditions), weight), are_ends=True)


def _rough_z(
    scan: BinScan, axis: int, margin: float, start: Ints, stop: Ints
) -> tuple[Floats, Floats, Bools]:
    """Return how far each range of bins lies below the margin, and below the other rows.

    The third array says whether the bins on both of its sides fare clearly better. The bins are
    taken to be independent, which with clusters they may not be.
    """
    binning = scan.grid.axes[axis].binning
    bins = scan.bins(axis)[: binning.size - binning.column.has_gaps]
    effects, share = scan.effects[bins], scan.means.share[bins]

    def means(level: float, start: Ints | int, stop: Ints | int) -> tuple[Floats, Floats, Floats]:
        """Return the share of these bins, and their excess over `level` with its variance."""
        terms = [
            share,
            share * effects.excess(level),
            share**2 * effects.cautious_variance_at(level),
        ]
        cumulative = np.pad(np.cumsum(terms, axis=1), ((0, 0), (1, 0))).T
        total, excess, variance = (cumulative[stop] - cumulative[start]).T
        total = total.clip(min=1e-12)
        return total, excess / total, variance.clip(min=1e-200) / total**2

    total, excess, variance = means(scan.overall, start, stop)
    sides = means(scan.overall, 0, start), means(scan.overall, stop, len(bins))
    better = [(own - excess) / np.sqrt(spread + variance) for _, own, spread in sides]
    _, beyond, spread = means(-margin, start, stop)
    shortfall = -excess / np.sqrt(variance * (1 - total).clip(min=1e-9))
    return -beyond / np.sqrt(spread), shortfall, np.minimum(*better) > _CLEARLY_BETTER
