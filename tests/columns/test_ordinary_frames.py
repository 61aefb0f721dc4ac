"""Frames as spreadsheets and warehouses give them."""

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import tecvar_frames
from tecvar_frames import TecvarError, TecvarWarning
from tests.support.inputs import QUICK, assert_same, bounds, fit, noise, to_polars
from tests.support.sources import to_dask
from tests.support.studies import trial


def test_wholly_blank_rows_are_ignored_and_counted(frame, clean, any_source):
    frame = frame.with_columns(pl.col(pl.Categorical, pl.Enum).cast(pl.String))
    padded = pl.concat([frame[:100], frame.clear(1), frame[100:], frame.clear(2)])
    fitted = fit(any_source(padded))
    found = to_polars(fitted.cvar_bounds(alphas=1, bounds="upper"))
    assert found["n"].item() == 300
    assert found["estimate"].item() == pytest.approx(clean["estimate"][1], abs=clean["se"][1] / 2)
    assert "blank rows were ignored: 3" in fitted.summary()
    assert to_polars(fitted.scores())["cate"].is_null().arg_true().to_list() == [100, 301, 302]


def test_a_row_that_is_blank_but_for_a_covariate_is_an_error(frame):
    partly = pl.concat([frame, frame.clear(1).with_columns(x0=1.0)])
    with pytest.raises(TecvarError, match="missing"):
        bounds(partly)


def test_a_name_may_differ_in_case_or_spaces_where_one_column_fits(frame, clean, convert):
    renamed = frame.rename({"y": " Revenue ", "a": "ARM"})
    assert_same(bounds(convert(renamed), "arm", "revenue"), clean)
    with pytest.raises(TecvarError, match="REVENUE"):
        bounds(convert(renamed.with_columns(REVENUE=1)), "arm", "revenue")


@pytest.mark.parametrize(
    "spell",
    [
        lambda value: f"${value:,.2f}",
        lambda value: f"{value:,.2f} €".translate(str.maketrans(",.", ".,")),
        lambda value: f"(£{-value:,.2f})" if value < 0 else f"£{value:,.2f}",
        lambda value: f"{value:,.2f}".replace(",", " ").replace(".", ","),
    ],
    ids=["dollars", "euros", "brackets", "spaces"],
)
def test_amounts_are_read_where_the_column_proves_its_convention(frame, spell):
    plain = frame.with_columns((pl.col("y", "x0") * 1_000).round(2))
    spelt = plain.with_columns(pl.Series(name, map(spell, plain[name])) for name in ("y", "x0"))
    assert_same(bounds(spelt), bounds(plain))


@pytest.mark.parametrize(
    ("values", "message"), [(["1,204", "3,500"], "decimals"), (["$1.50", "€2.50"], "currencies")]
)
def test_other_amounts_are_not_guessed(frame, values, message):
    with pytest.raises(TecvarError, match=message):
        bounds(frame.with_columns(y=pl.Series(values * 150)))


def test_groups_keep_the_order_of_their_categories():
    order = ["low", "mid", "high"]
    table = trial(0, 900).to_pandas()
    table["tier"] = pd.Categorical(["high", "low", "mid"] * 300, order, ordered=True)
    arrow = pa.Table.from_pandas(table)
    relation = duckdb.from_arrow(arrow).project(
        "* REPLACE (CAST(tier AS ENUM('low', 'mid', 'high')) AS tier)"
    )
    for data in (arrow, relation, to_dask(pl.from_pandas(table).cast({"tier": pl.Enum(order)}))):
        assert bounds(data, by="tier", alphas=1)["tier"].to_list() == order


def test_an_expression_over_several_columns_is_labelled_as_itself(frame):
    outcomes = [pl.col("y") - pl.col("x0"), pl.col("y").abs()]
    first, second = bounds(frame, outcome=outcomes, alphas=1)["outcome"]
    assert (first, second) == ("y - x0", "y")


@pytest.mark.parametrize("name", ["user_id", "customerId", "row"])
def test_an_integer_identifier_is_no_covariate(frame, clean, name):
    with pytest.warns(TecvarWarning, match=f"'{name}' \\(looks like an identifier"):
        assert_same(bounds(frame.with_columns(pl.int_range(300).alias(name))), clean)


def test_a_whole_number_that_measures_something_is_one():
    income = noise().integers(10_000, 10_000_000, 3_000)
    frame = trial(0, 3_000).with_columns(paid=income, age=income % 60)
    assert {"paid", "age"} <= set(fit(frame).profile()["covariate"])


def test_a_totals_row_is_not_offered_as_an_arm(frame):
    arms = frame.with_columns(pl.col("a").cast(pl.Int8).replace_strict({0: "old", 1: "new"}))
    totals = pl.concat([arms, arms.head(1).with_columns(a=pl.lit("Total"))])
    with pytest.raises(TecvarError) as caught:
        tecvar_frames.fit(totals, "a", "y", **QUICK)
    assert "'Total'" in str(caught.value)
    assert "='Total'" not in str(caught.value)


def test_catboost_gets_its_categories():
    from catboost import CatBoostRegressor

    rng = noise()
    plan, a = rng.choice(["free", "pro", None], 1_500), rng.integers(2, size=1_500)
    y = a * np.where(plan == "free", -2, 1) + rng.normal(size=1_500)
    frame = pl.DataFrame({"plan": plan.tolist(), "x": rng.normal(size=1_500), "a": a, "y": y})
    learner = CatBoostRegressor(
        iterations=20, cat_features=["plan"], verbose=False, allow_writing_files=False
    )
    found = bounds(frame, alphas=0.25, cate_learner=learner)
    assert found["estimate"].item() == pytest.approx(-2, abs=0.5)
