"""Finds the values that the encoder clips, and how far out they are still plausible."""

from dataclasses import dataclass

import numpy as np

from tecvar_frames.core.arrays import Bools, Floats, Ints
from tecvar_frames.core.threads import threaded
from tecvar_frames.features.encoding import Features, Numeric

# Values such as 9999, 8888, 9998 and the largest integer of a type often stand for "unknown".
_NINES = 10.0 ** np.arange(3, 16) - 1
_REPEATED_DIGITS = np.outer(_NINES[1:] / 9, range(1, 9)).ravel()
_LARGEST_INTEGERS = 2.0 ** np.array([15, 16, 31, 32]) - 1
_USUAL_CODES = np.hstack([_NINES, _NINES - 1, _NINES - 2, _REPEATED_DIGITS, _LARGEST_INTEGERS])
# This keeps the squares of wild values finite.
_FARTHEST = 1e12
# The weight of a tail is judged from this many distinct values, beyond this part of the fence.
_TAIL_VALUES, _TAIL_START = 100, 0.25
# A value is implausible if the step up to it is at least this factor, and its logarithm is this
# many times what the tail's weight leads one to expect. By chance, under one step in 100 is.
_LEAST_STEP, _UNLIKELY_STEP = 3.0, 5.0
# Clipping that takes less than this part of a covariate's variance does no harm.
_NEGLIGIBLE = 1e-4


@dataclass(frozen=True)
class Extremes:
    """Describes the clipped rows on one side of one numeric covariate. No outcome is looked at."""

    column: int
    # This is 1 for the upper fence and −1 for the lower.
    side: int
    rows: Ints
    # Values are plausible up to this distance from the centre, as a multiple of the fence's.
    reach: float
    # This is the mean square of what clipping takes off, in standard units.
    lost_variance: float


def find_extremes(features: Features) -> list[Extremes]:
    def on_both_sides(column: int) -> list[Extremes | None]:
        return [_extremes(features, column, side) for side in (1, -1)]

    columns = range(len(features.encoder.numerics))
    return [own for both in threaded(on_both_sides, columns, len(features)) for own in both if own]


def _extremes(features: Features, column: int, side: int) -> Extremes | None:
    numeric = features.encoder.numerics[column]
    if numeric.factors or not fence(numeric, side):
        return None
    rows, values = clipped_values(features, column, side)

    def lost_variance(reach: float) -> float:
        excess = distances(numeric, side, values).clip(max=reach) - 1
        return float(excess @ excess * fence(numeric, side) ** 2 / len(features))

    if lost_variance(np.inf) < _NEGLIGIBLE:
        return None
    outer = np.flatnonzero(features.numbers[column] / fence(numeric, side) > _TAIL_START)
    tail = numeric.read(features.rows.take(outer))
    reach = _plausible_reach(distances(numeric, side, tail[~is_usual_code(tail)]))
    return Extremes(column, side, rows, reach, lost_variance(reach))


def fence(numeric: Numeric, side: int) -> float:
    """Return the value to which one side is clipped, in standard units."""
    return ((numeric.high if side > 0 else numeric.low) - numeric.center) * (1 / numeric.scale)


def clipped_values(features: Features, column: int, side: int) -> tuple[Ints, Floats]:
    """Return the rows that were clipped on one side, and the values that they had."""
    numeric = features.encoder.numerics[column]
    rows = np.flatnonzero(features.numbers[column] == np.float32(fence(numeric, side)))
    return rows, numeric.read(features.rows.take(rows)) if len(rows) else np.zeros(0)


def distances(numeric: Numeric, side: int, values: Floats) -> Floats:
    """Return each value's distance from the centre, as a multiple of the fence's."""
    with np.errstate(over="ignore"):
        standard = (values - numeric.center) / numeric.scale
        return np.asarray((standard / fence(numeric, side)).clip(max=_FARTHEST))


def is_usual_code(values: Floats) -> Bools:
    return np.isin(np.abs(values), _USUAL_CODES)


def _plausible_reach(tail: Floats) -> float:
    """Return the distance at which the first implausible step ends the tail.

    In a Pareto tail, k times the logarithm of the step up to the k-th largest value is exponential,
    and its mean is the tail's weight (Hill, 1975). The median keeps wild values out of that mean.
    """
    largest, counts = (own[::-1][:_TAIL_VALUES] for own in np.unique(tail, return_counts=True))
    if len(largest) < 2:
        return _LEAST_STEP
    steps, ranks = -np.diff(np.log(largest)), np.arange(1, len(largest))
    weight = np.median(ranks * steps) / np.log(2)
    allowed = np.maximum(_UNLIKELY_STEP * weight / ranks, np.log(_LEAST_STEP))
    # A value that stands far apart and is repeated too is a code.
    allowed[counts[:-1] >= 2 * np.median(counts)] = np.log(_LEAST_STEP)
    breaks = np.flatnonzero((steps > allowed) & (largest[:-1] > 1))
    last, step = (
        (largest[breaks[-1] + 1], allowed[breaks[-1]]) if len(breaks) else (largest[0], allowed[0])
    )
    return float(max(last * np.exp(min(step, np.log(_FARTHEST))), 1))
