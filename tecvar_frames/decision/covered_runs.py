"""Chooses the ranges of each number, and the sets of each category's levels, for the floor."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from tecvar_frames.core.arrays import Bools, Floats, Ints
from tecvar_frames.decision.groups import BETWEEN_CUTS, Groups, sampling_slack
from tecvar_frames.features.rows import Rows
from tecvar_frames.harm.criteria import LARGE_SHARE
from tecvar_frames.harm.segment_search import SegmentSearch
from tecvar_frames.questions.interaction import interaction_p_value
from tecvar_frames.search.effect_score import shortfall
from tecvar_frames.search.grid import Grid
from tecvar_frames.search.means import GroupMeans
from tecvar_frames.search.runs import (
    COARSE_BINS,
    BinScan,
    Runs,
    coarse_ranges,
    leading_levels,
    single_levels,
    worst_ranges,
)
from tecvar_frames.search.scan import EVERYONE

# Of a category with many levels, the floor can be promised to cover only the single ones.
Kind = Literal["ranges", "sets", "levels"]

# A range between any two percentiles counts if it is this many standard errors below the rest.
_CLEARLY_LOWER = 4.0
# A range's share may fall this far short of its bins' nominal share, through ties and sampling.
_UNEVEN_BINS = 0.005
# The worst set of many levels is very low by luck alone. Luck beyond this many standard errors is
# added back to its estimate, unless the levels differ at the p-value below.
MOST_LUCK, _LEVELS_DIFFER = 2.0, 0.02
# With more levels, so much is added back that a harmed set is missed too often to be promised.
_MOST_PROMISED_LEVELS = 50
# Nor are sets promised where more than this share of the rows has levels too rare to be searched.
_MOST_UNSEARCHED = 0.05


class CoveredRuns(NamedTuple):
    groups: Groups
    kinds: dict[str, Kind]


@dataclass(frozen=True)
class _Chosen:
    """Holds some of one covariate's runs. Each array has a value per run."""

    axis: int
    kind: Kind
    runs: Runs
    # A run counts up to the first share, or up to the second if it is clearly lower than the rest.
    counts_up_to: Floats
    if_lower: Floats
    # This is how far below its true effect a run's estimate is expected to lie, as it was chosen.
    bias: Floats
    # This says whether that bias may be added back, as the levels show no real difference.
    is_luck: bool = False


def scan_runs(search: SegmentSearch) -> CoveredRuns | None:
    """Find the runs that count, or return None if no covariate has any."""
    scan, grid = search.bins, search.bins.grid
    if not grid.axes:
        return None
    chosen = [own for axis in range(len(grid.axes)) for own in _runs(scan, axis)]
    means = scan.means_of(
        lambda sums: [own.runs.select(sums[grid.layout.cells(own.axis)]) for own in chosen]
    )
    kinds: dict[str, Kind] = {}
    for own in chosen:
        # A whole number has sets of its values too, but is promised only its ranges.
        kinds.setdefault(grid.axes[own.axis].covariate.name, own.kind)
    return CoveredRuns(_counted(search, grid, chosen, means), kinds)


def _runs(scan: BinScan, axis: int) -> list[_Chosen]:
    bins = scan.bins(axis)
    if scan.grid.axes[axis].quantiles:
        return [_ranges(scan, axis, bins)]
    share = scan.means.share[bins]
    chosen, is_small = [_sets(scan, axis, bins, share > 0)], (share > 0) & (share < LARGE_SHARE)
    # A large level that sorts between small ones would dilute every set that holds them all.
    if is_small.sum() > 1 and (share >= LARGE_SHARE).any():
        chosen.append(_sets(scan, axis, bins, is_small))
    return chosen


def _ranges(scan: BinScan, number: int, bins: Ints) -> _Chosen:
    axis = scan.grid.axes[number]
    assert axis.quantiles is not None
    excess, share = scan.effects[bins].excess(scan.overall), scan.means.share[bins]
    coarse = coarse_ranges(axis.binning, axis.quantiles)
    runs = coarse + worst_ranges(axis.binning, excess, share)
    shares, step = runs.select(share), 1 / COARSE_BINS
    # Coarse ranges dilute a group that is under two steps wide, so the fine ones speak for it.
    usual = np.minimum(shares + BETWEEN_CUTS, 2 * step - _UNEVEN_BINS)
    usual[shares > usual] = 0
    own = usual[: len(coarse)] = shares[: len(coarse)] + _UNEVEN_BINS
    if len(axis.quantiles.values) > COARSE_BINS:
        # A coarse range also speaks for those that are less than a step wider.
        usual[: len(coarse)] = np.maximum(own, (own // step + 1) * step - _UNEVEN_BINS)
    # A reader takes a number with two values for a category.
    kind: Kind = "ranges" if len(axis.quantiles.values) > 2 else "sets"
    return _Chosen(number, kind, runs, usual, shares + BETWEEN_CUTS, np.zeros(len(runs)))


def _sets(scan: BinScan, number: int, bins: Ints, usable: Bools) -> _Chosen:
    """Return the `usable` levels, and the sets of the lowest of them."""
    axis, effects, share = scan.grid.axes[number], scan.effects[bins], scan.means.share[bins]
    order = np.lexsort((effects.estimate, ~usable))
    levels, sets = single_levels(order, usable.sum()), leading_levels(order, usable.sum())
    se = np.sqrt(effects.cautious_variance_at(scan.overall))
    bias = _selection_bias(share * usable, se, sets.select(share))
    differ = interaction_p_value(scan.score, scan.means, scan.cells, bins) < _LEVELS_DIFFER
    unsearched = share[len(axis.binning.levels)]
    promised = len(axis.binning.levels) <= _MOST_PROMISED_LEVELS
    kind: Kind = "sets" if promised and unsearched <= _MOST_UNSEARCHED else "levels"
    shares = (levels + sets).select(share)
    counts_up_to = shares + sampling_slack(scan.score.fitted, shares)
    bias = np.append(np.zeros(len(levels)), bias)
    return _Chosen(number, kind, levels + sets, counts_up_to, counts_up_to, bias, not differ)


def _selection_bias(share: Floats, se: Floats, set_shares: Floats) -> Floats:
    """Return how far the lowest levels that hold each share lie below a common true effect.

    Each level has a normal error. A threshold gives the expected share of rows in the levels below
    it, and their expected total error.
    """
    from scipy.special import ndtr

    known = (share > 0) & (se > 0)
    if not known.any():
        return np.zeros(len(set_shares))
    share, se = share[known], se[known]
    z = np.linspace(-6, 6, 61)[:, None] * np.average(se, weights=share) / se
    total = np.exp(-(z**2) / 2) @ (share * se) / np.sqrt(2 * np.pi)
    totals = np.interp(set_shares, ndtr(z) @ share, total, right=0)
    return np.asarray(totals / set_shares.clip(min=1e-300))


def _counted(search: SegmentSearch, grid: Grid, chosen: list[_Chosen], means: GroupMeans) -> Groups:
    """Return the runs that count, given the means of all that were chosen."""
    part_of = np.arange(len(chosen)).repeat([len(own.runs) for own in chosen])
    run_of = np.concatenate([np.arange(len(own.runs)) for own in chosen])
    effects = means.effects(search.criteria.scale)
    rows = means.rows[:EVERYONE]
    is_lower = shortfall(effects, means.share, np.arange(len(rows))) > _CLEARLY_LOWER
    if_lower = is_lower * np.concatenate([own.if_lower for own in chosen])
    counts_up_to = np.maximum(np.concatenate([own.counts_up_to for own in chosen]), if_lower)
    kept = np.flatnonzero((counts_up_to > 0) & (rows > 0) & (rows < means.rows[EVERYONE]))

    effects, bias = effects[kept], np.concatenate([own.bias for own in chosen])[kept]
    se = np.sqrt(effects.cautious_variance_at(np.nan_to_num(search.effects.estimate[EVERYONE])))
    luck = np.minimum(bias, MOST_LUCK * se)
    added = (bias - luck) * np.array([own.is_luck for own in chosen])[part_of[kept]]
    return Groups(
        replace(effects, effect=effects.effect + added),
        counts_up_to[kept],
        partial(_members, grid, chosen, part_of[kept], run_of[kept]),
        luck / se.clip(min=1e-300),
    )


def _members(
    grid: Grid, chosen: list[_Chosen], part_of: Ints, run_of: Ints, some: Ints, sample: Rows
) -> Bools:
    members = np.empty((len(some), len(sample)), bool)
    for part in np.unique(part_of[some]):
        own, bins = part_of[some] == part, grid.axes[chosen[part].axis].binning.bins(sample)
        members[own] = chosen[part].runs.members(run_of[some[own]], bins)
    return members
