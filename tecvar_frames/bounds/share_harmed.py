"""Makarov's bounds, given the covariates, on the share of people who lose more than a margin d.

Whoever has Y₁ ≤ c − d and Y₀ > c loses more, and no one does without Y₁ < c − d or Y₀ > c.
"""

import numpy as np

from tecvar_frames.bounds.binary import fewest_harmed, fewest_residuals, most_harmed
from tecvar_frames.bounds.curve import Curve, ungrouped
from tecvar_frames.bounds.outcome_model import RANK_WIDTHS, FoldModel
from tecvar_frames.bounds.scored_rows import ScoredRows
from tecvar_frames.core.arrays import Bools, Floats, Ints
from tecvar_frames.crossfit.scores import Scores
from tecvar_frames.inference.sums import Phi

# A gap between the arms' distributions must pass this many of its standard errors to be used.
_CLEARLY = 2.0
_SMOOTHING_POINTS = 257


def shares_harmed(scored: ScoredRows, margin: float) -> Curve:
    """The estimands are the fewest and the most."""
    if scored.binary:
        can_lose = float(margin < 1)
        loadings = np.diag([scored.may_predict_harm * can_lose, can_lose])[None]
        return Curve(
            lambda scores: ungrouped([fewest_harmed(scores), most_harmed(scores)]),
            residuals=lambda scores: [fewest_residuals(scores), np.zeros(len(scores))],
            branches=lambda _: (loadings, np.zeros((1, 2))),
            is_effect=False,
        )
    model = scored.outcome_model
    # Decimal outcomes that differ by exactly the margin must not be parted by rounding.
    tolerance = 1e-9 * (np.abs(model.quantiles).mean() + margin)
    rules = [_rules(fold, margin, tolerance) for fold in model.folds]
    knots, guesses, used = (np.concatenate(parts, axis=1) for parts in zip(*rules, strict=True))

    def terms(scores: Scores) -> tuple[Ints, Floats]:
        cell, z = model.locate(scores)
        arm = scores.treated.astype(np.intp)
        residuals = (z <= knots[:, cell, arm]) - guesses[:, cell, arm]
        return cell, residuals * used[:, cell] * scores.policy

    gaps = (guesses[:, :, 1] - guesses[:, :, 0]) * used + np.array([[0], [1]])

    def phi(scores: Scores) -> Phi:
        cell, residuals = terms(scores)
        return ungrouped(list(gaps[:, cell] * scores.policy + scores.signed_weight * residuals))

    return Curve(phi, residuals=lambda scores: list(terms(scores)[1]), is_effect=False)


def _rules(model: FoldModel, margin: float, tolerance: float) -> tuple[Floats, Floats, Bools]:
    """For the fewest and then the most: knots[bound, cell, arm], the chance of a z at or below
    each, and whether the cell is worth using. Each bound is F₁ − F₀ there, plus 0 or 1."""
    cells = len(model.quantiles)
    knots, guesses = np.empty((2, 2, cells, 2))
    used = np.empty((2, cells), bool)
    for cell, (arms, rows) in enumerate(zip(model.quantiles, model.rows, strict=True)):
        tried = _candidates(arms, margin, smooth=model.form.centered)
        for bound, side in enumerate((1, -1)):
            pairs = np.array([tried + 2 * tolerance, tried - margin + tolerance])
            pairs -= (side < 0) * np.array([[tolerance], [2 * tolerance]])
            chances = np.array([_chance_below(*pair) for pair in zip(arms, pairs, strict=True)])
            gain = side * (chances[1] - chances[0])
            best = _peak(gain, int(rows.min())) if model.form.centered else int(gain.argmax())
            knots[bound, cell], guesses[bound, cell] = pairs[:, best], chances[:, best]
            variance = chances[:, best] * (1 - chances[:, best]) / np.maximum(rows, 1)
            noise = 0 if model.form.shared else np.sqrt(max(variance.sum(), 0))
            # Where the arms are alike, folds that chase each other's noise would show false harm.
            used[bound, cell] = gain[best] > (_CLEARLY * noise if side > 0 else 0) + 1e-12
    return knots, guesses, used


def _candidates(arms: Floats, margin: float, *, smooth: bool) -> Floats:
    values = np.sort(np.append(arms[0], arms[1] + margin))
    return (
        np.quantile(values, np.linspace(0, 1, _SMOOTHING_POINTS)) if smooth else np.unique(values)
    )


def _chance_below(quantiles: Floats, knots: Floats) -> Floats:
    return np.append(0, np.cumsum(RANK_WIDTHS))[np.searchsorted(quantiles, knots, side="right")]


def _peak(gain: Floats, rows: int) -> int:
    """The top of a smoothed curve. That of the raw one is mostly luck, on few rows."""
    width = 0.3 * len(gain) / max(rows, 1) ** 0.25
    kernel = np.exp(-0.5 * (np.arange(-60, 61) / width) ** 2)
    return int(np.convolve(gain, kernel, "same").argmax())
