"""Bounds the bias in an effect, where one arm lost a share of its rows that the other kept.

At worst, the surplus rows of the fuller arm are its best or its worst ones (Lee, 2009).
"""

import math

import numpy as np

from tecvar_frames.checks.findings import Shift
from tecvar_frames.core.arrays import Floats
from tecvar_frames.crossfit.scores import Scores

_FEWEST_TRIMMED_ROWS, _MOST_TRIMMED_ROWS = 20, 100_000
_EDGE_SHARE = 0.1
_RATIO_STEPS = 6


def possible_shift(scores: Scores, surplus: float, *, fuller_is_treated: bool) -> Shift:
    """Return the largest shift, if the share `surplus` of the fuller arm has no counterpart.

    The shift is computed on all these rows, and on the tenths with the lowest and the highest
    predicted outcome, as a group's outcomes may vary more than everyone's. For a ratio, the
    tenths by the predicted denominator are tried too.
    """
    if surplus <= 0:
        return 0.0, 0.0
    own = scores.take(np.flatnonzero(scores.treated == fuller_is_treated)).thinned(
        _MOST_TRIMMED_ROWS
    )
    if len(own) < _FEWEST_TRIMMED_ROWS or surplus >= 1:
        return math.inf, math.inf
    groups, edge = [own], max(int(_EDGE_SHARE * len(own)), _FEWEST_TRIMMED_ROWS)
    for part in [own] if own.denominator is None else [own, own.of_denominator()]:
        if np.ptp(part.pooled_mean):
            order = np.argsort(part.pooled_mean, kind="stable")
            groups += [own.take(order[:edge]), own.take(order[-edge:])]
    fall = _fall if own.denominator is None else _fall_of_ratio
    falls, rises = (max(fall(group, sign, surplus) for group in groups) for sign in (1, -1))
    return (falls, rises) if fuller_is_treated else (rises, falls)


def widest(*shifts: Shift) -> Shift:
    return max(lower for lower, _ in shifts), max(higher for _, higher in shifts)


def _fall(scores: Scores, sign: int, surplus: float) -> float:
    """Return how far the mean of sign × outcome falls without this share of its highest values."""
    outcome, weight = sign * scores.outcome, scores.weight / scores.weight.sum()
    return max(float((weight - _kept(outcome, weight, surplus)) @ (outcome - outcome.min())), 0.0)


def _fall_of_ratio(scores: Scores, sign: int, surplus: float) -> float:
    """Return the same for a ratio. Which rows matter depends on the answer, so it iterates."""
    weight, denominator = scores.weight / scores.weight.sum(), scores.of_denominator().outcome
    if not denominator.any():
        return 0.0  # Such a group has no ratio to move, and is never cleared.
    numerator = sign * scores.outcome
    ratio = whole = (weight @ numerator) / (weight @ denominator)
    for _ in range(_RATIO_STEPS):
        kept = _kept(numerator - ratio * denominator, weight, surplus)
        if not kept @ denominator > 0:
            return math.inf
        ratio = min(ratio, (kept @ numerator) / (kept @ denominator))
    return float(whole - ratio)


def _kept(values: Floats, weight: Floats, surplus: float) -> Floats:
    """Return weights that add up to 1 again, once this share of the highest values is left out."""
    order, kept = np.argsort(values), np.empty(len(values))
    kept[order] = np.diff(np.minimum(np.cumsum(weight[order]), 1 - surplus), prepend=0)
    return kept / (1 - surplus)
