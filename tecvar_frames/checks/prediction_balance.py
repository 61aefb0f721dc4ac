"""Searches for segments in which the arms differ in their predicted outcome.

Adjusting for the covariates moves a segment's estimate by that difference. The prediction does not
use the row's arm, so in a randomized study it differs only by chance, or through a covariate that
treatment moved.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from tecvar_frames.checks.check_score import (
    ByArm,
    CheckScan,
    CheckScore,
    allocation_values,
    approximate_z,
)
from tecvar_frames.checks.checked_rows import CheckedRows
from tecvar_frames.checks.score_test import Assignment
from tecvar_frames.core.arrays import Floats, constant, is_constant
from tecvar_frames.core.options import estimates_propensity
from tecvar_frames.crossfit.scores import Scores
from tecvar_frames.features.rows import Rows


def scan_predictions(checked: CheckedRows, false_alarm_rate: float) -> CheckScan | None:
    """Return an approximate z for each single condition, on all rows."""
    fitted, predicted = checked.fitted, checked.scores.pooled_mean
    if not predicted.std() > 0:
        return None
    # An estimated propensity would absorb the very difference that is sought.
    share = fitted.counts.treated_share if estimates_propensity(fitted.options) else None
    prepared = partial(_with_predictions, predicted.mean(), predicted.std(), share)
    rows = fitted.splits[0].rows.zip(fitted.splits[0].scores, prepared)
    score = CheckScore(
        Assignment(rows, clustered=False), _values, _imbalance, false_alarm_rate, checked.binned
    )
    return next(score.scans(checked.axes), None)


def _with_predictions(
    mean: float, spread: float, share: float | None, rows: Rows, scores: Scores
) -> Rows:
    """Return the rows, with their standardised prediction in place of the outcome.

    They keep their own order, in which they may have been binned already.
    """

    def reordered(values: Floats) -> Floats:
        if is_constant(values):
            return values
        by_place = np.empty(rows.frame.height)
        by_place[scores.place] = values
        return by_place if rows.place is None else by_place[rows.place]

    propensity = scores.propensity if share is None else constant(share, len(scores))
    return replace(
        rows,
        outcome=reordered((scores.pooled_mean - mean) / spread),
        weight=reordered(scores.weight),
        given={"propensity": reordered(propensity)},
    )


def _values(rows: Rows) -> list[Floats | ByArm]:
    score, variance = allocation_values(rows, constant(1, len(rows)), rows.outcome, rows.outcome**2)
    return [*score[:2], *variance]


def _imbalance(sums: Floats, _totals: Floats) -> Floats:
    """Centre the prediction in each segment, so that its treated share does not count."""
    score, product, variance, first, second = sums
    mean = first / np.maximum(variance, 1e-300)
    return approximate_z(product - mean * score, second - mean * first)
