"""Reads a Dask frame on its cluster, so that the rows stay on the workers."""

import functools
import operator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from tecvar_frames.columns.column_stats import ColumnStats, column_stats
from tecvar_frames.columns.expressions import is_row_wise
from tecvar_frames.columns.projection import empty_frame_error, project, ranked_levels
from tecvar_frames.columns.reading import (
    ROW,
    GroupKey,
    Loaded,
    refuse_many_groups,
    split_groups,
    without_blanks,
)
from tecvar_frames.columns.roles import Roles
from tecvar_frames.core.dask_parts import DaskParts
from tecvar_frames.core.errors import TecvarError
from tecvar_frames.core.parts import Parts, collect
from tecvar_frames.core.progress import Progress
from tecvar_frames.sources.dask_frames import active_client, partitions, to_frame
from tecvar_frames.sources.pandas_frames import level_types
from tecvar_frames.sources.source import Source


@dataclass(frozen=True)
class _ReadPartition:
    stats: ColumnStats
    groups: dict[GroupKey, pl.DataFrame]
    labels: Any
    level_types: dict[str, pl.DataType]

    def __sizeof__(self) -> int:
        """Workers weigh what they hold by this, to decide what to spill."""
        return int(sum(frame.estimated_size() for frame in self.groups.values()))


def load_on_cluster(source: Source, roles: Roles, progress: Progress) -> Loaded:
    names = [source.names[position] for position in roles.positions]

    ranked = ranked_levels(source)
    _refuse_expressions_across_rows(source, roles)

    def prepare(partition: Any) -> _ReadPartition:
        projected = project(to_frame(partition, names), roles, ranked)
        # Categories are coded per process, and a shuffle may return rows in another order when
        # it is run again. Text in a fixed order comes out the same on any worker.
        plain = projected.with_columns(pl.col(pl.Categorical, pl.Enum).cast(pl.String))
        order = plain.hash_rows(0).arg_sort().to_numpy().astype(np.int64)
        ordered = without_blanks(plain[order].with_columns(pl.Series(ROW, order)))
        stats = column_stats(ordered, roles, plain.height - ordered.height)
        types = level_types(names, partition.dtypes)
        return _ReadPartition(stats, split_groups(ordered, roles), partition.index, types)

    tasks = partitions(source.dask, roles.positions)
    kept = DaskParts[Any](tasks, active_client(), progress).map(prepare).keep("Reading")
    told = kept.map(lambda part: (part.stats, list(part.groups), part.level_types))
    looks = []
    for seen, keys, types in collect(told, "Reading"):
        looks.append((seen, keys))
        source.level_types.update(types)
    filled = [number for number, (seen, _) in enumerate(looks) if seen.rows]
    if not filled:
        raise empty_frame_error()
    starts = np.cumsum([0, *(seen.rows + seen.blank_rows for seen, _ in looks)]).tolist()
    holders: dict[GroupKey, list[int]] = {}
    for number in filled:
        for key in looks[number][1]:
            holders.setdefault(key, []).append(number)
    refuse_many_groups(len(holders), roles)

    def group(key: GroupKey, numbers: list[int]) -> Parts[pl.DataFrame]:
        def select(part: _ReadPartition, number: int) -> pl.DataFrame:
            return part.groups[key].with_columns(pl.col(ROW) + starts[numbers[number]])

        return replace(kept, tasks=[kept.tasks[number] for number in numbers]).numbered(select)

    def index() -> Any:
        first, *rest = collect(kept.map(lambda part: part.labels), "Collecting")
        return first.append(rest)

    return Loaded(
        {key: group(key, numbers) for key, numbers in holders.items()},
        functools.reduce(operator.add, (seen for seen, _ in looks if seen.rows + seen.blank_rows)),
        index,
    )


def _refuse_expressions_across_rows(source: Source, roles: Roles) -> None:
    """A partition's mean or rank is not the frame's."""
    for ref in roles.refs:
        schema = {name: source.dtype(source.names.index(name)) for name in ref.reads}
        if ref.expression is not None and not is_row_wise(ref.expression, schema):
            raise TecvarError(
                f"The expression {ref.name!r} depends on other rows, so it cannot be computed one "
                "Dask partition at a time. Compute it with Dask first, and pass the column's name. "
                "If it does work row by row, say so: map_batches takes is_elementwise=True, and "
                "the date parsers take a format."
            )
