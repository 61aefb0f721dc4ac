"""A ratio's estimates, against tea-tasting, the plain delta method and known truths."""

import numpy as np
import polars as pl
import pytest
from tea_tasting import RatioOfMeans

from benchmarks.ratios import ORDER_VALUE, TABLET
from tecvar_frames import Ratio
from tests.support.ratios import average, delta_method, fit_ratio, shop
from tests.support.studies import CHANCE, unwarned


@pytest.mark.parametrize("rows", [2_000, 50_000])
@pytest.mark.parametrize("design", [{}, {"order_skew": 1.5}, {"event_rate": 0.1}], ids=str)
@pytest.mark.parametrize("randomized", [True, False])
def test_without_covariates_the_average_is_that_of_tea_tasting(rows, design, randomized):
    frame = shop(rows, tablets=0.6, **design)
    ours = average(fit_ratio(frame, covariates=[], randomized=randomized))
    theirs = RatioOfMeans("revenue", "orders").analyze(frame, False, True, "a")
    expected = [theirs.effect_size, theirs.effect_size_ci_lower, theirs.effect_size_ci_upper]
    found = np.concatenate([ours.estimate, ours.ci_low, ours.ci_high])
    assert found == pytest.approx(expected, abs=0.1 * ours.se[0])


def test_a_percentage_is_that_of_tea_tasting():
    frame = shop(50_000, tablets=0.6)
    ours = average(fit_ratio(frame, covariates=[]), "5%")
    theirs = RatioOfMeans("revenue", "orders").analyze(frame, False, True, "a")
    limits = np.array([theirs.rel_effect_size_ci_lower, theirs.rel_effect_size_ci_upper])
    assert [ours.ci_low[0], ours.ci_high[0]] == pytest.approx(100 * limits, abs=0.1 * ours.se[0])


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("cluster", [None, "store"])
@pytest.mark.parametrize("sign", [1, -1])
def test_each_group_has_the_delta_method_about_its_own_ratio(weights, cluster, sign):
    """The covariate is constant to the models, so the estimate is the plain one."""
    frame = shop(20_000, tablets=0.6, store_size=100 if cluster else None, treated_share=0.4)
    frame = frame.with_columns(w=np.random.default_rng(1).uniform(0.5, 2, frame.height))
    options = {"weights": weights, "cluster": cluster, "higher_is_better": sign > 0}
    fit = fit_ratio(frame, outcome_learner=Zero(), **options)
    for row in fit.breakdown(["heavy", "device", "tenure"]).iter_rows(named=True):
        control, effect, se = delta_method(
            frame.filter(pl.sql_expr(row["segment"])), weights, cluster
        )
        assert (row["control_mean"], row["estimate"]) == pytest.approx((control, sign * effect))
        assert row["treated_mean"] == pytest.approx(control + effect)
        assert row["se"] == pytest.approx(se, rel=0.01)


class Zero:
    """A learner that adjusts for nothing."""

    def get_params(self, deep=True):
        return {}

    def fit(self, X, y, sample_weight=None):
        return self

    def predict(self, X):
        return np.zeros(len(X))


@pytest.mark.parametrize("percent", [False, True, "own"])
@pytest.mark.parametrize("cluster", [None, "store"])
@pytest.mark.parametrize("better", [True, False])
def test_a_denominator_of_one_gives_the_plain_outcome(percent, cluster, better):
    """With `effect_covariates`, a plain outcome also has a model for each arm."""
    frame = shop(6_000, tablets=0.6, store_size=50 if cluster else None, treated_share=0.3)
    options = {"cluster": cluster, "higher_is_better": better, "covariates": ["heavy", "device"]}
    options["effect_covariates"] = options["covariates"]
    ratio, plain = (
        fit_ratio(frame, outcome, **options).breakdown(percent=percent)
        for outcome in (Ratio("revenue", pl.lit(1)), "revenue")
    )
    # With clusters, a ratio's s₀ grows by another estimate of the same factor.
    of_limits = 0.05 if cluster else 1e-6
    for name, most in {
        "estimate": 1e-6,
        "se": 1e-6,
        "ci_low": of_limits,
        "ci_high": of_limits,
    }.items():
        assert ((ratio[name] - plain[name]) / plain["se"]).abs().max() < most
    assert np.log(ratio["p_interaction"]).to_numpy() == pytest.approx(
        np.log(plain["p_interaction"]).to_numpy(), rel=of_limits, abs=of_limits
    )


def test_covariates_reduce_the_variance():
    """An earlier order value explains most of each user's own prices."""
    rng, count = np.random.default_rng(0), 20_000
    usual, orders = rng.uniform(10, 100, count), 1 + rng.poisson(20, count)
    frame = pl.DataFrame({"a": rng.random(count) < 0.5, "usual": usual, "orders": orders})
    frame = frame.with_columns(revenue=rng.gamma(4 * orders, usual / 4))
    plain, adjusted = (average(fit_ratio(frame, covariates=own)) for own in ([], ["usual"]))
    # What is left is the orders' own noise, and the product of the two parts' deviations.
    left = 21 * (usual**2).mean() / 4 + 20 * usual.var()
    assert adjusted.se[0] == pytest.approx(np.sqrt(4 * left / count) / 21, rel=0.03)
    assert adjusted.se[0] < 0.4 * plain.se[0]


@unwarned
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"learner": "auto"},
        {"repeats": 3},
        {"strata": "heavy"},
        {"propensity": 0.5},
        {"randomized": False, "trim": 0.05},
        {"effect_covariates": ["device"]},
        {"max_train_rows": 2_000},
    ],
    ids=str,
)
def test_the_tablets_lose_their_true_share(options):
    table = fit_ratio(shop(20_000, tablets=0.6), **options).breakdown("device", percent="own")
    truth = np.where(table["level"] == "tablet", -40, 0)
    assert (np.abs(table["estimate"] - truth) < CHANCE * table["se"]).all()
    assert table["se"].max() < 3


def test_confounding_is_adjusted_for_in_both_parts():
    """Heavy users are mostly treated and have the cheaper orders, so the plain ratio falls."""
    frame, rng = shop(30_000), np.random.default_rng(1)
    frame = frame.filter((pl.col("a") == pl.col("heavy")) | pl.Series(rng.random(30_000) < 0.3))
    assert delta_method(frame)[1] < -15
    found = average(fit_ratio(frame, randomized=False))
    assert abs(found.estimate[0]) < CHANCE * found.se[0] < 2


def test_a_policy_leaves_the_untreated_at_exactly_no_effect():
    frame = shop(20_000, tablets=0.6)
    table = fit_ratio(frame, policy=~TABLET).breakdown("device")
    assert table.filter(level="tablet").select("estimate", "se").row(0) == (0, 0)
    everyone = fit_ratio(frame).breakdown("device")
    assert table["estimate"][:2].to_numpy() == pytest.approx(everyone["estimate"][:2].to_numpy())
    assert fit_ratio(frame, policy=~TABLET).verdict("25%")["verdict"].item() == "within_margin"


@pytest.mark.parametrize(("above", "below"), [(1e9, 1), (1, 1e9), (1e-9, 1e-9)])
def test_the_units_of_the_parts_do_not_matter(above, below):
    frame = shop(tablets=0.6)
    scaled = Ratio(pl.col("revenue") * above, pl.col("orders") * below, name="order_value")
    first, second = (fit_ratio(frame, own).verdict("3%") for own in (ORDER_VALUE, scaled))
    assert first["segment"].item() == second["segment"].item()
    numbers = ["estimate", "ci_high", "floor"]
    assert first[numbers].row(0) == pytest.approx(second[numbers].row(0), rel=1e-4)


@unwarned
@pytest.mark.parametrize("price", [pl.lit(19.99), pl.when("heavy").then(9.99).otherwise(19.99)])
def test_rounding_in_a_fixed_price_is_no_harm(price):
    for seed in range(5):
        frame = shop(2_000, seed, orders_factor=1).with_columns(revenue=pl.col("orders") * price)
        table = fit_ratio(frame, covariates=["heavy"], outcome_learner=Zero()).breakdown()
        assert table["estimate"].to_list() == [0, 0]
