"""The power calculation that `rows_needed` and `plan` share.

A study is cleared if the lower limit of every group lies above the margin. The groups share rows,
so their errors are simulated together, and the size grows until enough of the studies are cleared.
"""

from collections.abc import Callable

import numpy as np

from tecvar_frames.core.arrays import Bools, Floats, Ints
from tecvar_frames.decision.groups import Groups, counts_for

_MOST_SIMULATED_GROUPS = 2_000
# The mean of the worst levels varies by about this part of its standard error.
_CHOSEN_SPREAD = 0.5


def riskiest(groups: Groups, min_share: float, risk: Floats) -> Ints:
    """Return the numbers of the groups that count, or of as many as can be simulated by `risk`."""
    counted = np.flatnonzero(counts_for(groups.counts_up_to, min_share))
    return np.asarray(counted[np.argsort(-risk[counted], kind="stable")[:_MOST_SIMULATED_GROUPS]])


def simulated_errors(parts: Floats, chosen: Floats, studies: int, seed: int) -> Floats:
    """Return errors[group, study] in standard errors.

    parts[group, unit] is what each of some independent units adds to each group's error. `chosen`
    is how far below the truth a group lies by luck, if it was chosen for its low estimate.
    """
    noise = np.random.default_rng(seed).standard_normal((parts.shape[1], studies), np.float32)
    errors = parts @ noise / np.linalg.norm(parts, axis=1, keepdims=True).clip(min=1e-30)
    # Each study would choose its own worst levels, which are surely low but vary less.
    chosen = chosen[:, None].astype(np.float32)
    return np.asarray(np.where(chosen > 0, _CHOSEN_SPREAD * errors - chosen, errors))


def is_cleared(gaps: Floats, distances: Floats) -> Bools:
    """Return whether each study of gaps[group, study] has every lower limit above the margin.

    A gap is an estimate's distance above the margin, and `distances` lead down to the limits.
    """
    return np.asarray((gaps > distances).all(axis=0))


def least_growth(
    is_enough: Callable[[float], bool], least: float, most: float, halvings: int
) -> float | None:
    """Return the least multiple of the rows that is enough, or None if it exceeds `most`."""
    low, high = least, 2 * least
    while not is_enough(high):
        low, high = high, 2 * high
        if high > most:
            return None
    for _ in range(halvings):
        middle = float(np.sqrt(low * high))
        low, high = (low, middle) if is_enough(middle) else (middle, high)
    return high


def round_up(rows: float, digits: int = 2) -> int:
    """Round up to a few digits, as no more are known."""
    step = 10 ** max(int(np.log10(rows)) + 1 - digits, 0)
    return int(np.ceil(rows / step) * step)


def normal_quantiles(count: int) -> Floats:
    from scipy.special import ndtri

    return np.asarray(ndtri((np.arange(count) + 0.5) / count))
