"""One Arrow array as a Polars column, through the plain types that every Polars reads."""

from typing import Any

import polars as pl
import pyarrow as pa
import pyarrow.compute as pc


def from_arrow(name: str, array: Any) -> pl.Series:
    kind = array.type
    if isinstance(kind, pa.BaseExtensionType):
        values = from_arrow(name, array.cast(kind.storage_type))
        return values.bin.encode("hex") if kind.extension_name == "arrow.uuid" else values
    if pa.types.is_dictionary(kind):
        if pa.types.is_string_view(kind.value_type):
            return pl.Series(name, array)
        values = from_arrow(name, array.cast(kind.value_type))
        return values.cast(pl.Categorical) if values.dtype == pl.String else values
    if pa.types.is_run_end_encoded(kind):
        return from_arrow(name, pc.run_end_decode(array))
    if pa.types.is_nested(kind):
        return unusable(name, len(array))
    if pa.types.is_interval(kind):
        return _durations(name, array)
    if pa.types.is_timestamp(kind) and kind.tz:
        return _zoned(name, array)
    if pa.types.is_float16(kind) or pa.types.is_decimal256(kind):
        array = array.cast(pa.float64())
    elif pa.types.is_decimal(kind) and not pa.types.is_decimal128(kind):
        array = array.cast(pa.decimal128(kind.precision, kind.scale))
    return pl.Series(name, array)


def unusable(name: str, length: int) -> pl.Series:
    """Nested values are never used, so only their kind is kept."""
    return pl.Series(name, [], pl.List(pl.Null)).extend_constant(None, length)


def _durations(name: str, array: Any) -> pl.Series:
    """SQL intervals become durations, with the 30-day month that SQL compares them by."""
    ticks = [
        None
        if span is None
        else (span.months * 30 + span.days) * 86_400_000_000 + span.nanoseconds // 1000
        for span in array.to_pylist()
    ]
    return pl.Series(name, ticks, pl.Int64).cast(pl.Duration("us"))


def _zoned(name: str, array: Any) -> pl.Series:
    """Polars knows fewer zones than Arrow does: +05:30 is none. The instants are what count."""
    dates = pl.Series(name, array.cast(pa.timestamp(array.type.unit, "UTC")))
    try:
        return dates.dt.convert_time_zone(array.type.tz)
    except pl.exceptions.PolarsError:
        return dates
