"""The warning about tails with too little data."""

import re
import warnings

import numpy as np
import polars as pl
import pytest

import tecvar_frames
from tests.support.studies import fit_rows, make_rows


def thin_study(lacking):
    rng, index = np.random.default_rng(0), np.arange(20_000)
    a, y, cate = index % 2, rng.normal(size=20_000), rng.normal(size=20_000)
    if lacking == "events":
        return make_rows(a, rng.random(20_000) < 0.03, cate=cate), 0.005
    if lacking == "clusters":
        cluster = index // 100
        return make_rows(cluster % 2, y, cate=cate[cluster], cluster=cluster), 0.01
    return make_rows(a, y, cate=cate), 0.0005


@pytest.mark.parametrize("lacking", ["rows", "events", "clusters"])
def test_the_thin_tail_warning_names_just_the_thin_alphas(lacking):
    rows, thin = thin_study(lacking)
    fit = fit_rows(rows)
    with pytest.warns(tecvar_frames.TecvarWarning, match=lacking) as caught:
        fit.cvar_bounds(bounds="upper", alphas=[thin / 2, thin, 0.625, 0.875])
    [message] = [str(warning.message) for warning in caught]
    assert re.findall(r"\d\.\d+", message) == [f"{thin / 2:g}", f"{thin:g}"]
    fit.cvar_bounds(bounds="upper", alphas=[0.625, 0.875])  # A warning would be an error.


def warned_alphas(a, y):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit_rows(make_rows(a, y)).cvar_bounds(bounds="upper", alphas=[0.02, 0.1, 0.5, 1])
    return [re.search(r"alpha = ([^:]*):", str(item.message))[1] for item in caught]


def test_a_heavy_tail_is_warned_of_only_where_few_rows_carry_it():
    a = np.arange(4_000) % 2
    # Thirty buyers an arm spend alike, which is twelve and a half "events".
    assert warned_alphas(a, 50.0 * (np.arange(4_000) < 60)) == ["0.02, 0.1"]
    assert warned_alphas(a, np.cos(np.arange(4_000))) == []


def test_a_skewed_outcome_needs_more_rows_where_the_arms_are_unequal():
    def skew_warned(treated, control):
        a = np.arange(treated + control) < treated
        y = np.random.default_rng(0).exponential(size=len(a)) ** 1.5
        fit = fit_rows(make_rows(a, y, e=a.mean(), mu0=y.mean(), mu1=y.mean()))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit.cvar_bounds(bounds="upper", alphas=0.1)
        return any("skewed" in str(item.message) for item in caught)

    assert skew_warned(200, 19_000)
    assert not skew_warned(1_000, 19_000)


@pytest.mark.parametrize("rates", [(0.1, 0.1), (0.5, 1.0)])
def test_the_skew_warning_follows_the_outcomes_of_the_heavy_rows(rates, monkeypatch):
    # At the real limit, too few events would be warned of first.
    monkeypatch.setattr("tecvar_frames.comparison.thin_tails.MOST_SKEW", 0.2)
    rows, treated = 100_000, 0.1
    share, weight, rate = np.array([(0.98, 0.02), (1.0, 8.0), rates])
    mean = share * weight @ rate / (share @ weight)

    def moment(power):
        residual = rate * (1 - mean) ** power + (1 - rate) * (-mean) ** power
        arm = treated ** (1 - power) - (treated - 1) ** (1 - power)
        return share * weight**power @ residual * arm

    # A tail's estimate is 1/√α times as skewed as the ATE's.
    limit = (moment(3) / moment(2) ** 1.5 / np.sqrt(rows) / 0.2) ** 2
    rng = np.random.default_rng(0)
    kind = rng.choice(2, rows, p=share)
    arm, outcome = rng.random(rows) < treated, rng.random(rows) < rate[kind]
    frame = pl.DataFrame({"a": arm, "y": outcome, "w": weight[kind]})
    fit = frame.tecvar.fit("a", "y", weights="w", randomized=True, learner="linear")
    with pytest.warns(tecvar_frames.TecvarWarning, match="may not hold"):
        fit.cvar_bounds(alphas=limit / 1.5, bounds="upper")
    fit.cvar_bounds(alphas=limit * 1.5, bounds="upper")  # A warning here fails the test.


def test_heavy_weights_alone_do_not_make_a_symmetric_outcome_look_skewed():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        arm, outcome = rng.random(5_000) < 0.1, rng.normal(size=5_000)
        frame = pl.DataFrame({"a": arm, "y": outcome, "w": rng.lognormal(size=5_000)})
        fit = frame.tecvar.fit("a", "y", weights="w", randomized=True, learner="linear")
        fit.cvar_bounds(alphas=1, bounds="upper")  # A warning here fails the test.
