"""Sharp bounds for outcomes that are 0 or 1, through the share of people harmed."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tecvar_frames.bounds.curve import Curve, score_residuals, ungrouped
from tecvar_frames.bounds.scored_rows import ScoredRows
from tecvar_frames.core.arrays import Floats
from tecvar_frames.crossfit.scores import Scores
from tecvar_frames.inference.sums import Phi


def fewest_harmed(scores: Scores) -> Floats:
    return np.where(scores.effect < 0, -scores.dr_score, 0)


def fewest_residuals(scores: Scores) -> Floats:
    return np.where(scores.effect < 0, -scores.error, 0)


def most_harmed(scores: Scores) -> Floats:
    """To be harmed is to succeed under control and fail under treatment: take the rarer."""
    correction = scores.error / scores.arm_chance
    succeeds_untreated = scores.mu0 + ~scores.treated * correction
    fails_treated = 1 - scores.mu1 - scores.treated * correction
    return scores.policy * np.where(scores.mu0 + scores.mu1 < 1, succeeds_untreated, fails_treated)


def upper_binary(scored: ScoredRows, alphas: Floats, _: float) -> Curve:
    def residuals(scores: Scores) -> list[Floats]:
        return [fewest_residuals(scores), *score_residuals(scores)]

    return replace(_from_share_harmed(scored, alphas, fewest_harmed), residuals=residuals)


def lower_binary(scored: ScoredRows, alphas: Floats, _: float) -> Curve:
    def residuals(scores: Scores) -> list[Floats]:
        return [np.zeros(len(scores)), *score_residuals(scores)]

    curve = _from_share_harmed(scored, alphas, most_harmed)
    return replace(curve, counts_events=True, residuals=residuals)


def _from_share_harmed(
    scored: ScoredRows, alphas: Floats, harmed: Callable[[Scores], Floats]
) -> Curve:
    """The CVaR is max(−1, −θ/α, (α − 1 + ATE)/α), where a share θ is harmed."""
    ate = scored.ate
    # Where no harm is predicted, the fewest harmed is exactly 0 and has no error.
    estimated = harmed is most_harmed or scored.may_predict_harm

    def phi(scores: Scores) -> Phi:
        return ungrouped([harmed(scores) - ate, scores.dr_score - ate])

    def branches(means: Floats) -> tuple[Floats, Floats]:
        loadings, offsets = np.zeros((3, len(alphas), 2)), np.empty((3, len(alphas)))
        offsets[0] = -1
        loadings[1, :, 0] = -1 / alphas * estimated
        # A share lies in [0, 1]. Moving its estimate there can only bring it nearer the truth.
        offsets[1] = (means[0] - np.clip(means[0], 0, 1)) * (1 / alphas)
        loadings[2, :, 1], offsets[2] = 1 / alphas, (alphas - 1) / alphas
        # Over everyone the CVaR is the ATE, whatever noise does to the other branches.
        loadings[:2, alphas == 1], offsets[:2, alphas == 1] = (0, 1), 0
        return loadings, offsets

    return Curve(phi, branches=branches, limits=(-1, 1))
