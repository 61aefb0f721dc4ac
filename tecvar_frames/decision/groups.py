"""Groups whose lower limits make up the floor, and the shares for which each of them counts."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tecvar_frames.comparison.fitted import FittedComparison
from tecvar_frames.core.arrays import Bools, Floats, Ints
from tecvar_frames.features.rows import Rows
from tecvar_frames.inference.effects import Effects

# A group may be the part of a slightly larger one that lies between the nearest cuts.
BETWEEN_CUTS = 0.015


@dataclass(frozen=True)
class Groups:
    """Holds some of the groups that the floor covers. Each array has a value per group."""

    effects: Effects
    # A group must clear the margin whenever `min_share` is at most this.
    counts_up_to: Floats
    # Given the numbers of some of the groups and a sample, this returns members[group, row].
    members: Callable[[Ints, Rows], Floats | Bools]
    # A group that was chosen for its low estimate lies this many standard errors low by luck.
    luck: Floats


def sampling_slack(fitted: FittedComparison, share: Floats | float) -> Floats:
    """Return how far a group's share of the study may fall short of its share of the population."""
    return np.asarray(3 * np.sqrt(np.abs(share * (1 - share)) / fitted.counts.total))


def counts_for(counts_up_to: Floats | float, min_share: Floats | float) -> Bools:
    return np.asarray(counts_up_to >= min_share * (1 - 1e-9))
