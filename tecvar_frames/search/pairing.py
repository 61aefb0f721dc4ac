"""Chooses the covariates whose conditions are paired, where there are too many to pair them all."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from tecvar_frames.comparison.fitted import FittedComparison
from tecvar_frames.search.candidates import Candidates
from tecvar_frames.search.effect_score import EffectScore
from tecvar_frames.search.grid import Grid
from tecvar_frames.search.scan import scan_stepwise

# These bound the memory of a scan, which grows with its segments, and with its cells times the
# pools.
_MOST_PAIRED_CONDITIONS, MOST_POOLED_CELLS = 1_000, 5_000_000
# Beyond this many coarse bins, which is about three dozen numeric covariates, the floor covers
# single conditions only.
_MOST_COARSE_BINS = 220
# In a wide frame, the conditions of at most this many covariates are paired.
_MOST_PAIRED_COVARIATES = 14


def fine_grid(score: EffectScore, singles: Grid) -> Grid:
    """Return a grid with all pairs if they fit in memory.

    Otherwise it pairs the covariates that stand out in a stepwise scan.
    """
    axes, fitted = singles.axes, score.fitted
    if _fits(fitted, [axes[number] for number in singles.pairable]):
        key = "all pairs", singles.axes_key
        return fitted.shared.once(key, lambda: replace(singles, paired=singles.pairable))
    scans = list(scan_stepwise(score, singles))
    promise = np.max([scan.axis_shortfalls for scan in scans], axis=0)
    promise[singles.axis_of[score.leaders(scans[0])]] = np.inf
    paired = sorted(singles.pairable, key=lambda axis: -promise[axis])[:_MOST_PAIRED_COVARIATES]
    while not _fits(fitted, [axes[number] for number in paired]):
        paired.pop()
    return replace(singles, paired=sorted(paired))


def _fits(fitted: FittedComparison, axes: Sequence[Candidates]) -> bool:
    conditions, bins = (
        sum(len(axis.error_weight) for axis in axes),
        sum(axis.binning.size for axis in axes),
    )
    cells = bins**2 / 2 * fitted.pools
    return conditions <= _MOST_PAIRED_CONDITIONS and cells <= MOST_POOLED_CELLS


def has_coarse_pairs(axes: Sequence[Candidates]) -> bool:
    def bins(axis: Candidates) -> int:
        coarse = (item.relation for item in compress(axis.binning.conditions, axis.coarse))
        count = sum(relation in ("at most", "is", "missing") for relation in coarse)
        return count + 1 if count else 0

    return sum(map(bins, axes)) <= _MOST_COARSE_BINS


def coarse_grid(axes: Sequence[Candidates]) -> Grid:
    coarse = [axis.only(axis.coarse) for axis in axes if axis.coarse.any()]
    return Grid(coarse, range(len(coarse)))
