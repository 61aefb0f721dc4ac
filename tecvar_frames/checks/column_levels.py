"""Reads the levels of the columns that may show how treatment was assigned."""

from typing import Literal

import numpy as np
import polars as pl

from tecvar_frames.checks.checked_rows import CheckedRows
from tecvar_frames.checks.label_code import label_code, time_expression
from tecvar_frames.checks.levels import Levels
from tecvar_frames.columns.plan import Covariate
from tecvar_frames.columns.resolver import ColumnRef
from tecvar_frames.columns.telling_names import names_a_moment, names_an_assignment
from tecvar_frames.core.arrays import Ints, value_codes
from tecvar_frames.inference.sums import compacted
from tecvar_frames.parsing.identifiers import (
    is_named_as_id,
    names_a_design,
    names_a_place,
)
from tecvar_frames.parsing.text import is_text

_FEW_TIES, _FEWEST_WATCHED_UNITS = 0.02, 20


def columns_with_ties(checked: CheckedRows) -> tuple[list[Levels], list[Levels]]:
    """Return the columns with many ties, and for numbers with few ties the tied rows alone."""
    rows, rare = checked.rows, []
    found = [_unused_levels(checked, ref, missing_alike=False) for ref in checked.identifiers]
    for covariate in checked.covariates:
        name, column = covariate.name, rows.column(covariate.key)
        if covariate.categorical:
            code = _label_codes(column, missing_alike=True)
            found.append(Levels(name, code, rows.treated, "label", label_code(name, column)))
            continue
        if is_dated(covariate):
            found.append(_dates(checked, covariate))
            if found[-1].kind == "date":
                continue
        values = rows.numbers(covariate.key)
        ordered = np.sort(values)
        tied = ordered[1:][ordered[1:] == ordered[:-1]]
        if not len(tied) and not np.isnan(ordered[-1]):
            continue
        described = label_code(name, column), covariate.dtype.is_integer() or is_named_as_id(name)
        if len(tied) < _FEW_TIES * len(values) and not np.isnan(ordered[-1]):
            some = np.flatnonzero(pl.Series(values).is_in(pl.Series(tied).implode()).to_numpy())
            code = value_codes(values[some])[0]
            rare.append(Levels(name, code, rows.treated[some], "number", *described))
        else:
            found.append(Levels(name, value_codes(values)[0], rows.treated, "number", *described))
    many = [levels for levels in found if 1 < len(levels.sizes) < len(rows)]
    return many, [levels for levels in rare if len(levels.sizes) > 1]


def is_dated(covariate: Covariate) -> bool:
    is_dated_text = covariate.from_text in ("day first", "month first")
    return is_dated_text or covariate.dtype in (pl.Date, pl.Datetime)


def _dates(checked: CheckedRows, covariate: Covariate) -> Levels:
    name, column = covariate.name, checked.rows.column(covariate.key)
    values = checked.rows.numbers(covariate.key)
    days = np.floor(values)
    kind: Literal["date", "timestamp"] = "date"
    as_label: str | None = label_code(name, column)
    if not np.array_equal(days, values, equal_nan=True):
        time = time_expression(name, covariate.dtype, is_iso=covariate.layout is not None)
        kind, as_label = "timestamp", time and label_code(name, column, f"{time}.dt.date()")
    return Levels(name, value_codes(days)[0], checked.rows.treated, kind, as_label)


def watched_columns(checked: CheckedRows) -> tuple[list[Levels], list[Levels]]:
    """Return the columns outside the covariates that may be units, and those that may be strata.

    A column that only restates the arm, such as variant_id, is neither.
    """
    units, strata = [], []
    for ref in checked.watched:
        levels = _unused_levels(checked, ref, missing_alike=False)
        is_place = names_a_place(ref.name)
        if (2 if is_place else _FEWEST_WATCHED_UNITS) <= len(levels.sizes) < len(levels.code):
            units.append(levels)
        mostly_mixed = 2 * levels.sizes[levels.one_armed].sum() < len(levels.code)
        if (
            (is_place or names_a_design(ref.name, ref.dtype))
            and len(levels.sizes) > 1
            and mostly_mixed
        ):
            strata.append(levels)
    return units, strata


def watched_assignments(checked: CheckedRows) -> list[Levels]:
    """Return the columns outside the covariates that may hold the assigned arm."""
    refs = (ref for ref in checked.watched if names_an_assignment(ref.name))
    return [_unused_levels(checked, ref, missing_alike=True) for ref in refs]


def _unused_levels(checked: CheckedRows, ref: ColumnRef, *, missing_alike: bool) -> Levels:
    """Return the levels of a column that is no covariate, and so was not decoded."""
    name, column, treated = ref.name, checked.rows.column(ref.key), checked.rows.treated
    if column.dtype != pl.Datetime:
        code = _label_codes(column, missing_alike=missing_alike)
        kind: Literal["date", "number", "identifier"] = "identifier"
        if names_a_moment(name, ref.dtype) and not is_text(ref.dtype):
            kind = "number" if ref.dtype.is_numeric() else "date"
        return Levels(name, code, treated, kind, label_code(name, column))
    code = _label_codes(column.dt.date(), missing_alike=missing_alike)
    as_label = label_code(name, column, f"pl.col({name!r}).dt.date()")
    return Levels(name, code, treated, "timestamp", as_label)


def _label_codes(column: pl.Series, *, missing_alike: bool) -> Ints:
    column = column.cast(pl.String) if is_text(column.dtype) else column
    code = np.nan_to_num(column.rank("dense").cast(pl.Float64).to_numpy()).astype(np.intp)
    if not missing_alike:
        code = np.where(code == 0, len(code) + 1 + np.arange(len(code)), code)
    return compacted(code)[1]
