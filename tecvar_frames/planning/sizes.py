"""Finds the rows at which `decide` would clear each outcome with the wanted power."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from tecvar_frames.comparison.fitted import MOST_POOLS, FittedComparison
from tecvar_frames.comparison.thin_tails import FEWEST_CLUSTERS, thin_tails
from tecvar_frames.core.arrays import Floats
from tecvar_frames.core.errors import TecvarError
from tecvar_frames.decision.groups import counts_for
from tecvar_frames.decision.power import is_cleared, least_growth, round_up
from tecvar_frames.harm.criteria import LARGE_SHARE, Criteria
from tecvar_frames.inference.effects import BELOW, Effects
from tecvar_frames.inference.scale import OUTCOME_UNITS
from tecvar_frames.planning.past import Past, too_little_data
from tecvar_frames.planning.past_groups import (
    CLEARLY_NOT_ZERO,
    PastGroups,
    past_groups,
    past_mean,
    with_more_pools,
)
from tecvar_frames.planning.targets import Target

PLAN = {
    "outcome": pl.String,
    "min_share": pl.Float64,
    "rows_needed": pl.Int64,
    "clusters_needed": pl.Int64,
}
_NO_GROUPS = (
    "The covariates define no groups in the past rows, so every sample size for {!r} covers only "
    "the average. To plan for groups, pass covariates whose values vary and repeat."
)
_MOST_ROWS = 1e15
# The arms' sizes and events vary, so a plan has this many times the least that gives an interval.
_ABOVE_THE_LEAST = 1.5


def plan_table(past: Past, targets: Sequence[Target]) -> tuple[pl.DataFrame, list[str]]:
    """Return a row for each outcome and share, and the warnings."""
    rows, warnings = [], list[str]()
    for target in past.progress.track(iter(targets), "Planning", len(targets)):
        fitted, name = with_more_pools(past.fitted(target.outcome)), target.outcome.name
        study = _FutureStudy(fitted, target)
        study.check()
        groups, clusters = past_groups(fitted, target), past.count_clusters(fitted)
        if len(groups.gaps) == 1 and min(target.shares) < 1:
            warnings.append(_NO_GROUPS.format(name))
        for share in target.shares:
            counted = groups[np.flatnonzero(counts_for(groups.counts_up_to, share))]
            size = study.rows_needed(counted, share)
            needed = size and clusters and math.ceil(size * clusters / fitted.counts.total)
            rows.append((name, share, size, needed or None))
            warnings += _warnings(fitted, share, size)
    return pl.DataFrame(rows, PLAN, orient="row"), warnings


def _warnings(fitted: FittedComparison, share: float, size: int | None) -> Iterator[str]:
    claim = f"{fitted.outcome_name!r} at min_share={share:g}"
    if size is None:
        cause = "no denominator, or " * fitted.is_ratio
        yield (
            f"No sample size is enough for {claim}. In the past rows, a group that must be shown "
            f"to be within the margin has {cause}a mean so near 0 that its margin plus its effect "
            "is about 0. Filter out the rows that cannot have the outcome, or plan for a larger "
            "min_share."
        )
    elif reason := too_little_data(fitted, share):
        yield (
            f"The sample size for {claim} is only a rough guess, as in groups of that share "
            f"{reason}"
        )


@dataclass(frozen=True)
class _FutureStudy:
    """Scales what the past rows show to a study of another size and another treated share."""

    past: FittedComparison
    target: Target

    @cached_property
    def _mean(self) -> float:
        return past_mean(self.past)

    @property
    def _treated_mean(self) -> float:
        return self._mean + self.past.scored[0].sign * self.target.effect.at(self._mean)

    @property
    def _is_rate(self) -> bool:
        return self.past.binary or self.past.rate_events is not None

    @property
    def _balance(self) -> float:
        """The smaller arm's size, against what it would be with even arms."""
        return 2 * min(self.target.treated_share, 1 - self.target.treated_share)

    def check(self) -> None:
        """Refuse a margin or an effect that cannot be applied to the past mean."""
        name, mean, gap = self.past.outcome_name, self._mean, self.target.gap
        # The mean of all rows has half the variance of the mean of one arm.
        if gap.percent and abs(mean) < CLEARLY_NOT_ZERO * self.past.control_mean.se[0] / 2**0.5:
            raise TecvarError(
                f"The past mean of {name!r} is {mean:.3g}, which is too near 0 to take a "
                "percentage of it. Pass the margin and the effect in the outcome's own units."
            )
        if gap.at(mean) <= 0:
            raise self.target.no_gap_error()
        if self._is_rate and not (0 <= self._treated_mean <= 1 and self.target.margin.units <= 1):
            raise TecvarError(
                f"{name!r} is a rate, which was {mean:.3g} in the past, so that margin or effect "
                "is beyond its range. For two percentage points pass 0.02, and for 2% of the rate "
                "pass '2%'."
            )

    @cached_property
    def _variance_factor(self) -> float:
        """The variance at the planned share, against that of the past rows' even arms."""
        mean, treated, share = self._mean, self._treated_mean, self.target.treated_share
        # Only a rate says how its variance changes with its mean.
        in_treated = treated * (1 - treated) / (mean * (1 - mean)) if self._is_rate else 1.0
        # With a margin of m in percent, the treated mean is compared with (1 ∓ m) times control's.
        kept = 1 - self.past.scored[0].sign * np.sign(mean) * self.target.margin.percent / 100
        return float(in_treated / share + kept**2 / (1 - share)) / 4

    def rows_needed(self, groups: PastGroups, share: float) -> int | None:
        if groups.gaps.min() <= 0:
            return None
        # Each size is planned for, so a sequential test is made at the size at which it is best.
        planned = 1.0 if self.target.sequential else None
        z = Criteria(0, share, None, self.target.level, OUTCOME_UNITS, planned).safety_quantile(1)

        def is_enough(growth: float) -> bool:
            effects = self._effects(groups.effects, growth)
            se = np.sqrt(effects.variance, dtype=np.float32)[:, None]
            distances = -effects.limit(BELOW, z, searched=False) - groups.gaps
            cleared = is_cleared(se * groups.errors, distances[:, None].astype(np.float32))
            return bool(cleared.mean() >= self.target.power)

        rows = self.past.counts.total
        growth = least_growth(is_enough, self._least_growth(share), _MOST_ROWS / rows, halvings=10)
        return None if growth is None else round_up(rows * growth, digits=3)

    def _effects(self, past: Effects, growth: float) -> Effects:
        """Return the groups of a study of `growth` times the past rows, with estimates of 0."""
        variance = past.variance * (self._variance_factor / growth)
        freedom: Floats = np.full(len(variance), np.inf)
        if pools := self.past.pools:
            units = np.minimum(past.freedom + 1, pools) * self.past.clusters / pools
            freedom = np.minimum(units * growth * self._balance, MOST_POOLS) - 1
        # The past's even arms have no skew, and their design adds nothing to the variance.
        skew = replace(
            past.skew, design_se=0 * variance, unit=past.skew.unit / (growth * self._balance)
        )
        return Effects(0 * variance, variance, freedom, skew, past.clustered)

    def _least_growth(self, share: float) -> float:
        """Return the multiple of the past rows below which a verdict has too little data."""
        parts = np.geomspace(1e-12, 1, 400)
        least = parts[~thin_tails(self.past, parts, lowest=False).where].min()
        least /= share if share < LARGE_SHARE else 1
        if self.past.clusters:
            least = max(least, 2 * FEWEST_CLUSTERS / self.past.clusters)
        return float(_ABOVE_THE_LEAST * least / self._balance)
