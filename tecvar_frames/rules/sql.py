"""Writes segments as a predicate for one engine. It is exact and never NULL, or else refused."""

import datetime as dt
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import partial

import numpy as np
import polars as pl

from tecvar_frames.columns.plan import Covariate
from tecvar_frames.core.errors import TecvarError
from tecvar_frames.parsing.spellings import NUMBER, is_plain_number
from tecvar_frames.parsing.text import is_categorical
from tecvar_frames.rules.condition import (
    CUTS_UNDER,
    EQUALITIES,
    Condition,
    Relation,
    Segment,
    merged,
)
from tecvar_frames.rules.dialects import Dialect, find_dialect
from tecvar_frames.rules.stored import (
    EXACT_INTEGERS,
    PASSED_BY_NAN,
    SIGNS,
    Clock,
    Labels,
    Missing,
    Value,
    ValueTest,
    as_stored,
    is_short,
    missing_labels,
    one_of,
    positional,
)

# Python may have made these labels of a table's booleans, which its engine spells in another way.
_BOOLEANS_AS_TEXT = {"True": ("true", "1"), "False": ("false", "0")}


def predicate(segments: Sequence[Segment], engine: str) -> str:
    dialect = find_dialect(engine)
    alternatives = [
        " AND ".join(_condition_sql(condition, dialect, engine) for condition in merged(segment))
        for segment in segments
    ]
    if len(alternatives) > 1:
        alternatives = [f"({text})" for text in alternatives]
    return f"(COALESCE({' OR '.join(alternatives)}, FALSE))"


def unwritable(name: str, engine: str, cause: str, fix: str) -> TecvarError:
    return TecvarError(
        f"The condition on {name!r} cannot be written exactly for {engine}: {cause}. {fix}, or "
        "fetch the rows and use rule.mask(frame)."
    )


def _condition_sql(condition: Condition, dialect: Dialect, engine: str) -> str:
    column, test = _Column(condition.column.covariate, dialect, engine), as_stored(condition)
    if test is None:
        raise column.unknown_spellings()
    if isinstance(test, Missing):
        return column.missing(test)
    return column.labels(test) if isinstance(test, Labels) else column.comparison(test)


@dataclass(frozen=True)
class _Column:
    covariate: Covariate
    dialect: Dialect
    engine: str

    @property
    def name(self) -> str:
        if re.search(self.dialect.unwritable_name, self.covariate.name):
            raise self._refusal("no quoting keeps that name", "Rename the column and fit again")
        return self.dialect.name(self.covariate.name)

    @property
    def value(self) -> str:
        is_number_level = (
            is_categorical(self.covariate.dtype) and self.covariate.stored_type.is_numeric()
        )
        return self.dialect.number_level.format(self.name) if is_number_level else self.name

    def missing(self, test: Missing) -> str:
        if (other := self._other_missing()) is None:
            return f"{self.name} IS NOT NULL" if test.negated else f"{self.name} IS NULL"
        missing = f"({self.name} IS NULL OR {other})"
        return f"NOT {missing}" if test.negated else missing

    def labels(self, test: Labels) -> str:
        if not test.labels:
            return self.missing(Missing(negated=True)) if test.negated else "FALSE"
        if any("\0" in label for label in test.labels):
            raise self._refusal("a label holds a NUL character", "Remove it and fit again")
        if self.covariate.level_type == pl.Object:
            raise self._refusal(
                "it is a category of values that no SQL literal holds exactly",
                "Round them, or store their labels as text with .astype(str), and fit again",
            )
        dialect, name, labels = self.dialect, self.name, list(test.labels)
        if not self.covariate.categorical:
            others = [other for label in labels for other in _BOOLEANS_AS_TEXT.get(label, ())]
            labels = list(dict.fromkeys(labels + others))
        literals = list(map(dialect.text, labels))
        # A category of digits may well be numbers in the table, and they have no collation.
        if is_categorical(self.covariate.dtype) and all(map(is_plain_number, labels)):
            return one_of(name, literals, negated=test.negated)
        if dialect.exact_labels:
            return dialect.exact_labels(name, labels, test.negated)
        literals = list(map(dialect.exact_label.format, literals))
        return one_of(dialect.exact_column.format(name), literals, negated=test.negated)

    def comparison(self, test: ValueTest) -> str:
        other_missing = self._other_missing()
        if self.covariate.layout == NUMBER:
            return test.joined(partial(self._number_in_text, test.relation))
        if test.is_list:
            literals = [self._literal(value) for value in test.values]
            compared = one_of(self.value, literals, negated=test.relation == "is not")
        else:
            compared = test.joined(partial(self._compared, test.relation))
        may_pass = missing_labels(self.covariate) or test.relation in PASSED_BY_NAN
        return f"{compared} AND NOT ({other_missing})" if other_missing and may_pass else compared

    def _other_missing(self) -> str | None:
        """A table may hold NaN even if the study's rows held none."""
        if labels := missing_labels(self.covariate):
            return self.labels(Labels(labels, negated=False))
        dtype = self.covariate.stored_type
        may_be_nan = dtype.is_float() or (dtype == pl.Decimal and self.dialect.decimals_hold_nan)
        if may_be_nan and self.dialect.is_nan:
            return self.dialect.is_nan.format(self.name)
        return None

    def _compared(self, relation: Relation, value: Value) -> str:
        if isinstance(value, float):
            return self._number(relation, value)
        if self.dialect.times_are_text and _is_local_time(value):
            return _between(self._operand(value), relation, *_spellings_of_time(value))
        return f"{self._operand(value)} {SIGNS[relation]} {self._literal(value)}"

    def _number_in_text(self, relation: Relation, value: Value) -> str:
        assert isinstance(value, float)
        # Only CASE is sure to keep a word for a missing value away from the cast.
        missing = self._other_missing()
        text = f"CASE WHEN NOT ({missing}) THEN {self.name} END" if missing else self.name
        return f"{self.dialect.double.format(text)} {SIGNS[relation]} {self._double(value)}"

    def _number(self, relation: Relation, value: float) -> str:
        dtype, name, sign = self.covariate.stored_type, self.value, SIGNS[relation]
        if dtype == pl.Float32:
            low, high = map(self._double, _rounds_to_single(value))
            return _between(name, relation, low, high)
        if not dtype.is_float():
            if abs(value) < EXACT_INTEGERS and (is_short(value) or value.is_integer()):
                return f"{name} {sign} {positional(value)}"
            name = self.dialect.double.format(name)
        elif self.dialect.as_fetched and _differs_as_single(value):
            name = self.dialect.as_fetched.format(name)
        return f"{name} {sign} {self._double(value)}"

    def _double(self, value: float) -> str:
        if not math.isfinite(value):
            raise self._refusal("its value is infinite", "Cap the column and fit again")
        # A table holds half precision as single, and DuckDB 1.1 misreads a decimal beside that.
        is_half = self.covariate.stored_type == pl.Float16
        if is_short(value) and not is_half and (not value or 1e-6 <= abs(value) < 1e15):
            return positional(value)
        # An exponent keeps an engine from reading it as a decimal, and rounding twice.
        return np.format_float_scientific(value, trim="-")

    def _operand(self, value: Value) -> str:
        """Return the column in the form in which it is compared with such a value."""
        if isinstance(value, Clock):
            return self.dialect.clock_column.format(self.name)
        if _is_local_time(value):
            return self.dialect.timestamp_column.format(self.name)
        return self.dialect.date_column.format(self.name) if type(value) is dt.date else self.value

    def _literal(self, value: Value) -> str:
        dialect = self.dialect
        if isinstance(value, bool):
            return str(value).upper()
        if isinstance(value, Decimal):
            return f"{value:f}"
        if isinstance(value, str):
            return dialect.text(value)
        if isinstance(value, dt.timedelta):
            return self._time(dialect.seconds, int(value.total_seconds()), "durations")
        if isinstance(value, Clock):
            return self._time(dialect.clock, value, "times of day")
        if not isinstance(value, dt.datetime):
            return dialect.date.format(value)
        if value.tzinfo:
            return self._time(dialect.instant, value.replace(tzinfo=None), "times with a time zone")
        return dialect.timestamp.format(value)

    def _time(self, template: str | None, value: object, kind: str) -> str:
        if template is None:
            raise self._refusal(
                f"it has no one way to store {kind}",
                "Select the column as a number of seconds and fit again",
            )
        return template.format(value)

    def unknown_spellings(self) -> TecvarError:
        if self.covariate.gap_spellings is None:
            cause = "it is text, and an earlier release saved this fit without its spellings"
            return self._refusal(cause, "Fit again")
        read_as = "trimmed labels" if self.covariate.categorical else "numbers or dates"
        return self._refusal(
            f"it is text that was read as {read_as}, and the fit holds no list of its spellings",
            f"Convert it to {read_as} in the query and fit again",
        )

    def _refusal(self, cause: str, fix: str) -> TecvarError:
        return unwritable(self.covariate.name, self.engine, cause, fix)


def _between(name: str, relation: Relation, low: str, high: str) -> str:
    """Compare a column with a value that it may hold as anything from `low` to `high`."""
    if relation in EQUALITIES:
        return f"{name} {'NOT ' if relation == 'is not' else ''}BETWEEN {low} AND {high}"
    return f"{name} {SIGNS[relation]} {low if relation in CUTS_UNDER else high}"


def _spellings_of_time(value: Value) -> tuple[str, str]:
    """Return the time as quoted ISO text, with the fewest and the most zeros in its fraction."""
    whole, _, fraction = str(value).partition(".")
    shortest = f"{whole}.{fraction.rstrip('0')}" if fraction else whole
    return f"'{shortest}'", f"'{whole}.{fraction:0<9}'"


def _is_local_time(value: Value) -> bool:
    return isinstance(value, Clock) or (isinstance(value, dt.datetime) and not value.tzinfo)


def _rounds_to_single(value: float) -> tuple[float, float]:
    """The doubles between these round to the same single, so the table may hold either type."""
    single = np.float32(value)
    below, above = (float(np.nextafter(single, np.float32(end))) for end in (-np.inf, np.inf))
    return (below + float(single)) / 2, (float(single) + above) / 2


def _differs_as_single(value: float) -> bool:
    """A single-precision 0.1 is fetched as 0.1, yet in its engine it is above 0.1."""
    if not 1e-37 < abs(value) < 1e38:
        return False
    single = np.float32(value)
    return float(single) != value and float(str(single)) == value
