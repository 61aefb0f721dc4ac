"""Tells what a text column really holds, and reads it as that."""

from collections.abc import Collection
from dataclasses import dataclass, fields, replace
from typing import Any, Literal

import polars as pl

from tecvar_frames.core.errors import TecvarError
from tecvar_frames.parsing.amounts import CONVENTIONS, AmountStyle, Convention, parse_amounts
from tecvar_frames.parsing.dates import (
    has_offset,
    looks_dated,
    may_hold_dates,
    parse_dates,
    parse_hours,
)

# Among labels only these mean a missing value: an arm may well be called 'none'.
LABEL_GAPS = ("", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "\\n")
GAPS = (*LABEL_GAPS, "none", ".", "-", "?")
_TRUTH = {"true": "1", "yes": "1", "false": "0", "no": "0"}
_INITIALS = {"t": "1", "y": "1", "f": "0", "n": "0"}
_SIGN = r"[-+−(']?\s*"
_CURRENCY = r"(?:[a-z]{0,2}\p{Sc}|usd|eur|gbp|chf)?\s*"
_GROUPED = r"\d{1,3}(?:[.,'’\s]\d{3})+|\d\d?(?:,\d\d)+,\d{3}"
_DIGITS = rf"(?:(?:{_GROUPED}|\d+)(?:[.,]\d*)?|[.,]\d+)(?:e[-+]?\d+)?"
_FORMATTED = rf"^{_SIGN}{_CURRENCY}{_SIGN}{_DIGITS}\s*{_CURRENCY}%?[-)]?$"
_WITH_UNIT = rf"^{_SIGN}(?:{_DIGITS}\s|\d+[.,]\d+)[\p{{L}}/°]+\.?$"
# Digits and dots that are no number in any locale: versions and addresses.
_DOTTED_CODE = r"^\d+(?:\.\d+){3,}$|^\d+\.(?:\d{1,2}|\d{4,})\.\d+$|^\d+\.\d+\.(?:\d{1,2}|\d{4,})$"
_FEW_LEVELS = 20

Kind = Literal["number", "day first", "month first", "hours", "category", "identifier"] | Convention


def is_text(dtype: pl.DataType) -> bool:
    return dtype == pl.String or is_categorical(dtype)


def is_categorical(dtype: pl.DataType) -> bool:
    return dtype in (pl.Categorical, pl.Enum)


def without(text: pl.Series, gaps: Collection[str]) -> pl.Series:
    """Return the text with null for these spellings of a missing value, in any case."""
    value = pl.col("value")
    kept = pl.when(~value.str.to_lowercase().is_in(gaps)).then(value)
    return text.to_frame("value").select(kept).to_series().alias(text.name)


def as_levels(column: pl.Series) -> pl.Series:
    """One spelling for levels that look the same, and null for a blank."""
    text = column.cast(pl.String).str.strip_chars().str.replace_all("\N{NBSP}", " ", literal=True)
    return without(text.str.normalize("NFC"), [""])


def tidy(column: pl.Series) -> pl.Series:
    """Return stripped, lower-case text, with null for the usual spellings of a missing value."""
    return without(column.cast(pl.String).str.strip_chars().str.to_lowercase(), GAPS)


def parse_numbers(tidied: pl.Series, *, initials: bool = True) -> pl.Series:
    """Parse numbers. With `initials`, t/f and y/n are read like true/false and yes/no."""
    words = _TRUTH | _INITIALS if initials else _TRUTH
    text = tidied.replace(words).str.replace_all("−", "-", literal=True)
    return text.cast(pl.Float64, strict=False)


def parse_exactly(tidied: pl.Series) -> pl.Series:
    """Parse the values as integers if all are, since integers hold more digits than floats."""
    whole = tidied.cast(pl.Int64, strict=False)
    return whole if whole.null_count() == tidied.null_count() else parse_numbers(tidied)


def parse(column: pl.Series, kind: Kind | None) -> pl.Series:
    """Text as the numbers or dates that `TextCounts.kind` found it to be."""
    text = tidy(column)
    if kind in ("day first", "month first"):
        return parse_dates(text, day_first=kind == "day first")
    if kind in CONVENTIONS:
        return parse_amounts(text, kind)
    return parse_hours(text) if kind == "hours" else parse_numbers(text)


@dataclass(frozen=True)
class TextCounts:
    """What one text column holds, in counts of rows or levels that add across batches."""

    rows: int = 0
    values: int = 0
    levels: int = 0
    respelt: int = 0
    true_false: int = 0
    yes_no: int = 0
    numbers: int = 0
    digits: int = 0
    padded: int = 0
    formatted: int = 0
    numeric_levels: int = 0
    word_levels: int = 0
    hours: int = 0
    dated: int = 0
    with_offset: int = 0
    day_first: int = 0
    month_first: int = 0
    two_readings: int = 0
    formatted_example: str = ""
    other_example: str = ""
    date_example: str = ""

    def __add__(self, other: "TextCounts") -> "TextCounts":
        pairs = [(getattr(self, item.name), getattr(other, item.name)) for item in fields(self)]
        merged: list[Any] = [a or b if isinstance(a, str) else a + b for a, b in pairs]
        # Batches repeat their levels, so a sum would turn a few labels into many numbers.
        return replace(
            TextCounts(*merged),
            numeric_levels=max(self.numeric_levels, other.numeric_levels),
            word_levels=max(self.word_levels, other.word_levels),
        )

    def kind(self, name: str, amounts: AmountStyle, *, declared_category: bool) -> Kind:
        unique = self.values >= _FEW_LEVELS and self.levels > 0.9 * self.values
        otherwise: Kind = "identifier" if unique else "category"
        if self.values in (self.true_false, self.yes_no):
            return "number"
        if declared_category:
            return otherwise
        if self.numbers == self.values:
            serial = unique and self.digits == self.rows == self.levels
            return otherwise if serial or (self.padded and self.digits == self.values) else "number"
        if self.hours == self.values:
            return "hours"
        if self.dated > self.values / 2:
            return self._date_order(name)
        if self._meant_as_numbers():
            if amounts.proven:
                return amounts.proven
            raise TecvarError(
                f"Covariate {name!r} holds numbers as text, but "
                f"{self.formatted_example or self.other_example!r} is not a plain number."
                f"{amounts.obstacle} "
                "Parse the column into numbers (for a CSV, see decimal_comma= and null_values=), "
                "or cast it to a categorical type if its values are labels."
            )
        return otherwise

    def _meant_as_numbers(self) -> bool:
        """Sizes such as 1, 2, 3+ are labels, and so are codes of which some are all digits."""
        words = self.word_levels
        if self.formatted and (
            self.numbers + self.formatted > self.values / 2 or self.numeric_levels > words
        ):
            return True
        return self.numeric_levels > _FEW_LEVELS and words <= max(
            _FEW_LEVELS, self.numeric_levels / _FEW_LEVELS
        )

    def _date_order(self, name: str) -> Kind:
        """The order of day and month is taken from the dates only where they prove it."""
        if self.values in (self.day_first, self.month_first):
            if self.day_first != self.month_first or not self.two_readings:
                return "day first" if self.day_first == self.values else "month first"
            cause = "may have the day or the month first"
        else:
            cause = "is not a full, valid date written like the others"
        raise TecvarError(
            f"Covariate {name!r} holds dates as text, but {self.date_example!r} {cause}. Parse the "
            "column with its format (.str.to_date or pd.to_datetime), or cast it to a categorical "
            "type if its values are labels."
        )


def count_text(column: pl.Series) -> TextCounts:
    counted = column.alias("value").value_counts()
    raw, counts = counted.to_series(0).cast(pl.String), counted.to_series(1)
    text = tidy(raw)
    present = text.is_not_null()
    number = parse_numbers(text, initials=False).is_not_null()
    other = present & ~number
    formatted = other & text.str.contains(_FORMATTED) & ~text.str.contains(_DOTTED_CODE)
    numeric_levels = int((number | formatted | text.str.contains(_WITH_UNIT)).sum())
    unusual = raw.filter(raw.str.contains(r"[^ -~]|^ | $|^$"))

    def total(mask: pl.Series) -> int:
        return int(counts.filter(mask).sum())

    def example(mask: pl.Series) -> str:
        return str(raw.filter(mask).min() or "")

    found = TextCounts(
        rows=len(column),
        values=total(present),
        levels=text.count(),
        respelt=int(unusual.ne_missing(as_levels(unusual)).sum()),
        true_false=total(text.is_in(["true", "false", "t", "f"])),
        yes_no=total(text.is_in(["yes", "no", "y", "n"])),
        numbers=total(number),
        digits=total(text.str.contains(r"^\d+$")),
        padded=total(text.str.contains(r"^0\d+$")),
        formatted=total(formatted),
        numeric_levels=numeric_levels,
        word_levels=text.count() - numeric_levels,
        formatted_example=example(formatted),
        other_example=example(other),
    )
    if not may_hold_dates(text.filter(other)):
        return found
    dated = looks_dated(text)
    day, month = (parse_dates(text, day_first=order) for order in (True, False))
    day_first, month_first = total(day.is_not_null()), total(month.is_not_null())
    unread = present & (day if day_first > month_first else month).is_null()
    return found + TextCounts(
        hours=total(parse_hours(text).is_not_null()),
        dated=total(dated),
        with_offset=total(has_offset(text)),
        day_first=day_first,
        month_first=month_first,
        two_readings=total(day != month),
        date_example=example(unread) or example(day != month),
    )
