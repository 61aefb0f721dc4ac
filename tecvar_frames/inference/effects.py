"""Many groups' effects and their one-sided limits, in the outcome's units or as percentages."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tecvar_frames.core.arrays import Floats, Ints, constant
from tecvar_frames.core.caching import cached_property
from tecvar_frames.inference.estimates import Estimates
from tecvar_frames.inference.skew import Skew

ABOVE, BELOW = 1, -1

# From here on, Gleason's formula for Student's quantile is right to a tenth of a percent.
_MANY_DEGREES = 20
# Beyond this, one term of the expansion is not enough.
_MOST_THINNING = 0.12


class OwnMeans(NamedTuple):
    mean: Floats
    variance: Floats
    # With the effect.
    covariance: Floats


@dataclass(frozen=True)
class Effects:
    """A value per group in each array. An estimate is `effect` over `unit`."""

    effect: Floats
    variance: Floats
    freedom: Floats
    skew: Skew
    clustered: bool
    base: OwnMeans | None = None
    # The error's excess kurtosis under a fair draw of the arms, over `skew.unit`. At most 0.
    kurtosis: float = 0.0
    # For a ratio, this is each group's mean denominator over everyone's, or 0 if it has no ratio.
    # `effect` is multiplied by it, so that groups add up by their shares as they do for a mean.
    denominator: Floats | None = None

    @classmethod
    def of(cls, estimates: Estimates) -> "Effects":
        assert estimates.skew is not None
        freedom = np.full(len(estimates.mean), estimates.freedom)
        return cls(
            estimates.mean, estimates.se**2, freedom, estimates.skew, estimates.freedom < np.inf
        )

    @classmethod
    def joined(cls, parts: Sequence["Effects"]) -> "Effects":
        """Lay the groups of several parts on one scale end to end."""

        def columns(of: Callable[[Effects], Iterable[Floats]]) -> list[Floats]:
            return [np.concatenate(column) for column in zip(*map(of, parts), strict=True)]

        effect, variance, freedom = columns(lambda part: (part.effect, part.variance, part.freedom))
        skew = Skew(*columns(lambda part: vars(part.skew).values()))
        base = parts[0].base and OwnMeans(*columns(lambda part: part.base or ()))
        joined = cls(effect, variance, freedom, skew, parts[0].clustered, base)
        if all(part.denominator is None for part in parts):
            return joined
        return replace(joined, denominator=np.concatenate([part.size for part in parts]))

    def __getitem__(self, index: Ints) -> "Effects":
        base = self.base and OwnMeans(*(values[index] for values in self.base))
        own = self.effect[index], self.variance[index], self.freedom[index], self.skew[index]
        denominator = None if self.denominator is None else self.denominator[index]
        return Effects(*own, self.clustered, base, self.kurtosis, denominator)

    def of_one_mean(self, mean: float, variance: float, covariance: Floats) -> "Effects":
        """Return the effects as percentages of a clearly positive mean, by the delta method."""
        ratio, scale = self.effect / mean, 100 / mean
        spread = np.maximum(self.variance - 2 * ratio * covariance + ratio**2 * variance, 0)
        skew = self.skew.scaled(scale)
        return replace(self, effect=100 * ratio, variance=spread * scale**2, skew=skew)

    def of_own_means(self, own: OwnMeans) -> "Effects":
        """Return the effects as percentages of the size of each group's own mean."""
        covariance = np.where(own.mean < 0, -own.covariance, own.covariance)
        size = self.size
        mean, variance = size * np.abs(own.mean), size**2 * own.variance
        return replace(self, base=OwnMeans(mean / 100, variance / 100**2, size * covariance / 100))

    @property
    def size(self) -> Floats:
        """How much one of each group's rows counts in the average. It is 1 except for a ratio."""
        return constant(1, len(self.effect)) if self.denominator is None else self.denominator

    @cached_property
    def unit(self) -> Floats:
        """What 1 of an estimate is of `effect`."""
        return self.size if self.base is None else self.base.mean

    @cached_property
    def estimate(self) -> Floats:
        """NaN for a percentage of nothing, or a ratio with no denominator."""
        is_plain = self.base is None and self.denominator is None
        return self.effect if is_plain else _over(self.effect, self.unit, np.nan)

    @cached_property
    def se(self) -> Floats:
        return _over(np.sqrt(self.variance_at(self.estimate)), self.unit, np.nan)

    def excess(self, level: Floats | float) -> Floats:
        """It is below zero where the estimate is below `level`, and linear in the scores."""
        return np.asarray(self.effect - level * self.unit)

    def variance_at(self, level: Floats | float) -> Floats:
        """Return the variance of `excess` at this level."""
        if self.base is None:
            return self.variance
        added = level * (level * self.base.variance - 2 * self.base.covariance)
        return np.asarray(np.maximum(self.variance + added, 0))

    def cautious_variance_at(self, level: Floats | float) -> Floats:
        """Add the variance that the design implies, as a group's few rows may understate it."""
        beyond = np.maximum(self.skew.design_se**2 - self.variance, 0)
        return np.asarray(self.variance_at(level) + beyond)

    def reach(self, z: Floats | float) -> Floats:
        """Return Student's quantile with the tail probability that the normal has at `z`."""
        return _student(z, self.freedom)

    def limit(self, side: int, z: Floats | float, *, searched: bool) -> Floats:
        """It misses as often as a normal error passes `z`."""
        reach = self.reach(z)
        # s₀ is the spread under a fair draw of the arms, and owes nothing to an estimated mean.
        design_reach = reach if self.clustered else z
        se, skew = np.sqrt(self.variance), self.skew
        if searched and self.kurtosis:
            # A sum of ±ε over its own root of squares has thin tails: the next Cornish–Fisher term.
            thinner = self.kurtosis * skew.unit * np.maximum(np.square(z) - 3, 0) / 24
            skew = replace(skew, design_se=skew.design_se * (1 + thinner.clip(min=-_MOST_THINNING)))
        distance = skew.margin(side, reach, se, searched=searched, design_reach=design_reach)
        if self.base is None:
            limit = self.effect + side * distance
            return limit if self.denominator is None else _over(limit, self.unit, side * np.inf)
        return side * _fieller(
            side * self.effect, side * self.base.covariance, self.base, reach, distance
        )


def _fieller(
    effect: Floats, covariance: Floats, base: OwnMeans, reach: Floats, distance: Floats
) -> Floats:
    """The upper limit r of effect/base, at which (r base − effect)² equals the excess's variance
    times reach². At r = 0 that is `distance`², with its allowance for skew and rare events."""
    a = base.mean**2 - reach**2 * base.variance
    b = effect * base.mean - reach**2 * covariance
    c = effect**2 - distance**2
    root = np.sqrt(np.maximum(b * b - a * c, 0))
    # Each form of the root is the one that does not cancel.
    limit = np.where(b < 0, _over(c, b - root, np.inf), _over(b + root, a, -np.inf))
    # A base that may be zero leaves no limit, unless the effect is below zero whatever the base.
    return np.where((a > 0) | (effect + distance < 0), limit, np.inf)


def _over(top: Floats, bottom: Floats, otherwise: float) -> Floats:
    with np.errstate(over="ignore"):
        return np.asarray(
            np.divide(top, bottom, out=np.full(len(top), otherwise), where=bottom != 0)
        )


def _student(z: Floats | float, freedom: Floats) -> Floats:
    z = np.broadcast_to(z, freedom.shape)
    degrees = np.floor(freedom.clip(1, 1e12))
    many = degrees.clip(min=_MANY_DEGREES)
    reach = np.sign(z) * np.sqrt(many * np.expm1(z * z * (many - 1.5) / (many - 1) ** 2))
    if (few := degrees < _MANY_DEGREES).any():
        from scipy.special import ndtr, stdtrit

        # The exact quantile is slow, and few pairs of a tail and a freedom are distinct.
        distinct, which = np.unique(z[few] + 1j * degrees[few], return_inverse=True)
        reach[few] = -stdtrit(distinct.imag, ndtr(-distinct.real))[which]
    return np.asarray(reach.clip(max=1e12))
