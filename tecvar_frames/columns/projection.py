"""From a source's columns to the columns in use, each under its key."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import polars as pl

from tecvar_frames.columns.expressions import is_blank
from tecvar_frames.columns.resolver import ColumnRef
from tecvar_frames.columns.roles import Roles
from tecvar_frames.core.errors import TecvarError
from tecvar_frames.sources.polars_frames import stream
from tecvar_frames.sources.source import Source, frame_of

# True where every column that was read is empty. A batch with no such row need not have it.
BLANK = "blank"


def evaluate(frame: pl.DataFrame, refs: Sequence[ColumnRef]) -> pl.DataFrame:
    columns = []
    for ref in refs:
        if ref.expression is None:
            column = frame.get_column(ref.name)
        else:
            try:
                column = frame.select(ref.expression).to_series()
            except pl.exceptions.PolarsError as error:
                raise TecvarError(f"The expression {ref.name!r} failed: {error}") from error
            if len(column) == 1:
                column = column.new_from_index(0, frame.height)
            if len(column) != frame.height:
                raise TecvarError(f"The expression {ref.name!r} must give one value per row.")
        columns.append(column.alias(ref.key))
    return pl.DataFrame(columns)


def project(frame: pl.DataFrame, roles: Roles, ranked: Mapping[str, list[str]]) -> pl.DataFrame:
    computes = any(ref.expression is not None for ref in roles.refs)
    projected = evaluate(as_enums(frame, ranked) if computes else frame, roles.refs)
    return projected.with_columns(_blank_rows(frame).alias(BLANK))


def ranked_levels(source: Source) -> dict[str, list[str]]:
    return {name: source.levels[name] for name in source.ranked if name in source.levels}


def as_enums(frame: pl.DataFrame, ranked: Mapping[str, list[str]]) -> pl.DataFrame:
    """So that an expression compares ordered categories by their order, and not as text."""
    return frame_of(
        column.cast(pl.String).cast(pl.Enum(ranked[column.name]))
        if column.name in ranked and column.dtype == pl.Categorical
        else column
        for column in frame
    )


def _blank_rows(frame: pl.DataFrame) -> pl.Series:
    """Most often the first column looked at shows that there are none."""
    blank = pl.repeat(True, frame.height, eager=True)
    for column in sorted(frame, key=lambda column: not column.dtype.is_numeric()):
        blank &= column.to_frame("value").select(is_blank(pl.first(), column.dtype)).to_series()
        if not blank.any():
            break
    return blank & bool(frame.width)


def projected_batches(source: Source, roles: Roles) -> Iterator[pl.DataFrame]:
    if source.in_memory or all(ref.expression is None for ref in roles.refs):
        frames = source.read(roles.positions)
        return (project(frame, roles, ranked_levels(source)) for frame in frames)
    # An expression may look across rows, so Polars must see the stream as one frame.
    lazy = source.lazy if source.lazy is not None else _as_lazy(source, roles.positions)
    schema = lazy.collect_schema()
    column = {name: pl.nth(index) for index, name in enumerate(schema)}
    read = [source.names[position] for position in roles.positions]
    blank = pl.all_horizontal(is_blank(column[name], schema[name]) for name in read)
    used = [
        (column[ref.name] if ref.expression is None else ref.expression).alias(ref.key)
        for ref in roles.refs
    ]
    return stream(lazy.select(*used, blank.alias(BLANK)))


def _as_lazy(source: Source, positions: list[int]) -> pl.LazyFrame:
    """Return a LazyFrame with the first batch's types, which may be wider than the stated ones."""
    from polars.io.plugins import register_io_source

    frames = (as_enums(frame, ranked_levels(source)) for frame in source.read(positions))
    if (first := next(frames, None)) is None:
        raise empty_frame_error()
    schema, reads = first.schema, [itertools.chain([first], frames)]

    def scan(columns: list[str] | None, *_: Any) -> Iterator[pl.DataFrame]:
        for frame in reads.pop() if reads else source.read(positions):
            yield frame_of(frame.get_column(name).cast(schema[name]) for name in columns or schema)

    return register_io_source(scan, schema=schema)


def empty_frame_error() -> TecvarError:
    return TecvarError(
        "The frame is empty: it has no rows. Check the filters before this call, "
        "and that a stream was not already read."
    )
