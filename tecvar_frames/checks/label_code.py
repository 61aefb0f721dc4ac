"""Writes the code that passes a column as `strata` or `cluster`, in a form that does not raise."""

import polars as pl

from tecvar_frames.parsing.text import is_text, tidy


def label_code(name: str, column: pl.Series, expression: str | None = None) -> str:
    """Return the column's name, or an `expression` of it. Missing values are made one label."""
    if is_text(column.dtype):
        column = tidy(column.unique())
    if not (column.has_nulls() or (column.dtype.is_float() and column.is_nan().any())):
        return expression or repr(name)
    return f"{expression or f'pl.col({name!r})'}.cast(pl.String).hash()"


def time_expression(name: str, dtype: pl.DataType, *, is_iso: bool) -> str | None:
    """Return the code for a column's times. Text is read only if it is in ISO 8601 form."""
    if not is_text(dtype):
        return f"pl.col({name!r})"
    if not is_iso:
        return None
    return f"pl.col({name!r}).cast(pl.String).str.head(19).str.to_datetime(strict=False)"
