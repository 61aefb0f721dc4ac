"""Collects what one comparison's searches found among segments, in the ranking and in the shape."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tecvar_frames.comparison.fitted import FittedComparison
from tecvar_frames.decision.floor import CoarseSegments, coarse_segments, far_ends, find_floor
from tecvar_frames.harm.criteria import LARGE_SHARE, Criteria
from tecvar_frames.harm.group import Group
from tecvar_frames.harm.naming import name_harmed, name_smaller_effect
from tecvar_frames.harm.segment_search import SegmentSearch
from tecvar_frames.harm.tails import (
    Tails,
    ranking_tails,
    search_ranking,
    search_shape,
    searched_alphas,
)
from tecvar_frames.inference.effects import ABOVE, BELOW, Effects
from tecvar_frames.inference.intervals import Intervals


@dataclass(frozen=True)
class Searched:
    fitted: FittedComparison
    criteria: Criteria
    segments: SegmentSearch | None
    coarse: CoarseSegments | None
    tails: Tails
    # These are all the tails of the ranking that were searched, from the smallest share up.
    ranked: list[Group]
    # This is a large segment that is shown to have a smaller effect than the other rows.
    worse_off: Group | None
    # These are the effects in all groups that the floor covers.
    large: list[Effects]
    floor: float | None
    floor_se: float
    # If given, these replace the search of the shape, which is the slowest to repeat.
    known_shapes: list[Group] | None

    @cached_property
    def shapes(self) -> list[Group]:
        """The groups that the shape shows, found on demand as clear harm does not need them."""
        known = self.known_shapes
        return search_shape(self.fitted, self.criteria) if known is None else known

    @property
    def everyone(self) -> Group | None:
        """The whole population as a group, or None if the rows are too few for any search."""
        return self.ranked[-1] if self.ranked and self.ranked[-1].share == 1 else None

    @cached_property
    def average(self) -> Intervals:
        effects, z = self.tails.at(1), self.criteria.safety_quantile(self.fitted.enrolled)
        limits = (effects.limit(side, z, searched=False) for side in (BELOW, ABOVE))
        return Intervals(effects.estimate, effects.se, *limits)

    def per_unit(self, group: Group | None) -> float:
        """Return one unit of the outcome on the group's scale, or its most over large groups."""
        if group is not None and group.control_mean is not None:
            own_mean = group.control_mean
        else:
            own_mean = 100 * min(float(effects.unit.min()) for effects in self.large)
        unit = self.criteria.scale.unit(float(self.fitted.control_mean.mean[0]), own_mean)
        return 1 / max(unit, 1e-100)

    def is_harmed(self, group: Group) -> bool:
        return group.ci_high < -self.criteria.margin

    @cached_property
    def harmed(self) -> Group | None:
        """The clearest group that is shown to lose more than the margin, ideally a segment."""
        everyone = self.everyone if self.everyone and self.is_harmed(self.everyone) else None
        if self.segments and self.everyone:
            named = name_harmed(self.segments, everyone_is_harmed=everyone is not None)
            if named:
                return named.group
        ranked = list(filter(self.is_harmed, self.ranked))
        sizeable = [group for group in ranked if group.share >= LARGE_SHARE]
        if not (groups := sizeable or ranked or list(filter(self.is_harmed, self.shapes))):
            return None
        lowest = min(groups, key=lambda group: group.ci_high)
        # A tail that is not shown to lie below the average only repeats that everyone is harmed.
        return everyone if everyone and lowest.ci_high > everyone.ci_low else lowest


def search(
    fitted: FittedComparison,
    segments: SegmentSearch | None,
    criteria: Criteria,
    shapes: list[Group] | None = None,
) -> Searched:
    tails = ranking_tails(fitted, searched_alphas(fitted), criteria.scale)
    coarse = coarse_segments(segments) if segments else None
    ranked = search_ranking(fitted, tails, criteria)
    worse_off = (
        name_smaller_effect(segments, segments.least_large_share) if segments and ranked else None
    )
    large = [
        ranking_tails(fitted, np.array([criteria.min_share]), criteria.scale).effects,
        tails.at(1),
    ]
    large += [coarse.effects] if coarse else []
    ends = far_ends(segments) if segments and ranked else None
    large += [ends] if ends else []
    large += [worse_off.effects] if worse_off else []
    floor, floor_se = find_floor(fitted, large, criteria)
    worse_group = worse_off.group if worse_off else None
    return Searched(
        fitted,
        criteria,
        segments,
        coarse,
        tails,
        ranked,
        worse_group,
        large,
        floor,
        floor_se,
        shapes,
    )
