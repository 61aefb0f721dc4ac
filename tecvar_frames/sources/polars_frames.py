"""Polars frames, eager and lazy."""

import uuid
from collections.abc import Iterator, Sequence

import polars as pl

from tecvar_frames.sources.source import BATCH_ROWS, Source, frame_of


def unique_mark() -> pl.Expr:
    """For the input of a Python step. Some versions of Polars take two such steps on the same input
    for the same step, and give both the result of one."""
    return pl.lit(False).alias(uuid.uuid4().hex)


def stream(lazy: pl.LazyFrame) -> Iterator[pl.DataFrame]:
    yield from lazy.collect_batches(chunk_size=BATCH_ROWS, lazy=True, engine="streaming")


def polars_source(data: pl.DataFrame | pl.LazyFrame) -> Source:
    schema = data.collect_schema()
    names, dtypes = schema.names(), schema.dtypes()

    def read(positions: Sequence[int]) -> Iterator[pl.DataFrame]:
        if isinstance(data, pl.DataFrame):
            return iter([frame_of(data.to_series(position) for position in positions)])
        return stream(data.select(pl.nth(position) for position in positions))

    times = [position for position, dtype in enumerate(dtypes) if dtype in (pl.Date, pl.Datetime)]
    if isinstance(data, pl.DataFrame):
        return Source(names, names, dtypes.__getitem__, read, in_memory=True, times=times)
    return Source(names, names, dtypes.__getitem__, read, lazy=data, times=times)
