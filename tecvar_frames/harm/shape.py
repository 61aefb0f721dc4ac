"""Searches for harm that shows only in the distribution of the outcome."""

from dataclasses import replace
from functools import cache, partial

import numpy as np

from tecvar_frames.bounds.aligned import control_means_by_shape, upper_by_shape
from tecvar_frames.bounds.estimation import estimate_curves
from tecvar_frames.bounds.scored_rows import ScoredRows
from tecvar_frames.comparison.fitted import FittedComparison
from tecvar_frames.comparison.thin_tails import thin_tails
from tecvar_frames.crossfit.scores import Scores, dr_score
from tecvar_frames.harm.criteria import Criteria
from tecvar_frames.harm.group import Group
from tecvar_frames.harm.tails import Tails, under_a_band
from tecvar_frames.inference.effects import Effects

_SHAPE_ALPHAS = np.array([0.1, 0.15, 0.25, 0.5, 0.75])
# A rise from a control mean of zero is reported as a very large percentage.
_LEAST_MEAN = 1e-100


def search_shape(fitted: FittedComparison, criteria: Criteria) -> list[Group]:
    """Return the worst-off groups, where the outcome has a distribution beyond its mean."""
    if not has_a_shape(fitted) or lacks_a_base(fitted, criteria):
        return []
    alphas = _SHAPE_ALPHAS[~thin_tails(fitted, _SHAPE_ALPHAS, lowest=False).where]
    repeats = [compared_scores(scored, criteria) for scored in fitted.scored]
    # Beyond a margin of 100%, the outcomes under control would change their order.
    can_lose = not criteria.scale.uses_own_means or _kept_part(repeats[0], criteria) > 0
    if not (len(alphas) and can_lose) or any(own.shape_search is None for own in repeats):
        return []
    [(maxima, _)] = estimate_curves(
        repeats,
        lambda scored: [upper_by_shape(scored, alphas)],
        len(alphas),
        percent=criteria.scale.uses_overall_mean,
    )
    tails = Tails(alphas, Effects.of(maxima.estimates), maxima.estimates)
    groups = under_a_band("shape", fitted, tails, np.ones(len(alphas), bool), criteria)
    return _as_percentages(groups, repeats, criteria) if criteria.scale.uses_own_means else groups


def has_a_shape(fitted: FittedComparison) -> bool:
    """Return False for a 0/1 outcome, whose distribution is its mean, and for a ratio of sums."""
    return not (fitted.binary or fitted.is_ratio)


def lacks_a_base(fitted: FittedComparison, criteria: Criteria) -> bool:
    """Return whether the margin is a percentage of a group's own mean, which may be negative."""
    if not criteria.scale.uses_own_means:
        return False
    scored = fitted.scored[0]
    sign = scored.sign

    def lowest(scores: Scores) -> float:
        return float((sign * scores.outcome[~scores.treated]).min(initial=np.inf))

    # Only the control rows matter, or harm to the treated could switch off the search for it.
    return scored.origin + scored.scores.reduce(lowest, min, "Checking") < 0


def compared_scores(scored: ScoredRows, criteria: Criteria) -> ScoredRows:
    """Return the scores in which the shape is searched.

    A group loses over the fraction m of its own mean if it has less than (1 − m) of its outcome
    under control. So for such a margin, every outcome under control is made worse by that fraction.
    """
    if not (criteria.scale.uses_own_means and criteria.margin):
        return scored
    worsen = partial(_worsened, criteria.margin / 100, scored.origin, scored.sign)
    sample = cache(lambda: worsen(scored.sample()))
    return replace(scored, scores=scored.scores.map(worsen), sample=sample)


def _worsened(fraction: float, origin: float, sign: int, scores: Scores) -> Scores:
    outcome = scores.outcome - fraction * (origin + sign * scores.outcome) * ~scores.treated
    mu0 = scores.mu0 - fraction * (origin + sign * scores.mu0)
    score = scores.policy * dr_score(scores.treated, outcome, scores.propensity, mu0, scores.mu1)
    return replace(scores, outcome=outcome, mu0=mu0, dr_score=score)


def _kept_part(scored: ScoredRows, criteria: Criteria) -> float:
    """Return the factor by which `compared_scores` multiplies the outcomes under control."""
    return 1 - scored.sign * criteria.margin / 100


def _as_percentages(
    groups: list[Group], repeats: list[ScoredRows], criteria: Criteria
) -> list[Group]:
    """Turn distances from the margin into percentages of each group's control mean.

    Whether a limit passes the margin does not depend on that mean, so its error is left out.
    """
    first, alphas = repeats[0], np.array([group.share for group in groups])
    oriented = np.mean([control_means_by_shape(scored, alphas) for scored in repeats], axis=0)
    means = (first.origin + first.sign * oriented) / _kept_part(first, criteria)
    converted = []
    for group, mean in zip(groups, means.tolist(), strict=True):
        unit = max(mean, _LEAST_MEAN) / 100
        estimate, low, high = (
            value / unit - criteria.margin
            for value in (group.estimate, group.ci_low, group.ci_high)
        )
        se = group.se / unit
        converted.append(Group("shape", group.share, estimate, se, low, high, (), max(mean, 0)))
    return converted
