"""Searches for harm in the tails of the ranking, under one simultaneous band."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from tecvar_frames.bounds.curve import Curve
from tecvar_frames.bounds.estimation import estimate_curves
from tecvar_frames.bounds.ranked import tail_control_mean, tail_mean
from tecvar_frames.comparison.fitted import FittedComparison
from tecvar_frames.comparison.thin_tails import needs_no_events, thin_tails
from tecvar_frames.core.arrays import Bools, Floats
from tecvar_frames.core.options import estimates_propensity
from tecvar_frames.harm.criteria import Criteria
from tecvar_frames.harm.group import Group
from tecvar_frames.inference.effects import ABOVE, BELOW, Effects, OwnMeans
from tecvar_frames.inference.estimates import Estimates
from tecvar_frames.inference.intervals import band_critical, p_beyond
from tecvar_frames.inference.scale import Scale
from tecvar_frames.questions.curves import upper_estimates

# Each further level widens the band, and its neighbours would see nearly the same harm.
_RANKING_ALPHAS = np.array([0.01, 0.02, 0.05, 0.1, 0.15, 0.25, 0.5, 1])
# The far tail is where an estimated propensity and the outcome model are most often both wrong.
_SMALLEST_OBSERVED_TAIL = 0.05
# Under the band, the average has about this part of the ranking's error rate.
AVERAGES_PART = 0.25


@dataclass(frozen=True)
class Tails:
    """Holds the effects in the worst-off shares `alphas` of the rows."""

    alphas: Floats
    effects: Effects
    # The quantile of a simultaneous band is drawn from this joint distribution.
    joint: Estimates
    # These are given only where the effects are percentages of them.
    control_means: Floats | None = None


def searched_alphas(fitted: FittedComparison) -> Floats:
    """Return the shares to search. A ratio has no ranking, so only its average is searched."""
    if fitted.is_ratio:
        return _RANKING_ALPHAS[-1:]
    smallest = _SMALLEST_OBSERVED_TAIL if estimates_propensity(fitted.options) else 0
    return _RANKING_ALPHAS[smallest <= _RANKING_ALPHAS]


def ranking_tails(fitted: FittedComparison, alphas: Floats, scale: Scale) -> Tails:
    if not scale.uses_own_means:
        joint = upper_estimates(fitted, alphas, percent=scale.uses_overall_mean)
        joint = joint.select(np.arange(len(alphas)))
        return Tails(alphas, Effects.of(joint), joint)

    def estimate(centres: Floats) -> Estimates:
        [(maxima, _), _] = estimate_curves(
            fitted.scored,
            lambda scored: [
                Curve(tail_mean(scored, alphas)),
                tail_control_mean(scored, alphas, centres),
            ],
            len(alphas),
        )
        return maxima.estimates

    effect, control = np.arange(2 * len(alphas)).reshape(2, -1)
    # Centring a tail's control score on its own mean keeps the distance from everyone's mean out of
    # its variance.
    both = estimate(estimate(fitted.control_mean.mean.repeat(len(alphas))).mean[control])
    own = OwnMeans(both.mean[control], both.se[control] ** 2, both.covariance[effect, control])
    joint = both.select(effect)
    return Tails(alphas, Effects.of(joint).of_own_means(own), joint, own.mean)


def search_ranking(fitted: FittedComparison, tails: Tails, criteria: Criteria) -> list[Group]:
    trusted = ~thin_tails(fitted, tails.alphas).where
    trusted[-1] |= needs_no_events(fitted)
    return under_a_band("ranking", fitted, tails, trusted, criteria)


def under_a_band(
    evidence: Literal["ranking", "shape"],
    fitted: FittedComparison,
    tails: Tails,
    trusted: Bools,
    criteria: Criteria,
) -> list[Group]:
    if not len(index := np.flatnonzero(trusted)):
        return []
    # A ratio has only its average, which must meet about the same limit as any other average.
    error = criteria.error_rate(evidence) * (AVERAGES_PART if fitted.is_ratio else 1)
    level, effects = 1 - 2 * error, tails.effects[index]
    reach = band_critical(tails.joint.select(index), level, fitted.options["seed"])
    z = criteria.harm_quantile(p_beyond(reach, tails.joint.freedom), fitted.enrolled)
    limits = (effects.limit(side, z, searched=True) for side in (BELOW, ABOVE))
    rows = np.column_stack([tails.alphas[index], effects.estimate, effects.se, *limits])
    groups = [Group(evidence, *row) for row in rows.tolist()]
    if tails.control_means is None:
        return groups
    means = tails.control_means[index].tolist()
    return [replace(group, control_mean=mean) for group, mean in zip(groups, means, strict=True)]
