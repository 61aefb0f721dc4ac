"""One face for every kind of frame: its columns, a way to read some, and a way back."""

import sys
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl

BATCH_ROWS = 250_000


@dataclass(frozen=True)
class Source:
    """`read(positions)` yields those columns under the names `names[position]`."""

    labels: Sequence[Hashable]
    names: Sequence[str]
    dtype: Callable[[int], pl.DataType]
    read: Callable[[Sequence[int]], Iterator[pl.DataFrame]]
    in_memory: bool = False
    lazy: pl.LazyFrame | None = None
    dask: Any = None
    export: Callable[[pl.DataFrame], Any] = lambda frame: frame
    index: Callable[[], Any] | None = None
    index_names: Sequence[Hashable] = ()
    # Gives an `export` that knows which of the source's columns lead the results.
    export_with_groups: Callable[[Sequence[int | None]], Callable[[pl.DataFrame], Any]] | None = (
        None
    )


def is_instance(value: object, module: str, name: str) -> bool:
    """`isinstance` for a library that may be absent, and is slow to import if it is not."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def frame_of(columns: Iterable[pl.Series]) -> pl.DataFrame:
    """Given a list, Polars would rename a column whose name is empty."""
    return pl.DataFrame({column.name: column for column in columns})


def unique_names(labels: Sequence[Hashable]) -> list[str]:
    """Distinct text names for labels that may repeat or may not be text."""
    names: dict[str, None] = {}
    for label in labels:
        name = str(label)
        while name in names:
            name += "'"
        names[name] = None
    return list(names)
