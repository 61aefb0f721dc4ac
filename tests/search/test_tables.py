"""The tables and the bins, beside a row-by-row count."""

from itertools import combinations

import numpy as np
import polars as pl
import pytest

from tecvar_frames.checks.conditions import check_axes
from tecvar_frames.search import tables
from tecvar_frames.search.binning import _compiled_count
from tecvar_frames.search.candidates import find_candidates, search_covariates, some_rows
from tests.support.inputs import fit, noise


@pytest.mark.parametrize("setting", [None, "_COMPILED_FROM", "_JOINED_FROM_ROWS"])
def test_every_way_of_adding_up_gives_the_plain_sums(setting, monkeypatch):
    if setting:
        monkeypatch.setattr(tables, setting, 0)
    rng, sizes = noise(), [2, 3, 2, 9, 30, 4, 300]
    codes = np.array([rng.integers(size, size=5_003) for size in sizes], np.uint16)
    values, pool = rng.normal(size=(11, 5_003)), rng.integers(4, size=5_003)
    layout = tables.Layout(sizes, [*((i, i) for i in range(7)), *combinations(range(6), 2)])
    sums, by_pool = layout.add_up(codes, values), layout.add_up_by_pool(codes, values, pool, 5)
    for table, (first, second) in enumerate(layout.crossed):
        expected = np.zeros((*layout.shape(table), 5, 11))
        np.add.at(expected, (codes[first], codes[second] * (first != second), pool), values.T)
        expected = expected.reshape(-1, 5, 11)
        np.testing.assert_allclose(by_pool[layout.cells(table)], expected, atol=1e-10)
        np.testing.assert_allclose(sums[layout.cells(table)], expected.sum(axis=1), atol=1e-10)


@pytest.mark.parametrize("count", [0, 50, 5_003])
def test_one_way_tables_give_the_plain_sums(count):
    rng, sizes = noise(), [2, 3, 9, 300, 4, 5]
    codes = np.array([rng.integers(size, size=count) for size in sizes], np.uint16)
    values, layout = rng.normal(size=(3, count)), tables.Layout(sizes, [(i, i) for i in range(6)])
    sums = layout.add_up(codes, values)
    for axis, size in enumerate(sizes):
        expected = np.eye(size)[:, codes[axis]] @ values.T
        np.testing.assert_allclose(sums[layout.cells(axis)], expected, atol=1e-10)


def test_sums_by_kind_are_the_plain_sums():
    rng, sizes = noise(), [2, 3, 9, 256, 4, 5]
    codes = np.array([rng.integers(size, size=9_001) for size in sizes], np.uint16)
    values, kind = rng.normal(size=(3, 9_001)), rng.integers(4, size=9_001).astype(np.uint16)
    layout = tables.Layout(sizes, [(i, i) for i in range(6)])
    sums = layout.add_up_by_kind(codes, values, kind, 4)
    for axis, size in enumerate(sizes):
        expected = np.einsum("rb,vr,rk->bvk", np.eye(size)[codes[axis]], values, np.eye(4)[kind])
        np.testing.assert_allclose(sums[layout.cells(axis)], expected, atol=1e-10)


@pytest.mark.parametrize("count", [0, 1, 7, 8, 9, 32, 33, 63, 64, 99, 253])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_compiled_count_of_cuts_is_that_of_a_binary_search(count, dtype):
    edges = np.sort(noise().normal(size=count))
    values = np.hstack([noise(2).normal(size=1_000), edges, np.inf, -np.inf, np.nan]).astype(dtype)
    expected = np.where(np.isnan(values), count + 1, np.searchsorted(edges, values))
    np.testing.assert_array_equal(_compiled_count(values, edges, count + 1), expected)


@pytest.mark.parametrize("searched_for", ["harm", "checks"])
def test_a_conditions_bins_hold_just_the_rows_that_meet_it(searched_for):
    rng, count = noise(), 6_000
    frame = pl.DataFrame(
        {
            "a": np.arange(count) % 2,
            "y": rng.normal(size=count),
            "gappy": np.where(rng.random(count) < 0.1, np.nan, rng.normal(size=count)),
            "single": pl.Series(rng.integers(8, size=count) / 10, dtype=pl.Float32),
            "whole": rng.integers(6, size=count) * 3.0,
            "code": rng.integers(50, size=count),
            "flag": rng.random(count) < 0.3,
            "label": pl.Series(rng.integers(60, size=count)).replace(0, None).cast(pl.String) + "x",
            "day": np.datetime64("2026-01-01") + rng.integers(9, size=count),
        }
    )
    fitted = fit(frame)._comparisons[0].fitted
    rows = some_rows(fitted.splits[0], count)
    if searched_for == "harm":
        axes = find_candidates(fitted, search_covariates(fitted, None))
    else:
        axes = check_axes(fitted.splits[0].encoder, rows)
    assert len(axes) >= 7
    relations = set()
    for axis in axes:
        binning = axis.binning
        in_bin = np.eye(binning.size)[:, binning.bins(rows)]
        for condition, inside in zip(binning.conditions, binning.select(in_bin), strict=True):
            met = condition.holds(rows.column(binning.column.covariate.key))
            assert (inside == met).all(), condition
            relations.add(condition.relation)
    assert len(relations) == (6 if searched_for == "harm" else 4)
