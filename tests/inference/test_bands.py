"""Simultaneous bands, rearrangement, and the interval for the individual-effect CVaR."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import integrate, stats

import tecvar_frames
from tecvar_frames.bounds.registry import BOUNDS
from tests.support import reference
from tests.support.studies import LINEAR, as_binary, fit_rows, messy_rows, trial, unwarned

pytestmark = unwarned
ALPHAS = np.arange(1, 11) / 10


def correlation(rows, *phis):
    covariance = reference.covariance(rows, *phis)
    return covariance / np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))


@pytest.mark.parametrize("clusters", [False, True])
def test_a_band_holds_all_its_alphas_at_the_asked_level(clusters):
    rows = messy_rows(0, 45, clusters=clusters)
    table = fit_rows(rows).cvar_bounds(bounds="upper", alphas=ALPHAS, simultaneous=True, level=0.9)
    reach = ((table["ci_high"] - table["estimate"]) / table["se"]).to_numpy()
    np.testing.assert_allclose(reach, reach[0])
    np.testing.assert_allclose(table["ci_low"], table["estimate"] - reach * table["se"].to_numpy())
    shape = correlation(rows, *(reference.upper(rows, alpha) for alpha in ALPHAS))
    errors = stats.multivariate_t(shape=shape, df=14 if clusters else 1e9, allow_singular=True)
    held = np.mean(np.abs(errors.rvs(100_000, random_state=1)).max(axis=1) < reach[0])
    # The product's own 20,000 draws give an error of 0.002.
    assert held == pytest.approx(0.9, abs=0.01)


def test_a_band_over_one_alpha_is_the_pointwise_interval():
    fit, query = fit_rows(messy_rows(0)), {"bounds": "upper", "alphas": 0.3}
    assert fit.cvar_bounds(simultaneous=True, **query).equals(fit.cvar_bounds(**query))


def test_rearrangement_sorts_each_column_of_each_bound_on_its_own():
    fit = fit_rows(messy_rows(0, 60))
    query = {"bounds": ["upper", "lower_range"], "residual_range": [0.1, 0.2], "alphas": ALPHAS}
    plain, rearranged = fit.cvar_bounds(**query), fit.cvar_bounds(monotone=True, **query)
    curves = pl.col("estimate", "ci_low", "ci_high").sort().over("bound", "parameter")
    assert not plain.equals(rearranged)
    assert plain.with_columns(curves).equals(rearranged)


@pytest.mark.parametrize("relative", [False, True])
def test_no_row_depends_on_which_others_were_asked_for(relative):
    frame = trial(0, 1_500).with_columns(y=pl.col("y") > 0)
    options = {"residual_variance": 0.1, **LINEAR}
    query = {"residual_range": [0.1, 0.4], "rho": [-1, 0.5], "relative": relative}
    together = frame.tecvar.cvar_bounds(
        "a", "y", alphas=ALPHAS, bounds=list(BOUNDS), **query, **options
    )
    for bound in BOUNDS:
        fit = tecvar_frames.fit(frame, "a", "y", **options)
        for alpha in (0.3, 1.0):
            alone = fit.cvar_bounds(
                alphas=alpha, bounds=bound, residual_range=0.4, rho=0.5, relative=relative
            )
            among = together.filter(alpha=alpha, bound=bound).tail(1)
            assert_frame_equal(alone, among, rel_tol=1e-8, abs_tol=1e-10)


@pytest.mark.parametrize(
    ("options", "phi"),
    [
        ({"lower": "lower_variance"}, lambda rows: reference.lower_variance(rows, 0.25, -1)),
        ({"rho": 0.5}, lambda rows: reference.lower_variance(rows, 0.25, 0.5)),
        ({"residual_range": 0.7}, lambda rows: reference.lower_range(rows, 0.25, 0.7)),
        ({"lower": "lower_rmse"}, lambda rows: reference.lower_rmse(rows, 0.25)),
    ],
)
@pytest.mark.parametrize("clusters", [False, True])
def test_ite_interval_holds_both_sides_at_the_asked_level(options, phi, clusters):
    # With even chances the limits are normal, and their reach can be read off.
    rows = replace(messy_rows(0, 90, clusters=clusters), e=np.full(90, 0.5))
    _, low, high = fit_rows(rows).ite_interval(0.25, level=0.9, upper="upper", **options).row(0)
    phis = phi(rows), reference.upper(rows, 0.25)
    (lower, lower_se), (upper, upper_se) = (reference.estimate(rows, each) for each in phis)
    reach = (high - upper) / upper_se
    assert (lower - low) / lower_se == pytest.approx(reach)
    if clusters:
        reach = stats.norm.ppf(stats.t.cdf(reach, 29))
    shared = correlation(rows, *phis)[0, 1]

    def both_hold(error):
        return stats.norm.pdf(error) * stats.norm.cdf(
            (reach + shared * error) / np.sqrt(1 - shared**2)
        )

    assert integrate.quad(both_hold, -10, reach)[0] == pytest.approx(0.9, abs=1e-6)


def test_ite_interval_over_everyone_is_the_interval_of_the_ate():
    fit = fit_rows(messy_rows(0))
    ate = fit.cvar_bounds(alphas=1, bounds="upper").select("alpha", "ci_low", "ci_high")
    assert fit.ite_interval(1).row(0) == pytest.approx(ate.row(0))


def test_ite_interval_spans_the_binary_pair_for_a_binary_outcome():
    fit = fit_rows(as_binary(messy_rows(0, 2_000)))
    _, low, high = fit.ite_interval(0.6).row(0)
    pair = {"alphas": 0.6, "bounds": ["lower_binary", "upper_binary"]}
    one_sided, two_sided = fit.cvar_bounds(level=0.9, **pair), fit.cvar_bounds(level=0.95, **pair)
    assert two_sided["ci_low"][0] < low < one_sided["ci_low"][0]
    assert one_sided["ci_high"][1] < high < two_sided["ci_high"][1]
