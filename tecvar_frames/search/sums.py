"""Sums the rows' values in every cell of a grid, in one pass over the batches."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from tecvar_frames.core.arrays import Floats, Ints, added_pairwise, constant, is_constant
from tecvar_frames.core.parts import Parts
from tecvar_frames.core.shared_work import UNSHARED, SharedWork
from tecvar_frames.features.rows import Rows
from tecvar_frames.search.grid import Grid
from tecvar_frames.search.tables import Codes


class RowTerms(NamedTuple):
    """What the rows of one part add to the sums. Each array has a value per row."""

    rows: Rows
    values: Sequence[Floats]
    # With clusters, `pooled_values` are also summed within each of `pools` pools of clusters.
    pool: Ints | None = None
    pooled_values: Sequence[Floats] = ()
    pools: int = 0
    # For one-way tables, a row's values may be multiplied by factors[kind[row], value]. Values that
    # differ only by such factors are then summed only once.
    kind: Codes | None = None
    factors: Floats | None = None


class CellSums(NamedTuple):
    """The sums by_cell[cell, value], and with clusters also by_pool[cell, pool, pooled value]."""

    by_cell: Floats
    by_pool: Floats | None = None


def sum_cells(terms: Parts[RowTerms], grid: Grid, shared: SharedWork = UNSHARED) -> CellSums:
    """Sum the terms by cell. Outcomes that have the same rows bin them once, through `shared`."""
    shared = UNSHARED if grid.axes_key is None else shared

    def of_part(part: RowTerms, number: int) -> list[Floats]:
        distinct, loadings = _distinct_columns(part.values)
        compiled = grid.layout.uses_numba(len(part.rows), len(distinct))
        binned = partial(grid.codes, part.rows, compiled=compiled)
        codes = shared.once_stored(("codes", grid.axes_key, number), binned)
        if part.kind is not None and part.factors is not None:
            by_kind = grid.layout.add_up_by_kind(codes, distinct, part.kind, len(part.factors))
            return [np.einsum("cdk,dv,kv->cv", by_kind, loadings, part.factors)]
        sums: list[Floats] = [grid.layout.add_up(codes, distinct) @ loadings]
        if part.pool is not None:
            sums.append(
                grid.layout.add_up_by_pool(codes, part.pooled_values, part.pool, part.pools)
            )
        return sums

    return CellSums(*terms.numbered(of_part).reduce(lambda sums: sums, added_pairwise, "Searching"))


def _distinct_columns(values: Sequence[Floats]) -> tuple[list[Floats], Floats]:
    """Return columns, and loadings[column, value] that combine them into `values`.

    Without weights, half of the values are constant or repeat another, and need not be summed.
    """
    ones = constant(1, len(values[0]))
    columns: dict[int, Floats] = {}
    loadings = np.zeros((len(values), len(values)))
    for number, value in enumerate(values):
        column, loading = (ones, value[0]) if is_constant(value) else (value, 1)
        columns.setdefault(id(column), column)
        loadings[list(columns).index(id(column)), number] = loading
    return list(columns.values()), loadings[: len(columns)]
