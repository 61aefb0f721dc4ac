"""Describes a segment in words, such as "browser is legacy and tenure is at most 30".

The words describe the rule and not the study's rows, so they also hold for new rows.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

import polars as pl

from tecvar_frames.columns.plan import Covariate
from tecvar_frames.core.errors import in_a_row
from tecvar_frames.rules.condition import (
    CUTS_UNDER,
    LOWER_ENDS,
    Condition,
    Segment,
    by_column,
    cuts_as_lists,
    values_meeting,
)
from tecvar_frames.rules.stored import EXACT_INTEGERS
from tecvar_frames.rules.value_words import is_flag, spelt_values, value_words

# A list of more values than the first number names only the second number of them.
_LONGEST_LIST, _SHORTENED_LIST = 8, 5
_OF_MOMENTS = {
    "at most": "no later than",
    "above": "after",
    "at least": "no earlier than",
    "below": "before",
}
_NO_VALUE = "impossible (no value meets its conditions)"


def words(segment: Segment) -> str:
    """Describe the segment. Each column is named once, as in "age is above 40 and at most 47"."""
    return " and ".join(f"{name} is {text}" for name, text in words_by_column(segment).items())


def any_segment_words(segments: Sequence[Segment]) -> str:
    """Describe the rows that are in any of the segments."""
    texts = list(dict.fromkeys(map(words, _with_lists(segments))))
    is_compound = any(" and " in text or " or " in text for text in texts)
    return (", or " if is_compound else " or ").join(texts)


def _with_lists(segments: Sequence[Segment]) -> list[Segment]:
    """Join neighbouring alternatives that differ only in the values that one column must have."""
    joined = list(segments[:1])
    for segment in segments[1:]:
        if union := _union_of_lists(joined[-1], segment):
            joined[-1] = union
        else:
            joined.append(segment)
    return joined


def _union_of_lists(first: Segment, second: Segment) -> Segment:
    only_first = [condition for condition in first if condition not in second]
    only_second = [condition for condition in second if condition not in first]
    if len(only_first) != 1 or len(only_second) != 1:
        return ()
    one, other = *only_first, *only_second
    if one.column != other.column or not one.relation == other.relation == "is":
        return ()
    both = replace(one, value=tuple(dict.fromkeys(one.values + other.values)))
    return tuple(both if condition == one else condition for condition in first)


def words_by_column(segment: Segment) -> dict[str, str]:
    """Return the name of each column in the segment, with the words that follow "is"."""
    return {name: _column_words(own) for name, own in by_column(cuts_as_lists(segment)).items()}


def _column_words(conditions: list[Condition]) -> str:
    valued = [condition for condition in conditions if condition.value is not None]
    if any(condition.relation == "missing" for condition in conditions):
        return "missing" if all(own.relation == "missing" for own in conditions) else _NO_VALUE
    if not valued:
        return "present"
    column, spelt = valued[0].column, spelt_values(valued)
    cuts = _tightest_cuts(valued)

    def one_of(values: Sequence[str | float]) -> str:
        names = [spelt.get(value) or value_words(column, value) for value in values]
        return _one_of(names, is_ordered=all(value in spelt for value in values))

    if (possible := _possible_values(valued, cuts)) is not None:
        values = values_meeting(possible, valued)
        return one_of(sorted(values) if spelt else values) if values else _NO_VALUE
    parts = list(map(_cut_words, cuts))
    excluded = [value for own in valued if own.relation == "is not" for value in own.values]
    if excluded := values_meeting(list(dict.fromkeys(excluded)), cuts):
        parts.append(f"not {one_of(sorted(excluded) if spelt else excluded)}")
    return " and ".join(parts)


def _tightest_cuts(conditions: Sequence[Condition]) -> list[Condition]:
    """Return the highest lower end and then the lowest upper end, where there are such ends."""
    cuts = sorted(
        (condition for condition in conditions if condition.is_cut),
        key=lambda cut: (cut.values[0], cut.relation not in CUTS_UNDER),
    )
    lower = [cut for cut in cuts if cut.relation in LOWER_ENDS]
    return lower[-1:] + [cut for cut in cuts if cut.relation not in LOWER_ENDS][:1]


def _possible_values(
    conditions: Sequence[Condition], cuts: Sequence[Condition]
) -> Sequence[str | float] | None:
    """Return a list that holds every value that can meet the conditions, if a short one exists."""
    covariate = conditions[0].column.covariate
    for condition in conditions:
        if condition.relation == "is":
            return condition.values
    if is_flag(covariate):
        return [0.0, 1.0]
    ends = [float(cut.values[0]) for cut in cuts]
    if covariate.categorical or not all(abs(end) < EXACT_INTEGERS for end in ends):
        return None
    if covariate.dtype.is_unsigned_integer() and len(cuts) == 1:
        ends = ends if cuts[0].relation in LOWER_ENDS else [0.0, *ends]
    if len(ends) < 2:
        return None
    if ends[0] >= ends[1]:
        return ends[:1]
    if (step := _step(covariate)) is None:
        return None
    first, last = math.floor(Fraction(ends[0]) / step), math.ceil(Fraction(ends[1]) / step)
    if last - first > _LONGEST_LIST:
        return None
    inside = values_meeting([float(count * step) for count in range(first, last + 1)], cuts)
    return inside if len(inside) <= 1 else None


def _step(covariate: Covariate) -> Fraction | None:
    """Return the distance between neighbouring values, for a type that has such a distance."""
    dtype = covariate.dtype
    if isinstance(dtype, pl.Decimal):
        return Fraction(1, 10**dtype.scale)
    return Fraction(1) if dtype.is_integer() or dtype == pl.Date else None


def _cut_words(cut: Condition) -> str:
    dtype = cut.column.covariate.dtype
    is_moment = dtype == pl.Time or (cut.column.seconds_per_unit == 86_400 and dtype != pl.Duration)
    relation = _OF_MOMENTS[cut.relation] if is_moment else cut.relation
    value = value_words(cut.column, cut.values[0], in_utc=True)
    # "Before 1 March" ends at midnight, but "after 1 March" would not start there.
    return f"{relation} {value.removesuffix(' 00:00') if cut.relation in CUTS_UNDER else value}"


def _one_of(names: list[str], *, is_ordered: bool) -> str:
    if len(names) <= _LONGEST_LIST:
        return in_a_row(names, "or")
    if is_ordered:
        return f"one of {len(names):,} values from {names[0]} to {names[-1]}"
    others = f"any of {len(names) - _SHORTENED_LIST:,} others"
    return in_a_row([*names[:_SHORTENED_LIST], others], "or")
