"""What each row would have added to an estimate in either arm, and how likely each arm was."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tecvar_frames.core.arrays import Bools, Floats, is_constant, sums_by

_WEIGHT_QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9, 0.97)
# A chi-square on six degrees of freedom passes this once in 25,000 times.
_BEYOND_CHANCE = 30.0


@dataclass(frozen=True)
class ArmWeights:
    """Weights that depend on the arm, as when control is sampled more thinly.

    A row would then not have kept its weight in the other arm. `means` holds each arm's mean
    weight, and `odds` how much likelier treatment is in each bin of weight over that mean.
    """

    means: Floats
    edges: Floats
    odds: Floats


def find_arm_weights(weight: Floats, propensity: Floats, treated: Bools) -> ArmWeights | None:
    """Return how the weights depend on the arm, or None if they could predate assignment."""
    if not np.ptp(weight) or treated.all() or not treated.any():
        return None

    def binned_by(values: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        edges = np.unique(np.quantile(values, _WEIGHT_QUANTILES, method="lower")) * (1 + 1e-9)
        place = np.searchsorted(edges, values)
        rows, seen, expected = (
            sums_by(place, item, len(edges) + 1)
            for item in (0 * values + 1, treated * 1.0, propensity)
        )
        return edges, rows, seen, expected

    _, rows, seen, expected = binned_by(weight)
    expected = np.minimum(expected * seen.sum() / expected.sum(), rows)
    variance = np.maximum(expected * (1 - expected / np.maximum(rows, 1)), 1)
    if ((seen - expected) ** 2 / variance).sum() < _BEYOND_CHANCE:
        return None
    means = np.array([weight[~treated].mean(), weight[treated].mean()])
    edges, rows, seen, expected = binned_by(weight / means[treated.astype(np.intp)])
    odds = (seen + 1e-9) / (rows - seen + 1e-9) * (rows - expected + 1e-9) / (expected + 1e-9)
    return ArmWeights(means, edges, odds)


class DesignTerms(NamedTuple):
    """The terms of s₀ and k on the method page: per row, or summed over rows."""

    # c² ε² (1/e + 1/(1 − e)), whose sum is s₀².
    second: Floats
    # c³ ε³ (1/e² − 1/(1 − e)²), whose sum is k s₀³.
    third: Floats
    # c² ε² H²: the spread in the arm that each row was in.
    seen: Floats
    # c² over the smaller arm's chance, whose sum is one over that arm's effective rows.
    unit: Floats


def arm_terms(
    weight: Floats, propensity: Floats, treated: Bools, arms: ArmWeights | None
) -> tuple[tuple[Floats, Floats], tuple[Floats, Floats]]:
    """Return each row's c² / P and then its c / P, each under control and under treatment.

    P is the chance of that arm. Where all rows are alike, the arrays hold a single value.
    """
    if is_constant(weight) and is_constant(propensity):
        weight, propensity = weight[:1], propensity[:1]
    chance, if_control, if_treated = propensity, weight / (1 - propensity), weight / propensity
    if arms is not None:
        own = arms.means[treated.astype(np.intp)]
        odds = arms.odds[np.searchsorted(arms.edges, weight / own)] * propensity / (1 - propensity)
        chance = odds / (1 + odds)
        if_control, if_treated = if_control * arms.means[0] / own, if_treated * arms.means[1] / own
    return ((1 - chance) * if_control**2, chance * if_treated**2), (if_control, if_treated)


def design_weights(
    weight: Floats, propensity: Floats, treated: Bools, arms: ArmWeights | None
) -> DesignTerms:
    """Each row's terms without their ε², ε³, ε² and 1."""
    count = len(weight)
    (control, treatment), (if_control, if_treated) = arm_terms(weight, propensity, treated, arms)
    return DesignTerms(
        second=np.broadcast_to(treatment + control, count),
        third=np.broadcast_to(treatment * if_treated - control * if_control, count),
        seen=np.where(treated, if_treated, if_control) ** 2,
        unit=np.broadcast_to(np.maximum(treatment, control), count),
    )
