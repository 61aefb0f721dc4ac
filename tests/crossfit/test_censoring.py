"""Censored times, against restricted means from statsmodels and from the true lifetimes."""

import re

import numpy as np
import polars as pl
import pytest
from statsmodels.datasets import heart
from statsmodels.duration.survfunc import SurvfuncRight

import tecvar_frames
from benchmarks.faults import churn, churn_effect
from tecvar_frames import TecvarError, TecvarWarning
from tests.support.inputs import assert_same, bounds, fit, noise, to_polars
from tests.support.studies import assert_near

FRAME = churn(noise(), 4_000, ratio=0.7).frame
TIMED = {"event": "churned", "horizon": 15}
NO_MODELS = {"covariates": [], "mu0": 0, "mu1": 0, "cate": 0, "alphas": 1}


def restricted_mean(arm, horizon):
    weights = arm["w"].to_numpy() if "w" in arm else None
    curve = SurvfuncRight(arm["y"].to_numpy(), arm["churned"].to_numpy(), freq_weights=weights)
    edges = np.minimum([0, *curve.surv_times, np.inf], horizon)
    return np.diff(edges) @ [1, *curve.surv_prob]


def difference(frame, horizon):
    control, treated = (restricted_mean(frame.filter(a=arm), horizon) for arm in (0, 1))
    return treated - control


def test_the_average_is_the_difference_of_restricted_means(any_source):
    found = bounds(any_source(FRAME), **TIMED, **NO_MODELS)
    assert found["estimate"].item() == pytest.approx(difference(FRAME, 15), abs=2e-3)


@pytest.mark.parametrize("horizon", [1, 7, 7.5])
def test_tied_times_and_sampling_weights(horizon):
    frame = FRAME.with_columns(pl.col("y").floor(), w=noise(2).integers(1, 5, FRAME.height))
    found = bounds(frame, event="churned", horizon=horizon, weights="w", **NO_MODELS)
    assert found["estimate"].item() == pytest.approx(difference(frame, horizon), rel=1e-9)


@pytest.mark.filterwarnings("ignore:Intervals may not hold")
def test_real_survival_after_a_heart_transplant():
    data = heart.load_pandas().data
    frame = pl.DataFrame({"y": data["survival"], "churned": data["censors"], "age": data["age"]})
    frame = frame.with_columns(a=(pl.col("age") > 48).cast(pl.Int8))
    found = bounds(frame, event="churned", horizon=365, **NO_MODELS)
    assert found["estimate"].item() == pytest.approx(difference(frame, 365), rel=1e-9)


def test_the_models_and_the_search_see_the_true_lifetimes(any_scale):
    frame = churn(noise(), 12_000).frame
    assert_near(bounds(any_scale(frame), alphas=1, **TIMED), 0)
    fitted = fit(any_scale(FRAME), **TIMED)
    assert_near(to_polars(fitted.cvar_bounds(alphas=1, bounds="upper")), churn_effect(0.7, 15))
    assert to_polars(fitted.verdict())["verdict"].item() == "harm"


def test_a_pair_keeps_the_row_whose_partner_was_censored():
    frame = FRAME.with_columns(pair=pl.int_range(pl.len()).over("a"))
    frame = frame.filter(pl.len().over("pair") == 2)
    found = bounds(frame, strata="pair", **TIMED, **NO_MODELS)
    assert found["estimate"].item() == pytest.approx(difference(frame, 15), abs=2e-3)


def test_the_default_horizon_is_round_stated_and_saved(tmp_path):
    fitted = fit(FRAME, event="churned")
    # A quarter of the treated are still watched at 12 log 4 = 16.6.
    assert "'y' is the time before 'churned', up to a horizon of 15," in fitted.summary()
    assert f" {FRAME['a'].sum():,} treated" in fitted.summary()
    loaded = tecvar_frames.load(fitted.save(tmp_path / "churn.tecvar"))
    assert loaded.summary() == fitted.summary()
    with pytest.warns(TecvarWarning, match="up to a horizon of 15, .* pass horizon=15"):
        assert_same(bounds(FRAME, event="churned"), bounds(FRAME, **TIMED))


def test_a_study_that_ends_for_all_at_once_has_that_horizon():
    lasts = noise().exponential(60, FRAME.height)
    frame = FRAME.with_columns(y=np.minimum(lasts, 28), churned=lasts < 28)
    assert "horizon of 28," in fit(frame, event="churned").summary()
    complete = bounds(frame.drop("churned"))
    assert_same(bounds(frame, event="churned", horizon=28), complete)


def test_groups_share_the_default_horizon():
    frame = FRAME.with_columns(y=pl.col("y") * pl.when("paid").then(10).otherwise(1))
    horizons = re.findall(r"horizon of (\d+)", fit(frame, event="churned", by="paid").summary())
    assert horizons[0] == horizons[1]


def test_several_outcomes_take_mappings():
    frame = FRAME.with_columns(
        spend=noise(2).normal(size=4_000), status=pl.col("churned").cast(pl.String)
    )
    frame, ended = frame.drop("churned"), pl.col("status") == "true"
    both = bounds(frame, outcome=["spend", "y"], event={"y": ended}, horizon={"y": 15})
    assert_same(both.filter(outcome="y"), bounds(FRAME, **TIMED))
    assert set(both.filter(outcome="spend")["n"]) == {FRAME.height}


def test_a_row_with_no_time_needs_no_event():
    gone = pl.int_range(pl.len()) % 50 == 0
    frame = FRAME.with_columns(pl.when(~gone).then(pl.col("y", "churned")))
    assert_same(bounds(frame, missing="drop", **TIMED), bounds(FRAME.filter(~gone), **TIMED))


def test_a_horizon_that_an_arm_does_not_reach_is_refused():
    with pytest.raises(TecvarError, match=r"does not reach the horizon of 500.*horizon=15\."):
        fit(FRAME, event="churned", horizon=500)


def test_extreme_weights_on_few_rows_withhold_the_verdict():
    with pytest.warns(TecvarWarning, match=r"weights are extreme.*horizon=15\."):
        fitted = fit(FRAME, event="churned", horizon=40)
    assert fitted.verdict()["verdict"].item() == "withheld"


@pytest.mark.parametrize("options", [{}, {"strata": "joined", "covariates": ["x"]}])
def test_follow_up_that_depends_on_a_covariate_is_named(options, any_scale):
    rng = noise()
    joined, lasts = rng.integers(20, size=FRAME.height), rng.exponential(24, FRAME.height)
    watched = 28 - joined
    frame = FRAME.with_columns(joined=joined, y=np.minimum(lasts, watched), churned=lasts < watched)
    with pytest.warns(TecvarWarning, match=r"Censoring depends on 'joined'.*horizon=9\."):
        fitted = fit(any_scale(frame), **TIMED, **options)
    assert to_polars(fitted.verdict())["verdict"].item() == "withheld"
    assert_near(bounds(frame, event="churned", horizon=9, alphas=1, **options), 0)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"horizon": 15}, "Pass event= too"),
        ({}, {"event": "churned", "horizon": 0}, "positive number"),
        ({}, {"event": "churned", "horizon": "30d"}, "positive number"),
        ({}, {"event": {"days": "churned"}}, "'days' is not one"),
        ({}, {"event": "churned", "outcome": ["y", "x"]}, "mapping"),
        ({}, {"event": "churned", "covariates": ["churned"]}, "two roles"),
        ({"churned": pl.col("churned") + 1}, TIMED, "'churned' .* neither 0 nor 1"),
        ({"churned": pl.when("churned").then(1)}, TIMED, "'churned' .* null"),
        ({"y": pl.col("y") - 1}, TIMED, "'y' is negative"),
    ],
)
def test_what_cannot_be_a_censored_time_is_refused(change, options, message):
    with pytest.raises(TecvarError, match=message):
        fit(FRAME.with_columns(**change), **options)
