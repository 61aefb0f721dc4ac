"""Reads a Dask frame on its cluster, so that the rows stay on the workers."""

import functools
import operator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from tecvar_frames.columns.column_stats import ColumnStats, column_stats
from tecvar_frames.columns.reading import (
    ROW,
    GroupKey,
    Loaded,
    empty_frame_error,
    project,
    refuse_many_groups,
    split_groups,
)
from tecvar_frames.columns.roles import Roles
from tecvar_frames.core.dask_parts import DaskParts
from tecvar_frames.core.errors import TecvarError
from tecvar_frames.core.parts import Parts, collect
from tecvar_frames.core.progress import Progress
from tecvar_frames.sources.dask_frames import active_client, partitions, to_frame
from tecvar_frames.sources.source import Source


@dataclass(frozen=True)
class _Partition:
    stats: ColumnStats
    groups: dict[GroupKey, pl.DataFrame]
    labels: Any

    def __sizeof__(self) -> int:
        """Workers weigh what they hold by this, to decide what to spill."""
        return int(sum(frame.estimated_size() for frame in self.groups.values()))


def load_on_cluster(source: Source, roles: Roles, progress: Progress) -> Loaded:
    names = [source.names[position] for position in roles.positions]

    def prepare(partition: Any) -> _Partition:
        frame = to_frame(partition, names)
        projected = project(frame, roles)
        _refuse_expressions_across_rows(frame, projected, roles)
        # Categories are coded per process, and a shuffle may return rows in another order when
        # it is run again. Text in a fixed order comes out the same on any worker.
        plain = projected.with_columns(pl.col(pl.Categorical).cast(pl.String))
        order = plain.hash_rows(0).arg_sort().to_numpy().astype(np.int64)
        ordered = plain[order].with_columns(pl.Series(ROW, order))
        return _Partition(
            column_stats(ordered, roles), split_groups(ordered, roles), partition.index
        )

    tasks = partitions(source.dask, roles.positions)
    kept = DaskParts[Any](tasks, active_client(), progress).map(prepare).keep("Reading")
    looks = collect(kept.map(lambda part: (part.stats, list(part.groups))), "Reading")
    filled = [number for number, (seen, _) in enumerate(looks) if seen.rows]
    if not filled:
        raise empty_frame_error()
    starts = np.cumsum([0, *(seen.rows for seen, _ in looks)]).tolist()
    holders: dict[GroupKey, list[int]] = {}
    for number in filled:
        for key in looks[number][1]:
            holders.setdefault(key, []).append(number)
    refuse_many_groups(len(holders), roles)

    def group(key: GroupKey, numbers: list[int]) -> Parts[pl.DataFrame]:
        def select(part: _Partition, number: int) -> pl.DataFrame:
            return part.groups[key].with_columns(pl.col(ROW) + starts[numbers[number]])

        return replace(kept, tasks=[kept.tasks[number] for number in numbers]).numbered(select)

    def index() -> Any:
        first, *rest = collect(kept.map(lambda part: part.labels), "Collecting")
        return first.append(rest)

    return Loaded(
        {key: group(key, numbers) for key, numbers in holders.items()},
        functools.reduce(operator.add, (looks[number][0] for number in filled)),
        index,
    )


def _refuse_expressions_across_rows(
    frame: pl.DataFrame, projected: pl.DataFrame, roles: Roles
) -> None:
    """A partition's mean or rank is not the frame's. Such an expression changes when split."""
    computed = [ref for ref in roles.refs if ref.expression is not None]
    if not computed or frame.height < 2:
        return
    cut = frame.height // 3 + 1
    halves = pl.concat([project(frame.head(cut), roles), project(frame.slice(cut), roles)])
    for ref in computed:
        if not halves.get_column(ref.key).equals(projected.get_column(ref.key)):
            raise TecvarError(
                f"The expression {ref.name!r} looks across rows, which cannot be done one Dask "
                "partition at a time. Compute it with Dask first, and pass the column's name."
            )
