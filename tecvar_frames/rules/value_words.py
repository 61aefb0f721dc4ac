"""Writes one decoded value of a covariate as a reader would write it."""

import datetime as dt
import re
from collections.abc import Iterable

import numpy as np
import polars as pl

from tecvar_frames.columns.plan import Covariate
from tecvar_frames.parsing.text import is_text
from tecvar_frames.rules.condition import Condition, RuleColumn, decoded_spellings
from tecvar_frames.rules.stored import Clock, as_microseconds, positional, stored_value

# Without quotes, a label that matches this would read as a part of the sentence around it.
_READS_AS_GRAMMAR = re.compile(
    r"^(missing|present)$|^(not|above|below|at most|at least) |, | (and|or|is) ", re.IGNORECASE
)
_FLAG_SPELLINGS = {"true", "false", "t", "f", "yes", "no", "y", "n"}
_MICROSECOND = dt.timedelta(microseconds=1)
_SECONDS_IN = {"day": 86_400, "hour": 3_600, "minute": 60}


def is_flag(covariate: Covariate) -> bool:
    """Return whether the column is a boolean, or text such as yes and no that was read as one."""
    spellings = {label.strip().lower() for label in covariate.spellings or ()}
    if spellings and spellings <= _FLAG_SPELLINGS:
        return {value for value, _ in decoded_spellings(covariate)} == {0, 1}
    return covariate.dtype == pl.Boolean


def spelt_values(conditions: Iterable[Condition]) -> dict[str | float, str]:
    """Return one spelling of each number or time that the conditions' column holds as text."""
    covariates = {condition.column.covariate for condition in conditions}
    covariates = {covariate for covariate in covariates if is_text(covariate.stored_type)}
    pairs = [pair for covariate in covariates for pair in decoded_spellings(covariate)]
    # The last spelling of a value is kept, so "yes" is preferred to "Y" and to "YES".
    pairs.sort(key=lambda pair: (len(pair[1].strip()), pair[1].strip()))
    return {value: label.strip() for value, label in pairs}


def value_words(column: RuleColumn, value: str | float, *, in_utc: bool = False) -> str:
    """Write the value. A time with a zone is written in that zone, unless `in_utc` is set."""
    covariate = column.covariate
    if isinstance(value, str) and is_text(covariate.stored_type):
        return repr(value) if _READS_AS_GRAMMAR.search(value) or not value.isprintable() else value
    if covariate.stored_type == pl.Boolean:
        return str(value == 1).lower()
    if covariate.dtype == pl.Duration and not isinstance(value, str):
        # SQL holds a duration in whole seconds, but a mask compares it exactly.
        return _span_words(as_microseconds(value, 86_400))
    match stored := stored_value(column, value):
        case float():
            return _number_words(stored, covariate.stored_type)
        case dt.timedelta():
            return _span_words(stored // _MICROSECOND)
        case dt.datetime():
            return _moment_words(stored, covariate, in_utc=in_utc)
        case Clock():
            return _without_zero_seconds(str(stored))
    return str(stored)


def _number_words(number: float, dtype: pl.DataType) -> str:
    if dtype in (pl.Float16, pl.Float32):
        with np.errstate(over="ignore"):
            narrow = np.float16(number) if dtype == pl.Float16 else np.float32(number)
        # A single-precision 0.1 is decoded as 0.10000000149.
        number = float(str(narrow)) if float(narrow) == number else number
    return positional(number + 0.0) if 1e-6 <= abs(number) < 1e16 or not number else repr(number)


def _span_words(microseconds: int) -> str:
    parts, rest = [], abs(microseconds)
    for name, seconds in _SECONDS_IN.items():
        count, rest = divmod(rest, seconds * 10**6)
        if count:
            parts.append(f"{count} {name}{'s' * (count != 1)}")
    if rest or not parts:
        parts.append(f"{positional(rest / 10**6)} second{'s' * (rest != 10**6)}")
    return "minus " * (microseconds < 0) + " ".join(parts)


def _moment_words(moment: dt.datetime, covariate: Covariate, *, in_utc: bool) -> str:
    if covariate.layout == "%Y-%m-%d" and moment.time() == dt.time():
        return str(moment.date())
    suffix = " UTC" if moment.tzinfo or covariate.has_offsets else ""
    zone = getattr(covariate.stored_type, "time_zone", None)
    # At the ends of the calendar, the local time may be one that Python cannot hold.
    if zone not in (None, "UTC") and not in_utc and dt.MINYEAR < moment.year < dt.MAXYEAR:
        moment = pl.Series([moment]).dt.convert_time_zone(str(zone)).item()
        suffix = f" {moment.tzname()}"
    return _without_zero_seconds(str(moment.replace(tzinfo=None))) + suffix


def _without_zero_seconds(time: str) -> str:
    return time.rstrip("0") if "." in time else time.removesuffix(":00")
