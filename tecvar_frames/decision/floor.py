"""The floor, which is a lower confidence limit for the effect in every large group.

Each covered group has one limit, and counts for every `min_share` up to about its own share. The
claims for different shares are therefore nested, and choosing among them needs no correction.
"""

from dataclasses import dataclass

import numpy as np

from tecvar_frames.comparison.fitted import FittedComparison
from tecvar_frames.comparison.thin_tails import thin_tails
from tecvar_frames.core.arrays import Floats
from tecvar_frames.decision.covered import Covered
from tecvar_frames.decision.groups import counts_for
from tecvar_frames.harm.criteria import LARGE_SHARE, Criteria
from tecvar_frames.harm.tails import ranking_tails
from tecvar_frames.inference.effects import BELOW, Effects

_PERCENTS = np.arange(1, 101) / 100
# No group but everyone counts where `min_share` is 1.
NEARLY_ALL = 0.995


@dataclass(frozen=True)
class Floor:
    """Holds the lower limit of the average, of each tail of the ranking and of each other group."""

    effects: Effects
    limits: Floats
    counts_up_to: Floats
    # These are the ranking's tails at each whole percent. A ratio has none.
    tails: Effects | None
    # Up to this share, a group has too little data for a limit to be trusted.
    thin_share: float

    @property
    def has_groups(self) -> bool:
        """Whether a covariate or the ranking tells any group from the other rows."""
        return len(self.limits) > 1

    def lacks_a_ratio(self, min_share: float) -> bool:
        """Return whether a group that counts has no denominator in one of its arms."""
        return bool(counts_for(self.counts_up_to[self.effects.size == 0], min_share).any())

    def at(self, min_share: float) -> tuple[float, float]:
        """Return the lowest limit among the groups that count, and that group's standard error."""
        lowest = np.where(counts_for(self.counts_up_to, min_share), self.limits, np.inf).argmin()
        limit = self.limits[lowest] if min_share > self.thin_share else -np.inf
        return float(limit), float(self.effects[np.array([lowest])].se[0])

    def cleared_share(self, margin: float, harmed_share: float) -> float | None:
        """Return the smallest whole percent from which on every limit clears the margin.

        It lies above `harmed_share`, and is None if even the average is in doubt.
        """
        in_doubt = self.counts_up_to[self.limits <= -margin].max(initial=0)
        shares = _PERCENTS if self.has_groups else _PERCENTS[-1:]
        cleared = shares[~counts_for(max(in_doubt, harmed_share, self.thin_share), shares)]
        return float(cleared[0]) if len(cleared) else None

    def smallest_unit(self, min_share: float) -> float:
        """Return the least that 1 on the effects' scale is worth in a group that counts."""
        effects = self.effects
        counted = counts_for(self.counts_up_to, min_share) & (effects.size > 0)
        return float((effects.unit[counted] / effects.size[counted]).min())

    def tail(self, min_share: float) -> Effects | None:
        """Return the smallest tail of the ranking that counts."""
        counted = np.flatnonzero(counts_for(_PERCENTS[:-1], min_share))
        return self.tails[counted[:1]] if self.tails and len(counted) else None


def find_floor(
    fitted: FittedComparison, criteria: Criteria, average: Effects, covered: Covered | None
) -> Floor:
    parts, tails, thin_share = [average], None, 0.0
    shares: list[Floats] = [np.zeros(0)]
    if not fitted.is_ratio and (covered or _ranking_varies(fitted)):
        tails = ranking_tails(fitted, _PERCENTS, criteria.scale).effects[np.arange(99)]
        parts.append(tails)
        shares.append(_PERCENTS[:-1])
    if covered or tails:
        groups = covered.groups if covered else []
        parts += [own.effects for own in groups]
        shares += [own.counts_up_to for own in groups]
        small = _PERCENTS[_PERCENTS < LARGE_SHARE]
        thin_share = float(small[thin_tails(fitted, small).where].max(initial=0))
    effects = Effects.joined(parts)
    # The limits are pointwise, as their minimum misses only if the truly worst group's limit does.
    limits = effects.limit(BELOW, criteria.safety_quantile(fitted.enrolled), searched=False)
    if fitted.binary and fitted.options["higher_is_better"]:
        limits = limits.clip(min=-criteria.scale.largest_loss)
    counts_up_to = np.append(1.0, np.concatenate(shares).clip(max=NEARLY_ALL))
    return Floor(effects, limits, counts_up_to, tails, thin_share)


def _ranking_varies(fitted: FittedComparison) -> bool:
    """Return whether the model, or a policy, tells any rows apart."""
    varies = any(len(own.values) > 1 for own in fitted.scored[0].ranks.values())
    return varies or fitted.options["policy"] is not None
