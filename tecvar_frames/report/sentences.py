"""One outcome's verdict in plain sentences, which give a benefit as a rise or a fall."""

import math
from dataclasses import dataclass
from functools import cached_property

from tecvar_frames.core.errors import listing
from tecvar_frames.core.options import estimates_propensity
from tecvar_frames.decision.metric import Metric
from tecvar_frames.decision.robustness import MOST_SEARCHED_ODDS, odds_ratio_that_explains
from tecvar_frames.decision.searches import Searched
from tecvar_frames.harm.group import Group
from tecvar_frames.harm.shape import has_a_shape, lacks_a_base
from tecvar_frames.questions import curves
from tecvar_frames.report.design import share_of
from tecvar_frames.report.text import percent_text, share_text
from tecvar_frames.report.units import Units
from tecvar_frames.rules.words import any_segment_words, words
from tecvar_frames.study.study import Study

_LISTED_SEARCH_COVARIATES = 8
# A change of more percent than this starts from a mean of about zero.
_HUGE_PERCENT = 1e4


@dataclass(frozen=True)
class Wording:
    """Words a metric whose verdict was not withheld."""

    study: Study
    metric: Metric

    @cached_property
    def units(self) -> Units:
        return Units.of(self._searched.fitted, self.metric.criteria)

    @property
    def _searched(self) -> Searched:
        return self.metric.searched

    @property
    def _outcome(self) -> str:
        return repr(self.metric.name)

    def where(self, group: Group) -> str:
        rows = "the remaining rows" if self.metric.set_aside else "rows"
        share = share_of(self.study, group.share, rows)
        if group.conditions:
            return f"where {words(group.conditions)} ({share})"
        if group.share == 1:
            return "on average"
        if group.evidence == "ranking":
            return f"in the {share} with the lowest predicted effect"
        return f"in a group of {share} that no covariate identifies"

    def _by(self, amount: float) -> str:
        return f" by more than {self.units.amount_in_full(amount)}" if amount else ""

    def _average_by(self, amount: float) -> str:
        """The average's own mean is the overall one, so that base of a percentage goes unsaid."""
        if amount and self.units.scale.uses_own_means:
            return f" by more than {self.units.amount(amount)}"
        return self._by(amount)

    @property
    def _worsen(self) -> str:
        return "fall" if self.units.higher_is_better else "rise"

    def loses(self, amount: float) -> str:
        """Complete "a group …", as in "sees 'y' fall by more than 2 points"."""
        return f"sees {self._outcome} {self._worsen}{self._by(amount)}"

    def average_loses(self, amount: float) -> str:
        return f"the average {self._outcome} {self._worsen}s{self._average_by(amount)}"

    def average_holds(self) -> str:
        by = self._average_by(self.metric.criteria.margin)
        return f"the average {self._outcome} does not {self._worsen}{by}"

    def average_limit(self) -> list[str]:
        """Say which loss the average is shown not to exceed, if that is finite."""
        if not -math.inf < (limit := self._searched.lowest_average) < 0:
            return []
        return [f"The present data do rule out that {self.average_loses(-limit)}."]

    def unadjusted(self) -> str:
        """Give the plain difference in means, for an average that rests on the adjustment."""
        plain = self._searched.averages[-1]
        interval = self._interval(plain.ci_low[0], plain.ci_high[0])
        return (
            f"The result for {self._outcome} looks better only when it is adjusted for columns "
            "that may have been measured after treatment: without them, the average "
            f"{self._moves(plain.estimate[0], None)} ({interval})."
        )

    def average_change(self) -> str:
        """Give the average in both arms, as in "the average 'y' rises from 5% to 5.6%"."""
        units, benefit = self.units, float(self._searched.average.estimate[0])
        before, after = self._levels(benefit, self._control_mean)
        if before == after or not math.isfinite(benefit):
            return f"the average {self._outcome} {self._moves(benefit, None)}"
        verb = "rises" if units.change(benefit) >= 0 else "falls"
        return f"the average {self._outcome} {verb} from {before} to {after}"

    def _floor(self) -> list[str]:
        floor, share = self._searched.floor, self.metric.criteria.min_share
        if floor is None or not math.isfinite(floor) or share == 1 or not self.metric.has_groups:
            return []
        size = f"{share_text(share)} or more that the result covers"
        if floor < 0:
            return [f"No group of {size} {self.loses(-floor)}."]
        improve = "rise" if self.units.higher_is_better else "fall"
        least = f"{improve} by at least {self.units.amount_in_full(floor)}"
        return [f"Every group of {size} sees {self._outcome} {least}."]

    def _levels(self, benefit: float, control_mean: float) -> tuple[str, str]:
        units = self.units
        change = units.change(benefit) * units.scale.unit(self._control_mean, control_mean)
        return units.levels(control_mean, control_mean + change)

    def _moves(self, benefit: float, control_mean: float | None) -> str:
        """As in "falls by 2 points, from 5% to 3%"."""
        units = self.units
        verb = "rises" if units.change(benefit) >= 0 else "falls"
        if not math.isfinite(benefit) or (
            units.scale.uses_own_means and abs(benefit) > _HUGE_PERCENT
        ):
            return (
                f"{verb if math.isfinite(benefit) else 'moves'} from a control mean of about zero"
            )
        moves = f"{verb} by {units.amount(abs(benefit))}"
        if control_mean is None:
            return moves
        before, after = self._levels(benefit, control_mean)
        return f"{moves} from {before}" if before == after else f"{moves}, from {before} to {after}"

    @property
    def _control_mean(self) -> float:
        assert self.metric.comparison.fitted is not None
        return float(self.metric.comparison.fitted.control_mean.mean[0])

    def _interval(self, low: float, high: float) -> str:
        if not (math.isfinite(low) and math.isfinite(high)):
            return "no interval, as that mean may be zero"
        units, level = self.units, percent_text(self.metric.criteria.level)
        low, high = sorted(map(units.change, (low, high)))
        return f"{level} interval {units.number(low, '+')} to {units.amount(high, '+')}"

    def average(self, lead: str = "The average") -> str:
        average = self._searched.average
        low, high = average.ci_low[0], average.ci_high[0]
        moves = self._moves(average.estimate[0], self._control_mean)
        moves += ", which could be chance" * bool(low <= 0 <= high)
        direction = "" if self.units.higher_is_better else "; lower is better"
        return f"{lead} {self._outcome} {moves} ({self._interval(low, high)}{direction})."

    def verdict(self, subject: str) -> str:
        """Give the verdict on one of several outcomes, which `subject` names."""
        margin, share = self.units.amount(self.metric.criteria.margin), self.metric.cleared_share
        if group := self.metric.verdict.group:
            return f"Harm was found {self.where(group)} for {subject}, whose margin is {margin}."
        subject = subject[0].upper() + subject[1:]
        if share is None:
            return f"{subject} could still lose more than its margin of {margin}."
        groups = f" or in groups of {share_text(share)} or more" * (share < 1)
        return f"{subject} loses no more than its margin of {margin} on average{groups}."

    def meaning_of_harm(self) -> str:
        margin = self.metric.criteria.margin
        harmed = f"A group counts as harmed if its average {self._outcome} {self._worsen}s"
        if not margin:
            return f"{harmed} at all, because the non-inferiority margin is 0."
        return (
            f"{harmed}{self._by(margin)}, which is the non-inferiority margin, or the largest loss "
            "that you accept."
        )

    def harm(self) -> list[str]:
        group, margin = self.metric.harmed, self.metric.criteria.margin
        least = f"by at least {self.units.amount_in_full(-group.ci_high)}"
        if self.units.scale.uses_own_means and group.ci_high < -_HUGE_PERCENT:
            least = "from a control mean of about zero"
        beyond = f", beyond the margin of {self.units.amount(margin)}" if margin else ""
        place = "in the average" if group.share == 1 else self.where(group)
        if rules := self.metric.set_aside:
            place += f", after the rows where {any_segment_words(rules)} were set aside"
        inflated = (
            f", unlike the estimate that it {self._moves(group.estimate, group.control_mean)}, "
            "which is likely to be inflated"
        )
        sentences = [
            f"Harm was found {place}: {self._outcome} {self._worsen}s {least}{beyond}.",
            f"That figure is corrected for multiple comparisons{inflated * (group.share < 1)}.",
        ]
        # The sensitivity analysis needs a model of one row's outcome, which a ratio lacks.
        if estimates_propensity(self.study.options) and not self._searched.fitted.is_ratio:
            ratio = odds_ratio_that_explains(self._searched, group, self.metric.criteria)
            size = f"{ratio:.3g}" if ratio < MOST_SEARCHED_ODDS else f"over {ratio:.0f}"
            sentences.append(
                "An unmeasured confounder could explain this finding if it shifted the odds of "
                f"treatment by an odds ratio of {size}."
            )
        return sentences

    def worth_a_look(self) -> list[str]:
        if (group := self._searched.worth_a_look) is None:
            return []
        return [
            f"The group {self.where(group)} is worth a look, though harm there is not shown: "
            f"{self._outcome} {self._moves(group.estimate, None)}, and that estimate may be "
            "inflated, as the group was chosen for faring worst."
        ]

    def worse_off(self) -> list[str]:
        if (group := self._searched.worse_off) is None:
            return []
        return [
            f"The group {self.where(group)} fares worse than the other rows: there "
            f"{self._outcome} {self._moves(group.estimate, None)}, though a group that is chosen "
            "for faring worst tends to look worse than it is."
        ]

    def exception(self) -> list[str]:
        """Say what is known of groups, where only the average is shown to be harmed."""
        if (group := self._searched.exception) is None:
            return ["Some groups may lose more than the average, and others may gain."]
        return [
            f"The effect clearly differs {self.where(group)}: there {self._outcome} "
            f"{self._moves(group.estimate, None)}, though a group that is chosen for standing out "
            "tends to look more extreme than it is."
        ]

    def unsearched_shape(self) -> list[str]:
        fitted = self._searched.fitted
        if not has_a_shape(fitted) or not lacks_a_base(fitted, self.metric.criteria):
            return []
        return [
            f"Harm to {self._outcome} that is unrelated to the covariates was not searched for, as "
            "a margin in percent cannot be applied to its negative values under control."
        ]

    def background(self) -> list[str]:
        """Return what the page adds for whoever checks the decision."""
        found = self.harm() if self.metric.verdict.group else self._floor()
        if not self.units.higher_is_better:
            found.append(
                f"A lower {self._outcome} is better, so the tables show a rise as a negative gain."
            )
        return [*found, self._search(), *self._individuals()]

    def _search(self) -> str:
        segments = self._searched.segments
        if segments is None:
            return "The covariates give no segment to search."
        names = dict.fromkeys(axis.covariate.name for axis in segments.scan.grid.axes)
        ranked = ", and the rows with the lowest predicted effect"
        ranked *= not segments.fitted.is_ratio
        return (
            f"The search for harm took in {segments.scan.searchable.sum():,} segments of "
            f"{listing(names, _LISTED_SEARCH_COVARIATES)}{ranked}."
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
