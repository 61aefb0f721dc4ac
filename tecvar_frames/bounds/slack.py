"""The corollary's lower bounds: `upper`, less a measure of spread over 2α."""

import numpy as np

from tecvar_frames.bounds.curve import Curve
from tecvar_frames.bounds.ranked import tail_mean
from tecvar_frames.bounds.scored_rows import ScoredRows
from tecvar_frames.bounds.variance import effect_variance, variance_correction
from tecvar_frames.core.arrays import Floats
from tecvar_frames.crossfit.scores import Scores


def lower_sd(scored: ScoredRows, alphas: Floats, rho: float) -> Curve:
    def slack(scores: Scores) -> Floats:
        sd = np.sqrt(effect_variance(scores, rho))
        correction = variance_correction(scores, rho)
        return np.asarray(sd + np.divide(correction, 2 * sd, out=np.zeros(len(sd)), where=sd > 0))

    return Curve(tail_mean(scored, alphas, slack=slack))


def lower_rmse(scored: ScoredRows, alphas: Floats, _: float) -> Curve:
    def squared_errors(scores: Scores) -> list[Floats]:
        square = scores.policy * scores.error**2 / scores.arm_chance
        return [square * ~scores.treated, square * scores.treated]

    rmse = np.sqrt(scored.means(squared_errors))

    def slack(scores: Scores) -> Floats:
        """The delta method: √M, linearised about its estimate."""
        total = np.zeros(len(scores))
        for square, root in zip(squared_errors(scores), rmse, strict=True):
            if root > 0:
                total += (root + square / root) / 2
        return total

    return Curve(tail_mean(scored, alphas, slack=slack))
