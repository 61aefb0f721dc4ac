"""Polars' types, as values that any version of Polars can rebuild."""

from typing import Any

import polars as pl


def describe_dtype(dtype: Any) -> list[Any]:
    """Return the type's name, followed by its arguments."""
    arguments: list[Any] = []
    if isinstance(dtype, pl.Enum):
        arguments = [dtype.categories.to_list()]
    elif isinstance(dtype, pl.Datetime | pl.Duration | pl.Decimal):
        names = ("time_unit", "time_zone", "precision", "scale")
        arguments = [getattr(dtype, name) for name in names if hasattr(dtype, name)]
    return [dtype.base_type().__name__, *arguments]


def rebuild_dtype(described: list[Any]) -> pl.DataType:
    kind = getattr(pl, described[0])
    if not (isinstance(kind, type) and issubclass(kind, pl.DataType)):
        raise ValueError(f"{described[0]!r} is not a column type")
    return kind(*described[1:])
