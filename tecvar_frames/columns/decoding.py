"""Brings every batch to the same plain types, whatever types it arrived in."""

from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl

from tecvar_frames.columns.arms import LEFT_OUT, MAX_ARMS, UNLABELLED, as_labels
from tecvar_frames.columns.plan import CONTROL, STRATUM, Covariate, DecodingPlan
from tecvar_frames.columns.reading import ROW
from tecvar_frames.columns.resolver import ColumnRef
from tecvar_frames.core.errors import TecvarError
from tecvar_frames.parsing.amounts import CONVENTIONS, AmountStyle, parse_amounts
from tecvar_frames.parsing.hashing import joint_hashes, label_hashes, number_labels
from tecvar_frames.parsing.text import (
    as_levels,
    is_categorical,
    is_text,
    parse,
    parse_exactly,
    tidy,
)

_TICKS_PER_DAY = {"ms": 864e5, "us": 864e8, "ns": 864e11}
_FLOAT_DIGITS = 15


def decode(batch: pl.DataFrame, plan: DecodingPlan) -> pl.DataFrame:
    """Arms and folds as codes, clusters as hashes, categories as text and the rest as numbers."""
    roles = plan.roles
    treatment = batch.get_column(roles.treatment.key)
    columns = [batch.get_column(ROW), _recode(treatment, plan.arms.code, UNLABELLED)]
    if plan.arms.pooled:
        columns.append(_recode(treatment, plan.arms.control_number, LEFT_OUT).alias(CONTROL))
    for ref in roles.outcomes:
        columns += _outcome_columns(batch, ref, plan)
    for role, ref in roles.optional.items():
        if role == "cluster":
            columns.append(label_hashes(batch.get_column(ref.key), ref.name, role))
        elif role == "folds":
            columns.append(_recode(batch.get_column(ref.key), plan.fold_number, None))
        else:
            columns.append(_numbers(batch, ref, role, plan))
    if roles.strata:
        hashes = [
            label_hashes(batch.get_column(ref.key), ref.name, "strata") for ref in roles.strata
        ]
        columns += [*hashes, joint_hashes(hashes).alias(STRATUM)]
    columns += [decode_covariate(batch.get_column(item.key), item) for item in plan.covariates]
    columns += [batch.get_column(ref.key) for ref in (*plan.identifiers, *roles.unused_categories)]
    return pl.DataFrame(columns)


def _outcome_columns(
    batch: pl.DataFrame, outcome: ColumnRef, plan: DecodingPlan
) -> list[pl.Series]:
    """Decode an outcome. A ratio's numerator counts as missing wherever its denominator is."""
    columns = [_numbers(batch, ref, "outcome", plan) for ref in plan.roles.columns_of(outcome)]
    if len(columns) == 2 and (missing := columns[1].fill_nan(None).is_null()).any():
        columns[0] = columns[1].zip_with(missing, columns[0]).alias(outcome.key)
    return columns


def _recode(column: pl.Series, code: Callable[[Any], int | None], null: int | None) -> pl.Series:
    if column.dtype == pl.Boolean:
        column = column.cast(pl.UInt8)
    elif is_categorical(column.dtype) or column.dtype in (pl.Decimal, pl.Null):
        column = column.cast(pl.String)
    if column.dtype.is_integer() and len(column) and not column.null_count():
        values = column.to_numpy()
        if values.min() >= 0 and (top := int(values.max())) < MAX_ARMS:
            table = [code(label) for label in range(top + 1)]
            if None not in table:
                return pl.Series(column.name, np.array(table, np.int8)[values])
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


def _numbers(batch: pl.DataFrame, ref: ColumnRef, role: str, plan: DecodingPlan) -> pl.Series:
    column, offset = batch.get_column(ref.key), plan.offsets.get(ref.key)
    if is_text(column.dtype):
        text = tidy(column)
        numbers = parse_exactly(text)
        style = plan.conventions.get(ref.key, AmountStyle(frozenset()))
        # 1.204 is a plain number, unless other rows prove that the comma marks decimals.
        if style.proven == "decimal comma" or (
            style.proven and numbers.null_count() > text.null_count()
        ):
            numbers = parse_amounts(text, style.proven)
        unread = column.filter(text.is_not_null() & numbers.is_null())
        if len(unread):
            raise TecvarError(
                f"Column {ref.name!r} ({role}) holds text that is not a plain number, true/false "
                f"or yes/no, such as {_stumbling_block(unread)!r}.{style.obstacle} Parse it into "
                "numbers (for a CSV, see decimal_comma= and null_values=), or compare it with a "
                "label to get 0/1."
            )
        column = numbers
    if offset is None:
        return column.cast(pl.Float64)
    if not isinstance(offset, float) and (column.dtype.is_integer() or column.dtype.is_decimal()):
        # These hold digits that a float would lose, so subtract first.
        return (column - pl.Series([offset], dtype=column.dtype)).cast(pl.Float64)
    return column.cast(pl.Float64) - float(offset)


def _stumbling_block(unread: pl.Series) -> Any:
    """Best a value that is no amount by either convention."""
    text = tidy(unread)
    point, comma = (parse_amounts(text, convention).is_null() for convention in CONVENTIONS)
    return unread.filter(point & comma).cast(pl.String).min() or unread.cast(pl.String).min()


def decode_covariate(column: pl.Series, covariate: Covariate) -> pl.Series:
    if covariate.respelt and covariate.categorical:
        return as_levels(column)
    if covariate.categorical:
        if column.dtype.is_numeric() and not column.dtype.is_integer():
            return number_labels(column)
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
    if isinstance(dtype, pl.Decimal) and dtype.scale and (dtype.precision or 38) > _FLOAT_DIGITS:
        # Early Polars rounds a long decimal twice, which can carry it across a rule's cut.
        return column.cast(pl.String).cast(pl.Float64)
    narrow = dtype in (pl.Float32, pl.Int8, pl.Int16, pl.Int32, pl.Int64, pl.UInt8, pl.Boolean)
    return column if narrow else column.cast(pl.Float64)
