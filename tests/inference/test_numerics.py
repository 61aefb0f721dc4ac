"""Limits, rounding, and the shortcuts taken on large data."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest

import tecvar_frames
from tecvar_frames.columns import reading
from tests.support import reference
from tests.support.studies import (
    assert_matches,
    fit_rows,
    frame_of,
    messy_rows,
    options_for,
    unwarned,
)

pytestmark = unwarned


def numbers(table):
    return table.select("estimate", "se").to_numpy()


@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize("given", [0, 1e-300, 1e-16])
def test_with_no_variance_left_the_lower_bound_is_upper(given, ties):
    fit = fit_rows(messy_rows(0, ties=ties), residual_variance=given)
    lower, upper = (fit.cvar_bounds(bounds=name) for name in ("lower_given_variance", "upper"))
    np.testing.assert_allclose(numbers(lower), numbers(upper), atol=1e-4)


@pytest.mark.parametrize("bound", ["lower_variance", "lower_sd"])
def test_equal_variances_and_perfect_correlation_leave_no_variance(bound):
    fit = fit_rows(messy_rows(0), var1="var0")
    lower, upper = (fit.cvar_bounds(bounds=name, rho=1) for name in (bound, "upper"))
    np.testing.assert_allclose(numbers(lower), numbers(upper), atol=1e-9)


def test_an_arm_with_no_variance_leaves_the_others():
    rows = messy_rows(0)
    zero = np.zeros(400)
    rows = replace(rows, y=rows.a * rows.y, mu0=zero, mu1=rows.cate, var0=zero)
    correction = rows.a * (rows.error**2 - rows.var1) / rows.chance
    phi = reference.variance_bound(rows, 0.2, rows.var1, correction)
    row = fit_rows(rows).cvar_bounds(bounds="lower_variance", alphas=0.2).row(0, named=True)
    assert_matches(row, reference.estimate(rows, phi), 1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_weights_that_span_many_orders_of_magnitude(seed):
    rows = messy_rows(seed, ties=bool(seed % 2))
    rows = replace(rows, w=10 ** np.random.default_rng(seed).uniform(-25, 0, 400))
    for row in fit_rows(rows).cvar_bounds(bounds="upper", alphas=[1e-9, 0.01, 0.5, 1]).to_dicts():
        assert_matches(row, reference.estimate(rows, reference.upper(rows, row["alpha"])), 1e-6)


def test_predictions_that_a_shift_rounds_together_count_as_tied():
    rows = messy_rows(0)
    noisy = replace(rows, cate=(rows.cate + 0.3) - rows.cate)
    assert len(set(noisy.cate)) > len(set(noisy.cate - 100)) == 1
    table = fit_rows(noisy).cvar_bounds(bounds="lower_one_sided", alphas=0.25, residual_range=100)
    assert_matches(table.row(0, named=True), reference.estimate(rows, rows.dr_score - 100))


@pytest.mark.parametrize("seed", range(4))
def test_a_gap_from_the_ate_that_is_zero_in_every_row_is_exactly_zero(seed):
    table = fit_rows(messy_rows(seed), cate=0.3).cvar_bounds(bounds="upper", relative=True)
    assert not table.select("estimate", "se", "ci_low", "ci_high").to_numpy().any()


@pytest.mark.parametrize(("scale", "effect"), [(1e-9, 0), (1e9, 0), (1, 1e6)])
def test_the_rounding_guards_leave_real_differences_alone(scale, effect):
    rows = messy_rows(0)
    moved = replace(
        rows,
        y=scale * rows.y + effect * rows.a,
        mu0=scale * rows.mu0,
        mu1=scale * rows.mu1 + effect,
        cate=scale * rows.cate + effect,
        var0=scale**2 * rows.var0,
        var1=scale**2 * rows.var1,
    )
    query = {"alphas": [0.1, 0.999], "relative": True}
    found, expected = (numbers(fit_rows(each).cvar_bounds(**query)) for each in (moved, rows))
    np.testing.assert_allclose(found / scale, expected, rtol=1e-5)


@pytest.mark.parametrize("policy", [False, True])
@pytest.mark.parametrize("batched", [False, True])
def test_variance_bounds_on_large_data_agree_with_the_exact_formula(monkeypatch, batched, policy):
    rows = messy_rows(0, 60_000, clusters=False, policy=policy)
    data = frame_of(rows)
    if batched:
        monkeypatch.setattr(reading, "MEMORY_BYTES", 0)
        monkeypatch.setattr(reading, "BATCH_BYTES", 500_000)
        table = data.to_arrow()
        data = pa.RecordBatchReader.from_batches(table.schema, table.to_batches(5_000))
    query = {"bounds": "lower_variance", "alphas": [0.02, 0.5], "rho": [-1, 0.5]}
    for row in tecvar_frames.cvar_bounds(data, "a", "y", **query, **options_for(rows)).to_dicts():
        phi = reference.lower_variance(rows, row["alpha"], row["parameter"])
        estimate, se = reference.estimate(rows, phi)
        assert row["estimate"] == pytest.approx(estimate, abs=se / 4)
        assert row["se"] == pytest.approx(se, rel=0.02)
