"""Chooses round numbers at which to cut a covariate, without seeing outcomes."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from tecvar_frames.bounds.distribution import Distribution
from tecvar_frames.core.arrays import Floats, Ints
from tecvar_frames.features.rows import Rows
from tecvar_frames.rules.condition import RuleColumn

# A window gives the lowest, the ideal and the highest share of rows below a cut. The outer coarse
# cuts keep at least a tenth of the rows on their side.
_COARSE_WINDOWS = np.array(
    [
        (0.105, 0.105, 0.15),
        (0.18, 0.25, 0.32),
        (0.43, 0.5, 0.57),
        (0.68, 0.75, 0.82),
        (0.85, 0.895, 0.895),
    ]
)
_QUARTILE_WINDOWS = np.array([0.25, 0.5, 0.75])[:, None] + [-0.02, 0, 0.02]
# Fine cuts lie at most one step apart in `_spacing`. Rounding may move them by this part of a step.
_FINE_STEP, _STRAY = 0.5, 0.3
# To refine a cut, the rows between it and each neighbouring cut are divided into this many pieces.
REFINED_PIECES = 8
_MOST_DIGITS = 13
# Rounding may move an edge by this share of the rows.
_NEAR_EDGE = 0.003


@dataclass(frozen=True)
class Quantiles:
    """Holds a number's distinct values in rising order, and the share of rows at or below each."""

    column: RuleColumn
    values: Floats
    at_most: Floats

    @classmethod
    def of(cls, column: RuleColumn, sample: Rows) -> "Quantiles":
        values = sample.numbers(column.covariate.key)
        if not (known := np.isfinite(values)).any():
            return cls(column, np.zeros(0), np.zeros(0))
        weight = sample.weight if known.all() else sample.weight[known]
        distribution = Distribution.of(values[known], weight)
        cumulative = np.cumsum(distribution.weights)
        return cls(column, distribution.values, cumulative / cumulative[-1])

    @property
    def shares(self) -> Floats:
        return np.diff(self.at_most, prepend=0)

    def share_below(self, cuts: Sequence[float]) -> Floats:
        return np.append(0, self.at_most)[self._values_below(cuts)]

    def coarse_cuts(self) -> list[float]:
        """Return cuts near the 10th, 25th, 50th, 75th and 90th percentiles."""
        return self._with(self._round_cuts(_COARSE_WINDOWS))

    def quartiles(self) -> list[float]:
        return self._with(self._round_cuts(_QUARTILE_WINDOWS))

    def every_cut(self, coarse: list[float]) -> list[float]:
        """Return a cut between every two neighbouring values."""
        return self._with(self._round_cuts(self.at_most[:-1, None].repeat(3, axis=1)), coarse)

    def fine_cuts(self, coarse: list[float], rarest: float) -> list[float]:
        """Return the coarse cuts and more between them, out to tails of the share `rarest`."""
        end = _spacing(1 - min(rarest, 0.1))
        inner = _spacing(self.share_below(coarse).clip(1e-9, 1 - 1e-9))
        marks = [-end, *inner[np.abs(inner) < end], end]
        reach = _STRAY * _FINE_STEP
        windows = [(-end, -end, reach - end), (end - reach, end, end)]
        for low, high in pairwise(marks):
            pieces = max(int(np.ceil((high - low) / _FINE_STEP)), 1)
            step = (high - low) / pieces
            windows += [
                (middle - _STRAY * step, middle, middle + _STRAY * step)
                for middle in low + step * np.arange(1, pieces)
            ]
        return self._with(self._round_cuts(_share_at(np.array(windows))), coarse)

    def cuts_around(self, cut: float, neighbours: Sequence[float]) -> list[float]:
        """Return `cut` and finer cuts around it, up to its nearest neighbour on either side."""
        [own], others = self.share_below([cut]), self.share_below(neighbours)
        windows = []
        for end in (others[others < own].max(initial=0), others[others > own].min(initial=1)):
            step = (end - own) / REFINED_PIECES
            middles = own + step * np.arange(1, REFINED_PIECES)
            windows.append(middles[:, None] + abs(step) * np.array([-0.5, 0, 0.5]))
        return self._with(self._round_cuts(np.vstack(windows)), [cut])

    def rounded(self, edges: Sequence[float]) -> list[float]:
        """Return round cuts that select nearly the same rows as these edges."""
        windows = self.share_below(edges)[:, None] + np.array([-_NEAR_EDGE, 0, _NEAR_EDGE])
        return self._with(self._round_cuts(windows))

    def edges(self, bins: int) -> Floats:
        """Return the edges between bins of equal shares. They are not round numbers.

        A value that would fill a bin gets one of its own, as do all values if they are few.
        """
        places = np.searchsorted(self.at_most, np.arange(1, bins) / bins * (1 - 1e-11))
        alone = np.flatnonzero((self.shares * bins >= 1) | (len(self.values) <= bins))
        places = np.unique([*places, *alone, *(alone - 1)])
        inner = places[(places >= 0) & (places < len(self.values) - 1)]
        return self.column.as_compared(self.values[inner].tolist())

    def _values_below(self, cuts: Sequence[float]) -> Ints:
        return np.searchsorted(self.values, self.column.as_compared(cuts), "right")

    def _with(self, cuts: list[float], kept: Sequence[float] = ()) -> list[float]:
        """Merge two lists of cuts. Of those that select the same rows, one in `kept` stays."""
        both = [*kept, *sorted(cuts)]
        return [both[at] for at in np.unique(self._values_below(both), return_index=True)[1]]

    def _round_cuts(self, windows: Floats) -> list[float]:
        """Return the roundest cut within each window, or one beside a tie that spans the window."""
        values = self.values
        if len(values) < 2:
            return []
        # Where a window ends exactly on a row, rounding must not move it to the next.
        places = np.searchsorted(self.at_most, windows * (1 - 1e-11)).clip(max=len(values) - 2)
        first, middle, final = places.T
        # The window's top value would bring its own rows along, so the cut stays below it.
        low, wanted, high = values[first], values[middle], values[np.maximum(final, first + 1)]
        usable = np.maximum(abs(low), abs(high)) <= 1e300
        low, wanted, high = (ends[usable, None] for ends in (low, wanted, high))
        candidates = self._candidates(wanted, np.maximum(abs(low), abs(high)))
        with np.errstate(over="ignore"):
            compared = self.column.as_compared(candidates.ravel().tolist()).reshape(
                candidates.shape
            )
        inside = (low <= compared) & (compared < high)
        roundest = np.take_along_axis(candidates, inside.argmax(axis=1)[:, None], axis=1)
        cuts = roundest[inside.any(axis=1), 0].tolist()
        return [
            (cut if self.column.seconds_per_unit else float(f"{cut:.14g}")) + 0.0 for cut in cuts
        ]

    def _candidates(self, wanted: Floats, size: Floats) -> Floats:
        """Return candidates[window, :], the nearest multiples of ever finer round steps."""
        if unit := self.column.seconds_per_unit:
            step, divisor = np.array([[86_400, 3_600, 60, 1]]) / unit, np.ones((1, 1))
        else:
            power = (np.ceil(np.log10(size)) - np.arange(_MOST_DIGITS).repeat(2)).clip(min=-299)
            # A tenth is not an exact float, but dividing by ten gives the nearest one.
            step = np.tile([1, 0.5], _MOST_DIGITS) * 10.0 ** power.clip(min=0)
            divisor = 10.0 ** (-power).clip(min=0)
        steps = wanted * divisor / step
        nearest = np.rint(steps)
        side = np.where(steps > nearest, 1, -1)
        multiples = np.stack([nearest, nearest + side, nearest - side], axis=2)
        candidates = multiples * step[..., None] / divisor[..., None]
        return np.asarray(candidates.reshape(len(wanted), 3 * steps.shape[1]))


def _spacing(share: Floats | float) -> Floats:
    """Return the log-odds, on which evenly spaced cuts are equally correlated.

    The far tails are compressed, because each further cut widens the limits of every pair.
    """
    return np.asarray(3 * np.arcsinh(np.log(share / (1 - share)) / 3))


def _share_at(spacing: Floats) -> Floats:
    return np.asarray(1 / (1 + np.exp(-3 * np.sinh(spacing / 3))))
