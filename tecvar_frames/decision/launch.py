"""Joins the verdicts on all outcomes into one decision for each group and arm."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import polars as pl

from tecvar_frames.columns.results import key_columns, result_schema, stack
from tecvar_frames.core.errors import keys_label
from tecvar_frames.decision.metric import Metric, each_metric, on_the_rest
from tecvar_frames.decision.own_mean import own_mean_findings
from tecvar_frames.decision.rows_needed import round_up, rows_to_improve
from tecvar_frames.decision.study_criteria import StudyCriteria
from tecvar_frames.rules.condition import Segment, lies_within
from tecvar_frames.rules.segment_text import any_segment_text
from tecvar_frames.study.messages import gather
from tecvar_frames.study.study import Comparison, Study

Decision = Literal["ship", "ship_except", "hold", "open", "withheld"]

LAUNCH = {
    **dict.fromkeys(("decision", "outcome", "segment"), pl.String),
    **dict.fromkeys(("share", "cleared_share"), pl.Float64),
    "rows_needed": pl.Int64,
    "reason": pl.String,
    "n": pl.Int64,
}
MOST_RULES, MOST_EXCLUDED = 3, 0.5


@dataclass(frozen=True)
class Launch:
    decision: Decision
    metrics: list[Metric]
    # This metric settled the decision, or holds it up.
    deciding: Metric
    reason: str | None = None
    rows_needed: int | None = None
    # These are the metrics whose harm named the rules to exclude, the rules' share of the rows, and
    # the metrics on the other rows. A hold may have them too, if the other rows were not cleared.
    excluded: Sequence[Metric] = ()
    share: float | None = None
    rest: Sequence[Metric] = ()

    @property
    def rules(self) -> list[Segment]:
        return [metric.verdict.group.conditions for metric in self.excluded if metric.verdict.group]

    @property
    def cleared_share(self) -> float | None:
        """The smallest share within every margin, among the rows that would get the change."""
        if self.decision == "withheld":
            return None
        metrics = self.rest if self.decision == "ship_except" else self.metrics
        shares = [metric.cleared_share for metric in metrics]
        return None if None in shares else max(filter(None, shares))

    def table(self) -> pl.DataFrame:
        segment = any_segment_text(self.rules) if self.rules else None
        rows = min(metric.comparison.rows for metric in self.metrics)
        row = self.decision, self.deciding.name, segment, self.share, self.cleared_share
        return pl.DataFrame([(*row, self.rows_needed, self.reason, rows)], LAUNCH, orient="row")


def launches(
    study: Study, comparisons: Sequence[Comparison], asked: StudyCriteria
) -> dict[tuple[Any, ...], Launch]:
    """Return the decisions by the values of the `by` columns, and by arm if there are several."""
    metrics: dict[tuple[Any, ...], list[Metric]] = {}
    for metric in each_metric(study, comparisons, asked):
        comparison = metric.comparison
        arm = comparison.keys[len(comparison.group) + study.roles.outcomes_listed :]
        metrics.setdefault((*comparison.group, *arm), []).append(metric)
    return {keys: _decide(study, own, asked.goals) for keys, own in metrics.items()}


def launch_table(study: Study, decided: dict[tuple[Any, ...], Launch]) -> pl.DataFrame:
    schema = result_schema(
        replace(study.roles, outcomes_listed=False), study.options["treated"], LAUNCH
    )
    return stack(schema, list(decided), [launch.table() for launch in decided.values()])


def launch_label(study: Study, keys: tuple[Any, ...]) -> str:
    groups, arm = key_columns(replace(study.roles, outcomes_listed=False), study.options["treated"])
    return keys_label(list(zip((name for name, _ in groups + arm), keys, strict=True)))


def own_mean_warnings(decided: dict[tuple[Any, ...], Launch]) -> list[str]:
    metrics = (metric for launch in decided.values() for metric in launch.metrics)
    return gather(
        (metric.comparison.label, own_mean_findings(metric.verdict)) for metric in metrics
    )


def _with_verdict(metrics: Sequence[Metric], verdict: str) -> list[Metric]:
    return [metric for metric in metrics if metric.verdict.verdict == verdict]


def _decide(study: Study, metrics: list[Metric], goals: Sequence[str]) -> Launch:
    if withheld := _with_verdict(metrics, "withheld"):
        return Launch("withheld", metrics, withheld[0], withheld[0].verdict.reason)
    if _with_verdict(metrics, "harm"):
        return _exclude(study, metrics, goals)
    return _unharmed(metrics, goals)


def _unharmed(metrics: list[Metric], goals: Sequence[str]) -> Launch:
    """Decide to ship, or else leave the decision open for the metric that needs the most rows."""
    waits = list(_waits(metrics, goals))
    if waits:
        metric, rows, reason = max(waits, key=lambda wait: wait[1] or float("inf"))
        return Launch("open", metrics, metric, reason, rows)
    first_goal = (metric for metric in metrics if metric.name in goals[:1])
    return Launch("ship", metrics, next(first_goal, None) or min(metrics, key=_room))


def _waits(metrics: list[Metric], goals: Sequence[str]) -> Iterator[tuple[Metric, int | None, str]]:
    for metric in metrics:
        verdict, name = metric.verdict, repr(metric.name)
        assert verdict.searched is not None
        if verdict.verdict == "open":
            too_little = verdict.reason if verdict.searched.floor is None else None
            reason = too_little or f"{name} is not yet shown to be within its margin."
            yield metric, verdict.rows_needed, reason
        if metric.name in goals and not metric.improves:
            rows = rows_to_improve(verdict.searched)
            hope = "" if rows else ", and on its estimate no number of rows would show it"
            yield metric, rows, f"The goal {name} is not shown to improve{hope}."


def _room(metric: Metric) -> float:
    """Return the distance between the floor and the margin, in standard errors."""
    searched = metric.verdict.searched
    assert searched is not None
    floor, se = searched.limits.at(metric.criteria.min_share)
    return (floor + metric.criteria.margin) / (se or 1e-300)


def _exclude(study: Study, metrics: list[Metric], goals: Sequence[str]) -> Launch:
    """Exclude one harmed segment at a time, and judge every metric on the other rows."""
    launch, rest = Launch("hold", metrics, _most_harmed(metrics)), metrics
    while _with_verdict(rest, "harm"):
        harmed = _most_harmed(rest)
        # A rule that widens an earlier one takes its place.
        kept = [own for own in launch.excluded if not _widens(harmed, own)]
        if reason := _cannot_exclude(harmed, len(kept), bool(launch.excluded)):
            return replace(launch, reason=reason)
        launch = replace(launch, excluded=[*kept, harmed], share=None, rest=())
        rest = []
        for metric in metrics:
            if (others := on_the_rest(study, metric, launch.rules)) is None:
                reason = f"Too few of the other rows have {metric.name!r} to judge it on them."
                return replace(launch, reason=reason)
            rest.append(others)
        share = max(
            1 - _weight(own) / _weight(whole) for own, whole in zip(rest, metrics, strict=True)
        )
        launch = replace(launch, share=share, rest=rest)
        if share > MOST_EXCLUDED:
            return replace(launch, reason=_TOO_MANY)
    if withheld := _with_verdict(rest, "withheld"):
        reason = f"More rows would not clear the rest. {withheld[0].verdict.reason}"
        return replace(launch, reason=reason)
    after = _unharmed(rest, goals)
    if after.decision == "ship":
        return replace(launch, decision="ship_except")
    why = str(after.reason)
    doubt = f"In the other rows, {why[0].lower()}{why[1:].removesuffix('.')}"
    if after.rows_needed is None:
        return replace(launch, reason=f"{doubt}; more rows may not clear them.")
    rows = round_up(after.rows_needed * launch.deciding.comparison.rows / min(map(_rows, rest)))
    reason = f"{doubt}; more rows could clear them."
    return replace(launch, reason=reason, rows_needed=rows)


_TOO_MANY = (
    "The harmed are over half of the rows, so more rows would not clear a launch to the rest."
)


def _most_harmed(metrics: Sequence[Metric]) -> Metric:
    """Return the metric with the clearest harm, preferring those whose harm has a rule."""

    def clarity(metric: Metric) -> tuple[bool, float]:
        group = metric.verdict.group
        assert group is not None
        beyond = -(group.ci_high + metric.criteria.margin) / (group.se or 1e-300)
        return bool(group.conditions), beyond

    return max(_with_verdict(metrics, "harm"), key=clarity)


def _widens(later: Metric, earlier: Metric) -> bool:
    new, old = later.verdict.group, earlier.verdict.group
    return bool(new and old and new.conditions and lies_within(old.conditions, new.conditions))


def _cannot_exclude(harmed: Metric, rules: int, in_the_rest: bool) -> str | None:
    group = harmed.verdict.group
    assert group is not None
    harm = f"The harm to {harmed.name!r}" + (" in the other rows" if in_the_rest else "")
    if group.share == 1:
        return f"{harm} falls on everyone, so more rows would not clear it."
    if group.evidence == "shape":
        return f"{harm} goes with no covariate, so more rows would not clear it."
    if not group.conditions:
        return f"{harm} has no simple rule, and more rows would help only by showing one."
    if rules == MOST_RULES:
        return f"{harm} needs more than {MOST_RULES} rules, so more rows would not clear it."
    return None


def _weight(metric: Metric) -> float:
    assert metric.comparison.fitted is not None
    return float(metric.comparison.fitted.counts.weight.sum())


def _rows(metric: Metric) -> int:
    return metric.comparison.rows
