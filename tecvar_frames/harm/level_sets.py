"""Chooses the sets of a category's levels that are searched for harm.

The levels are sorted by how they fare, and the sets are the first two, the first three, and so on.
The outcome chooses them, so a set's limit is corrected for all sets of its size.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from tecvar_frames.core.arrays import Floats, Ints, retied
from tecvar_frames.rules.condition import Condition, RuleColumn
from tecvar_frames.search.binning import Binning
from tecvar_frames.search.candidates import Candidates
from tecvar_frames.search.effect_score import EffectScan
from tecvar_frames.search.grid import Grid
from tecvar_frames.search.scan import EVERYONE

# A category's other conditions have a weight of 1, so its sets get a quarter of its error rate.
_WEIGHT = 1 / 3
# With fewer levels, every set is already a level or the complement of one.
_FEWEST_LEVELS = 4
MOST_LEVELS_IN_A_SET = 100
# The quantiles of the limits are not exact for much smaller shares of the error rate.
_LEAST_WEIGHT = 1e-70
# A set is scanned if a rough z-score from its levels comes this near to what its limit needs.
_NEAR = 1.0


def weight_of_sets(grid: Grid) -> float:
    """Return the total error weight of the sets of all categories."""
    return _WEIGHT * sum(len(levels) >= _FEWEST_LEVELS for levels in grid.levels.values())


def log_choices(grid: Grid) -> Floats:
    """Return, for each set, the log of the sets of its size per level. Other conditions get 0."""
    choices = np.zeros(len(grid.conditions))
    for axis, start in zip(grid.axes, grid.starts, strict=False):
        if axis.are_sets:
            count = len(grid.levels[axis.binning.column])
            for number, condition in enumerate(axis.binning.conditions, start):
                choices[number] = math.log(math.comb(count, len(condition.values)) / count)
    return choices


def promising_sets(
    scan: EffectScan, margin: float, quantile: Callable[[Floats], Floats]
) -> Iterator[Candidates]:
    """Yield each category's sets that may be shown to be harmed, or to have a smaller effect.

    `quantile` turns error weights into the normal quantiles of their limits.
    """
    for column, levels in scan.grid.levels.items():
        weights = _weights_by_size(len(levels))
        if not len(weights):
            continue
        needed, found = quantile(weights), dict[Condition, float]()
        for key in (scan.effects[levels].estimate, -scan.shortfall(levels)):
            known = (scan.means.rows[levels] > 0) & ~np.isnan(key)
            order = levels[known][np.argsort(retied(key[known]), kind="stable")]
            z = _rough_z(scan, order[: len(weights) + 1], margin)[1:]
            for at in np.flatnonzero(z > needed[: len(z)] - _NEAR):
                labels = (scan.grid.conditions[number].value for number in order[: at + 2])
                if not _is_a_range(condition := set_of_levels(column, labels)):
                    found[condition] = weights[at]
        if found:
            binning = Binning.of(column, list(found))
            yield Candidates(binning, np.array(list(found.values())), np.zeros(len(found), bool))


def _is_a_range(condition: Condition) -> bool:
    """Return whether the values are consecutive whole numbers, which two cuts name better."""
    values = condition.values
    if condition.column.covariate.categorical:
        return False
    return float(values[-1]) - float(values[0]) == len(values) - 1


def _weights_by_size(levels: int) -> Floats:
    """Return the error weight of one set of two levels, of three levels, and so on."""
    weights = []
    for size in range(2, min(levels - 2, MOST_LEVELS_IN_A_SET) + 1):
        # The sum of 1 / (size (size − 1)) over all sizes is 1.
        weight = _WEIGHT / (size * (size - 1)) / math.comb(levels, size)
        if weight < _LEAST_WEIGHT:
            break
        weights.append(weight)
    return np.array(weights)


def _rough_z(scan: EffectScan, order: Ints, margin: float) -> Floats:
    """Return how far each set of the first levels lies below the margin or the other rows.

    The levels are taken to be independent, which with clusters they may not be.
    """
    effects, share = scan.effects[order], scan.means.share[order]

    def below(level: float) -> Floats:
        variance = np.cumsum(share**2 * effects.cautious_variance_at(level))
        excess = np.cumsum(share * effects.excess(level))
        return np.asarray(-excess / np.sqrt(variance.clip(min=1e-200)))

    others = (1 - np.cumsum(share)).clip(min=1e-9)
    overall = float(np.nan_to_num(scan.effects.estimate[EVERYONE]))
    return np.asarray(np.maximum(below(-margin), below(overall) / np.sqrt(others)))


def set_of_levels(column: RuleColumn, levels: Iterable[Any]) -> Condition:
    """Return the condition that names these levels, in their natural order."""
    covariate = column.covariate
    are_numbers = covariate.dtype.is_numeric() or not covariate.categorical
    return Condition(column, "is", tuple(sorted(set(levels), key=float if are_numbers else str)))
