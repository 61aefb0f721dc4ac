"""Searches for harm that shows only in the distribution of the outcome."""

import numpy as np

from tecvar_frames.bounds.aligned import upper_by_shape
from tecvar_frames.bounds.estimation import estimate_curves
from tecvar_frames.comparison.fitted import FittedComparison
from tecvar_frames.comparison.thin_tails import thin_tails
from tecvar_frames.harm.criteria import Criteria
from tecvar_frames.harm.group import Group
from tecvar_frames.harm.tails import Tails, under_a_band
from tecvar_frames.inference.effects import Effects

_SHAPE_ALPHAS = np.array([0.1, 0.15, 0.25, 0.5, 0.75])


def search_shape(fitted: FittedComparison, criteria: Criteria) -> list[Group]:
    """Search for harm that shows only in the outcome's distribution.

    A 0/1 outcome is skipped, as its distribution is its mean. So is a percentage of each group's
    own mean, as the group that a shape shows has no rows of its own.
    """
    if fitted.binary or criteria.scale.uses_own_means:
        return []
    if any(scored.shape_search is None for scored in fitted.scored):
        return []
    alphas = _SHAPE_ALPHAS[~thin_tails(fitted, _SHAPE_ALPHAS, lowest=False).where]
    if not len(alphas):
        return []
    [(maxima, _)] = estimate_curves(
        fitted.scored,
        lambda scored: [upper_by_shape(scored, alphas)],
        len(alphas),
        percent=criteria.scale.uses_overall_mean,
    )
    tails = Tails(alphas, Effects.of(maxima.estimates), maxima.estimates)
    return under_a_band("shape", fitted, tails, np.ones(len(alphas), bool), criteria)
