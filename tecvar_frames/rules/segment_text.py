"""Writes a segment as the text in the result tables, which is SQL for Polars and DuckDB."""

import datetime as dt
from collections.abc import Sequence
from decimal import Decimal
from functools import partial

import polars as pl

from tecvar_frames.parsing.spellings import NUMBER
from tecvar_frames.rules.condition import Condition, Relation, RuleColumn, Segment, cuts_as_lists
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
    comparison,
    is_short,
    missing_labels,
    one_of,
    positional,
)

_NAN = "CAST('NaN' AS DOUBLE)"


def segment_text(segment: Segment) -> str:
    return " AND ".join(map(_condition_text, cuts_as_lists(segment)))


def any_segment_text(segments: Sequence[Segment]) -> str:
    """Return the text that selects the rows that are in any of the segments."""
    if len(segments) == 1:
        return segment_text(segments[0])
    return " OR ".join(
        f"({segment_text(segment)})" if len(segment) > 1 else segment_text(segment)
        for segment in segments
    )


def _condition_text(condition: Condition) -> str:
    column, test = condition.column, as_stored(condition)
    name = '"' + column.covariate.name.replace('"', '""') + '"'
    if test is None:
        return _decoded_text(condition, name)
    if isinstance(test, Labels):
        return _labels_text(name, test)
    missing = missing_labels(column.covariate)
    if isinstance(test, Missing):
        if not (missing or _may_be_nan(column)):
            return f"{name} IS NOT NULL" if test.negated else f"{name} IS NULL"
        other_missing = _other_missing_text(column, name, negated=test.negated)
        return other_missing if test.negated else f"({name} IS NULL OR {other_missing})"
    left = f"TRY_CAST({name} AS DOUBLE)" if column.covariate.layout == NUMBER else name
    text = _comparison_text(left, test, column.covariate.stored_type)
    if missing or (_may_be_nan(column) and test.relation in PASSED_BY_NAN):
        return f"{text} AND {_other_missing_text(column, name, negated=True)}"
    return text


def _decoded_text(condition: Condition, name: str) -> str:
    """Text with too many spellings to list is described by what it was read as."""
    covariate = condition.column.covariate
    if covariate.categorical:
        name = f"NULLIF(TRIM(CAST({name} AS VARCHAR)), '')"
    if condition.value is None:
        return f"{name} IS NULL" if condition.relation == "missing" else f"{name} IS NOT NULL"
    return _comparison_text(name, comparison(condition), covariate.dtype)


def _may_be_nan(column: RuleColumn) -> bool:
    """Floats that name categories were decoded to text, where their NaN became null."""
    covariate = column.covariate
    return (
        column.has_gaps if covariate.categorical and covariate.dtype.is_float() else column.has_nans
    )


def _other_missing_text(column: RuleColumn, name: str, *, negated: bool) -> str:
    if missing := missing_labels(column.covariate):
        return _labels_text(name, Labels(missing, negated))
    return f"{name} {'<>' if negated else '='} {_NAN}"


def _labels_text(name: str, test: Labels) -> str:
    if not test.labels:
        return f"{name} IS NOT NULL" + ("" if test.negated else f" AND {name} IS NULL")
    return one_of(name, list(map(_quoted, test.labels)), negated=test.negated)


def _comparison_text(name: str, test: ValueTest, dtype: pl.DataType) -> str:
    if test.is_list:
        return one_of(name, list(map(_literal, test.values)), negated=test.relation == "is not")
    return test.joined(partial(_value_text, name, test.relation, dtype))


def _value_text(name: str, relation: Relation, dtype: pl.DataType, value: Value) -> str:
    if isinstance(value, dt.datetime) and value.tzinfo:
        # Polars and DuckDB share no way to write an instant but this.
        name, value = f"EXTRACT(EPOCH FROM {name})", value.timestamp()
    elif isinstance(value, Clock):
        # DuckDB does not compare times in nanoseconds with its own.
        name = f"CAST({name} AS TIME)"
    elif isinstance(value, float) and dtype.is_integer() and abs(value) >= EXACT_INTEGERS:
        name = f"CAST({name} AS DOUBLE)"
    return f"{name} {SIGNS[relation]} {_literal(value)}"


def _literal(value: Value) -> str:
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, float):
        return positional(value) if is_short(value) else f"CAST('{value!r}' AS DOUBLE)"
    if isinstance(value, Decimal):
        return f"{value:f}"
    if isinstance(value, str):
        return _quoted(value)
    if isinstance(value, dt.timedelta):
        seconds = int(value.total_seconds())
        days, rest = divmod(abs(seconds), 86_400)
        span = f"INTERVAL '{abs(seconds)} seconds'" if rest else f"INTERVAL '{days} days'"
        # Polars reads no negative interval.
        return f"-1 * {span}" if seconds < 0 else span
    if isinstance(value, Clock):
        return f"TIME '{value}'"
    return f"TIMESTAMP '{value}'" if isinstance(value, dt.datetime) else f"DATE '{value}'"


def _quoted(label: str) -> str:
    return "'" + label.replace("'", "''") + "'"
