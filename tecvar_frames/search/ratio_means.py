"""Computes each group's effect on a ratio metric, with its variance, from sums over its rows."""

from dataclasses import replace
from math import comb

import numpy as np

from tecvar_frames.comparison.fitted import FittedComparison
from tecvar_frames.core.arrays import Floats
from tecvar_frames.inference.design import DesignTerms
from tecvar_frames.inference.effects import Effects
from tecvar_frames.inference.estimates import is_exactly_zero
from tecvar_frames.inference.skew import Skew, from_design
from tecvar_frames.search.means import (
    GroupMeans,
    Select,
    balance_of_clusters,
    effective_units,
    event_size,
    pool_sums,
)
from tecvar_frames.search.ratio_sums import PAIRS, RatioSums
from tecvar_frames.search.sums import CellSums


def ratio_means(fitted: FittedComparison, cells: CellSums, select: Select) -> GroupMeans:
    """Compute the ratios of the groups that `select` forms, the last of which must be everyone."""
    sums = RatioSums.of(np.ascontiguousarray(select(cells.by_cell).T))
    with_denominator = np.rint(sums.rows_with_denominator)
    has_ratio = (with_denominator > 0).all(axis=0) & (sums.scores[1::2] > 0).all(axis=0)
    totals = np.where(has_ratio, sums.scores[1::2], 1)
    ratios = has_ratio * sums.scores[::2] / totals
    slopes = has_ratio * _slopes(ratios, totals)

    squares = by_row = _over_rows(sums, slopes)
    units = effective_units(sums.denominator, sums.denominator_squared)
    freedom = units - 1
    if cells.by_pool is not None:
        *squares, total, total_squared = _over_pools(cells.by_pool, select, slopes)
        units = effective_units(total, total_squared)
        freedom = units * balance_of_clusters(fitted) - 1
    to_variance = units / np.maximum(units - 1, 1)
    variance, control_variance = np.maximum(squares[:2], 0) * to_variance

    scored, effect = fitted.scored[0], ratios[1] - ratios[0]
    # Rounding must not read as harm where the ratio is the same in every row, or nobody is treated.
    unmoved = is_exactly_zero(
        effect, np.sqrt(variance), np.abs(ratios[0]) + np.sqrt(control_variance)
    )
    effect[unmoved] = variance[unmoved] = 0
    clustered = cells.by_pool is not None
    cluster_se = np.sqrt(variance) if clustered else None
    skew = _skew(sums, ratios, totals, by_row[0], cluster_se)
    weight = np.where(sums.rows > 0, sums.weight, 1)
    size = has_ratio * sums.denominator / weight
    size /= size[-1] or 1
    unit = _unit(sums, weight, with_denominator)
    one_event = 1.0 if fitted.has_rare_events else _event_size(fitted, sums, weight, totals) / unit
    skew = replace(skew, unit=unit, event_size=np.where(has_ratio, one_event, 0)).scaled(size)
    return GroupMeans(
        np.rint(sums.rows),
        sums.weight / sums.weight[-1],
        Effects(size * effect, size**2 * variance, freedom, skew, clustered, denominator=size),
        np.where(has_ratio, scored.origin + scored.sign * ratios[0], 0),
        control_variance,
        scored.sign * size * squares[2] * to_variance,
        scored.sign * size * squares[3],
    )


def ratio_pool_errors(by_pool: Floats, sign: int) -> tuple[Floats, Floats]:
    """Return each pool's part in the errors of each level's effect and of its control ratio."""
    scores = by_pool[:, :, 1:].transpose(2, 0, 1)
    numerators, totals = scores[::2].sum(axis=2), scores[1::2].sum(axis=2)
    effect, control = _errors(_slopes(numerators / totals, totals)[:, :, None], scores)
    return effect, sign * control


def _slopes(ratios: Floats, totals: Floats) -> Floats:
    """Return the derivative of an arm's ratio by the sum of each of the `part_scores`."""
    return np.array([1 / totals[0], -ratios[0] / totals[0], 1 / totals[1], -ratios[1] / totals[1]])


def _errors(slopes: Floats, scores: Floats) -> tuple[Floats, Floats]:
    """Return the linearised errors of the effect and of the control ratio."""
    control = slopes[0] * scores[0] + slopes[1] * scores[1]
    return slopes[2] * scores[2] + slopes[3] * scores[3] - control, control


def _over_rows(sums: RatioSums, slopes: Floats) -> list[Floats]:
    """Return the sums of the effect's squared errors and the control ratio's, and two products.

    Those are of the effect's errors with the group's control ratio's, and with everyone's.
    """
    product = dict(zip(PAIRS, sums.products, strict=True))

    def form(left: Floats, right: Floats) -> Floats:
        terms = (
            one * other * product[min(i, j), max(i, j)]
            for i, one in enumerate(left)
            for j, other in enumerate(right)
        )
        return np.asarray(sum(terms))

    control, overall = slopes[:2], slopes[:2, -1]
    effect = np.concatenate([-control, slopes[2:]])
    pairs = (effect, effect), (control, control), (effect, control), (effect, overall)
    return [form(*pair) for pair in pairs]


def _over_pools(by_pool: Floats, select: Select, slopes: Floats) -> Floats:
    """Return the same four sums over pools of clusters, and then Σ w D and Σ (w D)²."""
    totals = np.zeros((6, slopes.shape[1]))
    for denominator, *scores in pool_sums(by_pool, select, slopes.shape[1]):
        effect, control = _errors(slopes[:, :, None], np.array(scores))
        products = effect**2, control**2, effect * control, effect * control[-1]
        totals += [own.sum(axis=1) for own in (*products, denominator, denominator**2)]
    return totals


def _unit(sums: RatioSums, weight: Floats, with_denominator: Floats) -> Floats:
    """Return one over the smaller arm's effective rows, of which a few may hold the denominator."""
    by_weight = effective_units(sums.weight, sums.weight_squared).clip(min=1)
    by_denominator = effective_units(sums.denominator, sums.denominator_squared).clip(min=1)
    # Both arms' rows say how uneven the denominators are, as a small arm may lack the largest.
    expected = sums.design.max(axis=0) / weight**2 * np.maximum(by_weight / by_denominator, 1)
    seen = sums.rows.clip(min=1) / by_weight / with_denominator.min(axis=0).clip(min=1)
    return np.asarray(np.maximum(expected, seen))


def _event_size(
    fitted: FittedComparison, sums: RatioSums, weight: Floats, totals: Floats
) -> Floats:
    """Return how far one unseen event would move the ratio of the arm in which it counts most."""
    in_mean = event_size(fitted.scored[0].sample()) * sums.design / weight**2
    return np.asarray((in_mean * (totals[:, -1:] / weight[-1]) / (totals / weight)).max(axis=0))


def _skew(
    sums: RatioSums, ratios: Floats, totals: Floats, row_variance: Floats, cluster_se: Floats | None
) -> Skew:
    """Return s₀ and k of the method page, from the residuals about the ratio over both arms."""
    # An arm's part in Σ w² / P is the other arm's share of the rows.
    parts = sums.design / np.maximum(sums.design.sum(axis=0), 1e-300)
    pooled_total = np.maximum((parts[::-1] * totals).sum(axis=0), 1e-300)
    ratio = (parts[::-1] * totals * ratios).sum(axis=0) / pooled_total

    def expanded(powers: Floats) -> Floats:
        degree = len(powers) - 1
        terms = (comb(degree, j) * (-ratio) ** j * own for j, own in enumerate(powers))
        return np.asarray(sum(terms) / pooled_total)

    second = expanded(sums.second) * (parts / totals).sum(axis=0)
    control, treated = (parts / totals) ** 2 / np.maximum((parts**2).sum(axis=0), 1e-300)
    third = expanded(sums.third) * (treated - control)
    return from_design(DesignTerms(second, third, row_variance, 0 * second), 1.0, 0.0, cluster_se)
