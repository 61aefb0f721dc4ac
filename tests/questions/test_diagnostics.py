"""The table of diagnostics."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

import tecvar_frames
from tests.support.studies import LINEAR, fit_rows, make_rows, trial, unwarned


def check(fit, name, term):
    [row] = fit.diagnostics().filter(check=name, term=term).to_dicts()
    return row


def test_a_sound_trial_with_a_real_signal_raises_no_flag():
    frame = trial(0, 20_000)
    fit = frame.tecvar.fit("a", "y", propensity=0.5, learner="linear")
    assert not fit.diagnostics()["flag"].any()
    assert check(fit, "size", "treated")["value"] == frame["a"].sum()
    # The covariates explain 1 of the 2 units of variance under control, and 1.25 of 2.25 treated.
    assert check(fit, "fit", "mu0")["value"] == pytest.approx(0.5, abs=0.03)
    assert check(fit, "fit", "mu1")["value"] == pytest.approx(1.25 / 2.25, abs=0.03)
    assert check(fit, "cate_signal", "calibration_slope")["value"] == pytest.approx(1, abs=0.25)
    assert check(fit, "cate_signal", "ranking_gap")["p_value"] < 1e-6


@pytest.mark.parametrize("guess", [0, -pl.col("x0")], ids=["constant", "backwards"])
def test_a_ranking_with_no_signal_is_flagged(guess):
    fit = trial(0, 4_000).tecvar.fit("a", "y", cate=guess, **LINEAR)
    assert check(fit, "cate_signal", "ranking_gap")["flag"]


@unwarned
def test_the_ranking_gaps_p_value_is_uniform_under_no_signal():
    rng, found = np.random.default_rng(0), []
    for _ in range(60):
        rows = make_rows(np.arange(400) % 2, rng.normal(size=400), cate=rng.normal(size=400))
        found.append(check(fit_rows(rows), "cate_signal", "ranking_gap")["p_value"])
    assert stats.kstest(found, "uniform").pvalue > 5e-4


def test_a_covariate_that_differs_between_arms_is_flagged_and_named():
    frame = trial(0, 4_000).with_columns(pl.col("x1") + 0.5 * pl.col("a"))
    with pytest.warns(tecvar_frames.TecvarWarning, match="'x1'"):
        fit = frame.tecvar.fit("a", "y", **LINEAR)
    control, treated = (frame.filter(a=arm)["x1"].mean() for arm in (0, 1))
    expected = (treated - control) / frame["x1"].std()
    assert check(fit, "balance", "x1")["value"] == pytest.approx(expected, rel=1e-3)
    assert fit.diagnostics().filter("flag", check="balance")["term"].to_list() == ["x1"]


def test_a_sample_ratio_mismatch_is_flagged():
    frame = trial(0, 4_000)
    with pytest.warns(tecvar_frames.TecvarWarning, match="Sample ratio"):
        fit = frame.tecvar.fit("a", "y", propensity=0.4, learner="linear")
    row = check(fit, "sample_ratio", "treated_share")
    assert (row["value"], row["flag"]) == (pytest.approx(frame["a"].mean()), True)
    sound = frame.tecvar.fit("a", "y", propensity=0.5, learner="linear")
    expected = stats.ttest_1samp(frame["a"], 0.5).pvalue
    assert check(sound, "sample_ratio", "treated_share")["p_value"] == pytest.approx(expected, 1e-2)


def test_clipped_propensities_are_counted():
    frame = trial(0, 4_000).with_columns(a=4 * pl.col("x0") + pl.col("a") > 0.5)
    with pytest.warns(tecvar_frames.TecvarWarning, match="Poor overlap"):
        fit = frame.tecvar.fit("a", "y", learner="linear")
    chance = fit.scores()["propensity"]
    assert 0 < chance.min() == check(fit, "overlap", "min_propensity")["value"]
    assert 1 > chance.max() == check(fit, "overlap", "max_propensity")["value"]
    row = check(fit, "overlap", "clipped")
    assert row["value"] == (chance == chance.min()).sum() + (chance == chance.max()).sum()
    assert row["flag"]
