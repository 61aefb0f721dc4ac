"""Mistakes that the data reveal. Each must be named, with a fix that gives the right answer."""

import datetime as dt
import re
import warnings

import numpy as np
import polars as pl
import pytest
from causaldata import thornton_hiv

from tecvar_frames import TecvarWarning
from tests.support.inputs import bounds, fit, noise, to_polars
from tests.support.studies import assert_near, trial

pytestmark = pytest.mark.filterwarnings("ignore:Skipped as covariates")


def withheld(data, column, **options):
    """The first fix that the reason offers, as options."""
    with pytest.warns(TecvarWarning, match=re.escape(repr(column))):
        fitted = fit(data, **options)
    row = to_polars(fitted.verdict()).row(0, named=True)
    assert row["verdict"] == "withheld"
    assert repr(column) in row["reason"]
    assert fitted.summary().startswith("No verdict")
    fix = re.search(
        r"(cluster|strata|covariates|trim)=(\[.*?\]|'.*?'|pl\S*\)|[\d.]*\d)", row["reason"]
    )
    return options | eval(f"dict({fix[0]})", {"pl": pl})


def assert_mended(frame, options, truth):
    assert_near(bounds(frame, alphas=1, **options), truth)


def visits(users=1_500, mean_rows=5):
    rng = noise()
    user = np.repeat(np.arange(users), 1 + rng.poisson(mean_rows - 1, users))
    age, a, shock = rng.normal(size=users), rng.integers(2, size=users), rng.normal(size=users)
    y = shock[user] + rng.normal(size=len(user))
    return pl.DataFrame({"user_id": user, "age": age[user], "a": a[user], "y": y})


def test_repeated_users_on_every_source(any_source):
    assert withheld(any_source(visits()), "user_id") == {"cluster": "user_id"}


@pytest.mark.parametrize(
    ("frame", "column"),
    [
        (visits(mean_rows=1.2), "user_id"),
        (visits().drop("user_id"), "age"),
        (
            visits().drop("age").with_columns(pl.format("u{}", "user_id").alias("user_id")),
            "user_id",
        ),
        (visits(40, 150).drop("age").rename({"user_id": "store"}), "store"),
    ],
    ids=["few repeats", "no id", "text id", "stores"],
)
@pytest.mark.parametrize("options", [{}, {"randomized": False}])
def test_rows_that_were_assigned_together(frame, column, options):
    mended = withheld(frame, column, **options)
    assert mended["cluster"] == column
    assert_mended(frame, mended | {"randomized": True}, 0)


def test_repeated_users_whose_rows_were_assigned_one_by_one_are_fine():
    frame = visits().with_columns(a=noise(2).integers(2, size=visits().height))
    assert fit(frame).verdict()["verdict"].item() != "withheld"


def test_units_in_both_arms_are_counted():
    frame = visits()
    crossed = (pl.col("user_id") < 40) & pl.col("user_id").is_first_distinct()
    frame = frame.with_columns(a=pl.when(crossed).then(1 - pl.col("a")).otherwise("a"))
    count = frame.group_by("user_id").agg(pl.col("a").n_unique()).filter(a=2).height
    with pytest.warns(TecvarWarning, match=f"{count} of 1,500 clusters"):
        bounds(frame, cluster="user_id")


@pytest.mark.parametrize(
    "leak",
    [
        pl.col("y") * pl.col("x1").exp(),
        pl.when("y").then(pl.col("x1")),
        pl.when("y").then(pl.lit("paid")).otherwise(pl.lit("left")),
    ],
    ids=["amount", "gaps", "label"],
)
@pytest.mark.parametrize("options", [{}, {"propensity": 0.5}, {"randomized": False}])
def test_a_covariate_that_gives_the_outcome_away(leak, options):
    frame = trial(0, 6_000)
    frame = frame.with_columns(y=noise().random(6_000) < 0.2 - 0.05 * frame["a"].to_numpy())
    frame = frame.with_columns(later=leak)
    assert_mended(frame, withheld(frame, "later", **options), -0.05)


def test_a_function_or_the_parts_of_a_continuous_outcome_give_it_away():
    frame = trial(0, 3_000)
    withheld(frame.with_columns(later=pl.col("y").exp()), "later")
    withheld(frame.with_columns(net=pl.col("y") - pl.col("x1")), "net")


def test_a_later_step_of_a_funnel_is_named_and_an_earlier_state_is_not():
    frame, rng = trial(0, 20_000), noise()
    before = rng.random(20_000) < 0.02
    visited = before | (rng.random(20_000) < 0.1 + 0.05 * frame["a"].to_numpy())
    frame = frame.with_columns(y=visited)
    assert_near(bounds(frame.with_columns(before=before), alphas=1), 0.049)
    frame = frame.with_columns(bought=visited & (rng.random(20_000) < 0.15))
    assert_mended(frame, withheld(frame, "bought"), 0.049)


@pytest.mark.parametrize("correlation", [0.9, 0.99])
def test_an_earlier_value_of_the_outcome_is_welcome(correlation):
    frame = trial(0, 5_000, ate=0, slope=0)
    error = 2**0.5 * np.sqrt(1 / correlation**2 - 1) * noise().normal(size=5_000)
    assert_near(bounds(frame.with_columns(before=frame["y"] + error), alphas=1), 0)


@pytest.mark.parametrize("options", [{}, {"propensity": 0.5}, {"randomized": False}])
@pytest.mark.parametrize("dose", [False, True])
def test_a_covariate_that_gives_the_arm_away(options, dose):
    frame, rng = trial(0, 6_000), noise()
    took = (frame["a"].to_numpy() == 1) & (rng.random(6_000) < 0.5)
    y = took + rng.normal(size=6_000)
    frame = frame.with_columns(took=took * rng.lognormal(size=6_000) if dose else took, y=y)
    assert_mended(frame, withheld(frame, "took", learner="auto", **options), 0.5)


@pytest.mark.parametrize("kind", ["date", "timestamp", "label", "number"])
def test_a_ramp_up_leads_to_strata(kind):
    rng, count = noise(), 20_000
    day, second = rng.integers(14, size=count), rng.integers(86_400, size=count)
    a = rng.random(count) < np.where(day < 4, 0.1, 0.5)
    y = rng.random(count) < np.where(day < 4, 0.3, 0.1) + 0.02 * a
    date = np.datetime64(dt.date(2026, 1, 1)) + day
    column = {
        "date": date,
        "timestamp": date.astype("datetime64[us]") + second * 1_000_000,
        "label": np.where(day < 4, "pilot", "launch"),
        "number": day,
    }[kind]
    frame = pl.DataFrame({"day": column, "a": a, "y": y})
    mended = withheld(frame, "day")
    assert "strata" in mended
    assert_mended(frame, mended, 0.02)


def test_arms_from_different_populations():
    frame = trial(0, 3_000).with_columns(source=pl.col("a").replace_strict({0: "poll", 1: "trial"}))
    withheld(frame, "source", randomized=False)


def test_arms_that_lose_unequal_shares(any_scale):
    frame = trial(0, 6_000, ate=0, slope=0)
    low = pl.col("y") < -1.5
    uneven = frame.with_columns(y=pl.when(~low | (pl.col("a") == 0)).then("y"))
    with pytest.warns(TecvarWarning, match="unequal shares of missing values in 'y'"):
        fitted = fit(any_scale(uneven), missing="drop")
    assert to_polars(fitted.verdict())["verdict"].item() == "withheld"
    assert_near(bounds(any_scale(frame.with_columns(y=pl.when(~low).then("y"))), missing="drop"), 0)


def test_a_real_trial_whose_households_share_a_measurement_is_quiet():
    columns = ["any", "got", "age", "distvct"]
    frame = pl.from_pandas(thornton_hiv.load_pandas().data[columns]).drop_nulls(["any", "got"])
    assert fit(frame, "any", "got").verdict()["verdict"].item() != "withheld"


@pytest.mark.parametrize("learner", ["linear", "auto"])
@pytest.mark.parametrize("shops", [254, 255, 2_000])
def test_a_confounder_with_many_levels(learner, shops):
    rng, count = noise(), 30 * shops
    shop, quality = rng.integers(shops, size=count), rng.normal(size=shops)
    a = rng.random(count) < 1 / (1 + np.exp(-quality[shop]))
    y = quality[shop] + 0.3 * a + rng.normal(size=count)
    frame = pl.DataFrame({"shop": shop.astype(str), "a": a, "y": y})
    frame = frame.with_columns(shop="s" + pl.col("shop"))
    assert_near(bounds(frame, alphas=1, randomized=False, learner=learner), 0.3)


def test_what_is_pooled_or_ignored_is_reported():
    from sklearn.linear_model import Ridge

    shop = noise().integers(600, size=6_000)
    frame = trial(0, 6_000).with_columns(shop=np.char.add("s", shop.astype(str)), same=1)
    with pytest.warns(TecvarWarning, match="Rare levels of 'shop' were pooled"):
        checks = fit(frame, randomized=False, outcome_learner=Ridge()).diagnostics()
    assert checks.filter(check="pooled")["term"].to_list() == ["shop"]
    assert checks.filter(check="ignored")["term"].to_list() == ["same"]


def test_naming_the_covariates_does_not_hide_the_design(any_scale):
    assert withheld(any_scale(visits()), "user_id", covariates=["age"])["cluster"] == "user_id"
    rng, frame = noise(), trial(0, 8_000, ate=0, slope=0)
    day = rng.integers(14, size=8_000)
    frame = frame.with_columns(
        enrolled_at=np.datetime64("2026-01-01T12:00:00", "us") + day * 86_400_000_000,
        a=rng.random(8_000) < np.where(day < 4, 0.1, 0.5),
        y=pl.col("y") + (day < 4),
    )
    assert_mended(frame, withheld(any_scale(frame), "enrolled_at", covariates=["x0"]), 0)
    frame = frame.rename({"enrolled_at": "first_exposure"})
    assert_mended(frame, withheld(frame, "first_exposure", covariates=["x0"]), 0)


def test_unused_columns_that_follow_from_the_arm_are_left_alone():
    frame = trial(0, 4_000).with_columns(
        variant_id=pl.col("a") + 7,
        creative_id=pl.col("a") * 5 + pl.int_range(4_000) % 5,
        phase=pl.col("a"),
        order_day=(pl.col("y") * 3).cast(pl.Int64),
        user_id=pl.int_range(4_000),
    )
    assert_near(bounds(frame, covariates=["x0"], alphas=1), 0.3)


@pytest.mark.parametrize("learner", ["linear", "auto"])
@pytest.mark.parametrize("kind", ["range", "number", "label"])
def test_a_group_that_is_never_treated_is_not_called_harmed(kind, learner):
    rng, count = noise(), 8_000
    value = rng.integers(14, size=count)
    barred = value == (0 if kind == "range" else 5)
    column = {
        "range": value + rng.random(count),
        "number": value,
        "label": np.char.add("r", value.astype(str)),
    }
    frame = pl.DataFrame({"x": column[kind].tolist(), "a": ~barred & (rng.random(count) < 0.4)})
    frame = frame.with_columns(y=2 * barred + rng.normal(size=count))
    with pytest.warns(TecvarWarning, match="overlap"):
        row = fit(frame, randomized=False, learner=learner).verdict().row(0, named=True)
    assert row["verdict"] == "withheld"
    assert "'x'" in row["reason"]


@pytest.mark.parametrize("learner", ["linear", "auto"])
def test_confounding_by_a_product_is_adjusted_for(learner, any_scale):
    rng, count = noise(), 10_000
    x, z, other = rng.normal(size=(3, count))
    a = rng.random(count) < 1 / (1 + np.exp(-x * z))
    frame = pl.DataFrame(
        {"x": x, "z": z, "other": other, "a": a, "y": rng.normal(size=count) - x * z}
    )
    assert_mended(any_scale(frame), {"randomized": False, "learner": learner}, 0)


def test_a_confounder_with_few_rows_to_a_level_does_not_rank():
    rng, count = noise(), 10_000
    shop, quality = rng.integers(2_500, size=count), rng.normal(size=2_500)
    a = rng.random(count) < 1 / (1 + np.exp(-quality[shop]))
    y = rng.normal(size=count) - quality[shop]
    frame = pl.DataFrame({"shop": np.char.add("s", shop.astype(str)), "a": a, "y": y})
    with warnings.catch_warnings(action="ignore"):
        assert fit(frame, randomized=False).verdict(0.1)["verdict"].item() != "harm"


def test_gaps_that_differ_only_within_a_group_are_not_blamed_on_its_covariate():
    rng, frame = noise(), trial(0, 20_000)
    lost = rng.random(20_000) < 0.3 + 0.25 * np.sign(frame["x1"].to_numpy()) * frame["a"].to_numpy()
    frame = frame.with_columns(y=pl.when(pl.Series(~lost)).then("y"))
    with pytest.warns(
        TecvarWarning, match="^The arms have unequal shares of missing .*'y': where x1"
    ):
        bounds(frame, missing="drop")
