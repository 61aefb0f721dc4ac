"""The page's table of metrics, with each one's role, means, change, margin and result."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from operator import add
from typing import NamedTuple

import numpy as np

from tecvar_frames.comparison.fitted import FittedComparison
from tecvar_frames.core.arrays import Floats, sums_by
from tecvar_frames.core.options import estimates_propensity
from tecvar_frames.crossfit.scores import Scores
from tecvar_frames.decision.metric import Metric
from tecvar_frames.report.design import arm_means, share_of
from tecvar_frames.report.markup import badge
from tecvar_frames.report.text import share_text
from tecvar_frames.report.units import Units
from tecvar_frames.study.study import Study

_VERDICTS = {
    "harm": "Harm found",
    "within_margin": "Within margin",
    "open": "Undecided",
    "withheld": "No verdict",
}
_EXCLUDED = "Harmed group left out"
_HEADINGS = ("Metric", "Control", "Treated", "Average change", "Margin", "Result")


class _Cell(NamedTuple):
    """A figure, with small print below it."""

    figure: str = "–"
    note: str = ""


@dataclass(frozen=True)
class MetricRow:
    name: str
    # This is "goal" or "guardrail", or None for a study's only outcome.
    role: str | None
    verdict: str
    result: _Cell
    # These are the control mean, the treated mean, the change and the margin.
    figures: Sequence[_Cell] = (_Cell(),) * 4
    # The row leaves out a group that was excluded for its harm to this metric.
    has_exclusion: bool = False

    @property
    def is_unremarkable(self) -> bool:
        holds = self.verdict == "within_margin" and not self.has_exclusion
        return self.role == "guardrail" and holds


def metric_row(study: Study, metric: Metric, role: str | None, *, shows_rows: bool) -> MetricRow:
    verdict, fitted = metric.verdict, metric.comparison.fitted
    named = metric.name, role, verdict.verdict, _result(study, metric, role)
    if fitted is None:
        return MetricRow(*named)
    units, sizes = Units.of(fitted, metric.criteria), _sizes(study, fitted, shows_rows)
    direction = "fall" if units.higher_is_better else "rise"
    margin = _Cell(units.amount(metric.criteria.margin), direction * bool(metric.criteria.margin))
    # Estimates from a comparison that cannot be trusted would only be quoted.
    if (searched := verdict.searched) is None:
        return MetricRow(*named, [*(_Cell(note=size) for size in sizes), _Cell(), margin])
    average, change = searched.average, _Cell()
    low, high = sorted(units.change(limit[0]) for limit in (average.ci_low, average.ci_high))
    if math.isfinite(low) and math.isfinite(high):
        interval = f"{units.number(low, '+')} to {units.number(high, '+')}"
        change = _Cell(units.amount(units.change(average.estimate[0]), "+"), interval)
    means = units.levels(*arm_means(fitted))
    return MetricRow(*named, [*map(_Cell, means, sizes), change, margin])


def _result(study: Study, metric: Metric, role: str | None) -> _Cell:
    verdict, words = metric.verdict, _VERDICTS[metric.verdict.verdict]
    if verdict.searched is None:
        return _Cell(words)
    if group := verdict.group:
        place = "on average" if group.share == 1 else f"in {share_of(study, group.share)}"
        return _Cell(words, place)
    if role == "goal":
        words = "Improves" if metric.improves else "No gain shown"
    if (share := metric.cleared_share) is None:
        return _Cell(words, "may exceed the margin")
    holds = "within margin " * (words != _VERDICTS["within_margin"])
    groups = f"for groups of {share_text(share)} or more" if share < 1 else "on average only"
    return _Cell(words, holds + groups)


def _sizes(study: Study, fitted: FittedComparison, shows_rows: bool) -> list[str]:
    """Describe each arm by its events if they bear its mean out, or else by its rows if asked."""
    rows = fitted.counts.rows
    if not (fitted.binary and _means_are_rates(study, fitted)):
        return [f"{count:,} rows" * shows_rows for count in rows]

    def count_good(scores: Scores) -> Floats:
        return sums_by(scores.treated.astype(np.intp), scores.outcome, 2)

    good = fitted.scored[0].scores.reduce(count_good, add, "Counting")
    events = good if fitted.options["higher_is_better"] else rows - good
    return [f"{own:,.0f} of {count:,}" for own, count in zip(events, rows, strict=True)]


def _means_are_rates(study: Study, fitted: FittedComparison) -> bool:
    """Return whether each arm's mean estimates the plain rate of its rows, so that counts agree."""
    return not (
        estimates_propensity(study.options)
        or study.roles.strata
        or {"propensity", "weights", "policy"} & set(study.roles.optional)
        or fitted.left_out.censored
    )


def metric_table(rows: Sequence[MetricRow]) -> str:
    head = "".join(f'<th scope="col">{heading}</th>' for heading in _HEADINGS)
    body = "\n".join(map(_row, rows))
    return f'<table class="metrics"><thead><tr>{head}</tr></thead><tbody>\n{body}\n</tbody></table>'


def _row(row: MetricRow) -> str:
    role = f' <small class="{row.role}">{row.role.capitalize()}</small>' if row.role else ""
    # A phone shows each row as a block, whose cells then need their own headings.
    figures = (
        f'<td data-heading="{heading}">{escape(figure)} <small>{escape(note)}</small></td>'
        for heading, (figure, note) in zip(_HEADINGS[1:-1], row.figures, strict=True)
    )
    tone = "open" if row.result.figure == "No gain shown" else row.verdict
    exclusion = f" {badge('harm', _EXCLUDED)}" * row.has_exclusion
    note = f"<small>{escape(row.result.note)}</small>"
    result = f"<td>{badge(tone, row.result.figure)} {note}{exclusion}</td>"
    return f'<tr><th scope="row">{escape(row.name)}{role}</th>{"".join(figures)}{result}</tr>'
