"""Sums of per-row values that add across batches and machines."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from tecvar_frames.core.arrays import Floats, Ints, chunks, is_constant, sums_by
from tecvar_frames.core.threads import threaded

_BLOCK_VALUES, _CACHED_ROWS, _LONG_RUN = 500_000, 16_384, 100
_MANY_ESTIMANDS = 256


@dataclass(frozen=True)
class Phi:
    """Per-row values of many estimands, without a matrix of rows by estimands.

    Estimand q of a row in cell c is the sum over f of coefficients(c)[f, q] * features[f],
    where an implied feature of ones comes first. The cost of a pass over the rows is then the
    same for one estimand as for a hundred.
    """

    cell: Ints
    features: Sequence[Floats]
    coefficients: Callable[[Ints], Floats]


def phi_values(phi: Phi, rows: Ints) -> Floats:
    """values[row, estimand], spelt out for a few rows."""
    features = np.column_stack([np.ones(len(rows)), *(feature[rows] for feature in phi.features)])
    return np.asarray(np.einsum("nf,nfq->nq", features, phi.coefficients(phi.cell[rows])))


def compacted(cell: Ints) -> tuple[Ints, Ints]:
    """The cells that occur, and each row's place among them."""
    if cell.max(initial=0) > 4 * len(cell) + 10_000:
        return np.unique(cell, return_inverse=True)
    occurs = np.bincount(cell, minlength=1) > 0
    return np.flatnonzero(occurs), (np.cumsum(occurs) - 1)[cell]


def paired_cells(first: Ints, second: Ints) -> tuple[Ints, Ints, Ints]:
    """Each row's pair of cells, and for each pair its two cells."""
    span = int(second.max(initial=0)) + 1
    pairs, cell = compacted(first.astype(np.int64) * span + second)
    return cell, pairs // span, pairs % span


def joined(first: Phi, second: Phi) -> Phi:
    """Join two sets of estimands, so that their covariances can be computed."""
    cell, in_first, in_second = paired_cells(first.cell, second.cell)

    def coefficients(cells: Ints) -> Floats:
        left, right = first.coefficients(in_first[cells]), second.coefficients(in_second[cells])
        (_, features, estimands), (_, more_features, more) = left.shape, right.shape
        both = np.zeros((len(cells), features + more_features - 1, estimands + more))
        both[:, :features, :estimands] = left
        both[:, 0, estimands:] = right[:, 0]
        both[:, features:, estimands:] = right[:, 1:]
        return both

    return Phi(cell, [*first.features, *second.features], coefficients)


@dataclass(frozen=True)
class Sums:
    """Sums of x = weight * (estimands..., 1).

    Without clusters, `spread` is the sum of x xᵀ. With them it holds each cluster's sum of x,
    as a cluster's rows may lie in many batches and can be squared only at the end.
    """

    rows: int
    total: Floats
    spread: Floats
    clustered: bool

    def __add__(self, other: "Sums") -> "Sums":
        total, spread = self.total + other.total, self.spread + other.spread
        return Sums(self.rows + other.rows, total, spread, self.clustered)


def sum_phi(phi: Phi, weight: Floats, cluster: Ints | None, clusters: int) -> Sums:
    cell = phi.cell.astype(np.intp, copy=False)
    counts = np.bincount(cell, minlength=1)
    occupied = np.flatnonzero(counts)
    depth, width = len(phi.features) + 1, phi.coefficients(occupied[:0]).shape[2] + 1
    total = np.zeros(width)
    spread = np.zeros((width if cluster is None else clusters, width))
    if cluster is None:
        firsts, seconds = _cell_sums(cell, counts, phi.features, weight)
    else:
        by_cluster = _cluster_by_cell(cell, counts, phi.features, weight, cluster, clusters)
    block_cells = max(_BLOCK_VALUES // (depth * width), 0 if cluster is None else clusters // 4)
    squares = _Squares(spread)
    for block in chunks(len(occupied), block_cells):
        cells = occupied[block]
        coefficients = np.zeros((len(cells), depth, width))
        coefficients[:, :, :-1] = phi.coefficients(cells)
        coefficients[:, 0, -1] = 1
        flat = coefficients.reshape(-1, width)
        if cluster is None:
            total += firsts[cells].ravel() @ flat
            squares.add(coefficients, seconds[cells])
        else:
            spread += by_cluster[:, block.start * depth : block.stop * depth] @ flat
    squares.flush()
    if cluster is not None:
        total = spread.sum(axis=0)
    return Sums(len(cell), total, spread, cluster is not None)


class _Squares:
    """Adds Σ Cᵀ S C over cells to `spread`, for C = coefficients[cell, feature, estimand].

    With many estimands, most are the same throughout a block of neighbouring cells. Writing C as
    the block's first plus a difference leaves a full product only among those that vary.
    """

    def __init__(self, spread: Floats) -> None:
        self._spread = spread
        self._pending: list[tuple[Floats, Floats]] = []

    def add(self, coefficients: Floats, seconds: Floats) -> None:
        first, width = coefficients[0], coefficients.shape[2]
        varies = np.arange(width)
        if width >= _MANY_ESTIMANDS:
            varies = np.flatnonzero((coefficients != first).any(axis=(0, 1)))
        if 2 * len(varies) > width:
            self._pending.append(
                (coefficients.reshape(-1, width), (seconds @ coefficients).reshape(-1, width))
            )
        else:
            change = coefficients[:, :, varies] - first[:, varies]
            weighted, shape = seconds @ change, (change.shape[0] * change.shape[1], len(varies))
            self._spread[np.ix_(varies, varies)] += change.reshape(shape).T @ weighted.reshape(
                shape
            )
            mixed = np.zeros(first.shape)
            mixed[:, varies] = weighted.sum(axis=0)
            self._pending += [
                (first.copy(), seconds.sum(axis=0) @ first + mixed),
                (mixed, first.copy()),
            ]
        if sum(left.size for left, _ in self._pending) >= 4 * _BLOCK_VALUES:
            self.flush()

    def flush(self) -> None:
        """One large product is far quicker than many small ones."""
        if not self._pending:
            return
        left, right = (
            np.concatenate(side) if len(side) > 1 else side[0]
            for side in zip(*self._pending, strict=True)
        )
        self._pending = []

        def fill(rows: slice) -> None:
            # The sum is symmetric, so each strip gives its mirror image too.
            strip = left[:, rows].T @ right[:, : rows.stop]
            self._spread[rows, : rows.stop] += strip
            self._spread[: rows.start, rows] += strip[:, : rows.start].T

        width = left.shape[1]
        threaded(
            fill, list(chunks(width, _MANY_ESTIMANDS))[::-1], left.size * (width > _MANY_ESTIMANDS)
        )


def _cell_sums(
    cell: Ints, counts: Ints, features: Sequence[Floats], weight: Floats
) -> tuple[Floats, Floats]:
    """Return each cell's sums of w z and of w² z zᵀ, where z is one and then the features."""
    size, depth = len(counts), len(features) + 1
    firsts, seconds = np.empty((size, depth)), np.empty((size, depth, depth))
    unweighted = is_constant(weight) and weight[0] == 1
    weighted = [weight, *(features if unweighted else (weight * item for item in features))]
    # Counting into the same cell over and over is slow, as each addition waits for the last.
    is_new = cell[1:] != cell[:-1]
    has_long_runs = _LONG_RUN * np.count_nonzero(is_new) < len(cell)
    runs = np.append(0, 1 + np.flatnonzero(is_new)) if has_long_runs else None

    def by_cell(values: Floats) -> Floats:
        if runs is None:
            return sums_by(cell, values, size)
        return sums_by(cell[runs], np.add.reduceat(values, runs, dtype=np.float64), size)

    for i, left in enumerate(weighted):
        firsts[:, i] = counts if unweighted and not i else by_cell(left)
        for j, right in enumerate(weighted[: i + 1]):
            free = unweighted and not j
            seconds[:, i, j] = firsts[:, i] if free else by_cell(left * right)
            seconds[:, j, i] = seconds[:, i, j]
    return firsts, seconds


def _cluster_by_cell(
    cell: Ints,
    counts: Ints,
    features: Sequence[Floats],
    weight: Floats,
    cluster: Ints,
    clusters: int,
) -> Floats:
    """A sparse matrix of the sums of w z, a row per cluster and a column per cell and feature."""
    from scipy.sparse import csc_array

    depth = len(features) + 1
    first_column = ((np.cumsum(counts > 0) - 1) * depth).astype(np.int32)[cell]
    shape = clusters, int(np.count_nonzero(counts)) * depth
    matrix = csc_array((weight * 1.0, (cluster, first_column)), shape=shape)
    for offset, feature in enumerate(features, start=1):
        matrix += csc_array((weight * feature, (cluster, first_column + offset)), shape=shape)
    return matrix  # type: ignore[no-any-return]


def sum_values(
    values: Callable[[slice], Floats], weight: Floats, cluster: Ints | None, clusters: int
) -> Sums:
    """Sum estimands that have no cell structure. `values(rows)` has a row for each estimand."""
    width = len(values(slice(0, 0))) + 1
    total = np.zeros(width)
    spread = np.zeros((width if cluster is None else clusters, width))
    for rows in chunks(len(weight), min(4 * _BLOCK_VALUES // width, _CACHED_ROWS)):
        weighted = np.vstack([values(rows) * weight[rows], weight[rows]])
        total += weighted.sum(axis=1)
        if cluster is None:
            spread += weighted @ weighted.T
        else:
            for index, column in enumerate(weighted):
                spread[:, index] += np.bincount(cluster[rows], column, clusters)
    return Sums(len(weight), total, spread, cluster is not None)
