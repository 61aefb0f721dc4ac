"""Stacks each comparison's table into one tidy frame, with its keys in front."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from tecvar_frames.columns.arms import label_list
from tecvar_frames.columns.resolver import ColumnRef
from tecvar_frames.columns.roles import Roles
from tecvar_frames.parsing.text import is_categorical
from tecvar_frames.sources.source import frame_of

Schema = Mapping[str, Any]


def key_columns(roles: Roles, treated: Any) -> tuple[list[tuple[str, Any]], list[tuple[str, Any]]]:
    """The names and types of the `by` columns, and of `outcome` and `arm` where they apply."""
    others: list[tuple[str, Any]] = [("outcome", pl.String)] if roles.outcomes_listed else []
    if (labels := label_list(treated)) is not None:
        others.append(("arm", pl.Series(labels, strict=False).dtype))
    return [(ref.name, ref.dtype) for ref in roles.by], others


def result_schema(roles: Roles, treated: Any, table: Schema) -> pl.Schema:
    """A `by` column whose name the result already uses gets the prefix `by_`."""
    groups, others = key_columns(roles, treated)
    taken = {*table, *(name for name, _ in others)}
    keys = {}
    for name, dtype in groups:
        if name in taken:
            while name in taken or name in dict(groups):
                name = f"by_{name}"
        keys[name] = dtype
    return pl.Schema({**keys, **dict(others), **table})


def group_order(
    roles: Roles, levels: Mapping[str, list[str]]
) -> Callable[[tuple[Any, ...]], list[tuple[bool, int, Any]]]:
    """A sort key for groups: a category's levels in their declared order, and nulls last."""

    def declared(ref: ColumnRef) -> Iterable[str]:
        if isinstance(ref.dtype, pl.Enum):
            return ref.dtype.categories
        return levels.get(ref.name, []) if ref.expression is None else []

    ranks = [{level: rank for rank, level in enumerate(declared(ref))} for ref in roles.by]
    return lambda key: [
        (value is None, rank.get(str(value), len(rank)), value)
        for value, rank in zip(key, ranks, strict=True)
    ]


def _key_series(name: str, values: Sequence[Any], dtype: Any) -> pl.Series:
    if is_categorical(dtype):
        return pl.Series(name, values, pl.String).cast(dtype)
    return pl.Series(name, values, dtype, strict=False)


def stack(
    schema: pl.Schema, keys: Sequence[tuple[Any, ...]], tables: Sequence[pl.DataFrame]
) -> pl.DataFrame:
    body = pl.concat(tables, rechunk=True)
    repeated = np.arange(len(tables)).repeat([table.height for table in tables])
    front = [
        _key_series(name, values, dtype).gather(repeated)
        for (name, dtype), values in zip(schema.items(), zip(*keys, strict=True), strict=False)
    ]
    return frame_of([*front, *body.get_columns()])
