"""The search over α for a harmed group, under a band that pays for the search."""

from dataclasses import dataclass

import numpy as np

from tecvar_frames.inference.intervals import Maxima
from tecvar_frames.questions import curves
from tecvar_frames.questions.comparison import FittedComparison
from tecvar_frames.questions.thin_tails import thin_tails

SEARCHED = np.array([0.01, 0.02, *np.arange(1, 21) / 20])


@dataclass(frozen=True)
class Group:
    """The lowest-ranked share `alpha` of the rows, and its average effect."""

    alpha: float
    estimate: float
    ci_low: float
    ci_high: float


@dataclass(frozen=True)
class Verdict:
    average: Group
    # The smallest share with enough data to search; None if even all the rows are too few.
    smallest_searched: float | None
    largest_harmed: Group | None
    most_harmed: Group | None
    # For a 0/1 outcome: limits on the share of individuals who are harmed.
    individuals: tuple[float, float] | None


def find_verdict(fitted: FittedComparison, level: float, searches: int) -> Verdict:
    """`searches` is how many comparisons share the chance of a false alarm."""
    estimates = curves.upper_estimates(fitted, SEARCHED)
    pointwise = Maxima.plain(estimates).intervals(level)
    average = Group(1.0, pointwise.estimate[-1], pointwise.ci_low[-1], pointwise.ci_high[-1])
    trusted = ~thin_tails(fitted, SEARCHED).where
    if not trusted.any():
        return Verdict(average, None, None, None, None)
    shared_level = 1 - (1 - level) / searches
    searched = estimates.contrast(np.eye(len(SEARCHED))[trusted])
    band = Maxima.plain(searched).intervals(shared_level, fitted.options["seed"])
    groups = map(Group, SEARCHED[trusted], band.estimate, band.ci_low, band.ci_high)
    harmed = [group for group in groups if group.ci_high < 0]
    individuals = None
    if fitted.binary:
        shares = curves.fraction_harmed(fitted, shared_level)
        # The lower limit is a second test for harm, so it is quoted only once harm is found.
        individuals = shares["ci_low"][0] if harmed else 0.0, shares["ci_high"][1]
    return Verdict(
        average,
        float(SEARCHED[trusted][0]),
        harmed[-1] if harmed else None,
        min(harmed, key=lambda group: group.ci_high, default=None),
        individuals,
    )
