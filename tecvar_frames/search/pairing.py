"""Which covariates' conditions are paired, where not all can be."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from tecvar_frames.comparison.fitted import FittedComparison
from tecvar_frames.comparison.subsets import within
from tecvar_frames.core.arrays import Floats
from tecvar_frames.inference.effects import Percent
from tecvar_frames.search.candidates import Candidates
from tecvar_frames.search.contrasts import contrast
from tecvar_frames.search.effect_sums import count_pools
from tecvar_frames.search.grid import Grid
from tecvar_frames.search.scan import Scan, scan_segments

# These bound a scan's memory: its segments, and with clusters its cells times the pools.
_MOST_PAIRED_CONDITIONS, _MOST_POOLED_CELLS = 1_000, 5_000_000
# Beyond this many coarse bins in all, which is about three dozen numbers, the floor speaks of
# single conditions only.
_MOST_COARSE_BINS = 220
# In a wide frame, so many promising conditions are extended, and so many covariates paired.
_EXTENDED, _PROMISING = 4, 14


def fine_grid(fitted: FittedComparison, singles: Grid, percent: Percent) -> Grid:
    """All pairs if they fit. Else the best single conditions are each tried with every other one,
    and the covariates that stand out there, or alone, are paired."""
    axes = singles.axes
    pairable = [number for number, axis in enumerate(axes) if axis.may_pair]
    if _fits(fitted, [axes[number] for number in pairable]):
        key = "all pairs", singles.axes_key
        return fitted.shared.once(key, lambda: replace(singles, paired=pairable))
    scan = scan_segments(fitted, singles)
    lags = _lags(scan, percent)
    promise = np.maximum.reduceat(lags, singles.starts[:-1])
    leaders = sorted(pairable, key=lambda axis: -promise[axis])[:_EXTENDED]
    for axis in leaders:
        start, stop = singles.starts[axis : axis + 2]
        if part := within(fitted, scan.segment(start + lags[start:stop].argmax())):
            inner = _lags(scan_segments(part, singles), percent)
            promise = np.maximum(promise, np.maximum.reduceat(inner, singles.starts[:-1]))
    promise[leaders] = np.inf
    paired = sorted(pairable, key=lambda axis: -promise[axis])[:_PROMISING]
    while not _fits(fitted, [axes[number] for number in paired]):
        paired.pop()
    return replace(singles, paired=sorted(paired))


def _lags(scan: Scan, percent: Percent) -> Floats:
    singles = np.arange(len(scan.grid.conditions))
    lags = contrast(scan, scan.means.effects(percent), singles)
    return np.where(scan.searchable[singles], lags, -np.inf)


def _fits(fitted: FittedComparison, axes: Sequence[Candidates]) -> bool:
    conditions, bins = (
        sum(len(axis.prior) for axis in axes),
        sum(axis.binning.size for axis in axes),
    )
    cells = bins**2 / 2 * count_pools(fitted)
    return conditions <= _MOST_PAIRED_CONDITIONS and cells <= _MOST_POOLED_CELLS


def has_coarse_pairs(axes: Sequence[Candidates]) -> bool:
    def bins(axis: Candidates) -> int:
        coarse = (item.relation for item in compress(axis.binning.conditions, axis.coarse))
        count = sum(relation in ("at most", "is", "missing") for relation in coarse)
        return count + 1 if count else 0

    return sum(bins(axis) for axis in axes if axis.may_pair) <= _MOST_COARSE_BINS


def coarse_grid(axes: Sequence[Candidates]) -> Grid:
    coarse = [axis.only(axis.coarse) for axis in axes if axis.coarse.any()]
    return Grid(coarse, [number for number, axis in enumerate(coarse) if axis.may_pair])
