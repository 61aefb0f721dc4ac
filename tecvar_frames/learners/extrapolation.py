"""Continues an outcome's regression line beyond the values at which a covariate is clipped.

Clipping keeps a few rows from ruling a fit, but the largest values of a covariate such as past
spend are where the outcome's variance is. So a line is fitted without the clipped rows, and its
error on those rows, which it has not seen, decides how far it is followed.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from tecvar_frames.core.arrays import Floats, Ints, sums_by
from tecvar_frames.features.encoding import Features
from tecvar_frames.features.extremes import (
    Extremes,
    clipped_values,
    distances,
    fence,
    is_usual_code,
)
from tecvar_frames.learners.linear import fit_linear
from tecvar_frames.learners.ridge import GramSums, Linear, fit_ridge, gram_sums
from tecvar_frames.learners.task import Blend, Examples, Model, Task

# The line continues as a Box-Cox curve: 1 is straight, 0 is a logarithm, and −∞ stays flat, as
# clipping does. The first is taken where no training row can tell them apart.
_POWERS = (0.5, 1.0, 0.75, 0.25, 0.0, -np.inf)
_MOST_EXTRAPOLATED = 10
# Extrapolation is tried where it could remove this part of the line's squared error.
_WORTHWHILE = 1e-3
_ERROR_ROWS, _LINE_ROWS = 10_000, 50_000
# A value in this many rows may be a code. It is one if its own mean leaves this part of the error.
_REPEATED_ROWS, _CODE_ERROR = 3, 0.5
# Where implausibly large values do follow the curve, it is trusted up to this multiple of them.
_BEYOND_SEEN = 3.0
# So many of the farthest values must contradict a curve before it is cut short.
_FAILURES = 3


@dataclass(frozen=True)
class Extrapolation:
    """Gives what to add to the prediction of the rows that one covariate's fence clipped."""

    column: int
    side: int
    # This is the line's rise from the covariate's centre to its fence.
    rise: float
    power: float
    # Nothing is added beyond this distance from the centre, which is a multiple of the fence's.
    reach: float
    # These values, in rising order, do not follow the curve, and each adds its own amount.
    codes: Floats
    amounts: Floats

    def __call__(self, features: Features) -> Floats:
        added = np.zeros(len(features))
        rows, values = clipped_values(features, self.column, self.side)
        added[rows] = self.at(values, self.distances(features, values))
        return added

    def distances(self, features: Features, values: Floats) -> Floats:
        return distances(features.encoder.numerics[self.column], self.side, values).clip(min=1)

    def at(self, values: Floats, distance: Floats) -> Floats:
        curve = (distance**self.power - 1) / self.power if self.power else np.log(distance)
        added = self.rise * curve * ((distance <= self.reach) & ~is_usual_code(values))
        is_code = np.isin(values, self.codes)
        added[is_code] = self.amounts[np.searchsorted(self.codes, values[is_code])]
        return np.asarray(added)


def extrapolate(task: Task, line: Linear) -> tuple[Model, Task] | None:
    """Return what to add beyond the fences, and the task of fitting what that leaves.

    `line` was fitted to all rows as they are clipped, and shows which covariates matter.
    """
    if not (chosen := _worthwhile(task, line)):
        return None
    outer = task.examples_among(reduce(np.union1d, (own.rows for own in chosen)))
    sums = None if task.gram_sums is None else task.gram_sums()
    outer_sums = partial(gram_sums, outer.features, weight=outer.weight)
    if sums is None:
        rows = task.examples(_LINE_ROWS)
        clipped = [clipped_values(rows.features, own.column, own.side)[0] for own in chosen]
        inside = np.setdiff1d(np.arange(len(rows.target)), np.concatenate(clipped))
        line = fit_linear(rows.take(inside), task.center)
    elif len(outer.target):
        sums -= outer_sums(outer.target - task.center)
        line = fit_ridge(sums)[0].shifted(task.center)
    added = Blend([(1, curve) for curve in _curves(chosen, line, outer)])

    def examples(most: int | None) -> Examples:
        rows = task.examples(most)
        return replace(rows, target=rows.target - added(rows.features))

    if sums is None or not len(outer.target):
        return added, replace(task, examples=examples)
    rest: GramSums = sums + outer_sums(outer.target - task.center - added(outer.features))
    return added, replace(task, examples=examples, gram_sums=lambda: rest)


def _worthwhile(task: Task, line: Linear) -> list[Extremes]:
    if not task.extremes:
        return []
    rows = task.examples(_ERROR_ROWS)
    error = np.average((rows.target - line(rows.features)) ** 2, weights=rows.weight)
    gains = np.array(
        [line.coefficients[1 + own.column] ** 2 * own.lost_variance for own in task.extremes]
    )
    best = np.argsort(-gains, kind="stable")[:_MOST_EXTRAPOLATED]
    return [task.extremes[place] for place in best if gains[place] > _WORTHWHILE * error]


def _curves(chosen: Sequence[Extremes], line: Linear, outer: Examples) -> list[Extrapolation]:
    """Choose each covariate's curve in turn, starting from the power that suits them all best."""
    error = outer.target - line(outer.features)
    choices = [_Choice(own, line, outer) for own in chosen]
    # The noise grows with the distance, and the few farthest rows must not choose alone.
    farthest = np.ones(len(error))
    for choice in choices:
        np.maximum.at(farthest, choice.rows, choice.distance.clip(max=choice.straight.reach))
    weight = (1 if outer.weight is None else outer.weight) / farthest

    def left_by(curves: Sequence[Extrapolation]) -> Floats:
        left = error.copy()
        for choice, curve in zip(choices, curves, strict=True):
            left[choice.rows] -= curve.at(choice.values, choice.distance)
        return left

    starts = [[replace(own.straight, power=power) for own in choices] for power in _POWERS]
    curves = min(starts, key=lambda start: weight @ left_by(start) ** 2)
    left = left_by(curves)
    for number, choice in 2 * list(enumerate(choices)):
        own = left[choice.rows] + curves[number].at(choice.values, choice.distance)
        curves[number] = choice.best(own, weight[choice.rows])
        left[choice.rows] = own - curves[number].at(choice.values, choice.distance)
    return curves


class _Choice:
    """Chooses one covariate's curve, by its error on the training rows that were clipped."""

    def __init__(self, extremes: Extremes, line: Linear, outer: Examples) -> None:
        column, side, features = extremes.column, extremes.side, outer.features
        rise = line.coefficients[1 + column] * fence(features.encoder.numerics[column], side)
        none = np.zeros(0)
        self.straight = Extrapolation(column, side, float(rise), 1.0, extremes.reach, none, none)
        self.rows, self.values = clipped_values(features, column, side)
        self.distance = self.straight.distances(features, self.values)
        self.distinct, first, self.place, self.counts = np.unique(
            self.values, return_index=True, return_inverse=True, return_counts=True
        )
        self.distinct_distance = self.distance[first]
        # The rows of one cluster may share any value, but they lie in one slice.
        slices: Ints = outer.slice[self.rows]
        in_several = self._by_value(slices != slices[first][self.place]) > 0
        self.may_be_code = in_several & (self.counts >= _REPEATED_ROWS)

    def _by_value(self, values: np.ndarray) -> Floats:
        return sums_by(self.place, values, len(self.distinct))

    def best(self, error: Floats, weight: Floats) -> Extrapolation:
        """Return the curve that best explains the line's `error`, with the codes that it needs."""
        means = self._by_value(weight * error) / self._by_value(weight).clip(min=1e-300)
        # A mean errs more on new rows than on its own.
        growth = (self.counts + 1) / np.maximum(self.counts - 1, 1)
        as_code = self._by_value(weight * (error - means[self.place]) ** 2) * growth

        def loss_of(curve: Extrapolation) -> Floats:
            return self._by_value(weight * (error - curve.at(self.values, self.distance)) ** 2)

        flat_loss = self._by_value(weight * error**2)

        def tried(power: float, reach: float) -> tuple[float, Extrapolation]:
            curve = replace(self.straight, power=power, reach=reach)
            curve = replace(curve, reach=min(reach, self._fails_from(loss_of(curve) - flat_loss)))
            loss = loss_of(curve)
            is_code = self.may_be_code & (as_code < _CODE_ERROR * loss)
            curve = replace(curve, codes=self.distinct[is_code], amounts=means[is_code])
            return float(np.where(is_code, as_code / _CODE_ERROR, loss).sum()), curve

        is_single = ~self.may_be_code[self.place] & ~is_usual_code(self.values)
        reach, seen = self.straight.reach, float(self.distance[is_single].max(initial=0))
        trials = [tried(power, reach) for power in _POWERS]
        if seen > reach:
            trials.append(tried(1.0, _BEYOND_SEEN * seen))
        return min(trials, key=lambda trial: trial[0])[1]

    def _fails_from(self, added_loss: Floats) -> float:
        """Return the distance beyond which most values are predicted worse than by clipping."""
        order = np.argsort(-self.distinct_distance)
        order = order[~self.may_be_code[order] & (added_loss[order] != 0)]
        failures = np.cumsum(added_loss[order] > 0)
        is_clear = (failures >= _FAILURES) & (2 * failures > 1 + np.arange(len(order)))
        saved = np.cumsum(added_loss[order]) * is_clear
        if not saved.max(initial=0):
            return np.inf
        return float(np.append(self.distinct_distance[order], 1)[saved.argmax() + 1])
