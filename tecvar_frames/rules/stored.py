"""Restates a condition in the labels and types that its column has before decoding."""

import datetime as dt
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal

import numpy as np
import polars as pl

from tecvar_frames.columns.decoding import decode_covariate
from tecvar_frames.columns.plan import Covariate
from tecvar_frames.parsing.spellings import NUMBER
from tecvar_frames.parsing.text import is_text
from tecvar_frames.parsing.typed_levels import label_microseconds
from tecvar_frames.rules.condition import EQUALITIES, LOWER_ENDS, Condition, Relation, RuleColumn

EPOCH = dt.datetime(1970, 1, 1)
SIGNS: dict[Relation, str] = {
    "at most": "<=",
    "above": ">",
    "at least": ">=",
    "below": "<",
    "is": "=",
    "is not": "<>",
}
# SQL puts NaN above every number, so it passes these.
PASSED_BY_NAN = (*LOWER_ENDS, "is not")
# From here on, a float stands for several integers.
EXACT_INTEGERS = 2**53


@dataclass(frozen=True)
class Clock:
    """Holds a time of day, or hours that were written as one and may pass 24."""

    microseconds: int

    def __str__(self) -> str:
        seconds, fraction = divmod(self.microseconds, 10**6)
        whole = f"{seconds // 3_600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"
        return f"{whole}.{fraction:06}" if fraction else whole


# A Decimal is a number that names a category or is in a list.
# Text is a date in the column's own layout.
Value = bool | float | Decimal | str | dt.date | dt.timedelta | Clock


@dataclass(frozen=True)
class Missing:
    """Matches null, NaN and the column's spellings of a missing value, or if negated the rest."""

    negated: bool


@dataclass(frozen=True)
class Labels:
    """Matches one of these texts, or if negated any other text."""

    labels: tuple[str, ...]
    negated: bool


@dataclass(frozen=True)
class ValueTest:
    """Matches a value that is not missing, and that stands in this relation to the given ones.

    Only "is" and "is not" may have several, and then mean any of them and none of them.
    """

    relation: Relation
    values: tuple[Value, ...]

    @property
    def is_list(self) -> bool:
        """Whether it has several values, and every engine can take them in one IN list."""
        # Early Polars reads no list that mixes integers with fractions.
        return len(self.values) > 1 and all(
            isinstance(value, str)
            or (isinstance(value, Decimal) and f"{value:f}".lstrip("-").isdigit())
            for value in self.values
        )

    def joined(self, text: Callable[[Value], str]) -> str:
        """Return the SQL of the whole test, given that of the comparison with one value."""
        parts = list(map(text, self.values))
        joint = " OR " if self.relation == "is" else " AND "
        return f"({joint.join(parts)})" if len(parts) > 1 else parts[0]


def one_of(name: str, literals: Sequence[str], *, negated: bool) -> str:
    """Return the SQL that compares a column with one literal, or with a list of them."""
    if len(literals) == 1:
        return f"{name} {'<>' if negated else '='} {literals[0]}"
    return f"{name} {'NOT IN' if negated else 'IN'} ({', '.join(literals)})"


def as_stored(condition: Condition) -> Missing | Labels | ValueTest | None:
    """Return the test on the stored column, or None for text whose spellings the fit lacks."""
    covariate = condition.column.covariate
    if is_changed_by_decoding(covariate) and covariate.gap_spellings is None:
        return None
    if condition.value is None:
        return Missing(negated=condition.relation == "present")
    if not is_text(covariate.stored_type):
        return comparison(condition)
    negated = condition.relation == "is not"
    if not is_changed_by_decoding(covariate):
        return Labels(tuple(map(str, condition.values)), negated)
    if covariate.spellings is not None:
        labels = spellings_of(condition)
        return Labels((*labels, *missing_labels(covariate)) if negated else labels, negated)
    if covariate.layout in (None, NUMBER):
        return comparison(condition) if covariate.layout else None
    return _as_date_text(comparison(condition), covariate)


def is_changed_by_decoding(covariate: Covariate) -> bool:
    return is_text(covariate.stored_type) and (covariate.respelt or not covariate.categorical)


def missing_labels(covariate: Covariate) -> tuple[str, ...]:
    return covariate.gap_spellings or ()


def spellings_of(condition: Condition) -> tuple[str, ...]:
    """Return the labels that meet the condition, or for "is not" those that it rules out."""
    covariate = condition.column.covariate
    labels = pl.Series(covariate.spellings or (), dtype=pl.String)
    named = replace(condition, relation="is") if condition.relation == "is not" else condition
    return tuple(labels.filter(named.holds(decode_covariate(labels, covariate))))


def comparison(condition: Condition) -> ValueTest:
    """Return the test with values of the type that the column has, or that its text was read as."""
    if condition.column.covariate.stored_type == pl.Boolean:
        false, true = condition.holds(pl.Series([False, True]))
        if false == true:
            return ValueTest("at most" if true else "above", (True,))
        return ValueTest("is", (bool(true),))
    values = condition.values
    if condition.column.covariate.dtype.is_integer() and len(values) > 1 and _are_whole(values):
        return ValueTest(condition.relation, tuple(Decimal(int(value)) for value in values))
    return ValueTest(condition.relation, tuple(_typed(condition, value) for value in values))


def _are_whole(values: Sequence[str | float]) -> bool:
    return all(
        isinstance(value, float) and value.is_integer() and abs(value) < EXACT_INTEGERS
        for value in values
    )


def _typed(condition: Condition, value: str | float) -> Value:
    if condition.column.is_single and condition.relation in EQUALITIES:
        return float(str(np.float32(value)))
    return stored_value(condition.column, value)


def stored_value(column: RuleColumn, value: str | float) -> Value:
    """Convert a decoded value to the type that the column has, or that its text was read as."""
    if isinstance(value, str):
        return _level(column.covariate, value)
    if unit := column.seconds_per_unit:
        dtype = pl.Time() if unit == 3_600 else column.covariate.dtype
        return _time(dtype, as_microseconds(value, unit))
    return float(value)


def _level(covariate: Covariate, label: str) -> Value:
    dtype = covariate.stored_type
    if dtype.is_temporal():
        return _time(dtype, label_microseconds(label, dtype))
    if covariate.level_type is not None and dtype.is_float():
        return float(str(np.float32(label)) if dtype == pl.Float32 else label)
    return Decimal(label) if dtype.is_numeric() else label


def as_microseconds(value: float, unit: int) -> int:
    """Convert a decoded time. One within rounding error of a whole second is that second."""
    seconds = round(value * unit)
    is_whole = abs(value - seconds / unit) <= 2 * math.ulp(value)
    return seconds * 10**6 if is_whole else round(value * (unit * 10**6))


def _time(dtype: pl.DataType, microseconds: int) -> Value:
    span = dt.timedelta(microseconds=microseconds)
    if dtype == pl.Duration:
        return dt.timedelta(seconds=round(span.total_seconds()))
    if dtype == pl.Time:
        return Clock(microseconds)
    # The last microsecond of the year 9999, which often stands for "never", is rounded beyond it.
    moment = EPOCH + min(max(span, dt.datetime.min - EPOCH), dt.datetime.max - EPOCH)
    if getattr(dtype, "time_zone", None):
        return moment.replace(tzinfo=dt.UTC)
    return moment.date() if dtype == pl.Date and moment.time() == dt.time() else moment


def _as_date_text(test: ValueTest, covariate: Covariate) -> Labels | ValueTest:
    """Write the moments in the column's layout, which may be too coarse to hold them exactly."""
    layout = str(covariate.layout)
    texts = [_date_text(moment, layout) for moment in test.values]
    exact = tuple(
        text
        for text, moment in zip(texts, test.values, strict=True)
        if dt.datetime.strptime(text, layout) == moment
    )
    if exact:
        return ValueTest(test.relation, exact)
    if test.relation in EQUALITIES:
        negated = test.relation == "is not"
        return Labels(missing_labels(covariate) if negated else (), negated)
    # The text was rounded down, so rows that equal it lie before the cut.
    return ValueTest("above" if test.relation in LOWER_ENDS else "at most", tuple(texts))


def _date_text(moment: Value, layout: str) -> str:
    assert isinstance(moment, dt.datetime)
    # strftime does not pad an early year on every platform.
    return moment.strftime(layout.replace("%Y", f"{moment.year:04}"))


def positional(number: float) -> str:
    """Write a number for early Polars, which reads no exponents and no integers beyond 64 bits."""
    return np.format_float_positional(number, trim="-" if abs(number) < 1e18 else "0")


def is_short(number: float) -> bool:
    """Return whether an engine that reads it as a decimal still arrives at the same float."""
    digits = Decimal(repr(number)).normalize().as_tuple()
    return isinstance(digits.exponent, int) and len(digits.digits) <= 15 and digits.exponent >= -22
