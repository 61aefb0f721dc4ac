"""Dask frames, as their partitions."""

import functools
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from typing import Any

import dask
import pandas as pd
import polars as pl
from dask.dataframe.utils import UNKNOWN_CATEGORIES

from tecvar_frames.core.spill import SpillStore
from tecvar_frames.core.threads import is_shutdown
from tecvar_frames.sources.pandas_frames import PandasExport, level_types, time_positions, to_series
from tecvar_frames.sources.source import Source, common_schema, frame_of, note_levels, unique_names

_HELD_BYTES = 200_000_000


def dask_source(data: Any) -> Source:
    """Wrap a Dask frame. Without a distributed client, it is read like any other stream."""
    meta = data._meta_nonempty
    labels = list(meta.columns)
    names = unique_names(labels)
    indexes: list[Any] = []
    levels: dict[str, list[str]] = {}
    known: dict[str, pl.DataType] = {}
    ranked = []
    for name, kind in zip(names, data.dtypes, strict=True):
        if isinstance(kind, pd.CategoricalDtype) and UNKNOWN_CATEGORIES not in kind.categories:
            note_levels(levels, name, kind.categories)
            ranked += [name] * bool(kind.ordered)

    def dtype(position: int) -> pl.DataType:
        return to_series("", meta.iloc[:, position]).dtype

    def read(positions: Sequence[int]) -> Iterator[pl.DataFrame]:
        with closing(SpillStore()) as store:
            used = [names[position] for position in positions]
            stored = _compute(data, positions, used, store, known)
            indexes[:] = [index for _, _, index in stored]
            filled = [(load, sample) for load, sample, index in stored if len(index)]
            # Dask does not enforce its stated types, so the partitions' own decide.
            schema = common_schema([sample.schema for _, sample in filled])
            for load, _ in filled:
                yield frame_of(column.cast(schema[column.name]) for column in load())

    return Source(
        labels,
        names,
        dtype,
        read,
        dask=data if active_client() else None,
        result_kind="pandas",
        export=PandasExport.like(meta),
        export_with_groups=functools.partial(PandasExport.like, meta),
        index=lambda: indexes[0].append(indexes[1:]),
        times=time_positions(meta),
        levels=levels,
        ranked=ranked,
        level_types=known,
    )


def _compute(
    data: Any,
    positions: Sequence[int],
    names: Sequence[str],
    store: SpillStore,
    known: dict[str, pl.DataType],
) -> list[tuple[Callable[[], pl.DataFrame], pl.DataFrame, Any]]:
    """Each partition's loader, its columns without rows, and its index.

    The types of the categories' values go into `known`, as Dask may not know them beforehand.
    All come from one run of the graph: a shuffle may divide the rows differently each time.
    """
    lock, held = threading.Lock(), 0.0

    def put_away(partition: Any) -> Any:
        nonlocal held
        frame = to_frame(partition, names)
        with lock:
            known.update(level_types(names, partition.dtypes))
            held += frame.estimated_size()
            if held > _HELD_BYTES and not store.spilling:
                store.spill()
        return store.put(frame), frame.clear(), partition.index

    library: Any = dask
    tasks = [library.delayed(put_away, pure=False)(task) for task in partitions(data, positions)]
    # The store belongs to this process, so no other may run the tasks.
    if library.config.get("scheduler", None) not in ("sync", "synchronous", "single-threaded"):
        try:
            return list(library.compute(*tasks, scheduler="threads"))
        except RuntimeError as error:
            if not is_shutdown(error):
                raise
    return list(library.compute(*tasks, scheduler="sync"))


def active_client() -> Any:
    """The active client. There can be none unless `distributed` has been imported."""
    try:
        return sys.modules["distributed"].Client.current()
    except (KeyError, ValueError):
        return None


def partitions(data: Any, positions: Sequence[int]) -> list[Any]:
    return list(data[[data.columns[position] for position in positions]].to_delayed())


def to_frame(partition: Any, names: Sequence[str]) -> pl.DataFrame:
    return frame_of(to_series(name, partition.iloc[:, index]) for index, name in enumerate(names))
