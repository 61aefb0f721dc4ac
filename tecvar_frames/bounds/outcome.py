"""The CVaR of the outcome itself in each arm. It says nothing of individual effects."""

import numpy as np

from tecvar_frames.bounds.distribution import Distribution, merge_distributions
from tecvar_frames.bounds.scored_rows import ScoredRows
from tecvar_frames.core.arrays import Floats, Ints, bin_edges, bin_of
from tecvar_frames.crossfit.scores import Scores
from tecvar_frames.inference.estimates import Estimates
from tecvar_frames.inference.sums import Phi

_BINS = 16_384


def _arm_weights(scores: Scores) -> list[Floats]:
    """Inverse-probability weights for treating no one, and for following the policy."""
    follows = scores.treated == (scores.policy == 1)
    return [~scores.treated / scores.arm_chance, follows / scores.arm_chance]


def outcome_cvar(scored: ScoredRows, alphas: Floats) -> Estimates:
    """Control's levels of α, then treatment's.

    The weights are normalised within each arm. Left raw, the chance variation in their sum
    multiplies the distance from the quantile to the tail's mean, and swamps the error near α = 1.
    """
    grid = None if scored.scores.whole else bin_edges(scored.sample().outcome, _BINS, _BINS)

    def describe(scores: Scores) -> dict[int, Distribution]:
        values = scores.outcome if grid is None else grid[bin_of(scores.outcome, grid)]
        return {
            arm: Distribution.of(values[weight > 0], (scores.weight * weight)[weight > 0])
            for arm, weight in enumerate(_arm_weights(scores))
            if weight.any()
        }

    found = scored.scores.reduce(describe, merge_distributions, "Ranking")
    quantiles = np.array(
        [found[arm].cut(alphas)[0] if arm in found else 0 * alphas for arm in (0, 1)]
    )
    quantiles[:, alphas == 1] = center = float(np.median(quantiles))
    edges = np.append(-np.inf, np.unique(quantiles))

    def coefficients(cells: Ints) -> Floats:
        """Per arm: the weighted shortfall below each quantile, and then the weight alone."""
        result = np.zeros((len(cells), 5, 2, len(alphas) + 1))
        for arm, quantile in enumerate(quantiles):
            below = ((edges[cells, None] < quantile) | (alphas == 1)) / alphas
            result[:, 1 + 2 * arm, arm, :-1] = below
            result[:, 2 + 2 * arm, arm, :-1] = below * (center - quantile)
            result[:, 2 + 2 * arm, arm, -1] = 1
        return result.reshape(len(cells), 5, 2 * len(alphas) + 2)

    def phi(scores: Scores) -> Phi:
        centered = scores.outcome - center
        features = [item for weight in _arm_weights(scores) for item in (weight * centered, weight)]
        return Phi(bin_of(scores.outcome, edges), features, coefficients)

    raw = scored.estimate(phi)
    means = raw.mean.reshape(2, -1)
    mass = np.where(means[:, -1:] > 0, means[:, -1:], np.nan)
    shortfall = means[:, :-1] / mass
    slopes = np.zeros((2, len(alphas), 2, len(alphas) + 1))
    for arm in (0, 1):
        slopes[arm, :, arm] = np.column_stack([np.eye(len(alphas)), -shortfall[arm]]) / mass[arm]
    ratio = raw.contrast(slopes.reshape(2 * len(alphas), -1))
    return Estimates((quantiles + shortfall).ravel(), ratio.covariance, ratio.freedom)
