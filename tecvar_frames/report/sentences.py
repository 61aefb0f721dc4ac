"""One outcome's verdict in plain sentences, which tell the tables' benefits as rises and falls."""

import math
from dataclasses import dataclass
from functools import cached_property

from tecvar_frames.core.errors import listing
from tecvar_frames.core.options import estimates_propensity
from tecvar_frames.decision.metric import Metric
from tecvar_frames.decision.robustness import MOST_SEARCHED_ODDS, odds_ratio_that_explains
from tecvar_frames.decision.searches import Searched
from tecvar_frames.harm.group import Group
from tecvar_frames.questions import curves
from tecvar_frames.report.text import percent_text, share_text
from tecvar_frames.report.units import Units
from tecvar_frames.rules.words import words
from tecvar_frames.study.study import Study

_LISTED_SEARCH_COVARIATES = 8


def where(group: Group) -> str:
    share = share_text(group.share)
    if group.conditions:
        return f"where {words(group.conditions)} ({share} of rows)"
    if group.share == 1:
        return "in the population as a whole"
    if group.evidence == "ranking":
        return f"in the {share} of rows that the model ranks lowest"
    return f"in a group of {share} that only the outcome's shape shows"


@dataclass(frozen=True)
class Wording:
    """For a metric whose verdict was not withheld."""

    study: Study
    metric: Metric

    @cached_property
    def units(self) -> Units:
        return Units.of(self._searched.fitted, self.metric.criteria)

    @property
    def _searched(self) -> Searched:
        assert self.metric.verdict.searched is not None
        return self.metric.verdict.searched

    @property
    def _outcome(self) -> str:
        return repr(self.metric.name)

    @property
    def _treatment(self) -> str:
        labels, options = self.study.plan.arms.labels, self.study.options
        scope = "" if options["policy"] is None else ", given only where the policy treats,"
        arms = f"{labels[self.metric.comparison.arm]!r} against {labels[0]!r}"
        return f"{self.study.roles.treatment.name!r} ({arms}){scope}"

    def loses(self, amount: float) -> str:
        """As in "a group loses over 2 points of 'y'"."""
        shown, outcome = self.units.amount_in_full(amount), self._outcome
        if not self.units.higher_is_better:
            return f"sees {outcome} rise by over {shown}" if amount else f"sees {outcome} rise"
        return f"loses over {shown} in {outcome}" if amount else f"loses in {outcome}"

    def floor(self) -> str:
        floor, size = self._searched.floor, share_text(self.metric.criteria.min_share)
        assert floor is not None
        if floor < 0:
            return f"no group of {size} or more {self.loses(-floor)}"
        shown, outcome = self.units.amount_in_full(floor), self._outcome
        if self.units.higher_is_better:
            return f"every group of {size} or more gains at least {shown} in {outcome}"
        return f"every group of {size} or more sees {outcome} fall by at least {shown}"

    def _moves(self, benefit: float, control_mean: float | None) -> str:
        """As in "falls by 2 points, from 5% to 3%"."""
        units = self.units
        verb = "rises" if units.change(benefit) >= 0 else "falls"
        if not math.isfinite(benefit) or (units.scale.uses_own_means and abs(benefit) > 1e4):
            return (
                f"{verb if math.isfinite(benefit) else 'moves'} from a control mean of about zero"
            )
        moves = f"{verb} by {units.amount(abs(benefit))}"
        if control_mean is None:
            return moves
        change = units.change(benefit) * units.scale.unit(self._control_mean, control_mean)
        return f"{moves}, from {units.level(control_mean)} to {units.level(control_mean + change)}"

    @property
    def _control_mean(self) -> float:
        assert self.metric.comparison.fitted is not None
        return float(self.metric.comparison.fitted.control_mean.mean[0])

    def _interval(self, low: float, high: float) -> str:
        if not math.isfinite(low + high):
            return "no interval, as that mean may be zero"
        units, level = self.units, percent_text(self.metric.criteria.level)
        low, high = sorted(map(units.change, (low, high)))
        return f"{level} interval {units.number(low, '+')} to {units.amount(high, '+')}"

    def average(self, lead: str | None = None, rows: str = "") -> str:
        """Without its full stop. `lead` stands in for the words that name the treatment."""
        average = self._searched.average
        moves = self._moves(average.estimate[0], self._control_mean)
        if not self.units.higher_is_better:
            moves += f", which is {'better' if average.estimate[0] >= 0 else 'worse'}"
        notes = "; ".join(
            filter(None, [self._interval(average.ci_low[0], average.ci_high[0]), rows])
        )
        return f"{lead or f'With {self._treatment}, the average'} {self._outcome} {moves} ({notes})"

    def harm(self, *, place: str | None = None) -> list[str]:
        """`place` stands in for the words that name the group."""
        group, margin = self.metric.verdict.group, self.metric.criteria.margin
        assert group is not None
        moves = self._moves(group.estimate, group.control_mean)
        least = f"at least {self.units.amount_in_full(-group.ci_high)}"
        if not math.isfinite(group.ci_high):
            least = "more than any percentage of that"
        beyond = f", beyond the margin of {self.units.amount(margin)}" if margin else ""
        sentences = [
            f"Harm was found {place or where(group)}: {self._outcome} {moves}, "
            f"a loss of {least}{beyond}."
        ]
        if estimates_propensity(self.study.options):
            ratio = odds_ratio_that_explains(self._searched, group, self.metric.criteria)
            size = f"{ratio:.3g}" if ratio < MOST_SEARCHED_ODDS else f"over {ratio:.0f}"
            sentences.append(
                "The finding is lost if a hidden cause shifts the odds of treatment by an odds "
                f"ratio of {size}."
            )
        return sentences

    def worse_off(self) -> list[str]:
        if (group := self._searched.worse_off) is None:
            return []
        if group.estimate > 2 * group.se:
            fares = "gains less than the others"
        else:
            fares = "shows no gain" if self._searched.average.ci_low[0] > 0 else "fares worst"
        moves = self._moves(group.estimate, None)
        return [f"The group {where(group)} {fares}: there {self._outcome} {moves}."]

    def background(self) -> list[str]:
        """What the page adds for whoever checks the decision."""
        verdict, found = self.metric.verdict, []
        if verdict.group:
            found = self.harm()
        elif self._searched.floor is not None:
            floor = self.floor()
            found = [f"{floor[0].upper()}{floor[1:]}."]
        if not self.units.higher_is_better:
            found.append(
                f"A lower {self._outcome} is better, so below a rise is a loss, and has a minus."
            )
        return [*found, self._search(), *self._individuals()]

    def _search(self) -> str:
        segments = self._searched.segments
        if segments is None:
            return "The covariates give no segment to search."
        names = dict.fromkeys(axis.covariate.name for axis in segments.scan.grid.axes)
        return (
            f"Harm was looked for in {segments.scan.searchable.sum():,} segments of "
            f"{listing(names, _LISTED_SEARCH_COVARIATES)}, and among the rows that the model ranks "
            "lowest."
        )

    def _individuals(self) -> list[str]:
        fitted, criteria = self.metric.comparison.fitted, self.metric.criteria
        assert fitted is not None
        if not fitted.binary:
            return []
        shares = curves.fraction_harmed(fitted, 0, 1 - (1 - criteria.level) / criteria.comparisons)
        # The lower limit is one more test for harm, so it is quoted only once harm is found.
        fewest, most = shares["ci_low"][0] if self.metric.verdict.group else 0, shares["ci_high"][1]
        span = f"between {fewest:.1%} and" if fewest >= 0.0005 else "up to"
        return [
            f"As the outcome is 0/1, {span} {max(most, 0.001):.1%} of individuals may be harmed."
        ]
