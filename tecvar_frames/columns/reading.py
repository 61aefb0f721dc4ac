"""Reads the columns in use, once, and splits them into groups and batches."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import polars as pl

from tecvar_frames.columns.column_stats import ColumnStats, column_stats
from tecvar_frames.columns.events import is_event_role
from tecvar_frames.columns.precision import in_single_precision
from tecvar_frames.columns.projection import BLANK, empty_frame_error, projected_batches
from tecvar_frames.columns.roles import Roles
from tecvar_frames.core.errors import TecvarError, listing
from tecvar_frames.core.parts import LocalParts, Parts
from tecvar_frames.core.progress import Progress
from tecvar_frames.core.spill import SpillStore
from tecvar_frames.core.threads import side_by_side
from tecvar_frames.sources.source import BATCH_ROWS, Source

ROW = "row"
MAX_GROUPS = 1_000
# A stream up to this size is analysed in memory; a larger one in batches, from a temporary file.
MEMORY_BYTES = 400_000_000
BATCH_BYTES = 50_000_000
# The analysis of a row takes about this much, however few its columns, and its scores keep this.
_WORKING_BYTES, _SCORE_BYTES = 200, 70

GroupKey = tuple[Any, ...]
# A piece of a batch: its loader and its size.
_Stored = tuple[Callable[[], pl.DataFrame], float]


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
    source: Source,
    roles: Roles,
    store: SpillStore,
    progress: Progress,
    *,
    built_in: bool,
    is_kept: bool,
) -> Loaded:
    """`is_kept` says that the rows outlive the call, and `built_in` that no user's learner runs."""
    batches, counted, whole = projected_batches(source, roles), _counted_keys(roles), True
    if not source.in_memory:
        batches = progress.track(_rebatch(batches, len(counted)), "Reading")
        batches, whole = _within_budget(batches, counted)
    if not (whole or store.spilling):
        store.spill()

    def put_away(numbered: tuple[int, pl.DataFrame]) -> tuple[ColumnStats, dict[GroupKey, _Stored]]:
        start, batch = numbered
        kept = without_blanks(
            batch.with_columns(pl.int_range(start, start + batch.height, dtype=pl.Int64).alias(ROW))
        )
        stats = column_stats(kept, roles, batch.height - kept.height)
        if built_in and not (is_kept or whole):
            kept = in_single_precision(kept, roles.covariates)
        # Rows that go to disk, or are split into groups, are copied by that.
        if is_kept and whole and not roles.by:
            kept = _copied(kept)
        groups = split_groups(kept, roles)
        return stats, {key: (store.put(own), _size(own, counted)) for key, own in groups.items()}

    pieces: dict[GroupKey, list[_Stored]] = {}
    found: ColumnStats | None = None
    for seen, stored in side_by_side(
        put_away, _numbered(batches), 0 if source.in_memory else np.inf
    ):
        for key, piece in stored.items():
            pieces.setdefault(key, []).append(piece)
        refuse_many_groups(len(pieces), roles)
        found = seen if found is None else found + seen
    if found is None or not found.rows:
        raise empty_frame_error()
    groups: dict[GroupKey, Parts[pl.DataFrame]] = {
        key: LocalParts(_bundle(stored), store, progress, built_in)
        for key, stored in pieces.items()
    }
    if is_kept and source.index is not None:
        index = source.index().copy(deep=True)
        return Loaded(groups, found, lambda: index)
    return Loaded(groups, found, source.index)


def _copied(frame: pl.DataFrame) -> pl.DataFrame:
    """Numbers and times may lie in a NumPy array that the caller changes later.

    Neither Polars nor Arrow tells whose memory a column has, and their copies share it. Joining two
    pieces always writes a new column.
    """
    return frame.with_columns(
        pl.concat([column.head(1), column.slice(1)], rechunk=True)
        for column in frame
        if column.name != ROW and (column.dtype.is_numeric() or column.dtype.is_temporal())
    )


def scores_exceed_budget(rows: int) -> bool:
    return rows * _SCORE_BYTES > MEMORY_BYTES


def _counted_keys(roles: Roles) -> set[str]:
    """Return the columns whose size decides how a stream is divided into batches.

    The batches decide the folds, so they must not depend on which outcomes were asked for.
    """
    optional = [ref for role, ref in roles.optional.items() if not is_event_role(role)]
    return {
        ref.key for ref in (roles.treatment, *roles.covariates, *roles.strata, *optional, *roles.by)
    }


def _within_budget(
    batches: Iterator[pl.DataFrame], counted: set[str]
) -> tuple[Iterator[pl.DataFrame], bool]:
    """Return one batch of all the rows if they fit in memory, and whether they do."""
    waiting, held = SpillStore(), list[Callable[[], pl.DataFrame]]()
    size = size_with_outcomes = 0.0

    def released() -> Iterator[pl.DataFrame]:
        while held:
            yield held.pop(0)()

    for batch in batches:
        size += _size(batch, counted)
        if size > MEMORY_BYTES:
            return chain(released(), iter([batch]), batches), False
        size_with_outcomes += batch.estimated_size()
        if size_with_outcomes > MEMORY_BYTES and not waiting.spilling:
            waiting.spill()
        held.append(waiting.put(batch))
    return iter([_concat(list(released()))] if held else []), True


def _numbered(batches: Iterable[pl.DataFrame]) -> Iterator[tuple[int, pl.DataFrame]]:
    """Each batch with the position of its first row."""
    start = 0
    for batch in batches:
        yield start, batch
        start += batch.height


def _size(frame: pl.DataFrame, counted: set[str]) -> float:
    """Return the size with one outcome. Narrow columns count as the floats that they become."""
    sizes = [column.estimated_size() for column in frame if column.name in counted]
    as_floats = frame.height * max(8 * (len(sizes) + 1), _WORKING_BYTES)
    return max(sum(sizes) + 8 * frame.height, as_floats)


def _concat(frames: list[pl.DataFrame]) -> pl.DataFrame:
    if len(frames) == 1:
        return frames[0]
    return pl.concat(frames, how="vertical_relaxed", rechunk=False)


def _rebatch(frames: Iterable[pl.DataFrame], counted: int) -> Iterator[pl.DataFrame]:
    """Batches of a fixed height, so that results do not depend on how a source is chunked."""
    pending: list[pl.DataFrame] = []
    rows, height = 0, min(BATCH_ROWS, BATCH_BYTES // (8 * (counted + 2)))
    for frame in frames:
        pending.append(frame)
        rows += frame.height
        while rows >= height:
            joined = _concat(pending)
            yield joined.head(height).rechunk()
            pending, rows = [joined.slice(height)], rows - height
    if rows:
        yield _concat(pending).rechunk()


def _bundle(stored: list[_Stored]) -> list[Callable[[], pl.DataFrame]]:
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
