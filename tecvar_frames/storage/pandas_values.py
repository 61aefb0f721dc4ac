"""What a pandas user's results need: the index, and the group columns' own types."""

import re
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa

from tecvar_frames.sources.pandas_frames import restore_type, to_series


def describe_pandas_type(dtype: Any) -> Any:
    if isinstance(dtype, pd.CategoricalDtype):
        return {"categories": describe_index(dtype.categories), "ordered": bool(dtype.ordered)}
    if isinstance(dtype, pd.ArrowDtype):
        empty = pa.schema({"column": dtype.pyarrow_dtype}).empty_table()
        return {"arrow": pl.DataFrame(empty).dtypes[0], "name": str(dtype)}
    if isinstance(dtype, pd.DatetimeTZDtype) and _named_type(str(dtype)) != dtype:
        # dateutil's zones print in a form that pandas cannot read. Arrow finds their names.
        with suppress(pa.ArrowException, TypeError, ValueError):
            return f"datetime64[{dtype.unit}, {pa.timestamp(dtype.unit, dtype.tz).tz}]"
    return str(dtype)


def rebuild_pandas_type(described: Any) -> Any:
    if isinstance(described, dict) and "categories" in described:
        return pd.CategoricalDtype(rebuild_index(described["categories"]), described["ordered"])
    if isinstance(described, dict):
        if isinstance(found := _named_type(described["name"]), pd.ArrowDtype):
            return found
        if described["name"] == "string[pyarrow]":
            return pd.ArrowDtype(pa.string())
        if described["arrow"] == pl.Categorical:
            return pd.ArrowDtype(pa.dictionary(pa.int32(), pa.string()))
        return pd.ArrowDtype(pl.Series(dtype=described["arrow"]).to_arrow().type)
    return _named_type(described)


def _named_type(name: str) -> Any:
    """A type that pandas cannot find by its name gives way to one that holds the same values."""
    try:
        found = pd.api.types.pandas_dtype(name)
    except (TypeError, ValueError, NotImplementedError):
        zoned = re.match(r"datetime64\[(\w+), ", name)
        return pd.api.types.pandas_dtype(f"datetime64[{zoned[1]}, UTC]" if zoned else "object")
    # pandas 2 has no default type for text, and reads its name as NumPy's.
    return np.dtype(object) if isinstance(found, np.dtype) and found.kind == "U" else found


def describe_index(index: Any) -> dict[str, Any]:
    if isinstance(index, pd.MultiIndex):
        return {"levels": [describe_index(index.get_level_values(n)) for n in range(index.nlevels)]}
    described: dict[str, Any] = {"name": index.name}
    if isinstance(index, pd.RangeIndex):
        return described | {"range": [index.start, index.stop, index.step]}
    if isinstance(index, pd.IntervalIndex):
        return described | {
            "ends": [describe_index(index.left), describe_index(index.right)],
            "closed": index.closed,
        }
    if (column := _as_column(index)) is None:
        return described | {"objects": list(index)}
    return described | {"column": column, "type": describe_pandas_type(index.dtype)}


def _as_column(index: Any) -> pl.Series | None:
    """Return the index as a column, or None if a column would not give the same labels back."""
    if index.dtype != object:
        column = to_series("", index.to_series())
        return None if column.dtype.is_nested() else column
    if pd.api.types.infer_dtype(index, skipna=False) == "string":
        with suppress(UnicodeEncodeError):
            return pl.Series("", index.to_list(), pl.String)
    return None


def rebuild_index(described: dict[str, Any]) -> Any:
    if "levels" in described:
        return pd.MultiIndex.from_arrays([rebuild_index(level) for level in described["levels"]])
    name = described["name"]
    if "range" in described:
        return pd.RangeIndex(*described["range"]).rename(name)
    if "ends" in described:
        left, right = map(rebuild_index, described["ends"])
        return pd.IntervalIndex.from_arrays(left, right, described["closed"], name=name)
    if "objects" in described:
        return pd.Index(
            described["objects"], dtype=np.dtype(object), name=name, tupleize_cols=False
        )
    dtype = rebuild_pandas_type(described["type"])
    return pd.Index(restore_type(described["column"], dtype), dtype).set_names([name])
