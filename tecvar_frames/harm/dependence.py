"""Estimates how far Bonferroni's correction can be relaxed, given that segments share rows.

Given that one segment's error passes its limit, let S count all that do. The chance that any does
is then the sum of the single chances times the mean of 1/S (Owen, Maximov and Chertkov, 2019). S is
simulated on a sample of rows, and counts only the segments nearest to the first one, which is
conservative.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from tecvar_frames.core.arrays import Floats, Ints
from tecvar_frames.features.rows import Rows
from tecvar_frames.search.grid import Grid, SampleMembers

DRAWS, SAMPLE_ROWS = 100, 2_000
# On fewer of the sample's rows, a segment's correlation with another would be overstated.
_FEWEST_SAMPLED_MEMBERS = 30

# This turns segments' shares of the error rate into the normal quantiles of their limits.
Quantile = Callable[[Floats], Floats]
Members = NDArray[np.float32]


def distinct_share(
    grid: Grid,
    first: Ints,
    second: Ints,
    sample: Rows,
    quantile: Quantile,
    rng: np.random.Generator,
) -> float:
    """Return the mean of 1/S over segments drawn by weight, all singles or all pairs."""
    axes = [axis for axis in np.unique(grid.axis_of[[first, second]]) if grid.axes[axis].may_pair]
    usable = np.isin(grid.axis_of[first], axes)
    # Pairs on a single covariate are a small part of the class, and count as independent of all
    # others.
    usable &= (first == second) | (grid.axis_of[first] != grid.axis_of[second])
    if not usable.any():
        return 1.0
    numbers = np.flatnonzero(np.isin(grid.axis_of, axes))
    members = SampleMembers(grid, sample).of(numbers, numbers)
    one, other = (np.searchsorted(numbers, side[usable]) for side in (first, second))
    error_weight, axis, is_pair = (
        grid.error_weight[numbers],
        grid.axis_of[numbers],
        bool(first[0] != second[0]),
    )

    inside = members[one] * members[other]
    noise = _given_a_miss(inside, quantile(error_weight[one] * error_weight[other] ** is_pair), rng)
    if is_pair:
        misses = _pairs_missed(members, error_weight, axis, one, other, noise, quantile)
    else:
        misses = _missed(noise @ members.T, members.sum(axis=1), quantile(error_weight)).sum(axis=1)
    misses = np.where(inside.sum(axis=1) >= _FEWEST_SAMPLED_MEMBERS, np.maximum(misses, 1), 1)
    return float(((1 / misses).sum() + (~usable).sum()) / len(first))


def _given_a_miss(inside: Members, z: Floats, rng: np.random.Generator) -> Members:
    """Draw normal noise[draw, row], given that the sum over each draw's segment lies beyond `z`."""
    from scipy.special import ndtr, ndtri

    noise = rng.standard_normal(inside.shape, np.float32)
    size = np.maximum(inside.sum(axis=1), 1)
    wanted = -ndtri(ndtr(-z) * (1 - rng.random(len(z)))) * np.sqrt(size)
    shift = (wanted - (noise * inside).sum(axis=1)) / size
    return np.asarray(noise + inside * shift[:, None], np.float32)


def _missed(sums: Floats, sizes: Floats, z: Floats) -> NDArray[np.bool_]:
    return np.asarray((sizes >= _FEWEST_SAMPLED_MEMBERS) & (sums > z * np.sqrt(sizes)))


def _pairs_missed(
    members: Members,
    error_weight: Floats,
    axis: Ints,
    one: Ints,
    other: Ints,
    noise: Members,
    quantile: Quantile,
) -> Ints:
    """Count the misses among pairs that have the same covariates or share a condition."""
    sizes, misses = members.sum(axis=1), np.zeros(len(one), np.int64)
    error_weights, weight_of = np.unique(error_weight, return_inverse=True)
    z = quantile(np.outer(error_weights, error_weights))

    def count(left: Ints, right: Ints, sums: Floats, shared: Floats) -> NDArray[np.bool_]:
        adds = shared < np.minimum(sizes[left], sizes[right])
        return np.asarray(adds & _missed(sums, shared, z[weight_of[left], weight_of[right]]))

    every = np.arange(len(members))[None]
    elsewhere = (axis != axis[one, None]) & (axis != axis[other, None])
    for kept in (one, other):
        sums, shared = (noise * members[kept]) @ members.T, members[kept] @ members.T
        misses += (elsewhere & count(kept[:, None], every, sums, shared)).sum(axis=1)
    for draw, values in enumerate(noise):
        left, right = (np.flatnonzero(axis == axis[side[draw]]) for side in (one, other))
        rows, columns = members[left[0] : left[-1] + 1], members[right[0] : right[-1] + 1].T
        misses[draw] += count(left[:, None], right, (rows * values) @ columns, rows @ columns).sum()
    return misses
