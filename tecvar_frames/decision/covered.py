"""Chooses the groups that the floor covers. The same groups serve every `min_share`.

Each further group gives the lowest limit another chance to be low by luck. So the coarse groups
always count, and a finer one only where the data suggest that it fares worse than the other rows.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tecvar_frames.core.arrays import Floats, Ints
from tecvar_frames.decision.covered_runs import Kind, scan_runs
from tecvar_frames.decision.groups import BETWEEN_CUTS, Groups, sampling_slack
from tecvar_frames.features.rows import Rows
from tecvar_frames.harm.segment_search import SegmentSearch, is_wide
from tecvar_frames.search.effect_score import EffectScan
from tecvar_frames.search.grid import SampleMembers
from tecvar_frames.search.pairing import coarse_grid, has_coarse_pairs
from tecvar_frames.search.scan import scan_segments


@dataclass(frozen=True)
class Covered:
    """Holds the groups that covariates define, and says which kinds of group they are."""

    groups: list[Groups]
    # This gives the groups of one covariate that are covered, by the covariate's name.
    kinds: dict[str, Kind]
    has_pairs: bool


def covered_groups(search: SegmentSearch) -> Covered:
    has_pairs = has_coarse_pairs(search.scan.grid.axes)
    groups, kinds = list(_segments(search, has_pairs)), dict[str, Kind]()
    if runs := scan_runs(search):
        groups.append(runs.groups)
        kinds = runs.kinds
    grid = search.scan.grid
    coarse_axes = np.unique(grid.axis_of[search.scan.is_coarse[: len(grid.conditions)]])
    return Covered(groups, kinds, has_pairs and len(coarse_axes) > 1)


def _segments(search: SegmentSearch, has_pairs: bool) -> Iterator[Groups]:
    """Yield the coarse segments, and then all searched ones that have a smaller effect."""

    def groups(scan: EffectScan, places: Ints, slack: Floats) -> Groups:
        def members(some: Ints, sample: Rows) -> Floats:
            first, second = scan.first[places[some]], scan.second[places[some]]
            return SampleMembers(scan.grid, sample).of(first, second)

        counts_up_to = scan.means.share[places] + slack
        return Groups(scan.effects[places], counts_up_to, members, np.zeros(len(places)))

    fine = coarse = search.scan
    if has_pairs and is_wide(fine.grid) and fine.grid.coarse.any():
        coarse = scan_segments(search.score, coarse_grid(fine.grid.axes))
    places = np.flatnonzero(coarse.is_coarse & (has_pairs | ~coarse.is_pair))
    slack = sampling_slack(search.fitted, coarse.means.share[places])
    yield groups(coarse, places, slack * ~coarse.is_pair[places])

    places = np.flatnonzero(search.has_smaller_effect)
    is_cut = np.array([item.is_cut for item in fine.grid.conditions])
    has_cut = is_cut[fine.first[places]] | is_cut[fine.second[places]]
    slack = sampling_slack(search.fitted, fine.means.share[places])
    yield groups(fine, places, slack + BETWEEN_CUTS * has_cut)
