"""Dask frames, read one partition at a time."""

import functools
import sys
from collections.abc import Iterator, Sequence
from typing import Any

import polars as pl

from tecvar_frames.sources.pandas_frames import PandasExport, to_series
from tecvar_frames.sources.source import Source, frame_of, unique_names


def dask_source(data: Any) -> Source:
    """Without a distributed client, the partitions are read here like any other stream."""
    meta = data._meta_nonempty
    labels = list(meta.columns)
    names = unique_names(labels)

    def dtype(position: int) -> pl.DataType:
        return to_series("", meta.iloc[:, position]).dtype

    def read(positions: Sequence[int]) -> Iterator[pl.DataFrame]:
        for partition in partitions(data, positions):
            frame = to_frame(partition.compute(), [names[position] for position in positions])
            if frame.height:
                yield frame

    return Source(
        labels,
        names,
        dtype,
        read,
        dask=data if active_client() else None,
        export=PandasExport(meta),
        export_with_groups=functools.partial(PandasExport, meta),
        index=lambda: data.index.compute(),
    )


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
