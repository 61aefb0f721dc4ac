"""One decision over all outcomes."""

import io

import numpy as np
import polars as pl
import pytest

import tecvar_frames
from benchmarks.launches import users
from tecvar_frames import TecvarError, TecvarWarning
from tests.support.inputs import fit, noise, to_polars
from tests.support.studies import every_option, with_study_columns

COVARIATES = ["x", "plan", "browser"]
LEGACY = pl.col("browser") == "legacy"
METRICS = ["orders", "latency"]
LOWER_LATENCY = {"higher_is_better": {"latency": False}, "covariates": COVARIATES}
MARGINS = {"orders": "5%", "latency": 20}


def launch(orders=0.5, latency=0.0, rows=8_000):
    """Orders are near 10 with a noise of 1, and latency near 200 with a noise of 20."""
    frame, a = users(noise(), rows, outcomes=2), pl.col("a")
    return with_study_columns(
        frame.with_columns(
            orders=10 + pl.col("y0") + a * orders, latency=200 + 20 * pl.col("y1") + a * latency
        )
    )


def decided(frame, margin=MARGINS, **asked):
    return to_polars(fit(frame, "a", METRICS, **LOWER_LATENCY).decide(margin, **asked)).row(
        0, named=True
    )


def test_a_broken_browser_is_spared_on_every_source(any_source):
    frame = launch(latency=80 * LEGACY)
    fitted = fit(any_source(frame), "a", METRICS, **LOWER_LATENCY)
    table = to_polars(fitted.decide(MARGINS, goal="orders"))
    assert table.columns == [
        *("decision", "outcome", "segment", "share", "cleared_share", "rows_needed", "reason", "n")
    ]
    row = table.row(0, named=True)
    assert (row["decision"], row["outcome"], row["n"]) == ("ship_except", "latency", 8_000)
    assert (
        fitted.rule(row["segment"]).mask(frame).to_list()
        == frame.select(LEGACY).to_series().to_list()
    )
    assert row["share"] == pytest.approx(frame.select(LEGACY.mean()).item())
    assert row["cleared_share"] <= 0.1


@every_option
def test_a_broken_browser_is_spared_under_every_option(extra):
    fitted = fit(launch(latency=150 * LEGACY), "a", METRICS, **LOWER_LATENCY, **extra)
    table = fitted.decide({"orders": "10%", "latency": 35})
    assert set(table["decision"]) == {"ship_except"}
    assert table.columns[: table.columns.index("decision")] == (["site"] if "by" in extra else [])


def test_ship_needs_the_goal_to_improve():
    assert decided(launch(), goal="orders")["decision"] == "ship"
    flat = launch(orders=-0.02)
    assert decided(flat)["decision"] == "ship"
    row = decided(flat, goal="orders")
    assert (row["decision"], row["outcome"]) == ("open", "orders")
    assert "not shown to improve" in row["reason"]


def test_each_outcome_may_add_a_rule_and_three_is_the_most():
    flags = {f"flag{number}": noise(number + 2).random(8_000) < 0.05 for number in range(3)}
    for count, expected in [(2, "ship_except"), (3, "hold")]:
        harmed = np.any(list(flags.values())[:count], axis=0)
        frame = launch(orders=0.5 - 4 * harmed, latency=80 * LEGACY).with_columns(**flags)
        options = LOWER_LATENCY | {"covariates": ["browser", *flags]}
        row = fit(frame, "a", METRICS, **options).decide(MARGINS).row(0, named=True)
        assert (row["decision"], row["segment"].count(" OR ")) == (expected, 2)
    assert "more than 3 rules" in row["reason"]


def test_levels_of_one_category_make_one_rule_whichever_outcome_they_harm():
    store = pl.lit(pl.Series(noise(2).integers(20, size=8_000)).cast(pl.String) + "s")
    loss = 4 * store.is_in(["1s", "2s"]) + 2 * (store == "3s")
    row = decided(launch(0.5 - loss, latency=80 * (store == "0s")).with_columns(plan=store))
    assert (row["decision"], row["segment"]) == (
        "ship_except",
        "\"plan\" IN ('0s', '1s', '2s', '3s')",
    )


@pytest.mark.parametrize(
    ("name", "days", "expected"),
    [
        ("newborn_visit", (16, 20), "hold"),
        ("exposed", (0, 4), "ship_except"),
        ("exposed", (8, 12), "ship_except"),
        ("date_of_birth", (16, 20), "ship_except"),
    ],
)
def test_harm_in_the_latest_dates_cannot_be_excluded(name, days, expected):
    day = noise(2).integers(21, size=8_000)
    frame = launch(np.where((days[0] <= day) & (day <= days[1]), -1.5, 0.5))
    frame = frame.with_columns(pl.Series(name, np.datetime64("2026-03-01") + day))
    row = fit(frame, "a", "orders", covariates=["x", name]).decide(0.2).row(0, named=True)
    assert (row["decision"], name in row["segment"]) == (expected, True)
    assert ("changed over time" in str(row["reason"])) == (expected == "hold")


@pytest.mark.parametrize(("share", "expected"), [(0.5, "ship_except"), (0.501, "hold")])
def test_at_most_half_of_the_rows_are_spared(share, expected):
    flagged = pl.int_range(pl.len()) < share * pl.len()
    frame = launch(latency=50 * flagged).with_columns(plan=flagged)
    assert decided(frame)["decision"] == expected


def test_harm_to_everyone_holds_for_good():
    row = decided(launch(latency=40))
    assert (row["decision"], row["outcome"], row["segment"]) == ("hold", "latency", None)
    assert (row["cleared_share"], row["rows_needed"]) == (None, None)
    assert "more rows would not change the decision" in row["reason"]


def test_a_rest_that_is_not_yet_cleared_holds_for_more_rows():
    row = decided(launch(latency=80 * LEGACY), {"orders": "5%", "latency": 3})
    assert (row["decision"], row["segment"]) == ("hold", "\"browser\" = 'legacy'")
    assert "With more rows, the change could ship" in row["reason"]
    assert row["rows_needed"] > 8_000


def test_an_open_decision_clears_the_shares_at_which_it_would_ship():
    # Given folds keep a close result from being refitted, which would move its limits.
    fitted, margins = (
        fit(launch(), "a", METRICS, folds="site", **LOWER_LATENCY),
        {"orders": "5%", "latency": 3.5},
    )
    row = fitted.decide(margins).row(0, named=True)
    assert (row["decision"], row["outcome"]) == ("open", "latency")
    assert 0.1 < row["cleared_share"] < 1
    at, below = (
        fitted.decide(margins, min_share=row["cleared_share"] - step) for step in (0, 0.01)
    )
    assert (at["decision"].item(), below["decision"].item()) == ("ship", "open")


def test_one_withheld_outcome_withholds_the_decision():
    with pytest.warns(TecvarWarning, match="outcome leakage"):
        row = decided(launch().with_columns(x="latency"))
    assert (row["decision"], row["outcome"], row["cleared_share"]) == ("withheld", "latency", None)


def test_a_row_per_group_and_arm():
    frame = launch().with_columns(
        a=pl.col("a") * (1 + pl.int_range(8_000) % 2), half=pl.col("site") < 2
    )
    options = {"control": 0, "treated": [1, 2], "by": "half"}
    table = fit(frame, "a", METRICS, **LOWER_LATENCY, **options).decide(
        {"orders": 1, "latency": 30}
    )
    assert table.select("half", "arm", "decision").rows() == [
        (half, arm, "ship") for half in (False, True) for arm in (1, 2)
    ]


def test_each_outcome_keeps_its_direction_also_in_a_file():
    frame, file = launch(latency=10), io.BytesIO()
    both = fit(frame, "a", METRICS, **LOWER_LATENCY)
    alone = fit(frame, "a", "latency", covariates=COVARIATES, higher_is_better=False)
    for fitted in (both, tecvar_frames.load(both.save(file))):
        for table in (lambda own: own.cvar_bounds(), lambda own: own.predict(frame)):
            assert table(fitted).filter(outcome="latency").drop("outcome").equals(table(alone))
        assert fitted.verdict(0.1)["verdict"].to_list() == ["within_margin", "harm"]


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"margin": {"orders": 1}}, "no entry for 'latency'"),
        ({"margin": MARGINS | {"latancy": 1}}, "'latancy' is not one.*latency"),
        ({"margin": MARGINS | {"latency": -1}}, "margin is a loss"),
        ({"goal": "order"}, "'order' is not one.*orders"),
        ({"goal": ["orders", "latancy"]}, "'latancy' is not one"),
        ({"min_share": {"latancy": 1}}, "'latancy' is not one"),
        ({"min_share": {"latency": 10}}, "For 10%, pass 0.1"),
        ({"planned_rows": 0}, "planned_rows must be"),
    ],
)
def test_bad_criteria_are_refused(asked, message):
    with pytest.raises(TecvarError, match=message):
        fit(launch(rows=500), "a", METRICS, **LOWER_LATENCY).decide(**asked)


@pytest.mark.parametrize(
    ("flags", "message"), [({"latancy": False}, "is not one"), ({"latency": "no"}, "True or False")]
)
def test_bad_directions_are_refused(flags, message):
    with pytest.raises(TecvarError, match=message):
        fit(launch(rows=500), "a", METRICS, higher_is_better=flags)


def test_a_tenth_at_the_margin_is_not_diluted_by_a_coarse_cut():
    effect = pl.when(pl.col("x") < -1.2816).then(-0.3).otherwise(2)
    row = fit(users(noise(), 20_000, effect), "a", "y0", cate=0).verdict(0.15).row(0, named=True)
    assert row["floor"] < -0.2


def test_rows_needed_respects_a_group_that_gains_nothing():
    fitted = fit(users(noise(), 20_000, 0.5 * (pl.col("plan") != "basic")), "a", "y0")
    row = fitted.decide(0.03).row(0, named=True)
    assert row["decision"] == "open"
    # 30% of the rows with a noise of 2 need (2.8 × 2/0.03)²/0.3 rows, were their effect known.
    assert row["rows_needed"] > 100_000
    assert "where plan is basic (30% of rows) fares worse" in fitted.summary(0.03)


def test_the_spared_share_is_weighted(any_scale):
    frame = launch(latency=80 * LEGACY).with_columns(pl.col("w") * 100 * (1 + LEGACY))
    # With so few rows to train on, the rest is not the sample's.
    options = LOWER_LATENCY | {"weights": "w", "max_train_rows": 4_000}
    row = to_polars(fit(any_scale(frame), "a", METRICS, **options).decide(MARGINS)).row(
        0, named=True
    )
    assert row["decision"] == "ship_except"
    assert row["share"] == pytest.approx(frame.filter(LEGACY)["w"].sum() / frame["w"].sum())


def test_a_percentage_of_everyones_mean_keeps_its_base_in_the_rest():
    low = pl.col("plan") == "free"
    mean = pl.when(low).then(5 - 4 * pl.col("a")).otherwise(20 - 1.7 * pl.col("a"))
    frame = launch().with_columns(y=mean + pl.col("y0") - pl.col("x"))
    # The others lose 8.5% of their own mean, which is 12% of everyone's.
    assert fit(frame, covariates=COVARIATES).decide(10, percent=True)["decision"].item() == "hold"


def test_a_rule_that_widens_another_takes_its_place():
    frame = launch(orders=0.5 - 9 * (pl.col("x") > 1.5), latency=60 * (pl.col("x") > 1))
    assert decided(frame)["segment"] == '"x" > 1'


def test_a_plan_far_beyond_the_rows_stays_open():
    frame = launch(rows=1_500).with_columns(batch=pl.col("batch") % 16)
    fitted = fit(frame, "a", "orders", covariates=COVARIATES, cluster="batch")
    assert fitted.decide(1, planned_rows=10**9)["decision"].item() == "open"


def test_min_share_may_differ_by_outcome_and_is_a_tenth_for_those_left_out():
    fitted, margins = fit(launch(), "a", METRICS, **LOWER_LATENCY), {"orders": 0.1, "latency": 3.5}
    for shares, expected in [({"orders": 1}, "open"), ({"latency": 1}, "ship")]:
        assert fitted.decide(margins, min_share=shares)["decision"].item() == expected
    mixed, tenth, whole = (
        fitted.verdict(margins, min_share=share)["floor"] for share in ({"latency": 1}, 0.1, 1)
    )
    assert mixed.to_list() == [tenth[0], whole[1]]


def test_all_of_several_goals_must_improve():
    assert decided(launch(latency=-5), goal=METRICS)["decision"] == "ship"
    row = decided(launch(latency=1), goal=METRICS)
    assert (row["decision"], row["outcome"]) == ("open", "latency")


def test_overlapping_ranges_make_one_rule_and_separate_ones_two():
    age = pl.lit(pl.Series(noise(2).integers(20, 40, 8_000)))
    for start, expected in [(26, '"plan" > 23 AND "plan" <= 28'), (32, " OR ")]:
        loss, slow = 4 * age.is_between(24, 26), 80 * age.is_between(start, start + 2)
        assert expected in decided(launch(0.5 - loss, slow).with_columns(plan=age))["segment"]
