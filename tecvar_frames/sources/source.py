"""One face for every kind of frame: its columns, a way to read some, and a way back."""

import sys
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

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
    # The kind of frame that results come back in, and the function that makes it.
    result_kind: Literal["polars", "pandas", "arrow"] = "polars"
    export: Callable[[pl.DataFrame], Any] = lambda frame: frame
    # This ends any reading that an error has left unfinished.
    close: Callable[[], None] = lambda: None
    index: Callable[[], Any] | None = None
    index_names: Sequence[Hashable] = ()
    # These are the positions of the dates and times, which are known without converting a column.
    times: Collection[int] = ()
    # By name, the levels of categories whose order their Polars type does not hold. A stream
    # fills this in as it is read. Those in `ranked` also compare by that order.
    levels: dict[str, list[str]] = field(default_factory=dict)
    ranked: Collection[str] = ()
    # By name, the type of the values of each category that holds no text. Reading fills this in.
    level_types: dict[str, pl.DataType] = field(default_factory=dict)
    # Gives an `export` that knows which of the source's columns lead the results.
    export_with_groups: Callable[[Sequence[int | None]], Callable[[pl.DataFrame], Any]] | None = (
        None
    )


def is_instance(value: object, module: str, name: str) -> bool:
    """`isinstance` for a library that may be absent, and is slow to import if it is not."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def frame_of(columns: Iterable[pl.Series]) -> pl.DataFrame:
    """Build a frame from a dict, as Polars would rename an unnamed column in a list."""
    return pl.DataFrame({column.name: column for column in columns})


def level_label(level: Any) -> str:
    """Return a category's level as text. Which of the two zeros pandas keeps is up to chance."""
    return str(level + 0.0 if isinstance(level, float) else level)


def note_levels(known: dict[str, list[str]], name: str, levels: Iterable[Any]) -> None:
    text = (level_label(level) for level in levels if level is not None)
    known[name] = list(dict.fromkeys([*known.get(name, []), *text]))


def unique_names(labels: Sequence[Hashable]) -> list[str]:
    """Distinct text names for labels that may repeat or may not be text."""
    names: dict[str, None] = {}
    for label in labels:
        name = str(label)
        while name in names:
            name += "'"
        names[name] = None
    return list(names)


def common_schema(schemas: Sequence[Mapping[str, pl.DataType]]) -> dict[str, pl.DataType]:
    """Return, for each column, a type that holds the values of all the batches."""

    def common(name: str) -> pl.DataType:
        kinds = list(dict.fromkeys(schema[name] for schema in schemas))
        try:
            empty = [pl.DataFrame(schema={"column": kind}) for kind in kinds]
            return pl.concat(empty, how="vertical_relaxed").dtypes[0]
        except pl.exceptions.PolarsError:
            return pl.String()

    return {name: common(name) for name in schemas[0]} if schemas else {}
