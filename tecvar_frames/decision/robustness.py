"""Finds how much hidden confounding would explain the harm away."""

from collections.abc import Callable

import numpy as np

from tecvar_frames.bounds.aligned import upper_by_shape
from tecvar_frames.bounds.confounding import allowance, excess
from tecvar_frames.bounds.distribution import Distribution, rankings
from tecvar_frames.bounds.scored_rows import ScoredRows
from tecvar_frames.core.arrays import Floats
from tecvar_frames.crossfit.scores import Scores
from tecvar_frames.decision.searches import Searched
from tecvar_frames.harm.criteria import Criteria
from tecvar_frames.harm.group import Group
from tecvar_frames.harm.shape import compared_scores
from tecvar_frames.rules.condition import members

MOST_SEARCHED_ODDS = 100.0
_MOST_SENSITIVITY_ROWS = 100_000


def odds_ratio_that_explains(searched: Searched, group: Group, criteria: Criteria) -> float:
    """Return the odds ratio of hidden confounding at which the group's limit meets the margin."""
    fitted = searched.fitted
    scored, (folded, sample) = fitted.scored[0], fitted.splits[0].load_sample()
    if group.evidence == "shape":
        scored = compared_scores(scored, criteria)
        sample = scored.sample()
    elif scored.model_needs_variances:
        sample = scored.with_variances()[1]
    some = np.arange(0, len(sample), 1 + len(sample) // _MOST_SENSITIVITY_ROWS)
    sample = sample.take(some)
    if group.evidence == "shape":
        inside: Floats = np.ones(len(sample))
        score, added = _shape_terms(scored, sample, group.share)
    else:
        if group.evidence == "segment":
            inside = 1.0 * members(group.conditions, folded.rows.take(some))
        else:
            inside = lowest_ranked(sample, group.share)
        inside /= np.average(inside, weights=sample.weight)
        score = inside * sample.dr_score

        def added(odds_ratio: float) -> Floats:
            return inside * allowance(scored, odds_ratio)(sample)

    control = np.average(inside * sample.control_score, weights=sample.weight)
    own_mean = float(scored.origin + scored.sign * control)
    if group.evidence == "shape":
        own_mean = group.control_mean or own_mean
    unit = criteria.scale.unit(fitted.control_mean.mean[0], own_mean)

    def is_lost(odds_ratio: float) -> bool:
        extra = added(odds_ratio)
        growth = (sample.weight * (score + extra)).std() / ((sample.weight * score).std() or 1)
        rise = np.average(extra, weights=sample.weight) / unit
        return bool(
            group.estimate + rise + (group.ci_high - group.estimate) * max(growth, 1)
            >= -criteria.margin
        )

    low, high = 1.0, MOST_SEARCHED_ODDS
    for _ in range(12):
        middle = np.sqrt(low * high)
        low, high = (low, middle) if is_lost(middle) else (middle, high)
    return float(high)


def lowest_ranked(sample: Scores, share: float) -> Floats:
    inside = np.zeros(len(sample))
    for _, rows in rankings(sample):
        effect = sample.effect[rows]
        [quantile], [part] = Distribution.of(effect, sample.weight[rows]).cut(np.array([share]))
        inside[rows] = np.where(effect == quantile, part, effect < quantile)
    return inside


def _shape_terms(
    scored: ScoredRows, sample: Scores, share: float
) -> tuple[Floats, Callable[[float], Floats]]:
    """Linearise the shape's estimate, as the effect on a rising function of the outcome."""
    phi = upper_by_shape(scored, np.array([share])).phi(sample)
    coefficients = phi.coefficients(phi.cell)[:, :, 0]
    score = coefficients[:, 2] * phi.features[1] + coefficients[:, 3] * phi.features[2]
    residual, side = score / sample.signed_weight, 2 * sample.treated - 1

    def added(odds_ratio: float) -> Floats:
        gap = np.zeros(len(sample))
        for arm, rank in ((False, 1 / (1 + odds_ratio)), (True, odds_ratio / (1 + odds_ratio))):
            if (rows := (sample.treated == arm) & (residual != 0)).any():
                gap[rows] = residual[rows] - np.quantile(residual[rows], rank)
        return (1 / sample.arm_chance - 1) * excess(gap, side, odds_ratio)

    return score, added
