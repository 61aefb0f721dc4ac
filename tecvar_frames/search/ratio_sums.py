"""The sums over a group's rows from which a ratio metric's effect and its limits follow.

Each group needs its own ratio r in its residuals ε = ε_N − r ε_D, and r is not known until the rows
are summed. So every product of the two parts is summed, and is combined with r afterwards.
"""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from tecvar_frames.comparison.fitted import FittedComparison
from tecvar_frames.core.arrays import Floats, constant
from tecvar_frames.core.parts import Parts
from tecvar_frames.crossfit.ratios import part_scores
from tecvar_frames.crossfit.scores import Scores
from tecvar_frames.inference.design import ArmWeights, arm_terms
from tecvar_frames.search.effect_sums import SplitAverage, Summands, summands_of
from tecvar_frames.search.sums import RowTerms

# These are the pairs of the four `part_scores` whose products are summed.
PAIRS = list(combinations_with_replacement(range(4), 2))


class RatioSums(NamedTuple):
    """Holds the sums, in which w is the weight and D the denominator."""

    rows: Floats  # Σ 1
    weight: Floats  # Σ w
    weight_squared: Floats  # Σ w²
    denominator: Floats  # Σ w D
    denominator_squared: Floats  # Σ w² D²
    # The other fields hold several sums each. The first two have control and then treatment.
    rows_with_denominator: Floats  # Σ 1 over the arm's rows with D > 0
    design: Floats  # Σ w² / P, where P is the chance of the arm
    scores: Floats  # Σ w Γ, for each of the `part_scores`
    products: Floats  # Σ w² Γᵢ Γⱼ, for each of the `PAIRS`
    # These have ε_D to the power of 0, 1 and so on, and are added over both arms' chances P.
    second: Floats  # Σ w² ε_N^(2 − j) ε_D^j / P
    third: Floats  # Σ w³ ε_N^(3 − j) ε_D^j / P²

    @classmethod
    def of(cls, sums: Floats) -> "RatioSums":
        """Split sums[value, group] into the fields."""
        starts = np.cumsum([2, 2, 4, len(PAIRS), 3])
        return cls(*sums[:5], *np.split(sums[5:], starts))


def ratio_terms(fitted: FittedComparison) -> Parts[RowTerms]:
    """Return what each row adds to the `RatioSums` of the segments that hold it."""
    arms = fitted.scored[0].arm_weights
    return summands_of(fitted, lambda scores, averaged: _row_terms(scores, averaged, arms))


def _row_terms(first: Scores, averaged: SplitAverage, arms: ArmWeights | None) -> Summands:
    weight, denominator = first.weight, first.of_denominator().outcome
    scores = list(weight * averaged(lambda own: np.array(part_scores(own))))
    above, below = first.policy * averaged(
        lambda own: np.array([own.error, own.of_denominator().error])
    )
    variances, if_in_arm = arm_terms(weight, first.propensity, first.treated, arms)
    second = variances[0] + variances[1]
    third = variances[0] * if_in_arm[0] + variances[1] * if_in_arm[1]
    squares = [above * above, above * below, below * below]
    cubes = [squares[0] * above, squares[0] * below, squares[2] * above, squares[2] * below]
    weighted = weight * denominator
    values = [
        constant(1, len(first)),
        weight,
        weight**2,
        weighted,
        weighted**2,
        *(1.0 * ((denominator > 0) & (first.treated == arm)) for arm in (False, True)),
        *(np.broadcast_to(own, len(first)) for own in variances),
        *scores,
        *(scores[one] * scores[other] for one, other in PAIRS),
        *(second * square for square in squares),
        *(third * cube for cube in cubes),
    ]
    return Summands(values, [weighted, *scores])
