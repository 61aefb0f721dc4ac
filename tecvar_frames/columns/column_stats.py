"""A first look at each batch: what must be known of all rows before any can be decoded."""

from dataclasses import dataclass
from typing import Any

import polars as pl

from tecvar_frames.columns.arms import MAX_ARMS, as_labels, spell_all, spelling, too_many_arms
from tecvar_frames.columns.resolver import ColumnRef
from tecvar_frames.columns.roles import Roles
from tecvar_frames.columns.text import TextCounts, count_text, is_text, parse, parse_exactly, tidy
from tecvar_frames.core.errors import TecvarError
from tecvar_frames.core.option_checks import MAX_FOLDS


@dataclass(frozen=True)
class ColumnStats:
    roles: Roles
    rows: int
    weighted_rows: int
    arms: dict[str, Any]
    folds: set[str]
    text: dict[str, TextCounts]
    outcome_range: dict[str, tuple[Any, Any]]

    def __post_init__(self) -> None:
        if len(self.arms) > MAX_ARMS:
            raise too_many_arms(self.roles.treatment.name)
        if len(self.folds) > MAX_FOLDS:
            raise TecvarError(
                f"The folds column {self.roles.optional['folds'].name!r} has more values than the "
                f"limit of {MAX_FOLDS}. To keep units together, pass it as cluster= instead."
            )

    def __add__(self, other: "ColumnStats") -> "ColumnStats":
        ranges = dict(self.outcome_range)
        for key, (low, high) in other.outcome_range.items():
            known_low, known_high = ranges.get(key, (low, high))
            ranges[key] = min(low, known_low), max(high, known_high)
        nothing = TextCounts()
        return ColumnStats(
            self.roles,
            self.rows + other.rows,
            self.weighted_rows + other.weighted_rows,
            other.arms | self.arms,
            self.folds | other.folds,
            {
                key: self.text.get(key, nothing) + other.text.get(key, nothing)
                for key in self.text | other.text
            },
            ranges,
        )


def column_stats(batch: pl.DataFrame, roles: Roles) -> ColumnStats:
    folds, weights = roles.optional.get("folds"), roles.optional.get("weights")
    counted = None if weights is None else _has_weight(batch.get_column(weights.key))

    def column(ref: ColumnRef) -> pl.Series:
        values = batch.get_column(ref.key)
        return values if counted is None else values.filter(counted)

    labels = as_labels(column(roles.treatment).unique().drop_nulls().sort(descending=True))
    ranges = {}
    for ref in roles.outcomes:
        values = column(ref)
        if is_text(values.dtype):
            values = parse_exactly(tidy(values.unique()))
        if values.dtype.is_numeric() and (low := values.min()) is not None and low == low:
            ranges[ref.key] = low, values.max()
    return ColumnStats(
        roles,
        batch.height,
        batch.height if counted is None else int(counted.sum()),
        # A few times the limit, as several labels may share a spelling.
        spell_all(roles.treatment.name, labels.head(10 * MAX_ARMS)),
        set(map(spelling, as_labels(column(folds).unique().head(2 * MAX_FOLDS))))
        if folds
        else set(),
        {
            ref.key: count_text(column(ref))
            for ref in roles.covariates
            if is_text(batch.get_column(ref.key).dtype)
        },
        ranges,
    )


def _has_weight(weights: pl.Series) -> pl.Series | None:
    """Rows of no weight must not sway how the others are read. None if there are no such rows."""
    numbers = parse(weights, "number") if is_text(weights.dtype) else weights.cast(pl.Float64)
    counted = numbers.ne_missing(0.0)
    return None if counted.all() else counted
