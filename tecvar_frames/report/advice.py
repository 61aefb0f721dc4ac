"""A launch decision in words: what to do, which group is named, and what the result covers."""

from dataclasses import dataclass
from functools import cached_property
from itertools import chain

from tecvar_frames.checks.wording import describe_briefly, observation
from tecvar_frames.core.errors import in_a_row, listing
from tecvar_frames.core.options import estimates_propensity
from tecvar_frames.decision.exclusion import MOST_RULES
from tecvar_frames.decision.launch import Launch
from tecvar_frames.decision.metric import Metric
from tecvar_frames.report.claims import Claims
from tecvar_frames.report.design import (
    NOT_RANDOMIZED,
    compared,
    design_sentences,
    if_observational,
    if_trimmed,
    share_of,
)
from tecvar_frames.report.next_step import NextStep
from tecvar_frames.report.sentences import Wording
from tecvar_frames.report.text import percent_text
from tecvar_frames.rules.words import any_segment_words
from tecvar_frames.study.study import Study


@dataclass(frozen=True)
class Advice:
    """Gives the parts that the summary and the page are made of. Only `next_step` holds code."""

    study: Study
    launch: Launch
    goals: tuple[str, ...]

    def opening(self) -> str:
        """Say what to do in one sentence, which must not mislead when it is quoted alone."""
        sentences = {
            "ship": self._ship,
            "ship_except": self._ship_except,
            "hold": self._hold,
            "open": self._open,
            "withheld": self._no_verdict,
        }
        return sentences[self.launch.decision]()

    @cached_property
    def doubts(self) -> list[str]:
        """What the checks observed, for the findings that did not withhold a verdict."""
        return list(dict.fromkeys(map(describe_briefly, self.launch.doubts)))

    def faults(self) -> list[str]:
        """Say what the checks observed, for the findings that withheld a verdict."""
        found = (finding for metric in self.launch.metrics for finding in metric.verdict.faults)
        return list(dict.fromkeys(map(observation, found)))

    def named_group(self) -> list[str]:
        """Describe the harmed groups, or else the one group that a reader should most know of."""
        launch = self.launch
        if launch.decision == "ship_except":
            assert launch.rest is not None
            harms = (self._wording(own).harm() for own in launch.excluded[:MOST_RULES])
            return [*chain.from_iterable(harms), *self._claims(launch.rest).notable()]
        if launch.decision == "hold":
            wording, is_average = self._wording(launch.deciding), launch.deciding.harmed.share == 1
            return [
                *wording.harm(),
                *self._all_rules(),
                *(wording.exception() if is_average else []),
            ]
        return self._claims(launch).notable() if self._was_searched else []

    def coverage(self) -> list[str]:
        """Say which groups are shown to be within the margins."""
        launch = self.launch
        if launch.rest:
            return [*self._elsewhere(launch.rest), *self._claims(launch.rest).groups()]
        if launch.decision == "hold":
            other = "other " * (launch.deciding.harmed.share < 1)
            return [f"Nothing is promised about any {other}group."]
        if not self._was_searched:
            return ["Nothing is promised about the average or about any group."]
        return self._claims(launch).groups()

    def obstacles(self) -> list[str]:
        """Say what keeps a hold or an open decision from shipping, and what would settle it."""
        launch = self.launch
        if launch.decision == "hold":
            return [str(launch.reason), *self.next_step.cost()]
        if launch.decision != "open" or not self._was_searched:
            return []
        return [
            *(self._wording(metric).unadjusted() for metric in launch.only_adjusted(self.goals)),
            *(str(metric.verdict.reason) for metric in launch.metrics if metric.lacks_a_ratio),
            *self.next_step.cost(),
        ]

    @property
    def metrics(self) -> list[Metric]:
        """The metrics on the rows that the decision would give the change to."""
        launch = self.launch
        return launch.rest.metrics if launch.rest and self.is_about_the_rest else launch.metrics

    @property
    def is_about_the_rest(self) -> bool:
        return self.launch.decision == "ship_except"

    @property
    def sizes_differ(self) -> bool:
        """Whether the outcomes have different numbers of rows, as missing values may cause."""
        return len({metric.comparison.rows for metric in self.launch.metrics}) > 1

    def role(self, metric: Metric) -> str | None:
        """Return "goal" or "guardrail". A study's only outcome is neither, unless it is named."""
        if metric.name in self.goals:
            return "goal"
        return "guardrail" if self._has_several else None

    def averages(self) -> list[str]:
        """Give each outcome's average change, and for several outcomes each one's verdict."""
        if self._has_several:
            heading = ["Outside the excluded group, the metrics are as follows."]
            return [*heading * self.is_about_the_rest, *map(self._metric_line, self.metrics)]
        if self.launch.decision in ("ship_except", "withheld"):
            return []
        lead = "Over all rows, the average" if self.launch.rest else "The average"
        return [self._wording(self.launch.deciding).average(lead)]

    def design(self) -> list[str]:
        """Describe the comparison. What the outcomes have in common is said once."""
        sentences = compared(
            self.study, self.launch.deciding.comparison, names_outcome=self.sizes_differ
        )
        for metric in self.launch.metrics:
            sentences += design_sentences(self.study, metric.comparison)
        return list(dict.fromkeys(sentences))

    def scope(self) -> list[str]:
        """Say what counts as harm, and under which conditions the result holds."""
        launch, criteria = self.launch, self.launch.deciding.criteria
        if launch.decision == "withheld":
            return []
        unharmed = (self._wording(own) for own in launch.metrics if not own.verdict.group)
        meaning = self._wording(launch.deciding).meaning_of_harm()
        if self._has_several:
            meaning = (
                "A group counts as harmed if it loses more than a metric's non-inferiority margin, "
                "which is the largest loss that you accept."
            )
        analyses = "for a single analysis, and not for repeated checks while the data arrive"
        if criteria.planned_rows is not None:
            analyses = "over all interim analyses, as sequential testing was used"
        among = (
            [f"Groups were defined only by {listing(criteria.among)}."] if criteria.among else []
        )
        return [
            meaning,
            *among,
            *chain.from_iterable(wording.unsearched_shape() for wording in unharmed),
            f"The result holds at {percent_text(criteria.level)} confidence {analyses}.",
            "It is about the averages of groups, not about individuals.",
        ]

    @cached_property
    def next_step(self) -> NextStep:
        return NextStep(self.study, self.launch, self.goals)

    @property
    def _has_several(self) -> bool:
        return len(self.launch.metrics) > 1

    @property
    def _was_searched(self) -> bool:
        verdicts = (metric.verdict for metric in self.launch.metrics)
        return all(own.searched and own.searched.floor is not None for own in verdicts)

    def _wording(self, metric: Metric) -> Wording:
        return Wording(self.study, metric)

    def _claims(self, launch: Launch) -> Claims:
        return Claims(self.study, launch.metrics, self.goals)

    def _metric_line(self, metric: Metric) -> str:
        subject = f"the {self.role(metric)} {metric.name!r}"
        if metric.verdict.searched is None:
            return f"There is no verdict for {subject}."
        wording = self._wording(metric)
        return f"{wording.verdict(subject)} {wording.average()}"

    @property
    def _doubt_count(self) -> str:
        count = len(self.doubts)
        return f"{'a doubt' if count == 1 else f'{count} doubts'} about the study"

    @property
    def _after_checks(self) -> str:
        """What must come before shipping. A proviso further on would be read as small print."""
        checks = [f"checking {self._doubt_count}"] * bool(self.doubts)
        if estimates_propensity(self.study.options):
            checks.append(f"ruling out other causes ({NOT_RANDOMIZED})")
        return f" only after {' and '.join(checks)}" * bool(checks)

    @property
    def _with_doubts(self) -> str:
        return f", but with {self._doubt_count}" * bool(self.doubts)

    @property
    def _trimmed(self) -> str:
        return if_trimmed([self.launch.deciding.comparison])

    @property
    def _provided(self) -> str:
        return self._trimmed + if_observational(self.study)

    def _no_verdict(self) -> str:
        metric = self.launch.deciding
        cause = "the comparison cannot be trusted"
        if any(finding.kind == "too_small" for finding in metric.verdict.faults):
            cause = "there is too little to analyse"
        which = f" for {metric.name!r}" if self._has_several else ""
        return f"No verdict{which}, so do not act on this: {cause}."

    def _ship(self) -> str:
        claims = self._claims(self.launch)
        alone = "" if claims.has_groups else ", on the average alone"
        shown = in_a_row([*claims.averages(), *claims.no_harm()], "and", comma=True)
        return f"Ship{self._after_checks}{alone}{self._trimmed}: {shown}."

    def _ship_except(self) -> str:
        launch = self.launch
        assert launch.share is not None
        assert launch.rest is not None
        excluded = f"{any_segment_words(launch.rules)} ({share_of(self.study, launch.share)})"
        if self._has_several:
            names = dict.fromkeys(repr(metric.name) for metric in launch.excluded)
            excluded += f", as {in_a_row(list(names), 'or')} gets worse there"
        others = self._claims(launch.rest).no_harm()
        checks = f", and{self._after_checks}" if self._after_checks else ""
        return (
            f"Ship, except where {excluded}{self._trimmed}{checks}"
            f"{''.join(f': {clause}' for clause in others)}."
        )

    def _elsewhere(self, rest: Launch) -> list[str]:
        """Say what was shown of the averages in the rows that the rules leave."""
        if not self._has_several:
            return [self._wording(rest.deciding).average("In the other rows, the average")]
        shown = self._claims(rest).averages()
        return [f"In the other rows, {in_a_row(shown, 'and', comma=True)}."] * bool(shown)

    def _hold(self) -> str:
        launch, metric = self.launch, self.launch.deciding
        wording = self._wording(metric)
        harms = (
            f"the change makes {metric.name!r} worse {wording.where(metric.harmed)}, and other "
            "groups could be harmed too"
        )
        if metric.harmed.share == 1:
            harms = wording.average_change()
        yet = " yet" if launch.rows_needed else ""
        return f"Do not ship{yet}{self._provided}{self._with_doubts}: {harms}."

    def _all_rules(self) -> list[str]:
        if len(self.launch.excluded) < 2:
            return []
        rules = any_segment_words(self.launch.rules)
        return [
            f"More harm was found in the other rows. In all, it lies in the rows where {rules}."
        ]

    def _open(self) -> str:
        launch, claims = self.launch, self._claims(self.launch)
        inconclusive = "Inconclusive, so do not ship on this evidence"
        if lacking := [metric for metric in launch.metrics if metric.searched.floor is None]:
            reason = str(lacking[0].verdict.reason)
            which = f"for {lacking[0].name!r}, " if self._has_several else ""
            return f"{inconclusive}: {which}{reason[0].lower()}{reason[1:]}"
        caveats = self._provided + self._with_doubts
        if not launch.ships_on_average(self.goals):
            return f"{inconclusive}{caveats}: {self._average_in_doubt()}."
        shown = in_a_row([*claims.averages(), *claims.no_harm()], "and", comma=True)
        return f"Whether to ship is your choice{caveats}: {shown}."

    def _average_in_doubt(self) -> str:
        """Name a loss that is still possible, or else a goal that is not shown to improve."""
        metrics = [self.launch.deciding, *self.launch.metrics]
        if metric := next((metric for metric in metrics if not metric.cleared_share), None):
            loses = self._wording(metric).average_loses(metric.criteria.margin)
            return f"no harm was found, but it is still possible that {loses}"
        goal = next(own for own in metrics if own.name in self.goals and not own.improves)
        return f"the goal {goal.name!r} is not shown to improve"
