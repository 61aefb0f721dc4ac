"""Reads the columns in use, once, and splits them into groups and batches."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import polars as pl

from tecvar_frames.columns.column_stats import ColumnStats, column_stats
from tecvar_frames.columns.roles import Roles
from tecvar_frames.core.errors import TecvarError, listing
from tecvar_frames.core.parts import LocalParts, Parts
from tecvar_frames.core.progress import Progress
from tecvar_frames.core.spill import SpillStore
from tecvar_frames.sources.polars_frames import stream
from tecvar_frames.sources.source import BATCH_ROWS, Source, frame_of

ROW = "row"
MAX_GROUPS = 1_000
# A stream up to this size is analysed in memory; a larger one in batches, from a temporary file.
MEMORY_BYTES = 400_000_000
BATCH_BYTES = 50_000_000

GroupKey = tuple[Any, ...]


@dataclass(frozen=True)
class Loaded:
    groups: dict[GroupKey, Parts[pl.DataFrame]]
    stats: ColumnStats
    index: Callable[[], Any] | None


def project(frame: pl.DataFrame, roles: Roles) -> pl.DataFrame:
    """From the source's names to the columns' keys."""
    columns = []
    for ref in roles.refs:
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


def split_groups(frame: pl.DataFrame, roles: Roles) -> dict[GroupKey, pl.DataFrame]:
    if not roles.by:
        return {(): frame}
    keys = [ref.key for ref in roles.by]
    frame = frame.with_columns(
        pl.col(key).fill_nan(None) for key in keys if frame.schema[key].is_float()
    )
    # Python takes the hour that repeats when clocks go back for one time, so keys are in UTC.
    zoned = [key for key in keys if getattr(frame.schema[key], "time_zone", None)]
    frame = frame.with_columns(pl.col(key).dt.convert_time_zone("UTC") for key in zoned)
    refuse_many_groups(count := frame.n_unique(keys), roles)
    groups = frame.partition_by(keys, as_dict=True, include_key=False)
    if len(groups) < count:
        raise TecvarError(
            f"by={listing(ref.name for ref in roles.by)} has times less than a microsecond "
            "apart. Round them with .dt.truncate()."
        )
    return groups


def refuse_many_groups(count: int, roles: Roles) -> None:
    if count > MAX_GROUPS:
        raise TecvarError(
            f"by={listing(ref.name for ref in roles.by)} makes at least {count:,} groups, and "
            f"the limit is {MAX_GROUPS:,}. Group more coarsely, or use it as a covariate."
        )


def load(
    source: Source, roles: Roles, store: SpillStore, progress: Progress, *, concurrent: bool
) -> Loaded:
    batches = _projected(source, roles)
    if not source.in_memory:
        batches = progress.track(_rebatch(batches), "Reading")
    held: list[pl.DataFrame] = []
    pieces: dict[GroupKey, list[tuple[Callable[[], pl.DataFrame], float]]] = {}
    found: ColumnStats | None = None
    rows = 0

    def put_away(batch: pl.DataFrame) -> None:
        nonlocal found, rows
        batch = batch.with_row_index(ROW).with_columns(pl.col(ROW).cast(pl.Int64) + rows)
        rows += batch.height
        for key, piece in split_groups(batch, roles).items():
            pieces.setdefault(key, []).append((store.put(piece), _size(piece)))
        refuse_many_groups(len(pieces), roles)
        seen = column_stats(batch, roles)
        found = seen if found is None else found + seen

    for batch in batches:
        held.append(batch)
        if not (source.in_memory or store.spilling) and sum(map(_size, held)) > MEMORY_BYTES:
            store.spill()
        while store.spilling and held:
            put_away(held.pop(0))
    if held:
        put_away(_concat(held))
    if found is None or not rows:
        raise empty_frame_error()
    groups: dict[GroupKey, Parts[pl.DataFrame]] = {
        key: LocalParts(_bundle(stored), store, progress, concurrent)
        for key, stored in pieces.items()
    }
    return Loaded(groups, found, source.index)


def empty_frame_error() -> TecvarError:
    return TecvarError(
        "The frame is empty: it has no rows. Check the filters before this call, "
        "and that a stream was not already read."
    )


def _size(frame: pl.DataFrame) -> float:
    """Narrow columns count as the floats they become, and each row brings its scores."""
    return max(frame.estimated_size(), 8 * frame.height * max(frame.width, 16))


def _concat(frames: list[pl.DataFrame]) -> pl.DataFrame:
    if len(frames) == 1:
        return frames[0]
    return pl.concat(frames, how="vertical_relaxed", rechunk=False)


def _projected(source: Source, roles: Roles) -> Iterator[pl.DataFrame]:
    if source.in_memory or all(ref.expression is None for ref in roles.refs):
        return (project(frame, roles) for frame in source.read(roles.positions))
    # An expression may look across rows, so Polars must see the stream as one frame.
    lazy = source.lazy if source.lazy is not None else _as_lazy(source, roles.positions)
    place = {name: index for index, name in enumerate(lazy.collect_schema())}
    return stream(
        lazy.select(
            (pl.nth(place[ref.name]) if ref.expression is None else ref.expression).alias(ref.key)
            for ref in roles.refs
        )
    )


def _as_lazy(source: Source, positions: list[int]) -> pl.LazyFrame:
    from polars.io.plugins import register_io_source

    schema = pl.Schema({source.names[position]: source.dtype(position) for position in positions})

    def scan(columns: list[str] | None, *_: Any) -> Iterator[pl.DataFrame]:
        for frame in source.read(positions):
            yield frame_of(frame.get_column(name).cast(schema[name]) for name in columns or schema)

    return register_io_source(scan, schema=schema)


def _rebatch(frames: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """Batches of a fixed height, so that results do not depend on how a source is chunked."""
    pending: list[pl.DataFrame] = []
    rows = 0
    for frame in frames:
        height = min(BATCH_ROWS, BATCH_BYTES // (8 * frame.width))
        pending.append(frame)
        rows += frame.height
        while rows >= height:
            joined = _concat(pending)
            yield joined.head(height).rechunk()
            pending, rows = [joined.slice(height)], rows - height
    if rows:
        yield _concat(pending).rechunk()


def _bundle(
    stored: list[tuple[Callable[[], pl.DataFrame], float]],
) -> list[Callable[[], pl.DataFrame]]:
    """Join a group's small pieces into parts of about one batch."""
    bundles: list[list[Callable[[], pl.DataFrame]]] = [[]]
    filled = 0.0
    for loader, size in stored:
        if bundles[-1] and filled + size > BATCH_BYTES:
            bundles.append([])
            filled = 0.0
        bundles[-1].append(loader)
        filled += size

    def joined(loaders: list[Callable[[], pl.DataFrame]]) -> Callable[[], pl.DataFrame]:
        return lambda: _concat([loader() for loader in loaders])

    return [joined(bundle) for bundle in bundles]
