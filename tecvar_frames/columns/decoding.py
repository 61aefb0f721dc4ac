"""Brings every batch to the same plain types, whatever types it arrived in."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import polars as pl

from tecvar_frames.columns.arms import UNLABELLED, Arms, as_labels, match_arms, spelling
from tecvar_frames.columns.column_stats import ColumnStats
from tecvar_frames.columns.reading import ROW
from tecvar_frames.columns.resolver import ColumnRef
from tecvar_frames.columns.roles import Roles
from tecvar_frames.columns.text import (
    LABEL_GAPS,
    Kind,
    as_levels,
    is_categorical,
    is_text,
    parse,
    parse_exactly,
    tidy,
    without,
)
from tecvar_frames.core.errors import TecvarError, listing

_LABELS = ("cluster", "folds")
# What readers call the row numbers that pandas or R wrote into a file. Where the rows were sorted,
# these give away the arm or the outcome.
_SAVED_INDEX = r"|Unnamed: 0(\.\d+)?|__index_level_\d+__"
_TICKS_PER_DAY = {"ms": 864e5, "us": 864e8, "ns": 864e11}


@dataclass(frozen=True)
class Covariate:
    key: str
    name: str
    categorical: bool
    in_effect: bool
    from_text: Kind | None
    respelt: bool = False
    # Strata that serve the outcome model, though the user did not ask for them as covariates.
    hidden: bool = False


@dataclass(frozen=True)
class DecodingPlan:
    """How to read each column, decided once from the statistics of all rows."""

    roles: Roles
    arms: Arms
    covariates: list[Covariate]
    offsets: dict[str, Any]
    fold_labels: list[str]
    skipped: str | None

    def fold_number(self, label: Any) -> int | None:
        text = spelling(label)
        return self.fold_labels.index(text) if text in self.fold_labels else None


def check_dtypes(roles: Roles) -> None:
    numeric = [("outcome", ref) for ref in roles.outcomes]
    numeric += [(role, ref) for role, ref in roles.optional.items() if role not in _LABELS]
    for role, ref in numeric:
        if ref.dtype.is_temporal():
            raise TecvarError(
                f"Column {ref.name!r} ({role}) holds {ref.dtype} values, which have no one unit. "
                "Convert it to a number, for example with .dt.total_seconds()."
            )


def make_plan(stats: ColumnStats, control: Any, treated: Any) -> DecodingPlan:
    roles = stats.roles
    if not stats.weighted_rows:
        raise TecvarError(
            f"Column {roles.optional['weights'].name!r} (weights) is zero in every row. "
            "Give the rows to analyse a positive weight."
        )
    arms = match_arms(roles.treatment.name, stats.arms, control, treated)
    in_effect = roles.covariates if roles.effect_covariates is None else roles.effect_covariates
    effect_keys = {ref.key for ref in in_effect}
    covariates, identifiers = [], []
    for ref in roles.covariates:
        kind = None
        if counts := stats.text.get(ref.key):
            kind = counts.kind(ref.name, declared_category=is_categorical(ref.dtype))
        named = roles.covariates_named or ref in (roles.effect_covariates or [])
        if not named and (kind == "identifier" or re.fullmatch(_SAVED_INDEX, ref.name)):
            identifiers.append(ref.name)
            continue
        categorical = kind in ("category", "identifier")
        respelt = bool(counts and counts.respelt)
        covariates.append(
            Covariate(ref.key, ref.name, categorical, ref.key in effect_keys, kind, respelt)
        )
    if not roles.covariates_ordered:
        covariates.sort(key=lambda covariate: covariate.name)
    offsets = {
        key: low
        for key, (low, high) in stats.outcome_range.items()
        if abs(low) > 1 and abs(float(low)) > 1e4 * (float(high) - float(low))
    }
    labels = sorted(stats.folds - set(LABEL_GAPS), key=lambda label: (len(label), label))
    return DecodingPlan(
        roles, arms, covariates, offsets, labels, _skipped(identifiers, roles.nested)
    )


def _skipped(identifiers: list[str], nested: list[str]) -> str | None:
    reasons = [
        f"{listing(names)} ({reason})"
        for names, reason in (
            (identifiers, "looks like an identifier"),
            (nested, "nested or binary"),
        )
        if names
    ]
    if not reasons:
        return None
    return f"Skipped as covariates: {'; '.join(reasons)}. Pass covariates=[...] to choose them."


def decode(batch: pl.DataFrame, plan: DecodingPlan) -> pl.DataFrame:
    """Arms and folds as codes, clusters as hashes, categories as text and the rest as numbers."""
    roles = plan.roles
    arm = _recode(batch.get_column(roles.treatment.key), plan.arms.code, UNLABELLED)
    columns = [batch.get_column(ROW), arm]
    for ref in roles.outcomes:
        columns.append(_numbers(batch, ref, "outcome", plan.offsets.get(ref.key)))
    for role, ref in roles.optional.items():
        if role == "cluster":
            columns.append(_cluster_hashes(batch.get_column(ref.key), ref.name))
        elif role == "folds":
            columns.append(_recode(batch.get_column(ref.key), plan.fold_number, None))
        else:
            columns.append(_numbers(batch, ref, role))
    columns += [_covariate(batch.get_column(item.key), item) for item in plan.covariates]
    return pl.DataFrame(columns)


def _recode(column: pl.Series, code: Callable[[Any], int | None], null: int | None) -> pl.Series:
    if column.dtype == pl.Boolean:
        column = column.cast(pl.UInt8)
    elif is_categorical(column.dtype) or column.dtype in (pl.Decimal, pl.Null):
        column = column.cast(pl.String)
    labels = column.unique().drop_nulls()
    codes = pl.Series([code(label) for label in as_labels(labels)], dtype=pl.Int8)
    if len(labels) > 2:
        return column.replace_strict(labels, codes, default=null, return_dtype=pl.Int8)
    # Two comparisons are several times quicker than a join.
    recoded = pl.repeat(null, pl.len(), dtype=pl.Int8)
    for index, number in enumerate(codes):
        matches = pl.nth(0) == pl.lit(labels.slice(index, 1)).first()
        recoded = pl.when(matches).then(pl.lit(number, pl.Int8)).otherwise(recoded)
    return column.to_frame().select(recoded.alias(column.name)).to_series()


def _numbers(batch: pl.DataFrame, ref: ColumnRef, role: str, offset: Any = None) -> pl.Series:
    column = batch.get_column(ref.key)
    if is_text(column.dtype):
        text = tidy(column)
        numbers = parse_exactly(text)
        unread = column.filter(text.is_not_null() & numbers.is_null())
        if len(unread):
            raise TecvarError(
                f"Column {ref.name!r} ({role}) holds text that is not a plain number, true/false "
                f"or yes/no, such as {unread.cast(pl.String).min()!r}. Parse it into numbers (for "
                "a CSV, see decimal_comma= and null_values=), or compare it with a label to get "
                "0/1."
            )
        column = numbers
    if offset is None:
        return column.cast(pl.Float64)
    if not isinstance(offset, float) and (column.dtype.is_integer() or column.dtype.is_decimal()):
        # These hold digits that a float would lose, so subtract first.
        return (column - pl.Series([offset], dtype=column.dtype)).cast(pl.Float64)
    return column.cast(pl.Float64) - float(offset)


def _cluster_hashes(column: pl.Series, name: str) -> pl.Series:
    """Through text, so that a label hashes alike in a batch of integers and in one of floats."""
    if column.dtype.is_float():
        numbers = column.cast(pl.Float64).fill_nan(None)
        if (numbers.abs() > 2.0 ** (24 if column.dtype == pl.Float32 else 53)).any():
            raise TecvarError(
                f"Column {name!r} (cluster) holds floats too large to keep identifiers apart. "
                "Load it as text or as integers."
            )
        text = numbers.cast(pl.String).str.strip_suffix(".0").replace("-0", "0")
    elif column.dtype == pl.Binary:
        text = column.bin.encode("hex")
    elif is_text(column.dtype):
        # A declared category is a label, whatever it spells: NA may be Namibia.
        gaps = [""] if is_categorical(column.dtype) else LABEL_GAPS
        text = without(column.cast(pl.String).str.strip_chars(), gaps)
    else:
        text = column.to_physical().cast(pl.String)
    hashes = (text.hash(0) // 2).cast(pl.Int64)
    return hashes.set(text.is_null(), None) if text.null_count() else hashes


def _covariate(column: pl.Series, covariate: Covariate) -> pl.Series:
    if covariate.respelt and covariate.categorical:
        return as_levels(column)
    if covariate.categorical:
        return column if is_text(column.dtype) else column.cast(pl.String)
    if is_text(column.dtype):
        column = parse(column, covariate.from_text)
    dtype = column.dtype
    if isinstance(dtype, pl.Datetime | pl.Duration):
        return column.to_physical() / _TICKS_PER_DAY[dtype.time_unit]
    if dtype == pl.Time:
        return column.to_physical() / 3.6e12
    if dtype == pl.Date:
        return column.to_physical()
    narrow = dtype in (pl.Float32, pl.Int8, pl.Int16, pl.Int32, pl.Int64, pl.UInt8, pl.Boolean)
    return column if narrow else column.cast(pl.Float64)
