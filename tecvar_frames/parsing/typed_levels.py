"""A pandas category may hold booleans, numbers or times, which are read as the labels that they
print as. A rule compares the values, so it needs the way back."""

import datetime as dt
from collections.abc import Iterable
from contextlib import suppress
from decimal import Decimal

import numpy as np
import polars as pl

from tecvar_frames.sources.source import level_label

_MICROSECOND = dt.timedelta(microseconds=1)


def exact_type(labels: Iterable[str], dtype: pl.DataType) -> pl.DataType | None:
    """Return `dtype` if a literal of it leads back to each label, and otherwise Object.

    Decimals of several scales give None, as engines compare their labels by value anyway.
    """
    if dtype == pl.Boolean or all(_survives(label, dtype) for label in labels):
        return dtype
    return None if dtype == pl.Decimal else pl.Object()


def _survives(label: str, dtype: pl.DataType) -> bool:
    try:
        if dtype.is_numeric():
            return number_label(Decimal(label), dtype) == label
        count = label_microseconds(label, dtype)
        # A rule writes a duration in whole seconds.
        return time_label(count, dtype) == label and not (dtype == pl.Duration and count % 10**6)
    except (ArithmeticError, KeyError, ValueError):
        return False


def in_own_zone(column: pl.Series, dtype: pl.DataType) -> pl.Series:
    """Return the labels of timestamps as they are spelt in the zone of `dtype`."""
    text, labels = column.cast(pl.String), {}
    for label in text.drop_nulls().unique():
        with suppress(ValueError):
            labels[label] = time_label(label_microseconds(label, dtype), dtype)
    return text.replace(labels)


def number_label(number: Decimal, dtype: pl.DataType) -> str:
    if dtype.is_float() or not number.is_finite():
        return level_label(float(np.float32(number) if dtype == pl.Float32 else number))
    rounded = f"{number:.{getattr(dtype, 'scale', 0)}f}"
    return str(Decimal(rounded) if Decimal(rounded) == number else number)


def label_microseconds(label: str, dtype: pl.DataType) -> int:
    """Return the microseconds since 1970 in UTC or since midnight, or the length of a duration."""
    import pandas as pd

    if dtype in (pl.Time, pl.Duration):
        return int(pd.Timedelta(label).to_pytimedelta() // _MICROSECOND)
    return int(pd.Timestamp(label).as_unit("us").asm8.astype(np.int64))


def time_label(microseconds: int, dtype: pl.DataType) -> str:
    import pandas as pd

    if dtype in (pl.Time, pl.Duration):
        text = str(pd.Timedelta(microseconds=microseconds))
        return text.removeprefix("0 days ") if dtype == pl.Time else text
    moment = pd.Timestamp(np.datetime64(microseconds, "us"))
    if zone := getattr(dtype, "time_zone", None):
        moment = moment.tz_localize("UTC").tz_convert(zone)
    return str(moment).removesuffix(" 00:00:00" if dtype == pl.Date else "")
