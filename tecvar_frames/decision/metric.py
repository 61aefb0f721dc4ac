"""One outcome's part in a launch decision."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from tecvar_frames.comparison.fitted import FittedComparison
from tecvar_frames.comparison.subsets import outside
from tecvar_frames.core.caching import cached_property
from tecvar_frames.core.shared_work import UNSHARED
from tecvar_frames.decision.rows_needed import rows_to_improve
from tecvar_frames.decision.searches import Searched
from tecvar_frames.decision.study_criteria import StudyCriteria
from tecvar_frames.decision.verdict import Verdict
from tecvar_frames.decision.withholding import comparison_verdict, possible_fall
from tecvar_frames.harm.criteria import Criteria
from tecvar_frames.harm.group import Group
from tecvar_frames.rules.condition import Segment
from tecvar_frames.study.messages import gather
from tecvar_frames.study.scheduling import each_comparison
from tecvar_frames.study.study import Comparison, Study

# This is what a verdict is about, and what it is judged by.
Case = tuple[Comparison, Criteria]


@dataclass(frozen=True)
class Metric:
    """Holds one outcome's verdict, on all of the rows or on those that are not excluded."""

    comparison: Comparison
    criteria: Criteria
    verdict: Verdict
    # The verdict, and every share in it, is about the rows outside these segments.
    set_aside: Sequence[Segment] = ()

    @property
    def name(self) -> str:
        return self.comparison.outcome.name

    @property
    def searched(self) -> Searched:
        """The searches behind a verdict that was not withheld."""
        assert self.verdict.searched is not None
        return self.verdict.searched

    @property
    def harmed(self) -> Group:
        """The harmed group of a verdict that found harm."""
        assert self.verdict.group is not None
        return self.verdict.group

    @property
    def has_groups(self) -> bool:
        """Whether a covariate or the ranking tells any group from the other rows."""
        return self.searched.limits.has_groups

    @property
    def lacks_a_ratio(self) -> bool:
        """Whether a group that must be cleared has no denominator in one of its arms."""
        return self.searched.limits.lacks_a_ratio(self.criteria.min_share)

    @cached_property
    def fitted(self) -> FittedComparison:
        """The fit behind the verdict, which may have more splits into folds than the user's."""
        return self.searched.fitted

    @cached_property
    def room(self) -> float:
        """The distance between the floor and the margin, in standard errors."""
        floor, se = self.searched.limits.at(self.criteria.min_share)
        return (floor + self.criteria.margin) / (se or 1e-300)

    @cached_property
    def rows_to_improve(self) -> int | None:
        return rows_to_improve(self.searched)

    @cached_property
    def improves_only_when_adjusted(self) -> bool:
        return self.searched.rests_on_adjustment(0)

    @cached_property
    def improves(self) -> bool:
        searched = self.verdict.searched
        fall = possible_fall(self.comparison, self.verdict)
        return searched is not None and searched.lowest_average > fall

    def rests_on_adjustment(self, goals: Sequence[str]) -> bool:
        """Return whether the average clears its margin, or its goal, only with unnamed columns."""
        levels = [-self.criteria.margin, *[0.0] * (self.name in goals)]
        return any(map(self.searched.rests_on_adjustment, levels))

    @cached_property
    def cleared_share(self) -> float | None:
        if (searched := self.verdict.searched) is None:
            return None
        margin = self.criteria.margin - possible_fall(self.comparison, self.verdict)
        return searched.cleared_share(margin)

    def without_searches(self) -> "Metric":
        """Keep only what a launch's table needs, as each search holds tens of megabytes."""
        if self.verdict.searched is None:
            return self
        needed = ["improves", "improves_only_when_adjusted", "rows_to_improve", "cleared_share"]
        needed += ["room"] * (self.verdict.verdict == "within_margin")
        # Harm in the rest only adds a rule.
        if self.set_aside and self.verdict.verdict == "harm":
            needed = []
        brief = replace(self, verdict=replace(self.verdict, searched=None))
        vars(brief).update({name: getattr(self, name) for name in ["fitted", *needed]})
        return brief


def each_metric(
    study: Study, comparisons: Sequence[Comparison], asked: StudyCriteria, *, brief: bool = False
) -> Iterator[Metric]:
    """Judge each comparison. `brief` metrics are `without_searches`."""
    study = replace(study, findings=[*study.findings, *asked.findings])
    cases = [(comparison, asked.of(comparison)) for comparison in comparisons]
    return judge_each(study, cases, brief=brief)


def judge_each(
    study: Study, cases: Sequence[Case], *, brief: bool, set_aside: Sequence[Segment] = ()
) -> Iterator[Metric]:
    def judge(number: int) -> Metric:
        comparison, criteria = cases[number]
        verdict = comparison_verdict(study, comparison, criteria)
        metric = Metric(comparison, criteria, verdict, set_aside)
        return metric.without_searches() if brief else metric

    comparisons = [comparison for comparison, _ in cases]
    shared = [own.fitted.shared if own.fitted else UNSHARED for own in comparisons]
    metrics = each_comparison(study, judge, comparisons, shared)
    return study.progress.track(metrics, "Deciding", len(cases))


def new_warnings(metrics: Iterable[Metric]) -> list[str]:
    """Return the warnings about what was found only with the verdicts."""
    return gather((metric.comparison.label, metric.verdict.new_findings) for metric in metrics)


def on_the_rest(metric: Metric, rules: Sequence[Segment]) -> Case | None:
    """Return the metric's case on the rows outside the rules, or None if too few are left."""
    fitted = metric.fitted
    if (rest := outside(fitted, rules, for_all_outcomes=True)) is None:
        return None
    overall_mean = float(fitted.control_mean.mean[0])
    margin, scale = metric.criteria.scale.for_subset(metric.criteria.margin, overall_mean)
    criteria = replace(metric.criteria, margin=margin, scale=scale, most_splits=1)
    if criteria.planned_rows is not None:
        planned = criteria.planned_rows * rest.enrolled / fitted.enrolled
        criteria = replace(criteria, planned_rows=planned)
    return replace(metric.comparison, fitted=rest, rows=rest.counts.total), criteria
