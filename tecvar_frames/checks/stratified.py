"""Estimates the average effect within strata that the fit did not use, without fitting again.

The outcome models stay as they are, and only each stratum's own rows weigh their errors. That is
the doubly robust estimate with the stratum's treated share as the propensity.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import polars as pl

from tecvar_frames.columns.plan import STRATUM
from tecvar_frames.comparison.fitted import FittedComparison
from tecvar_frames.crossfit.scores import Scores, in_score_order
from tecvar_frames.features.rows import Rows
from tecvar_frames.rules.condition import Segment, members

# This gives each row the label of its stratum.
Labels = Callable[[Rows], pl.Series]
_SUMS = ("weight", "model", "control", "control_error", "treated", "treated_error")


def stratified_effect(fitted: FittedComparison, labels: Labels) -> float:
    return _average(_table(fitted, labels))


def effect_outside(fitted: FittedComparison, segment: Segment) -> float:
    return _average(_table(fitted, membership(segment)).filter(~pl.col("label")))


def membership(segment: Segment) -> Labels:
    return lambda rows: pl.Series(members(segment, rows))


def _table(fitted: FittedComparison, labels: Labels) -> pl.DataFrame:
    split = fitted.splits[0]
    tables = split.rows.zip(split.scores, partial(_tally, labels))
    return tables.reduce(lambda table: table, lambda *two: _summed(pl.concat(two)), "Checking")


def _tally(labels: Labels, rows: Rows, scores: Scores) -> pl.DataFrame:
    rows, weight = in_score_order(rows, scores), np.array(scores.weight)
    control, treated = (weight * arm / scores.arm_chance for arm in (~rows.treated, rows.treated))
    model, error = scores.policy * (scores.mu1 - scores.mu0), scores.policy * scores.error
    sums = weight, weight * model, control, control * error, treated, treated * error
    keys = {"label": labels(rows)}
    if STRATUM in rows.frame.columns:
        keys[STRATUM] = rows.column(STRATUM)
    return _summed(pl.DataFrame(keys | dict(zip(_SUMS, sums, strict=True))))


def _summed(table: pl.DataFrame) -> pl.DataFrame:
    keys = [name for name in table.columns if name not in _SUMS]
    return table.group_by(keys, maintain_order=True).agg(pl.col(_SUMS).sum())


def _average(table: pl.DataFrame) -> float:
    """Average over the strata that have both arms. The result is NaN if there are none."""
    both = table.filter(pl.col("control") > 0, pl.col("treated") > 0)
    if both.is_empty():
        return np.nan
    weight, model, control, control_error, treated, treated_error = both[_SUMS].to_numpy().T
    correction = treated_error / treated - control_error / control
    return float((model.sum() + weight @ correction) / weight.sum())
