"""The page's line for one outcome: each arm's rows and mean, the change, and the margin."""

import math
from operator import add

import numpy as np

from tecvar_frames.comparison.fitted import FittedComparison
from tecvar_frames.core.arrays import Floats, sums_by
from tecvar_frames.crossfit.scores import Scores
from tecvar_frames.decision.metric import Metric
from tecvar_frames.report.tables import MetricRow
from tecvar_frames.report.units import Units

VERDICTS = {
    "harm": "Harm found",
    "within_margin": "Within the margin",
    "open": "Open",
    "withheld": "No verdict",
}
_BLANK = ("–", "")


def metric_row(metric: Metric, anchor: str | None) -> MetricRow:
    verdict, fitted = metric.verdict, metric.comparison.fitted
    named = metric.name, anchor, verdict.verdict, VERDICTS[verdict.verdict]
    if fitted is None:
        return MetricRow(*named, _BLANK, _BLANK, _BLANK, _BLANK)
    units, (in_control, in_treated) = Units.of(fitted, metric.criteria), _sizes(fitted)
    margin = units.amount(metric.criteria.margin)
    # Estimates from a comparison that cannot be trusted would only be quoted.
    if (searched := verdict.searched) is None:
        return MetricRow(*named, ("–", in_control), ("–", in_treated), _BLANK, (margin, ""))
    average, control = searched.average, float(fitted.control_mean.mean[0])
    ate = np.mean([scored.ate for scored in fitted.scored])
    low, high = sorted(units.change(limit[0]) for limit in (average.ci_low, average.ci_high))
    change = _BLANK
    if math.isfinite(low) and math.isfinite(high):
        interval = f"{units.number(low, '+')} to {units.number(high, '+')}"
        change = units.amount(units.change(average.estimate[0]), "+"), interval
    return MetricRow(
        *named,
        (units.level(control), in_control),
        (units.level(control + units.change(float(ate))), in_treated),
        change,
        (margin, "of a fall" if units.higher_is_better else "of a rise"),
    )


def _sizes(fitted: FittedComparison) -> list[str]:
    """Each arm's rows, and for a 0/1 outcome its events."""
    rows = fitted.counts.rows
    if not fitted.binary:
        return [f"{count:,} rows" for count in rows]

    def count_good(scores: Scores) -> Floats:
        return sums_by(scores.treated.astype(np.intp), scores.outcome, 2)

    good = fitted.scored[0].scores.reduce(count_good, add, "Counting")
    events = good if fitted.options["higher_is_better"] else rows - good
    return [f"{own:,.0f} of {count:,} rows" for own, count in zip(events, rows, strict=True)]
