"""A segment in words: browser is legacy and tenure is at most 30."""

import datetime as dt
from collections.abc import Sequence

from tecvar_frames.core.errors import in_a_row
from tecvar_frames.rules.condition import EQUALITIES, LOWER_ENDS, Condition, Segment, merged
from tecvar_frames.rules.stored import Value, comparison, positional, spellings_of

# A cut on numbers held as text is told by its labels if they are this few.
_MOST_NAMED = 3
# A list of more values than the first number names only the second number of them.
_LONGEST_LIST, _SHORTENED_LIST = 8, 5
_OF_DATES = {
    "at most": "no later than",
    "above": "after",
    "at least": "no earlier than",
    "below": "before",
}


def words(segment: Segment) -> str:
    """Describe the segment. Each column is named once, as in "age is above 40 and at most 47"."""
    by_column: dict[str, list[Condition]] = {}
    for condition in merged(segment):
        by_column.setdefault(condition.column.covariate.name, []).append(condition)
    return " and ".join(f"{name} is {_column_words(own)}" for name, own in by_column.items())


def any_segment_words(segments: Sequence[Segment]) -> str:
    compound = any(len(segment) > 1 or len(segment[0].values) > 1 for segment in segments)
    return (", or " if compound else " or ").join(map(words, segments))


def _column_words(conditions: list[Condition]) -> str:
    lower_end_first = sorted(conditions, key=lambda condition: condition.relation not in LOWER_ENDS)
    return " and ".join(
        _condition_words(condition, alone=len(conditions) == 1) for condition in lower_end_first
    )


def _condition_words(condition: Condition, *, alone: bool) -> str:
    if condition.value is None:
        return condition.relation
    relation, names = condition.relation, _names(condition)
    if names and (relation in EQUALITIES or (alone and len(names) <= _MOST_NAMED)):
        return _one_of(names, negated=relation == "is not")
    test = comparison(condition)
    values = list(map(_value_words, test.values))
    if test.relation in EQUALITIES:
        return _one_of(values, negated=test.relation == "is not")
    is_date = isinstance(test.values[0], dt.date)
    return f"{_OF_DATES[test.relation] if is_date else test.relation} {values[0]}"


def _one_of(names: list[str], *, negated: bool) -> str:
    if len(names) > _LONGEST_LIST:
        names = [*names[:_SHORTENED_LIST], f"any of {len(names) - _SHORTENED_LIST:,} others"]
    return "not " * negated + in_a_row(names, "or")


def _names(condition: Condition) -> list[str]:
    if condition.column.covariate.categorical:
        return [] if condition.is_cut else list(map(str, condition.values))
    if condition.column.covariate.spellings is None:
        return []
    labels = (label.strip() for label in spellings_of(condition))
    return list({label.lower(): label for label in labels}.values())


def _value_words(value: Value) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return positional(value) if 1e-6 <= abs(value) < 1e15 or not value else repr(value)
    if isinstance(value, dt.timedelta):
        span = str(abs(value)).removesuffix(", 0:00:00")
        return f"-{span}" if value < dt.timedelta() else span
    if isinstance(value, dt.datetime):
        moment = str(value.replace(tzinfo=None))
        return f"{moment} UTC" if value.tzinfo else moment.removesuffix(" 00:00:00")
    return str(value)
