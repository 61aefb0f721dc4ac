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


def possible_shift(scores: Scores, surplus: float, *, fuller_is_treated: bool) -> Shift:
    """Return the largest shift, if the share `surplus` of the fuller arm has no counterpart.

    The shift is computed on all these rows, and on the tenths with the lowest and the highest
    predicted outcome, as a group's outcomes may vary more than everyone's.
    """
    if surplus <= 0:
        return 0.0, 0.0
    own = scores.take(np.flatnonzero(scores.treated == fuller_is_treated)).thinned(
        _MOST_TRIMMED_ROWS
    )
    if len(own) < _FEWEST_TRIMMED_ROWS or surplus >= 1:
        return math.inf, math.inf
    order = np.argsort(own.pooled_mean, kind="stable")
    edge = max(int(_EDGE_SHARE * len(order)), _FEWEST_TRIMMED_ROWS)
    groups = [order, order[:edge], order[-edge:]] if np.ptp(own.pooled_mean) else [order]
    falls, rises = (
        max(_fall(sign * own.outcome[group], own.weight[group], surplus) for group in groups)
        for sign in (1, -1)
    )
    return (falls, rises) if fuller_is_treated else (rises, falls)


def widest(*shifts: Shift) -> Shift:
    return max(lower for lower, _ in shifts), max(higher for _, higher in shifts)


def _fall(outcome: Floats, weight: Floats, surplus: float) -> float:
    """Return how far the mean falls without this share of the highest outcomes."""
    order = np.argsort(outcome)
    outcome, weight = outcome[order], weight[order] / weight.sum()
    kept = np.diff(np.minimum(np.cumsum(weight), 1 - surplus), prepend=0) / (1 - surplus)
    return max(float((weight - kept) @ (outcome - outcome[0])), 0.0)
