"""A first look at each batch: what must be known of all rows before any can be decoded."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import polars as pl

from tecvar_frames.columns.arms import MAX_ARMS, as_labels, spell_all, spelling, too_many_arms
from tecvar_frames.columns.resolver import ColumnRef
from tecvar_frames.columns.roles import LABEL_ROLES, Roles
from tecvar_frames.core.errors import TecvarError
from tecvar_frames.core.option_checks import MAX_FOLDS
from tecvar_frames.parsing.amounts import AmountStyle
from tecvar_frames.parsing.identifiers import WholeNumbers, is_named_as_id
from tecvar_frames.parsing.spellings import Spellings
from tecvar_frames.parsing.text import TextCounts, count_text, is_text, parse, parse_exactly, tidy
from tecvar_frames.sources.source import common_schema


@dataclass(frozen=True)
class ColumnStats:
    roles: Roles
    rows: int
    blank_rows: int
    weighted_rows: int
    arms: dict[str, Any]
    arm_rows: Counter[str]
    folds: set[str]
    text: dict[str, TextCounts]
    amounts: dict[str, AmountStyle]
    spellings: dict[str, Spellings]
    whole_numbers: dict[str, WholeNumbers]
    outcome_range: dict[str, tuple[Any, Any]]
    # The types that the group columns really had.
    by_dtypes: dict[str, pl.DataType]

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
        return ColumnStats(
            self.roles,
            self.rows + other.rows,
            self.blank_rows + other.blank_rows,
            self.weighted_rows + other.weighted_rows,
            other.arms | self.arms,
            self.arm_rows + other.arm_rows,
            self.folds | other.folds,
            _added(self.text, other.text),
            _added(self.amounts, other.amounts),
            _added(self.spellings, other.spellings),
            _added(self.whole_numbers, other.whole_numbers),
            ranges,
            common_schema([self.by_dtypes, other.by_dtypes]),
        )


def _added(left: dict[str, Any], right: dict[str, Any]) -> dict[str, Any]:
    return left | right | {key: left[key] + right[key] for key in left.keys() & right.keys()}


def column_stats(batch: pl.DataFrame, roles: Roles, blank_rows: int) -> ColumnStats:
    folds, weights = roles.optional.get("folds"), roles.optional.get("weights")
    counted = None if weights is None else _has_weight(batch.get_column(weights.key))

    def column(ref: ColumnRef) -> pl.Series:
        values = batch.get_column(ref.key)
        return values if counted is None else values.filter(counted)

    def texts(refs: Iterable[ColumnRef]) -> list[ColumnRef]:
        return [ref for ref in refs if is_text(batch.get_column(ref.key).dtype)]

    arms, arm_rows = _arms(column(roles.treatment), roles.treatment.name)
    strata = {ref.position for ref in roles.strata}
    whole_numbers = {
        ref.key: WholeNumbers.of(
            column(ref), label=is_named_as_id(ref.name) or ref.position in strata
        )
        for ref in ([] if roles.covariates_named else roles.covariates)
    }
    numeric = [*roles.outcome_columns, *roles.covariates]
    numeric += [ref for role, ref in roles.optional.items() if role not in LABEL_ROLES]
    distinct = {ref.key: column(ref).unique() for ref in texts(numeric)}
    ranges = {ref.key: _range(column(ref)) for ref in roles.plain_outcomes}
    fold_labels: Iterable[Any] = (
        as_labels(column(folds).unique().head(2 * MAX_FOLDS)) if folds else []
    )
    return ColumnStats(
        roles,
        batch.height,
        blank_rows,
        batch.height if counted is None else int(counted.sum()),
        arms,
        arm_rows,
        set(map(spelling, fold_labels)),
        {ref.key: count_text(column(ref)) for ref in texts(roles.covariates)},
        {key: AmountStyle.of(tidy(labels)) for key, labels in distinct.items()},
        {key: Spellings.of(labels) for key, labels in distinct.items()},
        {key: found for key, found in whole_numbers.items() if found},
        {key: found for key, found in ranges.items() if found},
        {ref.key: batch.get_column(ref.key).dtype for ref in roles.by},
    )


def _arms(column: pl.Series, name: str) -> tuple[dict[str, Any], Counter[str]]:
    """Each spelling's label, and its rows."""
    counted = column.drop_nulls().alias("label").value_counts().sort("label", descending=True)
    # A few times the limit, as several labels may share a spelling.
    labels, rows = as_labels(counted["label"].head(10 * MAX_ARMS)), Counter[str]()
    for label, count in zip(labels, counted["count"], strict=False):
        rows[spelling(label)] += count
    return spell_all(name, labels), rows


def _range(values: pl.Series) -> tuple[Any, Any] | None:
    if is_text(values.dtype):
        text = tidy(values.unique())
        values = parse_exactly(text)
        if values.null_count() > text.null_count():
            return None
    if values.dtype.is_numeric() and (low := values.min()) is not None and low == low:
        return low, values.max()
    return None


def _has_weight(weights: pl.Series) -> pl.Series | None:
    """Rows of no weight must not sway how the others are read. None if there are no such rows."""
    numbers = parse(weights, "number") if is_text(weights.dtype) else weights.cast(pl.Float64)
    counted = numbers.ne_missing(0.0)
    return None if counted.all() else counted
