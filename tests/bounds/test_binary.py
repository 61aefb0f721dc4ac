"""Outcomes that are 0 or 1, against the two extreme couplings of the potential outcomes."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from scipy import optimize, stats

import tecvar_frames
from tests.support import reference
from tests.support.studies import (
    CHANCE,
    LINEAR,
    as_binary,
    assert_matches,
    assert_near,
    fit_rows,
    make_rows,
    messy_rows,
    most_misses,
    trial,
    unwarned,
)

pytestmark = unwarned
PAIR = ["upper_binary", "lower_binary"]


def coupled(kind):
    """Both couplings have the same margins. One harms the fewest people, the other the most."""
    rng, count = np.random.default_rng(0), 100_000
    group, a, luck = rng.integers(4, size=count), rng.integers(2, size=count), rng.random(count)
    mu0, mu1 = np.array([[0.2, 0.4, 0.9, 0.5], [0.5, 0.1, 0.6, 0.8]])[:, group]
    y0, y1 = luck < mu0, (luck if kind == "alike" else 1 - luck) < mu1
    frame = pl.DataFrame({"group": np.array(list("pqrs"))[group], "a": a, "y": np.where(a, y1, y0)})
    return tecvar_frames.fit(frame, "a", "y", **LINEAR), y1 * 1.0 - y0


@pytest.mark.parametrize(
    ("kind", "bound", "side", "share"),
    [("alike", "upper_binary", "lower", 0.15), ("opposed", "lower_binary", "upper", 0.3)],
)
def test_an_extreme_coupling_attains_each_bound(kind, bound, side, share):
    fit, effect = coupled(kind)
    assert np.mean(effect < 0) == pytest.approx(share, abs=0.006)
    assert_near(fit.fraction_harmed().filter(bound=side), share)
    everyone, middle, widest = fit.cvar_bounds(bounds=bound, alphas=[0.05, 0.5, 0.95]).to_dicts()
    assert (everyone["estimate"], everyone["ci_high"]) == (-1, -1)
    assert reference.cvar(effect, 0.05) == -1
    for row in (middle, widest):
        own_error = effect.std() / row["alpha"] / np.sqrt(len(effect))
        gap = row["estimate"] - reference.cvar(effect, row["alpha"])
        assert abs(gap) < CHANCE * (row["se"] + own_error)


@pytest.mark.parametrize("policy", [False, True])
def test_the_binary_answers_follow_their_formulas(policy):
    rows = as_binary(messy_rows(1, 3_000, policy=policy))
    fit = fit_rows(rows)
    shares = [reference.least_harmed(rows), reference.most_harmed(rows)]
    for bound, share, phi in zip(PAIR, fit.fraction_harmed().to_dicts(), shares, strict=True):
        assert_matches(share, reference.estimate(rows, phi))
        table = fit.cvar_bounds(bounds=bound, alphas=[0.02, 0.5, 0.99])
        for row in table.to_dicts():
            assert_matches(row, max(reference.binary_branches(rows, row["alpha"], phi)))


def test_a_share_estimated_below_zero_is_moved_to_zero():
    rng = np.random.default_rng(0)
    a = rng.integers(2, size=4_000)
    rows = make_rows(a, rng.random(len(a)) < 0.3 + 0.2 * a, cate=-0.1)
    raw, se = reference.estimate(rows, reference.least_harmed(rows))
    assert raw < -CHANCE * se
    fit = fit_rows(rows)
    reach = reference.margins(rows, -1.0 * rows.error, se, 0.95)[1]
    assert fit.fraction_harmed().row(0)[1:5] == pytest.approx((0, se, 0, reach))
    row = fit.cvar_bounds(bounds="upper_binary", alphas=0.25).row(0, named=True)
    assert_matches(row, (0, se / 0.25))


@pytest.mark.parametrize("seed", range(4))
def test_over_everyone_both_bounds_are_the_ate(seed):
    rows = as_binary(messy_rows(seed, 40))
    table = fit_rows(rows).cvar_bounds(bounds=["upper", *PAIR], alphas=[0.3, 1]).filter(alpha=1)
    ate, *pair = table.select("estimate", "ci_low", "ci_high").to_numpy()
    np.testing.assert_allclose(pair, [np.clip(ate, -1, 1)] * 2)


def at_the_switch(seed):
    """The branches of `lower_binary` meet at α = 0.5, where the bound is −0.2."""
    a = np.arange(600) % 2
    y = np.random.default_rng(seed).random(len(a)) < 0.1 + 0.4 * a
    return make_rows(a, y, mu0=0.1, mu1=0.5, cate=0.4)


def test_the_lower_limit_holds_where_two_branches_meet():
    query = {"bounds": "lower_binary", "alphas": 0.5, "level": 0.6}
    limits = [
        fit_rows(at_the_switch(seed)).cvar_bounds(**query)["ci_low"][0] for seed in range(200)
    ]
    assert np.sum(np.array(limits) > -0.2) <= most_misses(len(limits), 0.2)


@pytest.mark.parametrize(("alpha", "tail"), [(0.5, 0.0125), (0.8, 0.025)])
def test_only_branches_that_contend_share_the_tail(alpha, tail):
    rows = at_the_switch(0)
    table = fit_rows(rows).cvar_bounds(bounds="lower_binary", alphas=alpha)
    estimate, se = np.array(reference.binary_branches(rows, alpha, reference.most_harmed(rows))).T
    low, z = estimate - stats.norm.isf(tail) * se, stats.norm.isf(tail)
    # The share harmed rests on 30 events, so its limit is where it lies z of its own errors away.
    share, error = -alpha * estimate[1], alpha * se[1]
    limit = optimize.brentq(lambda x: x - share - z * error * np.sqrt(x / share), share, 1)
    low[1] = -limit / alpha
    assert table["ci_low"][0] == pytest.approx(max(low))
    assert table["ci_high"][0] == pytest.approx(max(estimate + stats.norm.isf(0.025) * se))


def test_no_predicted_harm_is_exactly_zero_and_not_rounding_error():
    for seed in range(40):
        rows = replace(as_binary(messy_rows(seed, clusters=False)), cate=np.full(400, 0.1))
        table = fit_rows(rows).cvar_bounds(bounds="upper_binary", alphas=0.1)
        assert table.select("estimate", "se", "ci_high").row(0) == (0, 0, 0)


def test_the_default_bounds_depend_on_the_outcome():
    frame = trial(0, 2_000).with_columns(won=pl.col("y") > 0)
    table = frame.tecvar.cvar_bounds("a", ["y", "won"], alphas=0.5, **LINEAR)
    assert table.filter(outcome="y")["bound"].to_list() == ["upper", "lower_variance"]
    assert table.filter(outcome="won")["bound"].to_list() == ["upper", "lower_variance", *PAIR]


def test_other_outcomes_are_refused():
    fit = fit_rows(messy_rows(0))
    with pytest.raises(tecvar_frames.TecvarError, match="0 or 1"):
        fit.cvar_bounds(bounds="lower_binary")


def test_the_upper_limit_on_rare_harm_is_a_score_limit():
    """20 events in 1,000 controls. Wilson's upper limit is 0.0307, and Wald's only 0.0287."""
    a = np.arange(2_000) % 2
    rows = make_rows(a, np.arange(2_000) < 40, mu0=0.02, mu1=0.02, cate=0)
    high = fit_rows(rows).fraction_harmed().filter(bound="upper")["ci_high"][0]
    assert high == pytest.approx(
        stats.binomtest(20, 1_000).proportion_ci(method="wilson").high, 0.01
    )
