"""Censored times: the rows whose time up to a horizon is known, weighted to represent all."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import polars as pl

from tecvar_frames.columns.events import EVENT
from tecvar_frames.core.arrays import Bools, Floats, Ints
from tecvar_frames.core.parts import Parts
from tecvar_frames.features.rows import Rows

# Times that agree in 15 binary digits count as tied, which bounds the table for any number of rows.
_LEADING_BITS = ~np.uint64((1 << 38) - 1)
# A time is well reached while these shares of an arm would be uncensored, and are still at risk.
_UNCENSORED, _STILL_AT_RISK = 0.25, 0.05
# Where nearly all would still be uncensored, an arm ran out of rows as all had had the event.
_HARDLY_CENSORED = 0.5
_ROUND_TIMES = (1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 7, 8, 9)


@dataclass(frozen=True)
class FollowUp:
    """One arm's Kaplan–Meier curve of remaining uncensored. Each array has a value per time.

    At a tie the event comes first. Rows that reach the horizon have an infinite time.
    """

    times: Floats
    # The exact time of the last row at each of the rounded `times`.
    latest: Floats
    rows: Ints
    weight: Floats
    stopped: Floats

    @cached_property
    def at_risk(self) -> Floats:
        return np.cumsum(self.weight[::-1])[::-1]

    @cached_property
    def hazard(self) -> Floats:
        exposed = np.append(self.at_risk[1:], 0) + self.stopped
        return np.asarray(self.stopped / np.where(exposed > 0, exposed, 1))

    @cached_property
    def uncensored(self) -> Floats:
        """The probability of being uncensored just before each time, and then after the last."""
        return np.append(1, np.cumprod(1 - self.hazard))

    @property
    def reaches_horizon(self) -> bool:
        return bool(np.isinf(self.times[-1]) or self.uncensored[-1] >= _HARDLY_CENSORED)

    @property
    def largest_weight(self) -> float:
        return float(1 / self.uncensored[-2])

    def well_reached(self, least_uncensored: float = _UNCENSORED) -> float:
        enough = self.at_risk >= _STILL_AT_RISK * self.at_risk[0]
        return float(self.latest[enough & (self.uncensored[:-1] >= least_uncensored)][-1])


@dataclass(frozen=True)
class Censoring:
    """A comparison's follow-up, control first. Times are measured from the outcome's offset."""

    horizon: float
    arms: tuple[FollowUp, FollowUp]

    @classmethod
    def of(cls, rows: Parts[Rows], horizon: float = math.inf) -> "Censoring":
        table = rows.reduce(
            partial(_tally, horizon=horizon), lambda *both: _summed(pl.concat(both)), "Following"
        )
        control, treated = (
            FollowUp(*(column.to_numpy() for column in own.drop("treated").sort("time")))
            for own in (table.filter(treated=False), table.filter(treated=True))
        )
        return cls(horizon, (control, treated))

    def well_reached(self, least_uncensored: float = _UNCENSORED) -> float:
        return min(arm.well_reached(least_uncensored) for arm in self.arms)

    def known_rows(self, rows: Rows) -> Rows:
        """Return the uncensored rows, cut off at the horizon and with inverse censoring weights."""
        uncensored = self._at_own_time(rows, [arm.uncensored for arm in self.arms])
        given = {role: values for role, values in rows.given.items() if role != EVENT}
        outcome = np.minimum(rows.outcome, self.horizon)
        weighted = replace(rows, outcome=outcome, weight=rows.weight / uncensored, given=given)
        return weighted.take(np.flatnonzero(~stopped_early(rows, self.horizon)))

    def expected_stops(self, rows: Rows) -> Floats:
        """Return the hazard of censoring, summed over each row's time at risk."""
        sums = [np.append(0, np.cumsum(arm.hazard)) for arm in self.arms]
        last = self._at_own_time(rows, [arm.hazard for arm in self.arms])
        return self._at_own_time(rows, sums) + np.where(stopped_early(rows, self.horizon), last, 0)

    def _at_own_time(self, rows: Rows, curves: list[Floats]) -> Floats:
        times, values = _tied_times(rows, self.horizon), np.empty(len(rows))
        for arm, curve, own in zip(self.arms, curves, (~rows.treated, rows.treated), strict=True):
            values[own] = curve[np.searchsorted(arm.times, times[own])]
        return values


def stopped_early(rows: Rows, horizon: float) -> Bools:
    return np.asarray((rows.given[EVENT] == 0) & (rows.outcome < horizon))


def round_down(time: float) -> float:
    """A round time that is no later."""
    if time <= 0:
        return 0.0
    power = math.floor(math.log10(time))
    candidates = (float(f"{step}e{near}") for near in (power - 1, power) for step in _ROUND_TIMES)
    return max(candidate for candidate in candidates if candidate <= time)


def _tied_times(rows: Rows, horizon: float) -> Floats:
    rounded = (np.abs(rows.outcome).view(np.uint64) & _LEADING_BITS).view(np.float64)
    return np.where(rows.outcome < horizon, rounded, np.inf)


def _tally(rows: Rows, horizon: float) -> pl.DataFrame:
    weight = np.array(rows.weight)
    columns = {
        "treated": rows.treated,
        "time": _tied_times(rows, horizon),
        "latest": np.minimum(rows.outcome, horizon),
        "rows": np.ones(len(rows), np.int64),
        "weight": weight,
        "stopped": weight * stopped_early(rows, horizon),
    }
    return _summed(pl.DataFrame(columns))


def _summed(table: pl.DataFrame) -> pl.DataFrame:
    sums = pl.col("rows", "weight", "stopped").sum()
    return table.group_by("treated", "time").agg(pl.col("latest").max(), sums)
