"""Array types and small array helpers that every layer uses."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]

_LOOKUP_FROM_ROWS = 10_000
# A few columns of so many rows stay in the processor's cache.
CACHED_ROWS = 32_768


def constant(value: float, count: int) -> Floats:
    """A read-only column of one value that takes no memory."""
    return np.broadcast_to(np.float64(value), count)


def is_constant(values: NDArray[Any] | None) -> bool:
    """Whether `constant` made it. Only speed may depend on the answer, never a result."""
    return values is not None and values.strides == (0,) and len(values) > 0


def take(values: NDArray[Any], index: Ints | slice) -> NDArray[Any]:
    """`values[index]`, keeping a constant column free of charge."""
    if isinstance(index, slice):
        return values[index]
    if is_constant(values):
        return np.broadcast_to(values[0], len(index))
    return values.take(index)


def times(left: Floats, right: Floats) -> Floats:
    """`left * right`, free of charge where `left` is the constant 1 or both are constant."""
    if is_constant(left) and is_constant(right):
        return constant(left[0] * right[0], len(left))
    return right if is_constant(left) and left[0] == 1 else left * right


def chunks(count: int, size: int) -> Iterator[slice]:
    size = max(size, 1)
    for start in range(0, count, size):
        yield slice(start, min(start + size, count))


def in_pieces(formula: Callable[[slice], Floats], count: int) -> Floats:
    """Apply a formula to a few rows at a time, so that its intermediate results stay cached."""
    values = np.empty(count)
    for rows in chunks(count, CACHED_ROWS):
        values[rows] = formula(rows)
    return values


def bin_edges(values: Floats, bins: int, keep_distinct: int) -> Floats:
    """Left edges: one per value if there are few, else quantiles that are finer in the tails."""
    ordered = np.sort(values)
    distinct = ordered[np.append(True, ordered[1:] != ordered[:-1])]
    if len(distinct) <= keep_distinct:
        return np.asarray(distinct)
    shares = np.sin(np.linspace(0, np.pi / 2, bins, endpoint=False)) ** 2
    return np.unique(ordered[(shares * len(ordered)).astype(np.intp)])


def bin_of(values: Floats, edges: Floats) -> Ints:
    """The last edge at or below each value, or the first for a value below them all."""
    inner = edges[1:]
    span = float(inner[-1] - inner[0]) if len(inner) else 0.0
    if len(values) < _LOOKUP_FROM_ROWS or not 1e-290 < span < np.inf:
        return np.searchsorted(inner, values, side="right")
    # A binary search per row is slow. On a fine, even grid most rows fall in a slot that holds
    # no edge, and a table answers for them.
    slots = min(64 * len(inner), 2**17)

    def slot_of(numbers: Floats) -> Ints:
        inside = numbers.clip(inner[0], inner[-1])
        inside -= inner[0]
        inside *= slots / span
        return inside.astype(np.intp)

    edges_in = np.bincount(slot_of(inner))
    found = np.where(edges_in > 0, -1, np.cumsum(edges_in))[slot_of(values)]
    unsure = np.flatnonzero(found < 0)
    found[unsure] = np.searchsorted(inner, values[unsure], side="right")
    return np.asarray(found)


def retied(values: Floats) -> Floats:
    """Round off the last digits in place, so that tied rows stay tied.

    Linear algebra rounds differently by a row's position, which would separate them.
    """
    bits = values.view(np.uint64)
    bits += np.uint64(1 << 12)
    bits &= ~np.uint64((1 << 13) - 1)
    return values


def count_below(edges: Floats, group: Ints, values: Floats) -> Ints:
    """For each row, how many of its group's rising edges[group, :] lie below its value."""
    steps = edges.shape[1].bit_length()
    padded = np.full((len(edges), 1 << steps), np.inf)
    padded[:, : edges.shape[1]] = edges
    found = np.empty(len(values), np.intp)
    for rows in chunks(len(values), CACHED_ROWS // 4):
        start = group[rows].astype(np.intp) << steps
        at = start.copy()
        for power in reversed(range(steps)):
            at += (padded.take(at + ((1 << power) - 1)) < values[rows]) * (1 << power)
        found[rows] = at - start
    return found


def count_cuts_below(values: Floats, cuts: Floats, if_missing: int) -> NDArray[np.uint8]:
    """Count the cuts below each value, and give NaN the count `if_missing`.

    This is for fewer than 255 cuts, where comparing with each is faster than a search.
    """
    if values.dtype == np.float32:
        # Rounded down, the cuts part single-precision values just as they did.
        with np.errstate(over="ignore"):
            near = cuts.astype(np.float32)
            cuts = np.where(near > cuts, np.nextafter(near, np.float32(-np.inf)), near)
    counts = np.empty(len(values), np.uint8)
    # Shorter steps would keep threads waiting for each other's turn in Python.
    for rows in chunks(len(values), 2 * CACHED_ROWS):
        above = np.greater(values[rows], cuts[:, None]).view(np.uint8)
        np.add.reduce(above, axis=0, out=counts[rows])
        if np.isnan(values[rows].max()):
            np.putmask(counts[rows], np.isnan(values[rows]), if_missing)
    return counts


def effective_count(weights: Floats) -> float:
    """How many equal weights would be as spread out."""
    return float(weights.sum() ** 2 / (weights**2).sum()) if weights.any() else 0.0


def sums_by(group: Ints, values: Floats, groups: int = 0) -> Floats:
    return np.bincount(group, values, groups).astype(np.float64, copy=False)


def added_pairwise(left: list[Floats], right: list[Floats]) -> list[Floats]:
    return [first + second for first, second in zip(left, right, strict=True)]


def argsort(values: NDArray[Any]) -> Ints:
    """Stable, with NaN last."""
    if len(values) < 2_000:
        return np.argsort(values, kind="stable")
    return pl.Series(values).arg_sort().to_numpy().astype(np.intp)


def value_codes(values: NDArray[Any]) -> tuple[Ints, Ints]:
    """Each value's place among the distinct ones, with NaN last, and how often each occurs."""
    order = argsort(values)
    ordered = values[order]
    fresh = (ordered[1:] != ordered[:-1]) & (ordered[:-1] == ordered[:-1])
    code = np.zeros(len(values), np.intp)
    code[order[1:]] = np.cumsum(fresh)
    return code, np.bincount(code)
