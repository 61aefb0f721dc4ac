"""`lower_sharp`: the CVaR if whoever would do best untreated does worst treated.

For any β and c(X), (β − δ)₊ ≤ (Y₀ − c)₊ + (c + β − Y₁)₊, and each term needs one arm only.
"""

import numpy as np

from tecvar_frames.bounds.binary import lower_binary
from tecvar_frames.bounds.curve import Curve
from tecvar_frames.bounds.distribution import Distribution
from tecvar_frames.bounds.outcome_model import RANK_WIDTHS, FoldModel
from tecvar_frames.bounds.scored_rows import ScoredRows
from tecvar_frames.core.arrays import Floats, Ints, count_below
from tecvar_frames.crossfit.scores import Scores
from tecvar_frames.inference.sums import Phi


def lower_sharp(scored: ScoredRows, alphas: Floats, _: float) -> Curve:
    if scored.binary:
        return lower_binary(scored, alphas, 0.0)
    model, ate, inner = scored.outcome_model, scored.ate, alphas[alphas < 1]
    choices = [_choose(fold, inner) for fold in model.folds]
    beta, knots, guesses = (np.concatenate(parts) for parts in zip(*choices, strict=True))
    # A group is a cell and an arm. Between two of its knots, every α's term is linear in z.
    by_group = knots.reshape(2 * len(knots), len(inner))
    ordered, places = np.sort(by_group, axis=1), by_group.argsort(axis=1).argsort(axis=1)
    spans = len(inner) + 1

    def coefficients(cells: Ints) -> Floats:
        (group, span), treats = np.divmod(cells // 2, spans), cells[:, None] % 2
        cell, arm = np.divmod(group, 2)
        slope = np.where(span[:, None] > places[group], 1 - arm[:, None], -arm[:, None]) * treats
        shortfall = np.where(treats, guesses[cell, 0] + guesses[cell, 1], np.maximum(beta[cell], 0))
        result = np.zeros((len(cells), 4, len(alphas) + 1))
        result[:, 1, len(inner) :] = 1
        below_one = result[:, :, : len(inner)]
        below_one[:, 0] = beta[cell] - ate - shortfall / inner
        below_one[:, 2] = (slope * by_group[group] + treats * guesses[cell, arm]) / inner
        below_one[:, 3] = -slope / inner
        return result

    def phi(scores: Scores) -> Phi:
        cell, z = model.locate(scores)
        group, inverse = 2 * cell + scores.treated, 1 / scores.arm_chance
        cell = 2 * (group * spans + count_below(ordered, group, z)) + (scores.policy > 0)
        return Phi(cell, [scores.dr_score - ate, inverse, inverse * z], coefficients)

    return Curve(phi, skewed_features=2)


def _choose(model: FoldModel, alphas: Floats) -> tuple[Floats, Floats, Floats]:
    """β[cell, α], the knots c and c + β as [cell, arm, α], and the guesses of the two terms."""
    control, treated = model.quantiles[:, 0, ::-1], model.quantiles[:, 1]
    effects = treated - control
    weights = np.append(np.outer(model.shares, RANK_WIDTHS), max(1 - model.shares.sum(), 0))
    held = weights > 1e-12
    beta = Distribution.of(np.append(effects, 0)[held], weights[held]).cut(alphas)[0]
    knots, guesses = np.empty((2, len(effects), 2, len(alphas)))
    for cell, (low, high) in enumerate(zip(control, treated, strict=True)):
        # The best c lies between the two outcomes that differ by β when ranks are opposed.
        middle = np.interp(beta, effects[cell], (low + high) / 2)
        knots[cell] = middle - beta / 2, middle + beta / 2
        guesses[cell] = _shortfall(-low, -knots[cell, 0]), _shortfall(high, knots[cell, 1])
    return np.broadcast_to(beta, (len(effects), len(alphas))), knots, guesses


def _shortfall(quantiles: Floats, knots: Floats) -> Floats:
    """The mean of (knot − z)₊, for rising quantiles of z."""
    below = np.searchsorted(quantiles, knots)
    mass, total = (np.append(0, np.cumsum(RANK_WIDTHS * item)) for item in (1, quantiles))
    return np.asarray(knots * mass[below] - total[below])
