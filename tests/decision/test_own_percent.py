"""Effects as percentages of each group's own control mean."""

import io

import numpy as np
import polars as pl
import pytest
from scipy import optimize, stats

from tecvar_frames import TecvarError, TecvarWarning
from tests.support.inputs import fit, noise, to_polars
from tests.support.studies import assert_near, every_option, with_study_columns

COUNT = 10_000
A, NEW = noise().integers(2, size=COUNT), noise(2).random(COUNT) < 0.3
NOISE = noise(3).normal(size=COUNT)


def spend(new_loss, old_loss=0.0, sign=1):
    mean = np.where(NEW, 2 * (1 - new_loss * A), 20 * (1 - old_loss * A))
    return pl.DataFrame({"a": A, "new": NEW, "y": sign * (mean + NOISE * np.where(NEW, 1, 3))})


def test_low_spenders_are_judged_by_their_own_mean(any_source):
    table = to_polars(fit(any_source(spend(0.25))).verdict("5%"))
    assert (table["verdict"].item(), table["segment"].item()) == ("harm", '"new" = TRUE')
    assert table["estimate"].item() == pytest.approx(-25, abs=6)


@every_option
def test_both_decisions_under_every_option(extra):
    harmed, safe = (
        fit(with_study_columns(spend(loss)), covariates=["new"], **extra) for loss in (0.4, 0)
    )
    assert set(harmed.verdict(5, percent="own")["verdict"]) == {"harm"}
    assert set(safe.verdict("35%")["verdict"]) == {"within_margin"}


def test_a_percentage_of_everyones_mean_names_its_base_and_warns_of_them():
    fitted = fit(spend(0.25))
    with pytest.warns(TecvarWarning, match=r"Where new is true.*margin='5%'"):
        assert fitted.verdict(5, percent=True)["verdict"].item() == "within_margin"
    with pytest.warns(TecvarWarning, match="margin='5%'"):
        text = fitted.summary(5, percent=True)
    assert "the overall control mean" in text.split(". ")[0]
    assert "Where new is true" in text


def test_the_limits_are_fiellers():
    frame = spend(0.25)
    # These means hold the group's effect, so that s₀ adds nothing to its standard error.
    fitted = fit(frame, cate=0, propensity=0.5, mu0=0.25, mu1=-0.25)
    row = fitted.breakdown(percent="own").row(1, named=True)
    a, y = A[NEW], frame["y"].to_numpy()[NEW]
    residual = y - (0.25 - 0.5 * a)
    effect, control = 2 * (2 * a - 1) * residual - 0.5, 2 * (1 - a) * residual + 0.25

    def distance(percent, side):
        excess = effect - percent / 100 * control
        return excess.mean() + side * stats.t.ppf(0.975, len(y) - 1) * stats.sem(excess)

    assert row["estimate"] == pytest.approx(100 * effect.mean() / control.mean())
    for name, side in (("ci_low", -1), ("ci_high", 1)):
        assert row[name] == pytest.approx(optimize.brentq(distance, -99, 99, side), abs=0.05)


@pytest.mark.parametrize(("sign", "higher_is_better"), [(-1, False), (1, True)])
def test_the_base_is_the_size_of_the_mean(sign, higher_is_better):
    table = fit(spend(0.25, sign=sign), higher_is_better=higher_is_better).segments(percent="own")
    assert_near(table, np.array([-25, 0]))


def test_the_same_percentage_for_everyone_names_no_segment():
    row = fit(spend(0.2, 0.2)).verdict("5%").row(0, named=True)
    assert (row["verdict"], row["segment"], row["share"]) == ("harm", None, 1)
    assert row["estimate"] == pytest.approx(-20, abs=2)


def test_a_group_whose_mean_is_near_zero_stays_in_the_floor():
    frame = spend(0).with_columns(pl.col("y") - 2 * pl.col("new"))
    row = fit(frame).verdict("5%").row(0, named=True)
    assert row["verdict"] == "open"
    assert row["floor"] < -100


def test_errors_that_rise_from_none_are_harm():
    failed = noise(4).random(COUNT) < np.where(NEW, 0.05 * A, 0.02)
    fitted = fit(pl.DataFrame({"a": A, "new": NEW, "y": failed}), higher_is_better=False)
    assert fitted.verdict("20%")["verdict"].item() == "harm"


@pytest.mark.parametrize("asked", [{"margin": "5"}, {"margin": "-5%"}, {"percent": "mine"}])
def test_other_text_is_refused(asked):
    with pytest.raises(TecvarError, match="own"):
        fit(spend(0)).verdict(**asked)


def bug_at_random(size, others, sign=1):
    """The mean is 100. A random 15% of the treated lose `size`, and the rest gain `others`."""
    benefit = np.where(noise(5).random(COUNT) < 0.15, -size, others)
    return pl.DataFrame({"a": A, "new": NEW, "y": 100 + 5 * NOISE + sign * A * benefit})


def test_a_margin_in_percent_searches_the_shape(any_scale):
    fits = [fit(any_scale(bug_at_random(40, 9)), seed=seed) for seed in range(5)]
    # The estimate is a bound, and it is looser in a split where a fold chooses coarser bands.
    fitted = min(fits, key=lambda own: to_polars(own.verdict("5%"))["estimate"].item())
    own, plain = (to_polars(fitted.verdict(margin)).row(0, named=True) for margin in ("5%", 5))
    assert (own["verdict"], own["evidence"]) == (plain["verdict"], "shape") == ("harm", "shape")
    # The treated arm's lowest tenth averages 57.3, and that of the control arm 91.2.
    assert (own["share"], own["estimate"]) == (0.1, pytest.approx(100 * (57.3 / 91.2 - 1), abs=1.5))
    for margin, is_harm in [(-own["ci_high"] - 0.5, True), (-own["ci_high"] + 0.5, False)]:
        verdict = to_polars(fitted.verdict(margin, percent="own"))["verdict"].item()
        assert (verdict == "harm") == is_harm


@pytest.mark.parametrize("extra", [{}, {"randomized": False}], ids=str)
def test_the_shape_shows_a_rise_where_lower_is_better(extra):
    fitted = fit(bug_at_random(40, 9, sign=-1), higher_is_better=False, **extra)
    assert fitted.verdict("5%")["evidence"].item() == "shape"
    assert fitted.verdict("45%")["verdict"].item() == "within_margin"
    assert "Harm was found" in fitted.summary("5%")


def test_the_same_percentage_for_each_person_is_no_harm_beyond_it():
    """The top of a skewed outcome loses far more than 10% of the mean, but 10% of its own."""
    frame = pl.DataFrame({"a": A, "new": NEW, "y": np.exp(0.5 * NOISE) * (1 - 0.1 * A)})
    assert fit(frame).verdict("10%")["verdict"].item() == "open"


def test_percent_true_beside_a_margin_in_text_draws_a_warning():
    with pytest.warns(TecvarWarning, match="percent option was ignored.*margin=5, percent=True"):
        assert fit(spend(0.25)).verdict("5%", percent=True)["verdict"].item() == "harm"


def test_a_control_mean_that_may_be_zero_leaves_the_average_without_an_interval():
    """One wild value makes both limits infinite, which must not be added to each other."""
    rng = np.random.default_rng(0)
    frame = pl.DataFrame({"a": np.arange(2_000) % 2, "y": np.append(1e6, rng.normal(5, 1, 1_999))})
    fit = frame.tecvar.fit("a", "y", randomized=True)
    assert "no interval, as that mean may be zero" in fit.summary("2%")
    assert b"Average change" in fit.report(io.BytesIO(), "2%").getvalue()
