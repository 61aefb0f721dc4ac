"""Finds the periods of a switchback test, in which all rows of one stretch of time share an arm.

Such a test often switches each place on its own, so the periods are also sought within places, and
hours of the day within dates.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Literal

import numpy as np
import polars as pl

from tecvar_frames.checks.checked_rows import CheckedRows
from tecvar_frames.checks.column_levels import is_dated
from tecvar_frames.checks.label_code import label_code, time_expression
from tecvar_frames.checks.levels import Levels
from tecvar_frames.columns.telling_names import names_a_moment, seconds_in_a_unit
from tecvar_frames.core.arrays import Bools, Floats, Ints, value_codes
from tecvar_frames.parsing.dates import may_hold_dates, parse_dates
from tecvar_frames.parsing.identifiers import names_a_place
from tecvar_frames.parsing.text import is_text, tidy

_MINUTE, _HOUR, _DAY = 60, 3_600, 86_400
# These are the lengths that are tried, in seconds, with the longest first.
_PERIODS = (
    *(days * _DAY for days in (14, 7, 5, 4, 3, 2, 1)),
    *(hours * _HOUR for hours in (12, 8, 6, 5, 4, 3, 2)),
    *(minutes * _MINUTE for minutes in (90, 60, 45, 40, 30, 20, 15, 10, 5, 2, 1)),
)
# Periods are sought only if neighbours in time switch arms at most this often, against chance.
_FEW_SWITCHES = 0.9
# Periods are not offered as clusters if they switch this many standard errors too seldom.
_FEW_SWITCHES_Z = 3.0
# A longer period, or one that starts on the hour, is preferred unless it is this much more mixed.
_AS_GOOD = 0.05
_MOST_CLOCKS, _MOST_GROUPINGS = 8, 3
# A number this large counts seconds since 1970, or a thousandth or a millionth of them.
_EPOCH_SECONDS = 1e8
# A spreadsheet counts days since 1900, and these lie in the years from 1982 to 2064.
_SERIAL_DAYS = (30_000, 60_000)


@dataclass(frozen=True)
class _Clock:
    """Holds each sampled row's time in seconds, with NaN where it is missing."""

    name: str
    seconds: Floats
    # No period can be shorter than this many seconds.
    step: float
    # This is the code for the times, or for the number that counts `step` seconds.
    expression: str | None
    dtype: pl.DataType

    def period_code(self, period: int, offset: int) -> str | None:
        """Return the code that labels each row with its period, if there is any."""
        if self.expression is None:
            return None
        number, step = self.expression, self.step
        if not self.dtype.is_numeric():
            number, step = f"{self.expression}.dt.epoch('s')", 1
        number = f"({number} - {offset / step:.0f})" if offset else number
        code = number if period == step else f"{number}.floordiv({period / step:.0f})"
        is_universal = getattr(self.dtype, "time_zone", None) in (None, "UTC")
        if is_universal and not (self.dtype.is_numeric() or offset or _DAY % period):
            code = f"{self.expression}.dt.truncate('{_duration(period)}')"
        return label_code(self.name, pl.Series(self.seconds), code)


def _duration(seconds: int) -> str:
    unit, letter = next(
        own for own in ((_DAY, "d"), (_HOUR, "h"), (_MINUTE, "m")) if not seconds % own[0]
    )
    return f"{seconds // unit}{letter}"


def period_levels(checked: CheckedRows, columns: Sequence[Levels], some: Ints) -> list[Levels]:
    """Return the periods in which the rows at `some` come nearest to sharing their arm."""
    # A number that is named like a time, such as wait_time, must not displace a true one.
    clocks = sorted(_clocks(checked), key=lambda clock: clock.dtype.is_numeric())[:_MOST_CLOCKS]
    places = {own.name: own for own in columns if names_a_place(own.name)}
    days = [_days(checked, clock) for clock in clocks if clock.step >= _DAY]
    groupings = [*days, *places.values()][:_MOST_GROUPINGS]
    treated, found = checked.rows.treated[some], list[Levels]()
    for clock in clocks:
        others = [levels for levels in groupings if levels.name != clock.name]
        for count in range(3):
            for within in combinations(others, count):
                found += filter(None, [_periods(checked, clock, within, some, treated)])
    return found


def _days(checked: CheckedRows, clock: _Clock) -> Levels:
    as_label = label_code(clock.name, pl.Series(clock.seconds))
    return Levels(clock.name, value_codes(clock.seconds)[0], checked.rows.treated, "date", as_label)


def _periods(
    checked: CheckedRows, clock: _Clock, within: Sequence[Levels], some: Ints, treated: Bools
) -> Levels | None:
    seconds, group = clock.seconds[some], np.zeros(len(some), np.intp)
    for levels in within:
        group = group * len(levels.sizes) + levels.code[some]
    known = np.flatnonzero(~np.isnan(seconds))
    # Rows of one instant may lie sorted by arm, which must not look like two periods.
    order = known[np.lexsort((checked.chance[some][known], seconds[known], group[known]))]
    seconds, group, treated = seconds[order], group[order], treated[order]
    share = float(treated.mean()) if len(order) > 1 else 0.0
    together = np.diff(group) == 0
    switches = np.flatnonzero(together & np.diff(treated))
    by_chance = 2 * share * (1 - share) * together.sum()
    if not 0 < len(switches) < _FEW_SWITCHES * by_chance:
        return None
    moments = (seconds[switches] + seconds[switches + 1] + clock.step) / 2

    def cut(period: int, offset: int) -> Levels:
        is_same = together & (np.diff((seconds - offset) // period) == 0)
        return Levels(clock.name, np.append(0, np.cumsum(~is_same)), treated, "period")

    tried = [
        (period, offset)
        for period in _PERIODS
        if period >= clock.step and (clock.step < 1 or not period % clock.step)
        for offset in dict.fromkeys([0, _offset(moments, period, clock)])
    ]
    mixing = np.array([cut(*own).mixing(share) for own in tried])
    period, offset = tried[int(np.argmax(mixing <= mixing.min() + _AS_GOOD))]
    periods = cut(period, offset)
    code = None if _are_too_short(periods, share) else clock.period_code(period, offset)
    if code is not None and within:
        labels = ", ".join(str(levels.as_label) for levels in within)
        code = f"pl.concat_str([{labels}, {code}], separator='|')"
    # A number such as a slot or an interval may be what the arms differ in, and no time at all.
    kind: Literal["number", "period"] = (
        "number" if clock.step > 1 and clock.dtype.is_numeric() else "period"
    )
    names = [levels.name for levels in within]
    return replace(periods, kind=kind, as_label=code, within=names)


def _are_too_short(periods: Levels, share: float) -> bool:
    """Return whether neighbours still share their arm, as where the true periods are irregular."""
    switches = np.diff(2 * periods.treated_sizes > periods.sizes)
    by_chance = 2 * share * (1 - share) * len(switches)
    return bool(switches.sum() < by_chance - _FEW_SWITCHES_Z * np.sqrt(by_chance))


def _offset(switches: Floats, period: int, clock: _Clock) -> int:
    """Return the round time within a period at which the switches gather."""
    turns = np.exp(2j * np.pi * (switches % period) / period).sum()
    step = max(clock.step, _HOUR if period >= _DAY else 5 * _MINUTE if period >= _HOUR else _MINUTE)
    return int(round(np.angle(turns) / (2 * np.pi) * period / step) * step % period)


def _clocks(checked: CheckedRows) -> Iterator[_Clock]:
    """Yield the columns that may say when each row happened."""
    for covariate in checked.covariates:
        name, dtype = covariate.name, covariate.dtype
        if is_dated(covariate):
            seconds = np.round(checked.rows.numbers(covariate.key) * _DAY, 3)
            yield _of_times(name, seconds, dtype, is_iso=covariate.layout is not None)
        elif dtype.is_numeric() and not covariate.categorical and names_a_moment(name, dtype):
            yield from _of_numbers(name, checked.rows.numbers(covariate.key), dtype)
    for ref in (*checked.watched, *checked.identifiers):
        if not names_a_moment(ref.name, ref.dtype):
            continue
        column = checked.rows.column(ref.key)
        if column.dtype.is_numeric():
            yield from _of_numbers(ref.name, column.cast(pl.Float64).to_numpy(), column.dtype)
        elif column.dtype in (pl.Date, pl.Datetime):
            yield _of_times(ref.name, _seconds(column), column.dtype, is_iso=True)
        elif is_text(column.dtype) and may_hold_dates(tidy(column.head(100))):
            # The offered code reads the clock time as it is written, without its zone.
            text = column.cast(pl.String)
            is_iso = bool(text.str.contains(r"^\d{4}-\d\d-\d\d([T ]\d\d:\d\d|$)").all())
            text = tidy(text.str.head(19) if is_iso else text)
            # Where both orders give a date, either keeps the rows of one day together.
            orders = [False] if is_iso else [False, True]
            readings = (parse_dates(text, day_first=order) for order in orders)
            times = min(readings, key=pl.Series.null_count)
            yield _of_times(ref.name, _seconds(times), column.dtype, is_iso=is_iso)


def _seconds(times: pl.Series) -> Floats:
    return (times.dt.epoch("ms") / 1_000).to_numpy()


def _of_times(name: str, seconds: Floats, dtype: pl.DataType, *, is_iso: bool) -> _Clock:
    step = 1 if np.nansum(seconds % _DAY) else _DAY
    return _Clock(name, seconds, step, time_expression(name, dtype, is_iso=is_iso), dtype)


def _of_numbers(name: str, values: Floats, dtype: pl.DataType) -> Iterator[_Clock]:
    """Yield a clock if the number counts from an epoch, or counts periods."""
    values, code = np.where(np.isfinite(values), values, np.nan), f"pl.col({name!r})"
    if np.isnan(values).all():
        return
    lowest, highest = np.nanmin(values), np.nanmax(values)
    step: float | None = seconds_in_a_unit(name)
    if lowest > _EPOCH_SECONDS:
        step = 1_000.0 ** -int(np.log10(highest / _EPOCH_SECONDS) // 3)
    elif step is None and _SERIAL_DAYS[0] < lowest <= highest < _SERIAL_DAYS[1]:
        values, code, step = values * _DAY, f"({code} * {_DAY}.0)", 1
    elif step is None and dtype.is_integer():
        step = _DAY
    if step is not None:
        yield _Clock(name, values * step, step, code, dtype)
