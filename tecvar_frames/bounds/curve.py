"""What a bound gives: its φ, and how the means of φ become the bound at each α."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tecvar_frames.core.arrays import Floats, Ints
from tecvar_frames.crossfit.scores import Scores
from tecvar_frames.inference.sums import Phi


def score_residuals(scores: Scores) -> list[Floats]:
    return [scores.policy * scores.error]


@dataclass(frozen=True)
class Curve:
    """A bound at several levels of α.

    `phi` gives its estimands and, last, the ATE. All are measured from the ATE's estimate, which
    keeps a large effect out of the squares. Most bounds have one estimand per α. One that is a
    maximum has `branches`: from the estimands' means to loadings[b, α, estimand], offsets[b, α].
    """

    phi: Callable[[Scores], Phi]
    branches: Callable[[Floats], tuple[Floats, Floats]] | None = None
    limits: tuple[float, float] = (-np.inf, np.inf)
    # Whether the first estimand is a share of events, which may be rare.
    counts_events: bool = False
    # For each leading feature that is a guess plus H r, its r. The limits take their skew from it.
    residuals: Callable[[Scores], list[Floats]] = score_residuals
    # How many of the last features are noise that adds over the arms, and so keeps its own skew.
    skewed_features: int = 0
    # False for shares, which are not measured from the ATE and do not end with it.
    is_effect: bool = True


def with_ate(coefficients: Floats) -> Floats:
    """Append the ATE as an estimand, given that the first feature is the doubly robust score."""
    ate = np.zeros((*coefficients.shape[:2], 1))
    ate[:, 1] = 1
    return np.concatenate([coefficients, ate], axis=2)


def ungrouped(features: list[Floats]) -> Phi:
    """Each feature as an estimand of its own."""
    identity = np.eye(len(features) + 1)[:, 1:]

    def coefficients(cells: Ints) -> Floats:
        return np.broadcast_to(identity, (len(cells), *identity.shape))

    return Phi(np.zeros(len(features[0]), np.intp), features, coefficients)
