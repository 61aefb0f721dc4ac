"""What a pandas user's results need: the index, and the group columns' own types."""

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
    return str(dtype)


def rebuild_pandas_type(described: Any) -> Any:
    if isinstance(described, dict) and "categories" in described:
        return pd.CategoricalDtype(rebuild_index(described["categories"]), described["ordered"])
    if isinstance(described, dict):
        with suppress(TypeError, NotImplementedError):
            if isinstance(found := pd.api.types.pandas_dtype(described["name"]), pd.ArrowDtype):
                return found
        if described["name"] == "string[pyarrow]":
            return pd.ArrowDtype(pa.string())
        return pd.ArrowDtype(pl.Series(dtype=described["arrow"]).to_arrow().type)
    # pandas 2 has no default type for text, and reads its name as NumPy's.
    found = pd.api.types.pandas_dtype(described)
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
    if index.dtype == object and pd.api.types.infer_dtype(index) != "string":
        return described | {"objects": list(index)}
    column = to_series("", index.to_series())
    return described | {"column": column, "type": describe_pandas_type(index.dtype)}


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
