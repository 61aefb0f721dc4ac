"""Computes each group's effect and control mean, with their variances, from sums over its rows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tecvar_frames.comparison.fitted import FittedComparison
from tecvar_frames.comparison.thin_tails import FEWEST_CLUSTERS, FEWEST_ROWS_PER_ARM
from tecvar_frames.core.arrays import Bools, Floats, chunks
from tecvar_frames.core.caching import cached_property
from tecvar_frames.crossfit.scores import Scores
from tecvar_frames.inference.effects import Effects, OwnMeans
from tecvar_frames.inference.estimates import is_exactly_zero
from tecvar_frames.inference.scale import Scale
from tecvar_frames.inference.skew import from_design
from tecvar_frames.search.effect_sums import EffectSums
from tecvar_frames.search.sums import CellSums

# This turns sums[cell, value] into sums[group, value].
Select = Callable[[Floats], Floats]

_POOLED_VALUES = 2_000_000


class _SquaredDeviations(NamedTuple):
    """Holds sums, over independent units, of products of deviations from the group's means."""

    score: Floats
    control: Floats
    score_by_control: Floats
    # This uses the control score's deviations from everyone's mean, in the group or outside it.
    score_by_overall: Floats
    # This is the effective number of units.
    units: Floats


@dataclass(frozen=True)
class GroupMeans:
    """Holds a value per group in each array. The last group is everyone."""

    rows: Floats
    share: Floats
    # These effects are in the outcome's units.
    plain: Effects
    control_mean: Floats
    control_variance: Floats
    # These are the effect's covariances with the group's control mean and with everyone's.
    own_covariance: Floats
    overall_covariance: Floats

    @cached_property
    def searchable(self) -> Bools:
        """Whether the smaller arm of each group has enough rows and clusters to show harm."""
        unit, freedom = self.plain.skew.unit, self.plain.freedom
        has_rows = (self.rows > 0) & (self.plain.size > 0) & (unit * FEWEST_ROWS_PER_ARM <= 1)
        return has_rows & (freedom >= FEWEST_CLUSTERS - 1)

    def effects(self, scale: Scale) -> Effects:
        control = OwnMeans(self.control_mean, self.control_variance, self.own_covariance)
        return scale.apply(self.plain, control, self.overall_covariance)


def group_means(fitted: FittedComparison, cells: CellSums, select: Select) -> GroupMeans:
    """Compute the means of the groups that `select` forms, the last of which must be everyone."""
    sums = EffectSums(*np.ascontiguousarray(select(cells.by_cell).T))
    weight = np.where(sums.rows > 0, sums.weight, 1)
    score, control = sums.score / weight, sums.control / weight
    if cells.by_pool is None:
        squares = _over_rows(sums, score, control)
        freedom = squares.units - 1
    else:
        squares = _over_pools(cells.by_pool, select, score, control)
        freedom = squares.units * balance_of_clusters(fitted) - 1
    to_variance = squares.units / np.maximum(squares.units - 1, 1) / weight**2
    variance = np.maximum(squares.score, 0) * to_variance
    effect = score + fitted.scored[0].ate
    # Rows that a policy leaves untreated have no effect, and rounding must not read as harm.
    untreated = is_exactly_zero(effect, np.sqrt(variance), fitted.scored[0].ate)
    effect[untreated] = variance[untreated] = 0
    one_event = 1.0 if fitted.binary else event_size(fitted.scored[0].sample())
    clustered = cells.by_pool is not None
    skew = from_design(sums.design, weight, one_event, np.sqrt(variance) if clustered else None)
    kurtosis = 0.0 if clustered else _kurtosis(fitted)
    return GroupMeans(
        np.rint(sums.rows),
        sums.weight / sums.weight[-1],
        Effects(effect, variance, freedom, skew, clustered, kurtosis=kurtosis),
        control + fitted.control_mean.mean[0],
        np.maximum(squares.control, 0) * to_variance,
        squares.score_by_control * to_variance,
        squares.score_by_overall / (weight * weight[-1]),
    )


def _over_rows(sums: EffectSums, score: Floats, control: Floats) -> _SquaredDeviations:
    """Compute Σ w² (Γ − mean)² and the similar sums by multiplying them out."""
    score_offset = sums.weight_by_score - score * sums.weight_squared
    control_offset = sums.weight_by_control - control * sums.weight_squared
    by_overall = sums.score_by_control - score * sums.weight_by_control
    return _SquaredDeviations(
        score=sums.score_squared - score * (sums.weight_by_score + score_offset),
        control=sums.control_squared - control * (sums.weight_by_control + control_offset),
        score_by_control=by_overall - control * score_offset,
        score_by_overall=by_overall,
        units=sums.weight**2 / np.where(sums.rows > 0, sums.weight_squared, 1),
    )


def pool_sums(by_pool: Floats, select: Select, groups: int) -> Iterator[list[Floats]]:
    """Yield each pooled value's sums[group, pool], for a few pools at a time."""
    for pools in chunks(by_pool.shape[1], _POOLED_VALUES // groups):
        by_field = by_pool[:, pools].transpose(0, 2, 1).reshape(len(by_pool), -1)
        yield np.split(select(by_field), by_pool.shape[2], axis=1)


def pool_errors(by_pool: Floats) -> tuple[Floats, Floats]:
    """Return each pool's part in the errors of each level's effect and of its control mean."""
    weight, *scores = by_pool.transpose(2, 0, 1)
    share = weight / weight.sum(axis=1, keepdims=True)
    effect, control = (own - share * own.sum(axis=1, keepdims=True) for own in scores)
    return effect, control


def _over_pools(
    by_pool: Floats, select: Select, score: Floats, control: Floats
) -> _SquaredDeviations:
    def dot(left: Floats, right: Floats) -> Floats:
        return np.asarray(np.einsum("gp,gp->g", left, right))

    totals = np.zeros((6, len(score)))
    for weights, scores, controls in pool_sums(by_pool, select, len(score)):
        overall = controls[-1]
        scores, controls = scores - score[:, None] * weights, controls - control[:, None] * weights
        products = dot(scores, scores), dot(controls, controls), dot(scores, controls)
        totals += (*products, scores @ overall, weights.sum(axis=1), dot(weights, weights))
    *squares, weight, weight_squared = totals
    units = effective_units(weight, weight_squared)
    return _SquaredDeviations(*squares, units=units)  # type: ignore[misc]


def effective_units(total: Floats, total_squared: Floats) -> Floats:
    """Return each group's effective number of units, from the sums of their sizes and squares."""
    return np.asarray(total**2 / np.where(total_squared > 0, total_squared, np.inf))


def balance_of_clusters(fitted: FittedComparison) -> float:
    """Return the factor by which unequal numbers of clusters lower the degrees of freedom."""
    table = fitted.counts.clusters
    assert table is not None
    smaller = min((table["treated"] > 0).sum(), (table["treated"] < table["size"]).sum())
    return min(1.0, 2 * float(smaller) / fitted.pools)


def _kurtosis(fitted: FittedComparison) -> float:
    """Return the excess kurtosis of Σ H ε times the smaller arm's rows, or 0 if it is positive.

    It is negative where the arms are nearly equal in size. Heavy-tailed residuals are treated as
    normal, and those of a 0/1 outcome as ±ε, which they may be within a group.
    """
    sample = fitted.scored[0].sample().thinned(200_000)
    chance = float(np.minimum(sample.propensity, 1 - sample.propensity).min())
    if fitted.scored[0].arm_weights is not None or not (error := sample.error).any():
        return 0.0
    square = (error / np.abs(error).max()) ** 2
    residuals = 1.0 if fitted.binary else min(float((square**2).mean() / square.mean() ** 2), 3.0)
    return min(1 / (chance * (1 - chance)) - 6, 0.0) * residuals * chance


def event_size(sample: Scores) -> float:
    """Return the size of one event in an outcome that seldom varies. It is 1 for a 0/1 outcome."""
    error = np.abs(sample.thinned(200_000).error)
    return float(2 * (error**2).sum() / error.sum()) if error.any() else 0.0
