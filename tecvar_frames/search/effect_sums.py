"""The sums over a group's rows from which its effect and its limits follow."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from operator import add
from typing import NamedTuple

import numpy as np

from tecvar_frames.bounds.estimation import across_splits, same_rows
from tecvar_frames.comparison.fitted import FittedComparison
from tecvar_frames.core.arrays import Floats, Ints, constant, times
from tecvar_frames.core.parts import Parts
from tecvar_frames.crossfit.scores import Scores, in_score_order
from tecvar_frames.features.rows import Rows
from tecvar_frames.inference.design import ArmWeights, DesignTerms, design_weights
from tecvar_frames.search.sums import RowTerms


class EffectSums(NamedTuple):
    """Holds sums of the weight w, the score Γ and the control score Γ₀.

    Both scores are measured from their overall means, which keeps a large effect or outcome out of
    the squares.
    """

    rows: Floats  # Σ 1
    weight: Floats  # Σ w
    score: Floats  # Σ w Γ
    control: Floats  # Σ w Γ₀
    weight_squared: Floats  # Σ w²
    weight_by_score: Floats  # Σ w² Γ
    weight_by_control: Floats  # Σ w² Γ₀
    score_squared: Floats  # Σ w² Γ²
    control_squared: Floats  # Σ w² Γ₀²
    score_by_control: Floats  # Σ w² Γ Γ₀
    # The remaining fields are those of `DesignTerms`.
    second: Floats
    third: Floats
    seen: Floats
    unit: Floats

    @property
    def design(self) -> DesignTerms:
        return DesignTerms(self.second, self.third, self.seen, self.unit)


class Summands(NamedTuple):
    """Holds what the rows add to a segment's sums, and to those of each pool of clusters."""

    values: Sequence[Floats]
    pooled_values: Sequence[Floats]


# Given a column of the scores, this returns its mean over the splits, in the first split's order.
SplitAverage = Callable[[Callable[[Scores], Floats]], Floats]


@dataclass(frozen=True)
class _Origins:
    ate: float
    # Γ₀ in the outcome's own units, less its mean, is control + sign × `Scores.control_score`.
    control: float
    sign: int
    arms: ArmWeights | None


def effect_terms(fitted: FittedComparison) -> Parts[RowTerms]:
    """Return what each row adds to the `EffectSums` of the segments that hold it."""
    scored = fitted.scored[0]
    control = scored.origin - float(fitted.control_mean.mean[0])
    origins = _Origins(scored.ate, control, scored.sign, scored.arm_weights)

    def summands(first: Scores, averaged: SplitAverage) -> Summands:
        terms = _row_terms(first, averaged, origins)
        return Summands(terms, [terms.weight, terms.score, terms.control])

    return summands_of(fitted, summands)


def summands_of(
    fitted: FittedComparison, summands: Callable[[Scores, SplitAverage], Summands]
) -> Parts[RowTerms]:
    """Return the `summands` of each part's scores, with the covariates and pools of its rows."""
    pools = fitted.pools

    def of_part(rows: Rows, splits: list[Scores]) -> RowTerms:
        first = splits[0]
        values, pooled = summands(first, _split_average(splits))
        pool = None if first.cluster is None else first.cluster % pools
        return RowTerms(in_score_order(rows, first), values, pool, pooled, pools)

    return fitted.splits[0].rows.zip(across_splits([own.scores for own in fitted.splits]), of_part)


def _split_average(splits: list[Scores]) -> SplitAverage:
    first = splits[0]
    places: list[slice | Ints] = [slice(None), *(same_rows(first, other) for other in splits[1:])]

    def averaged(column: Callable[[Scores], Floats]) -> Floats:
        columns = (column(scores)[..., at] for scores, at in zip(splits, places, strict=True))
        total = np.asarray(reduce(add, columns))
        return total if len(splits) == 1 else total / len(splits)

    return averaged


def _row_terms(first: Scores, averaged: SplitAverage, origins: _Origins) -> EffectSums:
    """Return what each row adds to each sum, with its scores averaged over the splits."""
    weight, ones = first.weight, constant(1, len(first))
    weighted = partial(times, weight)
    score = weighted(averaged(lambda scores: scores.dr_score) - origins.ate)
    control = weighted(
        origins.sign * averaged(lambda scores: scores.control_score) + origins.control
    )
    error = times(first.policy, averaged(lambda scores: scores.error))
    design, square = design_weights(weight, first.propensity, first.treated, origins.arms), error**2
    return EffectSums(
        rows=ones,
        weight=weight,
        score=score,
        control=control,
        weight_squared=weighted(weight),
        weight_by_score=weighted(score),
        weight_by_control=weighted(control),
        score_squared=score**2,
        control_squared=control**2,
        score_by_control=score * control,
        second=design.second * square,
        third=design.third * square * error,
        # This sum is needed only to see how much clusters widen the standard error.
        seen=constant(0, len(first)) if first.cluster is None else design.seen * square,
        unit=times(design.unit, first.policy),
    )
