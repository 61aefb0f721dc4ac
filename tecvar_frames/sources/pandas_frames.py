"""pandas frames, converted one column at a time and only where used."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa

from tecvar_frames.sources.arrow_columns import from_arrow, unusable
from tecvar_frames.sources.source import Source, frame_of, level_label, unique_names

_NESTED = (list, tuple, dict, set, frozenset, np.ndarray, complex)


def time_positions(data: pd.DataFrame) -> list[int]:
    return [position for position, dtype in enumerate(data.dtypes) if dtype.kind == "M"]


def pandas_source(data: pd.DataFrame) -> Source:
    labels, index = list(data.columns), data.index
    names, dtypes = unique_names(labels), list(data.dtypes)
    known: dict[str, pl.DataType] = {}

    @cache
    def column(position: int) -> pl.Series:
        values = data.iloc[:, position]
        series = to_series(names[position], values)
        if isinstance(values.dtype, pd.CategoricalDtype):
            # An Enum keeps the order of the categories, which groups are reported in.
            levels = list(dict.fromkeys(map(level_label, values.dtype.categories)))
            return series.cast(pl.String).cast(pl.Enum(pl.Series(levels, dtype=pl.String)))
        return series

    def dtype(position: int) -> pl.DataType:
        # Plain numbers need no copy to tell their type. Other types can depend on the values.
        if _is_numpy_number(dtypes[position]):
            return _from_numpy("", np.empty(0, dtypes[position])).dtype
        return column(position).dtype

    def read(positions: Sequence[int]) -> Iterator[pl.DataFrame]:
        known.update(level_types((names[at] for at in positions), (dtypes[at] for at in positions)))
        yield frame_of(column(position) for position in positions)

    return Source(
        labels,
        names,
        dtype,
        read,
        in_memory=True,
        result_kind="pandas",
        export=PandasExport.like(data),
        index=lambda: index,
        index_names=list(index.names),
        times=time_positions(data),
        level_types=known,
        export_with_groups=partial(PandasExport.like, data),
    )


def level_types(names: Iterable[str], dtypes: Iterable[Any]) -> dict[str, pl.DataType]:
    """Return the type of the values of each category that holds booleans, numbers or times."""
    found: dict[str, pl.DataType] = {}
    for name, dtype in zip(names, dtypes, strict=False):
        if not isinstance(dtype, pd.CategoricalDtype) or not len(levels := dtype.categories):
            continue
        # A table holds a period as its label, as no engine has such a type.
        if levels.inferred_type in ("string", "period"):
            continue
        own = to_series(name, pd.Series(levels)).dtype
        if isinstance(own, pl.Datetime) and own.time_zone:
            # This keeps a zone that Polars does not know.
            found[name] = pl.Datetime(own.time_unit, pa.array(levels).type.tz)
        elif own == pl.Boolean or own.is_numeric() or own.is_temporal():
            found[name] = own
    return found


@dataclass(frozen=True)
class PandasExport:
    """Gives group columns back their own labels and types, so results merge with the input."""

    # Each column's own label, where that is not its name.
    labels: dict[str, Any]
    # By place in the result, each group column's name and type.
    groups: dict[int, tuple[str, Any]]

    @classmethod
    def like(cls, frame: pd.DataFrame, groups: Sequence[int | None] = ()) -> "PandasExport":
        """`groups` holds the position of each `by` column, or None for an expression."""
        names = unique_names(list(frame.columns))
        labels = {
            name: label for name, label in zip(names, frame.columns, strict=True) if name != label
        }
        typed = {
            place: (names[position], frame.dtypes.iloc[position])
            for place, position in enumerate(groups)
            if position is not None
        }
        return cls(labels, typed)

    def __call__(self, frame: pl.DataFrame) -> pd.DataFrame:
        result = frame.to_pandas()
        # Row scores, which start with their own column, have no group columns.
        for place, (name, dtype) in ({} if "dr_score" in frame.columns else self.groups).items():
            if frame.columns[place].endswith(name):
                result[frame.columns[place]] = restore_type(frame.to_series(place), dtype)
        result.columns = pd.Index(
            [self.labels.get(name, name) for name in frame.columns], tupleize_cols=False
        )
        return result


def restore_type(column: pl.Series, dtype: Any) -> Any:
    if isinstance(dtype, pd.CategoricalDtype):
        original = {level_label(category): category for category in dtype.categories}
        values = [original.get(text, text) for text in column]
        # Dask may not know all of a column's categories.
        known = all(text is None or text in original for text in column)
        return pd.Series(values, dtype=object).astype(dtype if known else "category")
    if isinstance(dtype, pd.PeriodDtype):
        return column.to_pandas().dt.to_period(dtype.freq)
    if isinstance(dtype, pd.IntervalDtype | pd.SparseDtype):
        return column.to_pandas()
    if dtype.kind in "mM" and not isinstance(dtype, pd.ArrowDtype):
        return column.to_pandas().astype(dtype)
    if dtype.kind in "iub" and (column.dtype.is_float() or column.null_count()):
        # Dask's stated type may be narrower than what its partitions hold.
        values = column.to_list()
        whole = not column.dtype.is_float() or all(item is None or item % 1 == 0 for item in values)
        if not whole or (isinstance(dtype, np.dtype) and column.null_count()):
            return column.to_pandas()
    return pd.Series(column.to_list(), dtype=dtype)


def to_series(name: str, values: "pd.Series[Any]") -> pl.Series:
    dtype = values.dtype
    if _is_numpy_number(dtype):
        return _from_numpy(name, values.to_numpy())
    if isinstance(dtype, pd.CategoricalDtype):
        levels = pl.Series(name, [*map(level_label, dtype.categories), None], pl.String)
        return levels.cast(pl.Categorical).gather(values.cat.codes.to_numpy().astype(np.int64))
    if isinstance(dtype, pd.SparseDtype):
        return to_series(name, pd.Series(values.to_numpy()))
    if isinstance(dtype, pd.PeriodDtype):
        return to_series(name, values.dt.to_timestamp())
    if not isinstance(dtype, pd.IntervalDtype):
        try:
            array = pa.array(values, from_pandas=True)
            if not _loses_values(array, values):
                return from_arrow(name, array)
        except (pa.ArrowException, OverflowError, TypeError, ValueError):
            pass  # Mixed Python objects: read as text below, where numbers are recovered.
    objects = values.astype(object).where(values.notna(), None).tolist()
    if any(isinstance(value, _NESTED) for value in objects):
        return unusable(name, len(objects))
    return pl.Series(name, [None if item is None else _text(item) for item in objects], pl.String)


def _is_numpy_number(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf"


def _from_numpy(name: str, array: np.ndarray) -> pl.Series:
    if array.dtype.kind == "f" and array.dtype.itemsize not in (4, 8):
        array = array.astype(np.float64)
    # NaN is how pandas writes a missing value, so an expression must see it as null.
    native = array.astype(array.dtype.newbyteorder("="), copy=False)
    return pl.Series(name, native, nan_to_null=array.dtype.kind == "f")


def _loses_values(array: Any, values: "pd.Series[Any]") -> bool:
    """Arrow types a column of objects by its first value, and may bend the others to fit."""
    if values.dtype != object:
        return False
    if isinstance(array.type, pa.BaseExtensionType):
        return True
    return bool(pa.types.is_temporal(array.type) and values.dropna().map(type).nunique() > 1)


def _text(value: object) -> str:
    """Escapes the lone surrogates that a lenient decoding leaves, which Polars cannot hold."""
    return str(value).encode(errors="backslashreplace").decode()
