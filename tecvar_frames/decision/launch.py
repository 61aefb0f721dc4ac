"""Joins the verdicts on all outcomes into one decision for each group and arm."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import polars as pl

from tecvar_frames.checks.findings import Finding
from tecvar_frames.columns.results import key_columns, result_schema, stack
from tecvar_frames.decision.exclusion import (
    MOST_EXCLUDED,
    MOST_RULES,
    joined_rules,
    latest_dates,
    why_no_rule,
    widens,
)
from tecvar_frames.decision.metric import Metric, each_metric, judge_each, on_the_rest
from tecvar_frames.decision.power import round_up
from tecvar_frames.decision.rows_needed import rows_needed
from tecvar_frames.decision.study_criteria import StudyCriteria
from tecvar_frames.decision.verdict import only_when_adjusted, with_doubts
from tecvar_frames.rules.condition import Segment
from tecvar_frames.rules.segment_text import any_segment_text
from tecvar_frames.study.study import Comparison, Study

Decision = Literal["ship", "ship_except", "hold", "open", "withheld"]

LAUNCH = {
    **dict.fromkeys(("decision", "outcome", "segment"), pl.String),
    **dict.fromkeys(("share", "cleared_share"), pl.Float64),
    "rows_needed": pl.Int64,
    "reason": pl.String,
    "n": pl.Int64,
}


@dataclass(frozen=True)
class Launch:
    decision: Decision
    metrics: list[Metric]
    # This metric settled the decision, or holds it up.
    deciding: Metric
    reason: str | None = None
    rows_needed: int | None = None
    # An open decision may wait for the deciding metric to improve, or else to clear its margin.
    waits_for_goal: bool = False
    # These are the metrics whose harm named the rules to exclude, and the rules' share of the rows.
    excluded: Sequence[Metric] = ()
    share: float | None = None
    # This is the decision on the other rows, where those show no harm. A hold may have one too.
    rest: "Launch | None" = None

    @property
    def rules(self) -> list[Segment]:
        return joined_rules(metric.harmed.conditions for metric in self.excluded)

    @property
    def cleared_share(self) -> float | None:
        """The smallest share within every margin, among the rows that could get the change."""
        if self.decision == "withheld":
            return None
        shares = [metric.cleared_share for metric in (self.rest or self).metrics]
        return None if None in shares else max(filter(None, shares))

    @property
    def doubts(self) -> list[Finding]:
        """The findings that did not withhold a verdict. Several outcomes may each have the same."""
        return [finding for metric in self.metrics for finding in metric.verdict.doubts]

    def ships_on_average(self, goals: Sequence[str]) -> bool:
        """Return whether a launch that shows no harm would ship with `min_share=1`."""
        improve = all(metric.improves for metric in self.metrics if metric.name in goals)
        return self.decision in ("ship", "open") and self.cleared_share is not None and improve

    def only_adjusted(self, goals: Sequence[str]) -> list[Metric]:
        """Return the metrics of an open launch whose averages rest on the adjustment."""
        return [metric for metric in self.metrics if metric.rests_on_adjustment(goals)]

    def rows_for_averages(self, goals: Sequence[str]) -> int | None:
        """Return the rows that would settle an open launch with `min_share=1`, or None."""
        if any(metric.searched.floor is None for metric in self.metrics):
            return None
        needed = [rows_needed(own.searched, 1) for own in self.metrics if not own.cleared_share]
        needed += [
            metric.rows_to_improve
            for metric in self.metrics
            if metric.name in goals and not metric.improves
        ]
        return None if None in needed else max(filter(None, needed), default=None)

    def table(self) -> pl.DataFrame:
        segment = any_segment_text(self.rules) if self.rules else None
        rows = min(metric.comparison.rows for metric in self.metrics)
        row = self.decision, self.deciding.name, segment, self.share, self.cleared_share
        reason = with_doubts(self.reason, self.doubts)
        return pl.DataFrame([(*row, self.rows_needed, reason, rows)], LAUNCH, orient="row")


def launches(
    study: Study,
    comparisons: Sequence[Comparison],
    asked: StudyCriteria,
    *,
    only_for_table: bool = False,
) -> dict[tuple[Any, ...], Launch]:
    """Return the decisions by the values of the `by` columns, and by arm if there are several."""
    brief = only_for_table and study.store.spilling and len(comparisons) > 1
    metrics: dict[tuple[Any, ...], list[Metric]] = {}
    for metric in each_metric(study, comparisons, asked, brief=brief):
        comparison = metric.comparison
        arm = comparison.keys[len(comparison.group) + study.roles.outcomes_listed :]
        metrics.setdefault((*comparison.group, *arm), []).append(metric)
    return {keys: _decide(study, own, asked.goals, brief) for keys, own in metrics.items()}


def launch_table(study: Study, decided: dict[tuple[Any, ...], Launch]) -> pl.DataFrame:
    schema = result_schema(
        replace(study.roles, outcomes_listed=False), study.options["treated"], LAUNCH
    )
    return stack(schema, list(decided), [launch.table() for launch in decided.values()])


def named_keys(study: Study, keys: tuple[Any, ...]) -> list[tuple[str, Any]]:
    """Pair each of a launch's keys with the name of its column."""
    groups, arm = key_columns(replace(study.roles, outcomes_listed=False), study.options["treated"])
    return list(zip((name for name, _ in groups + arm), keys, strict=True))


def all_metrics(decided: dict[tuple[Any, ...], Launch]) -> list[Metric]:
    return [metric for launch in decided.values() for metric in launch.metrics]


def _with_verdict(metrics: Sequence[Metric], verdict: str) -> list[Metric]:
    return [metric for metric in metrics if metric.verdict.verdict == verdict]


def _decide(study: Study, metrics: list[Metric], goals: Sequence[str], brief: bool) -> Launch:
    if withheld := _with_verdict(metrics, "withheld"):
        # Another outcome may be withheld for another reason, which mending the first would leave.
        reasons = dict.fromkeys(str(metric.verdict.reason) for metric in withheld)
        return Launch("withheld", metrics, withheld[0], " ".join(reasons))
    if _with_verdict(metrics, "harm"):
        return _exclude(study, metrics, goals, brief)
    return _unharmed(study, metrics, goals)


class _Wait(NamedTuple):
    metric: Metric
    rows: int | None
    reason: str
    for_goal: bool


def _unharmed(study: Study, metrics: list[Metric], goals: Sequence[str]) -> Launch:
    """Decide to ship, or else leave the decision open for the metric that needs the most rows."""
    if waits := list(_waits(metrics, goals)):
        metric, rows, reason, for_goal = max(waits, key=lambda wait: wait.rows or float("inf"))
        if rows and "cluster" in study.roles.optional:
            reason += " The rows that are needed must come from new clusters."
        return Launch("open", metrics, metric, reason, rows, for_goal)
    first_goal = (metric for metric in metrics if metric.name in goals[:1])
    return Launch("ship", metrics, next(first_goal, None) or min(metrics, key=lambda own: own.room))


def _waits(metrics: list[Metric], goals: Sequence[str]) -> Iterator[_Wait]:
    for metric in metrics:
        verdict, name = metric.verdict, repr(metric.name)
        if verdict.verdict == "open":
            yield _Wait(metric, verdict.rows_needed, _why_open(metric), for_goal=False)
        if metric.name in goals and not metric.improves:
            rows = metric.rows_to_improve
            hope = "" if rows else ", and on its estimate no number of rows would show it"
            reason = f"The goal {name} is not shown to improve{hope}."
            if metric.improves_only_when_adjusted:
                reason = only_when_adjusted(metric.name, "is shown to improve")
            yield _Wait(metric, rows, reason, for_goal=True)


def _why_open(metric: Metric) -> str:
    if metric.verdict.reason:
        return metric.verdict.reason
    if metric.cleared_share is None:
        return f"The average {metric.name!r} is not yet shown to be within its margin."
    return (
        f"The average {metric.name!r} is within its margin, but some groups are not yet shown to "
        "be within it."
    )


def _exclude(study: Study, metrics: list[Metric], goals: Sequence[str], brief: bool) -> Launch:
    """Exclude one harmed segment at a time, and judge every metric on the other rows."""
    launch, rest = Launch("hold", metrics, _most_harmed(metrics)), metrics
    while _with_verdict(rest, "harm"):
        metric = _most_harmed(rest)
        if reason := why_no_rule(metric.harmed, metric.name, in_the_rest=bool(launch.excluded)):
            return replace(launch, reason=reason)
        # A rule that widens an earlier one takes its place.
        kept = [own for own in launch.excluded if not widens(metric.harmed, own.harmed)]
        wider = replace(launch, excluded=[*kept, metric], share=None)
        if len(wider.rules) > MOST_RULES:
            return replace(launch, reason=_TOO_MANY_RULES.format(metric.name))
        launch, rest, cases = wider, [], []
        for whole in metrics:
            if (others := on_the_rest(whole, launch.rules)) is None:
                reason = f"Too few of the other rows have {whole.name!r} to judge it on them."
                return replace(launch, reason=reason)
            cases.append(others)
        share = max(
            1 - _weight(own) / _weight(whole.comparison)
            for (own, _), whole in zip(cases, metrics, strict=True)
        )
        launch = replace(launch, share=share)
        if dates := latest_dates(metric.harmed.conditions):
            return replace(launch, reason=_CHANGED_OVER_TIME.format(metric.name, dates))
        if share > MOST_EXCLUDED:
            return replace(launch, reason=_TOO_MANY_ROWS)
        rest = list(judge_each(study, cases, brief=brief, set_aside=launch.rules))
    if withheld := _with_verdict(rest, "withheld"):
        reason = f"More rows would not settle the other rows. {withheld[0].verdict.reason}"
        return replace(launch, reason=reason)
    return _with_rest(launch, _unharmed(study, rest, goals))


_TOO_MANY_ROWS = (
    "The harmed groups hold over half of the rows, so more rows would not change the decision."
)
_TOO_MANY_RULES = (
    f"It would take more than {MOST_RULES} rules to exclude the harm to {{!r}}, so more rows would "
    "not change the decision."
)
_CHANGED_OVER_TIME = (
    "The effect on {!r} changed over time: the harm includes the latest values of {!r}. New rows "
    "will come later still, so excluding those dates would not help."
)


def _with_rest(launch: Launch, rest: Launch) -> Launch:
    """Settle a launch whose rules leave no harm in the other rows."""
    if rest.decision == "ship":
        return replace(launch, decision="ship_except", rest=rest)
    why = str(rest.reason)
    doubt = f"In the other rows, {why[0].lower()}{why[1:]}"
    if rest.rows_needed is None:
        return replace(launch, reason=f"{doubt} More rows may not settle that.", rest=rest)
    left = min(metric.comparison.rows for metric in rest.metrics)
    rows = round_up(rest.rows_needed * launch.deciding.comparison.rows / left)
    reason = f"{doubt} With more rows, the change could ship to all but the harmed group."
    return replace(launch, reason=reason, rows_needed=rows, rest=rest)


def _most_harmed(metrics: Sequence[Metric]) -> Metric:
    """Return the metric with the clearest harm, preferring those whose harm has a rule."""

    def clarity(metric: Metric) -> tuple[bool, float]:
        group = metric.harmed
        beyond = -(group.ci_high + metric.criteria.margin) / (group.se or 1e-300)
        return bool(group.conditions), beyond

    return max(_with_verdict(metrics, "harm"), key=clarity)


def _weight(comparison: Comparison) -> float:
    assert comparison.fitted is not None
    return float(comparison.fitted.counts.weight.sum())
