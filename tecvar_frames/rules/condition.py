"""Defines a condition on one covariate, from which its bins, its text and its rows follow."""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Literal

import numpy as np
import polars as pl

from tecvar_frames.columns.decoding import decode_covariate
from tecvar_frames.columns.plan import Covariate
from tecvar_frames.core.arrays import Bools, Floats
from tecvar_frames.core.parts import Parts
from tecvar_frames.features.rows import Rows

Relation = Literal["at most", "above", "at least", "below", "is", "is not", "missing", "present"]
EQUALITIES = ("is", "is not")
LOWER_ENDS = ("above", "at least")
# These cuts fall just under their value, and "at most" and "above" fall just over it.
CUTS_UNDER = ("at least", "below")

# Decoding a time to a fraction of a day or of an hour leaves this much rounding error. It is
# under half a microsecond, so neighbouring timestamps stay apart.
_TIME_ROUNDING = 5e-12
# Every numeric type holds the whole numbers below this exactly, if it holds them at all.
_LARGEST_CODE = 2**24


@dataclass(frozen=True)
class RuleColumn:
    """Holds a covariate, with what its rows showed that a rule must allow for."""

    covariate: Covariate
    has_nulls: bool
    has_nans: bool
    # A cut is written as a list of these values, if there are any. They are the two codes of a
    # column such as a 0/1 flag, or the few numbers or times that a column holds as text.
    listed_values: tuple[float, ...] = ()

    @property
    def has_gaps(self) -> bool:
        return self.has_nulls or self.has_nans

    @property
    def is_single(self) -> bool:
        """Whether the decoded values are numbers in single precision."""
        return self.covariate.dtype == pl.Float32 and not self.covariate.categorical

    @property
    def seconds_per_unit(self) -> int | None:
        """The seconds in one unit of a decoded time, or None if the column holds no times."""
        covariate = self.covariate
        if covariate.dtype == pl.Time or covariate.from_text == "hours":
            return 3_600
        dated = covariate.from_text in ("day first", "month first")
        return 86_400 if dated or covariate.dtype.is_temporal() else None

    def as_compared(self, cuts: Sequence[float]) -> Floats:
        """Return the numbers that decoded values are compared with, in the column's precision."""
        if self.covariate.dtype == pl.Float32:
            return np.array(cuts, np.float32).astype(np.float64)
        return np.array(cuts, np.float64) + (_TIME_ROUNDING if self.seconds_per_unit else 0)


def rule_columns(parts: Parts[Rows], covariates: Sequence[Covariate]) -> list[RuleColumn]:
    """Look at the rows once, and return what a rule must know about each covariate."""

    def look(rows: Rows) -> list[_Seen]:
        return [_Seen.of(rows.frame.get_column(item.key), item) for item in covariates]

    found = parts.reduce(look, lambda *pair: list(map(operator.or_, *pair)), "Searching")
    return [
        RuleColumn(covariate, seen.has_nulls, seen.has_nans, _listed_values(covariate, seen))
        for covariate, seen in zip(covariates, found, strict=True)
    ]


@dataclass(frozen=True)
class _Seen:
    has_nulls: bool
    has_nans: bool
    # These are a number's distinct values. It is None once a third value has been found.
    values: frozenset[float] | None

    @classmethod
    def of(cls, column: pl.Series, covariate: Covariate) -> "_Seen":
        is_number = covariate.dtype.is_numeric() and not covariate.categorical
        # The first rows are enough to rule out most columns.
        may_have_two = is_number and _two_values(column.head(100)) is not None
        values = _two_values(column) if may_have_two else None
        return cls(column.has_nulls(), _has_nans(column), values)

    def __or__(self, other: "_Seen") -> "_Seen":
        values = None if self.values is None or other.values is None else self.values | other.values
        if values and len(values) > 2:
            values = None
        return _Seen(self.has_nulls or other.has_nulls, self.has_nans or other.has_nans, values)


def _two_values(column: pl.Series) -> frozenset[float] | None:
    numbers = column.cast(pl.Float64).to_numpy()
    if not len(numbers := numbers[~np.isnan(numbers)]):
        return frozenset()
    low, high = float(numbers.min()), float(numbers.max())
    return (
        None if ((numbers > low) & (numbers < high)).any() else frozenset({low + 0.0, high + 0.0})
    )


def _listed_values(covariate: Covariate, seen: _Seen) -> tuple[float, ...]:
    if spellings := decoded_spellings(covariate):
        return tuple(sorted({value for value, _ in spellings}))
    pair = sorted(seen.values or ())
    are_codes = all(value.is_integer() and abs(value) < _LARGEST_CODE for value in pair)
    return tuple(pair) if len(pair) == 2 and are_codes else ()


def decoded_spellings(covariate: Covariate) -> list[tuple[float, str]]:
    """Return each known spelling of a number or a time that is held as text, after its value."""
    if covariate.categorical or not covariate.spellings:
        return []
    decoded = decode_covariate(pl.Series(covariate.spellings), covariate).cast(pl.Float64)
    pairs = zip(decoded.fill_nan(None), covariate.spellings, strict=True)
    return [(value, label) for value, label in pairs if value is not None]


def _has_nans(column: pl.Series) -> bool:
    # A sum is the quickest way to see that there are none.
    return column.dtype.is_float() and math.isnan(column.sum()) and bool(column.is_nan().any())


@dataclass(frozen=True)
class Condition:
    """Compares a column with a value. A missing value meets no relation but "missing"."""

    column: RuleColumn
    relation: Relation
    # This is a category's decoded label, or a number in decoded units. A boolean is 0 or 1.
    # "missing" and "present" have no value, and "is" and "is not" may have several.
    value: str | float | tuple[str | float, ...] | None = None

    @property
    def values(self) -> tuple[str | float, ...]:
        if self.value is None or isinstance(self.value, tuple):
            return self.value or ()
        return (self.value,)

    @property
    def is_cut(self) -> bool:
        return self.value is not None and self.relation not in EQUALITIES

    def holds(self, decoded: pl.Series) -> Bools:
        if self.column.covariate.categorical and not self.is_cut:
            values = decoded.cast(pl.String)
        else:
            values = decoded.cast(pl.Float64).fill_nan(None)
        if self.value is None:
            return np.asarray(values.is_null().to_numpy() == (self.relation == "missing"))
        if self.is_cut:
            low, high = self._ends(self.values[0])
            met = _COMPARISONS[self.relation](values, low if self.relation in CUTS_UNDER else high)
        else:
            met = self._is_listed(values) == (self.relation == "is")
        return np.asarray(met.fill_null(False).to_numpy())

    def _is_listed(self, values: pl.Series) -> pl.Series:
        if self.column.covariate.categorical:
            return values == self.values[0] if len(self.values) == 1 else values.is_in(self.values)
        ends = map(self._ends, self.values)
        return reduce(operator.or_, ((values >= low) & (values <= high) for low, high in ends))

    def _ends(self, value: str | float) -> tuple[float, float]:
        """Return the lowest and the highest decoded number that count as equal to the value."""
        below, above = self.column.as_compared([-float(value), float(value)]).tolist()
        return -below, above


_COMPARISONS = {
    "at most": operator.le,
    "above": operator.gt,
    "at least": operator.ge,
    "below": operator.lt,
}

# A segment holds the rows that meet all of its conditions.
Segment = tuple[Condition, ...]


def members(segment: Segment, rows: Rows) -> Bools:
    met = (condition.holds(rows.column(condition.column.covariate.key)) for condition in segment)
    return reduce(operator.and_, met)


def by_column(segment: Segment) -> dict[str, list[Condition]]:
    """Group the segment's conditions by the name of their covariate."""
    groups: dict[str, list[Condition]] = {}
    for condition in segment:
        groups.setdefault(condition.column.covariate.name, []).append(condition)
    return groups


def column_names(segment: Segment) -> list[str]:
    """Return the names of the segment's covariates, each of them once."""
    return list(by_column(segment))


def values_meeting(
    values: Sequence[str | float], conditions: Sequence[Condition]
) -> list[str | float]:
    """Return those decoded values that meet all the conditions, which are on one column."""
    decoded = pl.Series(values)
    for condition in conditions if values else ():
        own = decoded.cast(pl.Float32) if condition.column.is_single else decoded
        decoded = decoded.filter(condition.holds(own))
    return decoded.to_list()


def cuts_as_lists(segment: Segment) -> Segment:
    """Restate the cuts on a column that has `listed_values` as one list of those values.

    The study's rows are selected as before, and `newbie <= 0` becomes `newbie = 0`.
    """
    conditions, columns = [], by_column(segment)
    for condition in segment:
        column = condition.column
        if condition.is_cut and column.listed_values:
            cuts = [own for own in columns[column.covariate.name] if own.is_cut]
            if values := values_meeting(column.listed_values, cuts):
                condition = Condition(column, "is", tuple(values))
        conditions.append(condition)
    return tuple(dict.fromkeys(conditions))


def lies_within(inner: Segment, outer: Segment) -> bool:
    """Return whether the conditions alone show that every row of `inner` is in `outer`."""
    return all(any(_implies(own, wanted) for own in inner) for wanted in outer)


def _implies(own: Condition, wanted: Condition) -> bool:
    if (own.column.covariate.key, own.relation) != (wanted.column.covariate.key, wanted.relation):
        return False
    if own.relation in EQUALITIES:
        fewer, more = (own, wanted) if own.relation == "is" else (wanted, own)
        return set(fewer.values) <= set(more.values)
    if not isinstance(own.value, float):
        return own.value == wanted.value
    assert isinstance(wanted.value, float)
    return own.value >= wanted.value if own.relation in LOWER_ENDS else own.value <= wanted.value


def merged(segment: Segment) -> Segment:
    """Join each run of conditions that rule out labels of one column into one condition."""
    conditions: list[Condition] = []
    for condition in segment:
        if conditions and _rule_out_labels_of_one_column(conditions[-1], condition):
            labels = (*conditions.pop().values, *condition.values)
            conditions.append(replace(condition, value=labels))
        else:
            conditions.append(condition)
    return tuple(conditions)


def _rule_out_labels_of_one_column(first: Condition, second: Condition) -> bool:
    covariate = first.column.covariate
    return (
        first.relation == second.relation == "is not"
        and covariate.categorical
        and covariate == second.column.covariate
    )
