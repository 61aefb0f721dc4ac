"""One condition on one covariate. Its bins, its text and its rows all follow from this."""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Literal

import numpy as np
import polars as pl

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


@dataclass(frozen=True)
class RuleColumn:
    """A covariate, with what its rows showed that a rule must allow for."""

    covariate: Covariate
    has_nulls: bool
    has_nans: bool

    @property
    def has_gaps(self) -> bool:
        return self.has_nulls or self.has_nans

    @property
    def seconds_per_unit(self) -> int | None:
        """Of a time's decoded values. None for a plain number."""
        covariate = self.covariate
        if covariate.dtype == pl.Time or covariate.from_text == "hours":
            return 3_600
        dated = covariate.from_text in ("day first", "month first")
        return 86_400 if dated or covariate.dtype.is_temporal() else None

    def as_compared(self, cuts: Sequence[float]) -> Floats:
        """What decoded values are compared with. A single-precision column keeps its precision."""
        if self.covariate.dtype == pl.Float32:
            return np.array(cuts, np.float32).astype(np.float64)
        return np.array(cuts, np.float64) + (_TIME_ROUNDING if self.seconds_per_unit else 0)


def rule_columns(parts: Parts[Rows], covariates: Sequence[Covariate]) -> list[RuleColumn]:
    def gaps(rows: Rows) -> Bools:
        columns = (rows.frame.get_column(covariate.key) for covariate in covariates)
        kinds = [(c.null_count(), _has_nans(c)) for c in columns]
        return np.array(kinds, dtype=bool).reshape(-1, 2)

    has_gaps = parts.reduce(gaps, operator.or_, "Searching").tolist()
    return [RuleColumn(item, *kinds) for item, kinds in zip(covariates, has_gaps, strict=True)]


def _has_nans(column: pl.Series) -> bool:
    # A sum is the quickest way to see that there are none.
    return column.dtype.is_float() and math.isnan(column.sum()) and bool(column.is_nan().any())


@dataclass(frozen=True)
class Condition:
    """A gap meets no relation but "missing"."""

    column: RuleColumn
    relation: Relation
    # A category's decoded label, or a number in decoded units. A boolean is 0 or 1. The two
    # relations on gaps have none, and "is" and "is not" may have several.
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

# The rows that meet all of these conditions.
Segment = tuple[Condition, ...]


def members(segment: Segment, rows: Rows) -> Bools:
    met = (condition.holds(rows.column(condition.column.covariate.key)) for condition in segment)
    return reduce(operator.and_, met)


def column_names(segment: Segment) -> list[str]:
    """Return the names of the segment's covariates, each of them once."""
    return list(dict.fromkeys(condition.column.covariate.name for condition in segment))


def lies_within(inner: Segment, outer: Segment) -> bool:
    """Whether the conditions alone show that every row of `inner` is in `outer`."""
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
    """The same rows, with the labels that a run of conditions rules out in one of them."""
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
