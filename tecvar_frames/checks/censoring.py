"""Checks that the rows whose censored time is known can stand for the others."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from tecvar_frames.checks.check_score import deviating_segment
from tecvar_frames.checks.checked_rows import Alarm
from tecvar_frames.checks.score_test import Assignment
from tecvar_frames.comparison.fitted import FittedComparison
from tecvar_frames.core.arrays import Floats
from tecvar_frames.crossfit.censoring import Censoring, round_down, stopped_early
from tecvar_frames.features.rows import Rows
from tecvar_frames.search.candidates import Candidates

_LARGE_WEIGHT = 10
# With large weights on fewer rows than this, a segment's result turns on whether it holds one.
_FEWEST_AT_HORIZON = 50
# Up to a time at which this share is still watched, it hardly matters who is not.
_NEARLY_ALL = 0.98


def censoring_scores(censoring: Censoring, rows: Rows) -> tuple[Floats, Floats]:
    """Whether watching stopped, less how often it would over the row's time in its arm."""
    expected = censoring.expected_stops(rows)
    stopped = stopped_early(rows, censoring.horizon)
    return rows.weight * (stopped - expected), rows.weight * np.sqrt(expected)


def large_weights_alarm(fitted: FittedComparison, censoring: Censoring) -> Alarm | None:
    heavy = [arm for arm in censoring.arms if arm.largest_weight > _LARGE_WEIGHT]
    if not heavy:
        return None
    arm = max(heavy, key=lambda own: own.largest_weight)
    text = (
        f"Few rows were watched up to the horizon of {censoring.horizon + fitted.offset:g} in "
        f"{fitted.outcome_name!r}, so the weights are extreme: in one arm, {arm.rows[-1]:,} of "
        f"them stand for {arm.largest_weight:,.0f} each, and the intervals may not hold. If a "
        "shorter time answers your question, pass "
        f"horizon={round_down(censoring.well_reached() + fitted.offset):g}."
    )
    return Alarm("weights", text, withholds=any(own.rows[-1] < _FEWEST_AT_HORIZON for own in heavy))


def selective_stopping_alarm(
    fitted: FittedComparison,
    censoring: Censoring,
    assignment: Assignment,
    axes: Sequence[Candidates],
) -> Alarm | None:
    """The weights go by arm alone, so they are wrong in a group that was watched for less."""
    found = deviating_segment(assignment, axes, partial(censoring_scores, censoring))
    if found is None:
        return None
    name, outcome = found[0][-1].column.covariate.name, fitted.outcome_name
    shorter = round_down(censoring.well_reached(_NEARLY_ALL) + fitted.offset)
    text = (
        f"How long rows were watched depends on {name!r}, so those whose {outcome!r} is known do "
        "not stand for the others. If rows entered at different times, keep those that entered a "
        "whole horizon ago."
    )
    if shorter > 0:
        text += f" If a time that nearly all were watched for will do, pass horizon={shorter:g}."
    text += f" Only if {name!r} has no bearing on {outcome!r}, drop it from the frame."
    return Alarm("stopping", text, withholds=True)
