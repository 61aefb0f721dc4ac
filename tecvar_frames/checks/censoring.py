"""Checks that the uncensored rows are representative of the censored ones."""

from functools import partial

import numpy as np

from tecvar_frames.checks.check_score import deviating_segment
from tecvar_frames.checks.checked_rows import CheckedRows
from tecvar_frames.checks.findings import Finding, Fix, Reading, passing
from tecvar_frames.comparison.fitted import FittedComparison
from tecvar_frames.core.arrays import Floats
from tecvar_frames.crossfit.censoring import Censoring, round_down, stopped_early
from tecvar_frames.features.rows import Rows

_LARGE_WEIGHT = 10
# With large weights on fewer rows than this, a segment's result depends on whether it holds one.
_FEWEST_AT_HORIZON = 50
# Up to a time at which this share of rows is not yet censored, it hardly matters which ones are.
_NEARLY_ALL = 0.98


def censoring_scores(censoring: Censoring, rows: Rows) -> tuple[Floats, Floats]:
    """Return each row's censoring residual within its arm, and its standard deviation."""
    expected = censoring.expected_stops(rows)
    stopped = stopped_early(rows, censoring.horizon)
    return rows.weight * (stopped - expected), rows.weight * np.sqrt(expected)


def check_censoring_weights(fitted: FittedComparison, censoring: Censoring) -> Finding | None:
    heavy = [arm for arm in censoring.arms if arm.largest_weight > _LARGE_WEIGHT]
    if not heavy:
        return None
    arm = max(heavy, key=lambda own: own.largest_weight)
    evidence = {
        "horizon": censoring.horizon + fitted.offset,
        "rows": arm.rows[-1],
        "weight": arm.largest_weight,
    }
    shorter = round_down(censoring.well_reached() + fitted.offset)
    readings = [Reading("long_horizon", passing(horizon=f"{shorter:g}"))]
    withholds = any(own.rows[-1] < _FEWEST_AT_HORIZON for own in heavy)
    return Finding(
        "extreme_censoring_weights", [fitted.outcome_name], evidence, readings, withholds
    )


def check_informative_censoring(checked: CheckedRows, censoring: Censoring) -> Finding | None:
    """Look for a segment that is censored more or less than the others.

    The censoring weights depend on the arm alone, so they would be wrong in such a segment.
    """
    fitted, scores = checked.fitted, partial(censoring_scores, censoring)
    if (found := deviating_segment(checked.assignment, checked.axes_with_strata, scores)) is None:
        return None
    name = found[0][-1].column.covariate.name
    readings = [Reading("staggered_entry")]
    if (shorter := round_down(censoring.well_reached(_NEARLY_ALL) + fitted.offset)) > 0:
        readings.append(Reading("long_horizon", passing(horizon=f"{shorter:g}")))
    readings.append(Reading("unrelated_column", Fix(drop=[name])))
    evidence = {"outcome": fitted.outcome_name}
    return Finding("informative_censoring", [name], evidence, readings, withholds=True)
