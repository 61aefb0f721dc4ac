"""Chooses the groups that the floor covers. The same groups serve every `min_share`.

Each further group gives the lowest limit another chance to be low by luck. So the coarse groups
always count, and a finer one only where the data suggest that it fares worse than the other rows.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from tecvar_frames.comparison.fitted import FittedComparison
from tecvar_frames.core.arrays import Bools, Floats, Ints
from tecvar_frames.features.rows import Rows
from tecvar_frames.harm.segment_search import SegmentSearch, is_wide
from tecvar_frames.inference.effects import Effects
from tecvar_frames.questions.interaction import interaction_p_value
from tecvar_frames.search.effect_score import EffectScan, shortfall
from tecvar_frames.search.effect_sums import count_pools
from tecvar_frames.search.grid import Grid, SampleMembers
from tecvar_frames.search.means import GroupMeans, group_means
from tecvar_frames.search.pairing import coarse_grid, has_coarse_pairs
from tecvar_frames.search.runs import (
    COARSE_BINS,
    Runs,
    coarse_ranges,
    leading_levels,
    run_grid,
    single_levels,
    worst_ranges,
)
from tecvar_frames.search.scan import EVERYONE, scan_segments
from tecvar_frames.search.sums import CellSums, sum_cells

# A range between two percentiles counts if it lies this many standard errors below the other rows.
_CLEARLY_LOWER = 3.0
# The worst sets of up to this many levels always count. Those of more levels are low by luck alone,
# so they count only where the levels differ at this p-value.
_FEW_LEVELS, _LEVELS_DIFFER = 12, 0.1
# Beyond this many levels, that test misses a harmed set too often for sets to be promised.
_MOST_PROMISED_LEVELS = 50
# Nor are sets promised unless the levels with enough rows for the test hold this share of all.
_TESTED_SHARE = 0.9
# A range's share may fall this far short of its bins' nominal share, through ties and sampling.
_UNEVEN_BINS = 0.005
# A group may be the part of a slightly larger one that lies between the nearest cuts.
_BETWEEN_CUTS = 0.015


@dataclass(frozen=True)
class Groups:
    """Holds some of the groups that the floor covers. Each array has a value per group."""

    effects: Effects
    # A group must clear the margin whenever `min_share` is at most this.
    counts_up_to: Floats
    # Given the numbers of some of the groups and a sample, this returns members[group, row].
    members: Callable[[Ints, Rows], Floats | Bools]


@dataclass(frozen=True)
class Covered:
    """Holds the groups that covariates define, and says which kinds of group they are."""

    groups: list[Groups]
    # These name the covariates whose ranges, whose sets of levels and whose single levels count.
    ranges: list[str]
    sets: list[str]
    levels: list[str]
    has_pairs: bool


def covered_groups(search: SegmentSearch) -> Covered:
    has_pairs = has_coarse_pairs(search.scan.grid.axes)
    groups = list(_segments(search, has_pairs))
    several = len({axis.covariate.key for axis in search.scan.grid.axes}) > 1
    return _with_runs(Covered(groups, [], [], [], has_pairs and several), search)


def sampling_slack(fitted: FittedComparison, share: Floats | float) -> Floats:
    """Return how far a group's share of the study may fall short of its share of the population."""
    return np.asarray(3 * np.sqrt(np.abs(share * (1 - share)) / fitted.counts.total))


def _segments(search: SegmentSearch, has_pairs: bool) -> Iterator[Groups]:
    """Yield the coarse segments, and then all searched ones that have a smaller effect."""

    def groups(scan: EffectScan, places: Ints, slack: Floats) -> Groups:
        def members(some: Ints, sample: Rows) -> Floats:
            first, second = scan.first[places[some]], scan.second[places[some]]
            return SampleMembers(scan.grid, sample).of(first, second)

        return Groups(scan.effects[places], scan.means.share[places] + slack, members)

    fine = coarse = search.scan
    if has_pairs and is_wide(fine.grid) and fine.grid.coarse.any():
        coarse = scan_segments(search.score, coarse_grid(fine.grid.axes))
    places = np.flatnonzero(coarse.is_coarse & (has_pairs | ~coarse.is_pair))
    slack = sampling_slack(search.fitted, coarse.means.share[places])
    yield groups(coarse, places, slack * ~coarse.is_pair[places])

    places = np.flatnonzero(search.has_smaller_effect)
    is_cut = np.array([item.relation in ("at most", "above") for item in fine.grid.conditions])
    has_cut = is_cut[fine.first[places]] | is_cut[fine.second[places]]
    slack = sampling_slack(search.fitted, fine.means.share[places])
    yield groups(fine, places, slack + _BETWEEN_CUTS * has_cut)


def _with_runs(covered: Covered, search: SegmentSearch) -> Covered:
    """Add each number's ranges and each category's levels, from one pass over the rows."""
    fitted, scale = search.fitted, search.criteria.scale
    grid = run_grid(search.scan.grid, count_pools(fitted))
    if not grid.axes:
        return covered
    cells = sum_cells(search.score.terms(), grid, fitted.shared)

    def means_of(select: Callable[[Floats], list[Floats]]) -> GroupMeans:
        everyone = grid.layout.cells(0)
        return group_means(
            fitted, cells, lambda sums: np.vstack([*select(sums), sums[everyone].sum(axis=0)])
        )

    by_bin = means_of(lambda sums: [sums])
    found = [_runs_of(search, grid, cells, by_bin, axis) for axis in range(len(grid.axes))]
    runs = [own.always + own.if_lower for own in found]
    means = means_of(
        lambda sums: [own.select(sums[grid.layout.cells(axis)]) for axis, own in enumerate(runs)]
    )
    axis_of = np.arange(len(runs)).repeat([len(own) for own in runs])
    run_of = np.concatenate([np.arange(len(own)) for own in runs])
    effects, share = means.effects(scale), means.share[:EVERYONE]

    is_range = np.array([axis.quantiles is not None for axis in grid.axes])[axis_of]
    is_lower = is_range & (shortfall(effects, means.share, np.arange(len(share))) > _CLEARLY_LOWER)
    # No coarse range is narrow enough to speak for the smallest shares.
    always = run_of < np.array([len(own.always) for own in found])[axis_of]
    always |= is_range & (share + _UNEVEN_BINS < 1 / COARSE_BINS)
    slack = np.where(is_range, _UNEVEN_BINS, sampling_slack(fitted, share))
    slack = np.where(is_lower, _BETWEEN_CUTS, slack)
    rows = means.rows[:EVERYONE]
    kept = np.flatnonzero((always | is_lower) & (rows > 0) & (rows < means.rows[EVERYONE]))
    members = partial(_run_members, grid, runs, axis_of[kept], run_of[kept])

    def names(kind: str) -> list[str]:
        pairs = zip(grid.axes, found, strict=True)
        return [axis.covariate.name for axis, own in pairs if own.kind == kind]

    groups = [*covered.groups, Groups(effects[kept], (share + slack)[kept], members)]
    return Covered(groups, names("ranges"), names("sets"), names("levels"), covered.has_pairs)


class _CovariateRuns(NamedTuple):
    """Holds the runs of one covariate that always count, and those that count if clearly lower."""

    always: Runs
    if_lower: Runs
    # This is the kind of group that they can be promised to cover.
    kind: Literal["ranges", "sets", "levels"]


def _runs_of(
    search: SegmentSearch, grid: Grid, cells: CellSums, by_bin: GroupMeans, number: int
) -> _CovariateRuns:
    axis, scale = grid.axes[number], search.criteria.scale
    bins = np.arange(*grid.layout.starts[number : number + 2])
    overall = np.nan_to_num(search.effects.estimate[EVERYONE])
    effects, share = by_bin.effects(scale)[bins], by_bin.share[bins]
    if axis.quantiles:
        worst = worst_ranges(axis.binning, effects.excess(overall), share)
        return _CovariateRuns(coarse_ranges(axis.binning, axis.quantiles), worst, "ranges")
    order = np.argsort(np.where(share > 0, effects.estimate, np.inf), kind="stable")
    levels, none = single_levels(order), Runs(order, order[:0], order[:0])
    count = np.count_nonzero(share)
    p_value = 0.0 if count <= _FEW_LEVELS else interaction_p_value(by_bin, cells, bins, scale)
    runs = levels + leading_levels(order) if p_value < _LEVELS_DIFFER else levels
    # The test sees only the levels that have enough rows.
    is_tested = np.isfinite(p_value) and share[by_bin.searchable[bins]].sum() >= _TESTED_SHARE
    promised = count <= _FEW_LEVELS or (is_tested and count <= _MOST_PROMISED_LEVELS)
    return _CovariateRuns(runs, none, "sets" if promised else "levels")


def _run_members(
    grid: Grid, runs: list[Runs], axis_of: Ints, run_of: Ints, some: Ints, sample: Rows
) -> Bools:
    members = np.empty((len(some), len(sample)), bool)
    for axis in np.unique(axis_of[some]):
        own, bins = axis_of[some] == axis, grid.axes[axis].binning.bins(sample)
        members[own] = runs[axis].members(run_of[some[own]], bins)
    return members
