"""Dates and times that arrived as text."""

import polars as pl

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"({'|'.join(_MONTHS)})(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?\.?"
_CLOCK = r"(?P<hour>\d+):(?P<minute>[0-5]\d)(?::(?P<second>\d\d(?:\.\d+)?))?\s*(?P<half>[ap]m)?"
_ZONE = r"(?:z|utc|gmt|(?P<sign>[-+])(?P<zone_hour>\d\d):?(?P<zone_minute>\d\d)?)"
# Numbers between dots are a date only if a full year ends them: 1.2.10 is a version.
_DAY = r"(?P<day>\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}|\d\d?/\d\d?/\d\d)"
_DATE = rf"^{_DAY}(?:(?:t|,?\s+){_CLOCK}\s*{_ZONE}?)?$"


def _in_digits(text: pl.Series) -> pl.Series:
    """A date with its month in letters has one reading, so it is rewritten year first."""
    text = text.str.replace(rf"^(\d\d?)[-\s]+{_MONTH}[-,\s]+(\d{{4}})", "${3}-${2}-${1}")
    text = text.str.replace(rf"^{_MONTH}\s+(\d\d?),?\s+(\d{{4}})", "${3}-${1}-${2}")
    numbers = [f"-{number}-" for number in range(1, 13)]
    return text.str.replace_many([f"-{month}-" for month in _MONTHS], numbers)


def may_hold_dates(tidied: pl.Series) -> bool:
    """A quick look that spares a column of a million identifiers the parsing."""
    return bool(tidied.str.contains(rf"^(?:\d+:\d|\d{{1,4}}[-/.\s]\w+[-/.,\s]|{_MONTH}\s)").any())


def looks_dated(tidied: pl.Series) -> pl.Series:
    return _in_digits(tidied).str.contains(_DATE)


def has_offset(tidied: pl.Series) -> pl.Series:
    """Return whether each timestamp names its time zone."""
    return tidied.str.contains(rf"\d:\d\d(?:\.\d+)?\s*(?:[ap]m\s*)?{_ZONE}$")


def parse_dates(tidied: pl.Series, *, day_first: bool) -> pl.Series:
    """Parse dates in UTC, with null for other text. `day_first` applies if the year is last."""
    fields = _in_digits(tidied).str.extract_groups(_DATE).struct.unnest()
    turned = "${3}-${2}-${1}" if day_first else "${3}-${1}-${2}"
    iso = pl.col("day").str.replace_all("[/.]", "-").str.replace(r"^(\d+)-(\d+)-(\d{4})$", turned)
    day = pl.when(iso.str.contains(r"^\d{4}")).then(iso).str.to_date("%Y-%m-%d", strict=False)
    zone = 3600 * _field("zone_hour") + 60 * _field("zone_minute")
    seconds = _seconds() - pl.when(pl.col("sign") == "-").then(-zone).otherwise(zone)
    ticks = day.cast(pl.Int64) * 86_400_000_000 + (seconds * 1e6).round().cast(pl.Int64)
    return fields.select(ticks.cast(pl.Datetime("us"))).to_series().alias(tidied.name)


def parse_hours(tidied: pl.Series) -> pl.Series:
    """Times of day and durations, such as 9:30 pm or 36:00:00, and null for anything else."""
    fields = tidied.str.extract_groups(f"^{_CLOCK}$").struct.unnest()
    hours = pl.when(pl.col("hour").is_not_null()).then(_seconds() / 3600)
    return fields.select(hours).to_series().alias(tidied.name)


def _field(name: str) -> pl.Expr:
    return pl.col(name).cast(pl.Float64, strict=False).fill_null(0)


def _seconds() -> pl.Expr:
    half, hour = pl.col("half"), _field("hour")
    hour = pl.when(half.is_null()).then(hour).otherwise(hour % 12 + 12 * (half == "pm"))
    return 3600 * hour + 60 * _field("minute") + _field("second")
