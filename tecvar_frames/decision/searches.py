"""Collects what one comparison's searches found among segments, in the ranking and in the shape."""

from dataclasses import dataclass

import numpy as np

from tecvar_frames.comparison.fitted import FittedComparison
from tecvar_frames.comparison.unadjusted import adjusts_for_unnamed_columns, unadjusted
from tecvar_frames.core.caching import cached_property
from tecvar_frames.core.options import estimates_propensity
from tecvar_frames.decision.covered import Covered, covered_groups
from tecvar_frames.decision.floor import Floor, find_floor
from tecvar_frames.decision.groups import sampling_slack
from tecvar_frames.harm.criteria import LARGE_SHARE, Criteria
from tecvar_frames.harm.group import Group
from tecvar_frames.harm.naming import (
    name_exception,
    name_harmed,
    name_smaller_effect,
    name_suspected,
)
from tecvar_frames.harm.segment_search import SegmentSearch, search_segments
from tecvar_frames.harm.shape import search_shape
from tecvar_frames.harm.tails import ranking_tails, search_ranking, searched_alphas
from tecvar_frames.inference.effects import ABOVE, BELOW, Effects
from tecvar_frames.inference.intervals import Intervals

_FIRST = np.array([0])


@dataclass(frozen=True)
class Searched:
    # This may have more splits into folds than the user's fit, to settle a close result.
    fitted: FittedComparison
    criteria: Criteria
    segments: SegmentSearch | None
    # These are all the tails of the ranking that were searched, from the smallest share up.
    ranked: list[Group]
    # This always comes from the user's own fit, so that it agrees with the other tables.
    average_effect: Effects
    # If given, these replace the search of the shape, which is the slowest to repeat.
    known_shapes: list[Group] | None = None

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
        return self._with_limits(self.average_effect)

    @cached_property
    def unadjusted_effect(self) -> Effects | None:
        """The plain difference in means, where a covariate may have been measured after treatment.

        No claim of safety or of a gain may then rest on the adjustment alone.
        """
        fitted = self.fitted
        if estimates_propensity(fitted.options) or not adjusts_for_unnamed_columns(fitted):
            return None
        return ranking_tails(unadjusted(fitted), np.ones(1), self.criteria.scale).effects[_FIRST]

    @cached_property
    def averages(self) -> list[Intervals]:
        """The average, and then any unadjusted one. A claim must hold for both."""
        plain = self.unadjusted_effect
        return [self.average, self._with_limits(plain)] if plain else [self.average]

    @property
    def lowest_average(self) -> float:
        """The lower limit that holds for each of `averages`."""
        return min(float(average.ci_low[0]) for average in self.averages)

    def rests_on_adjustment(self, level: float) -> bool:
        """Return whether the average is shown to exceed `level` only with the covariates."""
        return bool(self.average.ci_low[0] > level >= self.lowest_average)

    def _with_limits(self, effects: Effects) -> Intervals:
        z = self.criteria.safety_quantile(self.fitted.enrolled)
        limits = (effects.limit(side, z, searched=False) for side in (BELOW, ABOVE))
        return Intervals(effects.estimate, effects.se, *limits)

    @cached_property
    def covered(self) -> Covered | None:
        return covered_groups(self.segments) if self.segments else None

    @cached_property
    def limits(self) -> Floor:
        return find_floor(self.fitted, self.criteria, self.average_effect, self.covered)

    @property
    def floor(self) -> float | None:
        """The floor at `min_share`, or None if the rows are too few for any limit."""
        if not self.everyone:
            return None
        floor = self.limits.at(self.criteria.min_share)[0]
        is_adjusted = self.rests_on_adjustment(-self.criteria.margin)
        return min(floor, self.lowest_average) if is_adjusted else floor

    def cleared_share(self, margin: float) -> float | None:
        """Return the smallest share from which on every group is within this margin."""
        if not self.everyone or self.rests_on_adjustment(-margin):
            return None
        shares = [group.share for group in (*self.ranked, *self.shapes) if self.is_harmed(group)]
        if self.segments:
            shares.append(self.segments.scan.means.share[self.segments.is_harmed].max(initial=0))
        return self.limits.cleared_share(margin, max(shares, default=0))

    @cached_property
    def worse_off(self) -> Group | None:
        """A large segment that is shown to have a smaller effect than the other rows."""
        # Under a policy, the rows that are left untreated have a smaller effect by design.
        return self.smaller_effect(LARGE_SHARE) if self.fitted.options["policy"] is None else None

    @cached_property
    def worth_a_look(self) -> Group | None:
        """A group that may be harmed, where no harm is shown. It never changes a decision."""
        if self.harmed or not (self.segments and self.everyone):
            return None
        named = name_suspected(self.segments)
        return named.group if named else None

    @cached_property
    def exception(self) -> Group | None:
        """A group whose effect is shown to differ from that of the other rows."""
        named = name_exception(self.segments) if self.segments else None
        return named.group if named else None

    def smaller_effect(self, min_share: float, *, lenient: bool = False) -> Group | None:
        """Return a segment of at least this share that has a smaller effect than the other rows."""
        if not (self.segments and self.everyone and min_share < 1):
            return None
        smallest = float(min_share - sampling_slack(self.fitted, min_share))
        search = self.segments.lenient if lenient else self.segments
        # Rows that a policy leaves untreated have an effect of exactly 0, which needs no more rows.
        named = name_smaller_effect(search, smallest, search.effects.variance > 0)
        return named.group if named else None

    def per_unit(self, group: Group | None, min_share: float = LARGE_SHARE) -> float:
        """Return one unit of the outcome on the group's scale, or its most over large groups."""
        if group is not None and group.control_mean is not None:
            own_mean = group.control_mean
        else:
            own_mean = 100 * self.limits.smallest_unit(min(min_share, LARGE_SHARE))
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


def search(fitted: FittedComparison, criteria: Criteria) -> Searched:
    tails = ranking_tails(fitted, searched_alphas(fitted), criteria.scale)
    segments, ranked = search_segments(fitted, criteria), search_ranking(fitted, tails, criteria)
    return Searched(fitted, criteria, segments, ranked, tails.effects[np.array([-1])])


def on_more_splits(searched: Searched, count: int, shapes: list[Group] | None) -> Searched:
    """Repeat the searches on this many splits into folds. The average stays as it was."""
    fitted, criteria = searched.fitted.with_splits(count), searched.criteria
    tails = ranking_tails(fitted, searched_alphas(fitted), criteria.scale)
    ranked = [group for group in search_ranking(fitted, tails, criteria) if group.share < 1]
    ranked += filter(None, [searched.everyone])
    segments = searched.segments and searched.segments.on(fitted)
    return Searched(fitted, criteria, segments, ranked, searched.average_effect, shapes)
