"""Reads the columns in use, once, and splits them into groups and batches."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import polars as pl

from tecvar_frames.columns.column_stats import ColumnStats, column_stats
from tecvar_frames.columns.projection import BLANK, empty_frame_error, projected_batches
from tecvar_frames.columns.roles import Roles
from tecvar_frames.core.errors import TecvarError, listing
from tecvar_frames.core.parts import LocalParts, Parts
from tecvar_frames.core.progress import Progress
from tecvar_frames.core.spill import SpillStore
from tecvar_frames.sources.source import BATCH_ROWS, Source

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


def without_blanks(frame: pl.DataFrame) -> pl.DataFrame:
    blank = frame.get_column(BLANK)
    return (frame.filter(~blank) if blank.any() else frame).drop(BLANK)


def partition_groups(frame: pl.DataFrame, keys: list[str]) -> dict[GroupKey, pl.DataFrame]:
    if not keys:
        return {(): frame}
    return _comparable(frame, keys).partition_by(keys, as_dict=True, include_key=False)


def _comparable(frame: pl.DataFrame, keys: list[str]) -> pl.DataFrame:
    floats = [key for key in keys if frame.schema[key].is_float()]
    # Python takes the hour that repeats when clocks go back for one time, so keys are in UTC.
    zoned = [key for key in keys if getattr(frame.schema[key], "time_zone", None)]
    return frame.with_columns(
        pl.col(floats).fill_nan(None), pl.col(zoned).dt.convert_time_zone("UTC")
    )


def split_groups(frame: pl.DataFrame, roles: Roles) -> dict[GroupKey, pl.DataFrame]:
    if frame.is_empty() or not roles.by:
        return {(): frame} if frame.height else {}
    keys = [ref.key for ref in roles.by]
    refuse_many_groups(count := _comparable(frame, keys).n_unique(keys), roles)
    groups = partition_groups(frame, keys)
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
    batches = projected_batches(source, roles)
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
        blank = batch.height
        batch = without_blanks(batch)
        blank -= batch.height
        for key, piece in split_groups(batch, roles).items():
            pieces.setdefault(key, []).append((store.put(piece), _size(piece)))
        refuse_many_groups(len(pieces), roles)
        seen = column_stats(batch, roles, blank)
        found = seen if found is None else found + seen

    for batch in batches:
        held.append(batch)
        if not (source.in_memory or store.spilling) and sum(map(_size, held)) > MEMORY_BYTES:
            store.spill()
        while store.spilling and held:
            put_away(held.pop(0))
    if held:
        put_away(_concat(held))
    if found is None or not found.rows:
        raise empty_frame_error()
    groups: dict[GroupKey, Parts[pl.DataFrame]] = {
        key: LocalParts(_bundle(stored), store, progress, concurrent)
        for key, stored in pieces.items()
    }
    return Loaded(groups, found, source.index)


def _size(frame: pl.DataFrame) -> float:
    """Narrow columns count as the floats they become, and each row brings its scores."""
    return max(frame.estimated_size(), 8 * frame.height * max(frame.width, 16))


def _concat(frames: list[pl.DataFrame]) -> pl.DataFrame:
    if len(frames) == 1:
        return frames[0]
    return pl.concat(frames, how="vertical_relaxed", rechunk=False)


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
