"""The highest that a group's effect can be, if a hidden cause shifts the odds of treatment by Λ.

The score is that of Dorn, Guo and Kallus, written as what it adds to Γ.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tecvar_frames.bounds.curve import Curve
from tecvar_frames.bounds.outcome_model import RANK_WIDTHS, OutcomeModel
from tecvar_frames.bounds.ranked import tail_mean
from tecvar_frames.bounds.scored_rows import ScoredRows
from tecvar_frames.core.arrays import Floats, Ints
from tecvar_frames.crossfit.scores import Scores
from tecvar_frames.inference.sums import Phi

Allowance = Callable[[Scores], Floats]
_SIDES = np.array([-1, 1])


def excess(gap: Floats, side: Ints, odds_ratio: float) -> Floats:
    """s (T − Y), for gap = Y − q in an arm whose side s is 1 if treated and −1 for control."""
    gap = side * gap
    return np.where(gap > 0, odds_ratio - 1, 1 / odds_ratio - 1) * gap


def allowance(scored: ScoredRows, odds_ratio: float) -> Allowance:
    """Γ⁺ − Γ for each row."""
    terms = (
        _binary_terms(odds_ratio)
        if scored.binary
        else _model_terms(scored.outcome_model, odds_ratio)
    )

    def added(scores: Scores) -> Floats:
        gap, own_guess, other_guess = terms(scores)
        surprise = excess(gap, 2 * scores.treated - 1, odds_ratio) - own_guess
        return scores.policy * ((1 / scores.arm_chance - 1) * surprise + other_guess)

    return added


def _model_terms(
    model: OutcomeModel, odds_ratio: float
) -> Callable[[Scores], tuple[Floats, Floats, Floats]]:
    ranks = np.array([1, odds_ratio]) / (1 + odds_ratio)
    at = np.searchsorted(np.cumsum(RANK_WIDTHS), ranks).clip(max=len(RANK_WIDTHS) - 1)
    knots = model.quantiles[:, [0, 1], at]
    guesses = excess(model.quantiles - knots[:, :, None], _SIDES[:, None], odds_ratio) @ RANK_WIDTHS

    def terms(scores: Scores) -> tuple[Floats, Floats, Floats]:
        (cell, z), arm = model.locate(scores), scores.treated.astype(np.intp)
        return z - knots[cell, arm], guesses[cell, arm], guesses[cell, 1 - arm]

    return terms


def _binary_terms(odds_ratio: float) -> Callable[[Scores], tuple[Floats, Floats, Floats]]:
    """A 0/1 outcome's mean is its whole distribution."""

    def terms(scores: Scores) -> tuple[Floats, Floats, Floats]:
        means, side = np.clip([scores.mu0, scores.mu1], 0, 1), _SIDES[:, None]
        knots = 1.0 * (means > np.array([[odds_ratio], [1]]) / (1 + odds_ratio))
        guesses = means * excess(1 - knots, side, odds_ratio) + (1 - means) * excess(
            -knots, side, odds_ratio
        )
        arm, rows = scores.treated.astype(np.intp), np.arange(len(scores))
        return scores.outcome - knots[arm, rows], guesses[arm, rows], guesses[1 - arm, rows]

    return terms


def upper_confounded(scored: ScoredRows, alphas: Floats, odds_ratio: float) -> Curve:
    ranked = tail_mean(scored, alphas)
    if odds_ratio == 1:
        return Curve(ranked)
    added = allowance(scored, odds_ratio)

    def phi(scores: Scores) -> Phi:
        plain = ranked(scores)
        return replace(plain, features=[plain.features[0] + added(scores)])

    return Curve(phi)
