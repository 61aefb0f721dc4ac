"""Ratio metrics in the verdict and in the launch decision."""

import io
from dataclasses import replace

import numpy as np
import polars as pl
import pytest

import tecvar_frames
from benchmarks import ratios
from benchmarks.ratios import ORDER_VALUE, SHOPS, TABLET, Shop
from tecvar_frames import Ratio, TecvarError, TecvarWarning
from tests.support.inputs import to_polars
from tests.support.ratios import TABLETS, fit_ratio, shop
from tests.support.studies import most_misses, unwarned

MARGINS = {"orders": "10%", "order_value": "10%"}


@pytest.fixture(scope="module")
def harmed():
    return shop(20_000, tablets=0.6)


@pytest.fixture(scope="module")
def mixed(harmed):
    return fit_ratio(harmed, ["orders", ORDER_VALUE])


def test_a_ratio_guardrail_joins_plain_outcomes_on_every_source(harmed, any_source):
    fit = fit_ratio(any_source(harmed.head(8_000)), ["orders", ORDER_VALUE])
    launch = to_polars(fit.decide(MARGINS, goal="orders", min_share=1)).row(0, named=True)
    assert (launch["decision"], launch["outcome"]) == ("ship_except", "order_value")
    assert launch["segment"] == TABLETS
    row = to_polars(fit.breakdown("device", percent="own")).row(-1, named=True)
    assert abs(row["estimate"] + 40) < 4 * row["se"]
    assert row["n_control"] + row["n_treated"] == harmed.head(8_000).filter(TABLET).height


def test_shares_count_rows_and_not_the_denominator():
    frame = Shop(20_000).draw(np.random.default_rng(0), pl.when("heavy").then(0.7).otherwise(1))
    row = fit_ratio(frame).verdict("10%").row(0, named=True)
    assert row["segment"] == '"heavy" = TRUE'
    assert row["share"] == pytest.approx(frame["heavy"].mean())


def test_a_cut_is_placed_rightly_where_the_denominator_varies_much():
    rng, count = np.random.default_rng(0), 40_000
    age, a = rng.integers(100, size=count), rng.random(count) < 0.5
    orders = rng.poisson(np.exp(age / 15 - 3))
    revenue = rng.gamma(4 * orders + 1e-9, np.where(a & (age > 60), 8, 10))
    frame = pl.DataFrame({"a": a, "age": age, "orders": orders, "revenue": revenue})
    segment = fit_ratio(frame, covariates=["age"]).verdict("2%")["segment"].item()
    assert abs(frame.filter(pl.sql_expr(segment))["age"].min() - 61) <= 2


@pytest.mark.parametrize(
    ("margin", "options"),
    [(3, {}), ("10%", {}), (10, {"percent": True}), (10, {"percent": "own"})],
)
@pytest.mark.parametrize("looks", [{}, {"planned_rows": 40_000}])
def test_every_kind_of_margin(harmed, margin, options, looks):
    row = fit_ratio(harmed).decide(margin, min_share=1, **options, **looks).row(0, named=True)
    assert (row["decision"], row["segment"]) == ("ship_except", TABLETS)


def test_an_unchanged_ratio_ships_though_its_denominator_rises():
    fit = fit_ratio(shop(40_000), ["orders", ORDER_VALUE])
    assert fit.decide(MARGINS, goal="orders", min_share=0.25)["decision"].item() == "ship"
    assert fit.decide(MARGINS, goal=ORDER_VALUE, min_share=1)["decision"].item() == "open"
    assert "predicted effect" not in fit_ratio(shop(40_000)).summary("20%")


def test_rows_needed_settles_an_open_verdict():
    rows = fit_ratio(shop(4_000)).verdict("15%")["rows_needed"].item()
    assert 10_000 < rows < 200_000
    assert fit_ratio(shop(rows, seed=1)).verdict("15%")["verdict"].item() == "within_margin"


def test_groups_arms_and_a_lower_ratio_that_is_better(harmed):
    arm = pl.when("a").then(pl.col("store") % 2 + 1).otherwise(0)
    options = {"control": 0, "treated": [1, 2], "by": "heavy", "covariates": ["device"]}
    frame = harmed.with_columns(a=arm)
    assert fit_ratio(frame, **options).verdict("3%")["segment"].to_list() == [TABLETS] * 4
    cheaper = fit_ratio(frame, higher_is_better={ORDER_VALUE: False}, **options)
    assert "harm" not in cheaper.verdict("3%")["verdict"]


@pytest.mark.parametrize("arms", [[True], [False], [True, False]])
@pytest.mark.parametrize("margin", [30, "90%"])
@pytest.mark.parametrize("cluster", [None, "store"])
def test_a_group_with_no_denominator_in_an_arm_is_not_cleared(arms, margin, cluster):
    frame = shop(10_000, store_size=20 if cluster else None)
    gone = (pl.col("device") == "desktop") & pl.col("a").is_in(arms)
    frame = frame.with_columns(
        pl.when(gone).then(0).otherwise(pl.col("orders", "revenue")).name.keep()
    )
    fit = fit_ratio(frame, cluster=cluster)
    row = fit.verdict(margin).row(0, named=True)
    assert (row["verdict"], row["floor"], row["rows_needed"]) == ("open", -np.inf, None)
    assert "has no estimate of 'order_value'" in row["reason"]
    assert 0.37 < fit.decide(margin, min_share=1)["cleared_share"].item() < 0.7
    table = fit.breakdown("device").filter(level="desktop")
    assert table.select("control_mean", "estimate", "se", "ci_low").row(0) == (None,) * 4
    assert "has no estimate" in fit.summary(margin)
    assert fit.segments()["estimate"].null_count() == 0


@pytest.mark.parametrize(("buyers", "verdict"), [(1, "open"), (19, "open"), (60, "within_margin")])
def test_an_arm_needs_enough_rows_with_a_denominator(buyers, verdict):
    frame = shop(4_000, order_skew=0.1, user_skew=0)
    is_kept = ~pl.col("a") | ((pl.col("a") & (pl.col("orders") > 0)).cum_sum() <= buyers)
    frame = frame.with_columns(pl.col("orders", "revenue") * is_kept)
    row = fit_ratio(frame, covariates=[]).verdict(1_000).row(0, named=True)
    assert row["verdict"] == verdict
    assert ("with a denominator above 0" in (row["reason"] or "")) == (verdict == "open")


def requests(errors, rows=20_000):
    """Each user makes about 50 requests, and the first few treated users see one error each."""
    rng, row = np.random.default_rng(0), np.arange(rows)
    columns = {"a": row % 2, "x": rng.normal(size=rows), "requests": rng.poisson(50, rows)}
    return pl.DataFrame(columns | {"errors": 1 * (row % 2 * (row < 2 * errors))})


ERROR_RATE = {
    "outcome": Ratio("errors", "requests"),
    "covariates": ["x"],
    "higher_is_better": False,
}


@unwarned
@pytest.mark.parametrize("errors", [0, 1, 3, 30])
def test_an_error_rate_with_hardly_any_errors_has_the_rule_of_three(errors):
    """Up to 3.7 in 10,000 users could fail in every request, and none of them be seen."""
    fit = fit_ratio(requests(errors), **ERROR_RATE)
    floor = fit.verdict(0.01, min_share=1)["floor"].item()
    assert floor == pytest.approx(-3.69e-4 - errors / 500_000, rel=0.01)
    assert fit.decide(0.01)["decision"].item() == "ship"
    assert fit.verdict(0.001)["verdict"].item() == "open"
    assert reloaded(fit).verdict(0.01).equals(fit.verdict(0.01))


def test_an_amount_that_is_always_zero_is_not_taken_for_a_rate():
    with pytest.warns(TecvarWarning, match="is 0 in every row"):
        fit = fit_ratio(requests(0).cast({"errors": pl.Float64}), **ERROR_RATE)
    assert fit.verdict(0.01)["verdict"].item() == "withheld"


@unwarned
def test_bots_that_a_small_arm_may_lack_never_ship_a_loss():
    """The true rate falls by a fifth, but an arm without bots looks twice as good."""
    reasons = []
    for seed in range(30):
        rng, count = np.random.default_rng(seed), 5_000
        a, is_bot = rng.random(count) < 0.1, rng.random(count) < 0.003
        views = np.where(is_bot, 2_000, rng.poisson(5, count))
        clicks = rng.binomial(views, np.where(is_bot, 0.001, 0.1) * np.where(a, 0.8, 1))
        frame = pl.DataFrame({"a": a, "views": views, "clicks": clicks})
        launch = fit_ratio(frame, Ratio("clicks", "views"), covariates=[]).decide("5%", min_share=1)
        assert launch["decision"].item() != "ship"
        reasons.append(launch["reason"].item())
    assert all("a few rows hold most of the denominator" in reason for reason in reasons)


def test_an_outlier_in_the_numerator_is_named():
    frame = shop(4_000).with_columns(pl.col("revenue") + 1e7 * (pl.int_range(pl.len()) == 0))
    assert "outliers in the numerator" in fit_ratio(frame).verdict(1)["reason"].item()


INDIVIDUAL = [
    "cvar_bounds",
    "ite_interval",
    "interquantile",
    "fraction_harmed",
    "sensitivity",
    "rollout",
    "outcome_cvar",
    "profile",
    "effect_modifiers",
    "scores",
    "predict",
]


@pytest.mark.parametrize("method", INDIVIDUAL)
def test_questions_about_individuals_leave_a_ratio_out(harmed, mixed, method):
    arguments = [harmed.head()] * (method == "predict")
    alone = fit_ratio(harmed, ["orders"])
    assert getattr(mixed, method)(*arguments).equals(getattr(alone, method)(*arguments))
    with pytest.raises(TecvarError, match=r"'order_value' has effects only for groups.*decide"):
        getattr(fit_ratio(harmed.head(1_000)), method)(*arguments)


def test_the_call_in_one_step_leaves_a_ratio_out(harmed):
    frame, options = harmed.drop("store"), {"randomized": True, "learner": "linear"}
    table = frame.tecvar.cvar_bounds("a", [ORDER_VALUE, "orders"], **options)
    assert table.equals(frame.drop("revenue").tecvar.cvar_bounds("a", ["orders"], **options))
    with pytest.raises(TecvarError, match="has effects only for groups"):
        frame.lazy().tecvar.cvar_bounds("a", ORDER_VALUE)


def test_a_ratio_does_not_depend_on_the_other_outcomes(harmed, mixed):
    alone = fit_ratio(harmed).breakdown()
    assert mixed.breakdown().filter(outcome="order_value").drop("outcome").equals(alone)


def test_the_page_shows_a_ratio_and_how_to_reproduce_it(mixed):
    page = mixed.report(io.BytesIO(), MARGINS).getvalue().decode()
    assert "Ratio(&#x27;revenue&#x27;, &#x27;orders&#x27;, name=&#x27;order_value&#x27;)" in page
    assert page.count("<h3>How the worst affected fare") == 1
    assert page.count("<h3>The segments that fare worst") == 2
    assert "is the sum of 'revenue' over the sum of 'orders'" in mixed.summary(MARGINS)


def test_an_observational_ratio_has_a_summary(harmed):
    text = fit_ratio(harmed, randomized=False).summary("10%", min_share=1)
    assert text.startswith("Ship, except where device is tablet")
    assert "of rows), and only after ruling out other causes" in text.partition(":")[0]
    assert "odds ratio" not in text


def reloaded(fit, **options):
    return tecvar_frames.load(io.BytesIO(fit.save(io.BytesIO(), **options).getvalue()))


@pytest.mark.parametrize("in_batches", [False, True])
def test_a_loaded_ratio_gives_the_same_answers(harmed, in_batches, request):
    if in_batches:
        request.getfixturevalue("small_budget")
    outcomes = [Ratio(pl.col("revenue") / 100, "orders", name="order_value"), "orders"]
    fit = fit_ratio(harmed.head(5_000).lazy(), outcomes)
    loaded = reloaded(fit)
    assert loaded.summary(MARGINS) == fit.summary(MARGINS)
    for method in ("breakdown", "segments", "diagnostics", "cvar_bounds"):
        assert getattr(loaded, method)().equals(getattr(fit, method)())


def test_without_its_rows_a_ratio_still_makes_rules(harmed, mixed):
    assert reloaded(mixed, rows=False).predict(harmed.head())["outcome"].to_list() == ["orders"] * 5
    loaded = reloaded(fit_ratio(harmed), rows=False)
    assert loaded.rule(TABLETS).mask(harmed).sum() == harmed.filter(TABLET).height
    with pytest.raises(TecvarError, match="has effects only for groups"):
        loaded.predict(harmed)


@unwarned
@pytest.mark.calibration
@pytest.mark.parametrize(("design", "size"), [("Strong skew", None), ("200 stores, skewed", 25)])
def test_false_harm_is_rare_with_any_treated_share(design, size):
    small = replace(SHOPS[design], rows=5_000, store_size=size)
    shops = [replace(small, treated_share=own) for own in (0.1, 0.5, 0.9)]
    runs = 420
    found = [ratios.finds_harm(shops[seed % 3], seed, learner="linear") for seed in range(runs)]
    assert sum(found) <= most_misses(runs, 0.05)


@unwarned
@pytest.mark.calibration
def test_a_fall_of_40_percent_in_8_percent_of_users_is_named():
    assert sum(ratios.names_the_tablets(Shop(30_000), seed) for seed in range(10)) >= 8
