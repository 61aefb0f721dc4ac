"""Weighted means with their covariance, and contrasts of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tecvar_frames.core.arrays import Bools, Floats, Ints
from tecvar_frames.inference.skew import Skew
from tecvar_frames.inference.sums import Sums

# A sum this small beside its ingredients is rounding error, which must not read as harm. Errors
# build up over the rows, and a standard error is the root of such a sum.
_ROUNDING, _SUMMED_ROUNDING, _ROOT_ROUNDING = 1e-12, 1e-9, 1e-6


@dataclass(frozen=True)
class Estimates:
    mean: Floats
    covariance: Floats
    # Student's degrees of freedom: infinite without clusters.
    freedom: float
    # It holds for these estimands only, so a contrast comes without it.
    skew: Skew | None = None

    @property
    def se(self) -> Floats:
        return np.sqrt(np.maximum(np.diag(self.covariance), 0))

    def shifted(self, by: Floats | float) -> "Estimates":
        return replace(self, mean=self.mean + by)

    def select(self, index: Ints) -> "Estimates":
        skew = None if self.skew is None else self.skew[index]
        return Estimates(
            self.mean[index], self.covariance[np.ix_(index, index)], self.freedom, skew
        )

    def narrowed(self, factor: Floats) -> "Estimates":
        """Return the estimates with each standard error multiplied by its factor."""
        skew = None if self.skew is None else self.skew.scaled(factor)
        return replace(self, covariance=self.covariance * np.outer(factor, factor), skew=skew)

    def as_percent(self) -> "Estimates":
        """The others as percentages of the last, by the delta method."""
        count, base = len(self.mean) - 1, self.mean[-1]
        ratio = self.mean[:-1] / base
        slopes = np.column_stack([np.eye(count), -ratio]) * (100 / base)
        skew = None if self.skew is None else self.skew[np.arange(count)].scaled(100 / base)
        return replace(self.contrast(slopes), mean=100 * ratio, skew=skew)

    def margin(self, side: int, reach: Floats | float, index: Ints, *, searched: bool) -> Floats:
        """How far above (`side` 1) or below (−1) these estimates their limits lie."""
        if self.skew is None:
            return reach * self.se[index]
        return self.skew[index].margin(side, reach, self.se[index], searched=searched)

    def restored(self, origin: float) -> "Estimates":
        """Add back the `origin` of the estimands. One that is 0 in every row stays 0."""
        mean, covariance = self.mean + origin, self.covariance.copy()
        zero = is_exactly_zero(mean, self.se, origin)
        mean[zero] = covariance[zero] = covariance[:, zero] = 0
        return Estimates(mean, covariance, self.freedom)

    def contrast(self, matrix: Floats) -> "Estimates":
        """One linear combination per row of `matrix`."""
        quick = sparse_if_large(matrix)
        mean, covariance = matrix @ self.mean, quick @ (quick @ self.covariance).T
        reach = np.abs(matrix) @ self.se
        exact = np.diag(covariance) <= _ROUNDING * reach**2
        covariance[exact] = covariance[:, exact] = 0
        noise = _ROUNDING * np.abs(matrix) @ np.abs(self.mean) + _ROOT_ROUNDING * reach
        mean[exact & (np.abs(mean) <= noise)] = 0
        return Estimates(mean, covariance, self.freedom)


def is_exactly_zero(mean: Floats, se: Floats, origin: Floats | float) -> Bools:
    """Return which means differ from 0 only by the rounding of measuring them from `origin`."""
    size = np.abs(origin)
    return np.asarray((np.abs(mean) <= _SUMMED_ROUNDING * size) & (se <= _ROOT_ROUNDING * size))


def sparse_if_large(matrix: Floats) -> Any:
    """Contrasts of many estimands are mostly zeros."""
    if matrix.size < 50_000:
        return matrix
    from scipy.sparse import csr_array

    return csr_array(matrix)


def from_sums(sums: Sums) -> Estimates:
    weight = sums.total[-1]
    mean = sums.total[:-1] / weight
    if sums.clustered:
        units = len(sums.spread)
        deviations = sums.spread[:, :-1] - np.outer(sums.spread[:, -1], mean)
        squares = deviations.T @ deviations
    else:
        units = sums.rows
        mixed = sums.spread[:-1, -1] - sums.spread[-1, -1] * mean / 2
        squares = sums.spread[:-1, :-1] - np.column_stack([mixed, mean]) @ np.array([mean, mixed])
        # A constant estimand's variance is what is left when its square cancels.
        constant = np.diag(squares) <= _ROUNDING * np.diag(sums.spread)[:-1]
        squares[constant] = squares[:, constant] = 0
    covariance = squares * (units / max(units - 1, 1) / weight**2)
    return Estimates(mean, covariance, units - 1 if sums.clustered else np.inf)


def average(repeats: Sequence[Estimates]) -> Estimates:
    """Average the repeats. The covariance is a single repeat's, which bounds their mean's."""
    return Estimates(
        np.mean([item.mean for item in repeats], axis=0),
        np.mean([item.covariance for item in repeats], axis=0),
        repeats[0].freedom,
    )
