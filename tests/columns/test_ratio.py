"""How the parts of a `Ratio` are read, and the errors for bad ones."""

import datetime as dt
import pickle

import numpy as np
import polars as pl
import pytest

from benchmarks.ratios import ORDER_VALUE
from tecvar_frames import Ratio, TecvarError, TecvarWarning
from tests.support.ratios import fit_ratio, shop

FRAME = shop(2_000).drop("store")
FIRST = pl.int_range(pl.len()) < 3


def changed(name, value, where=FIRST):
    return FRAME.with_columns(pl.when(where).then(value).otherwise(name).alias(name))


def test_names():
    assert Ratio("revenue", "orders").name == "revenue/orders"
    assert Ratio(pl.col("revenue").clip(0, 9), pl.col("n").alias("orders")).name == "revenue/orders"
    assert Ratio(0, ("x", "y")).name == "0/('x', 'y')"
    assert repr(pickle.loads(pickle.dumps(ORDER_VALUE))) == (
        "Ratio('revenue', 'orders', name='order_value')"
    )
    fit = fit_ratio(FRAME, [Ratio("revenue", "orders"), Ratio("orders", "revenue"), "revenue"])
    assert fit.verdict()["outcome"].to_list() == ["revenue/orders", "orders/revenue", "revenue"]


@pytest.mark.parametrize(
    "ratio", [ORDER_VALUE, Ratio(pl.col("revenue") * 1, pl.col("orders") + 0, name="order_value")]
)
def test_the_parts_are_no_default_covariates(ratio):
    table = fit_ratio(FRAME, ratio, covariates=None).breakdown()
    assert set(table["covariate"]) == {"heavy", "device", "tenure", "score"}


@pytest.mark.parametrize("dtype", [pl.String, pl.Float32, pl.UInt8, pl.Decimal(10, 2)])
def test_a_denominator_of_any_type_of_number(dtype):
    typed = FRAME.with_columns(pl.col("orders").cast(dtype))
    assert fit_ratio(typed).breakdown().equals(fit_ratio(FRAME).breakdown())


def test_flags_as_parts_and_a_large_numerator_are_not_shifted():
    frame = FRAME.with_columns(revenue=pl.col("orders") > 2, orders=pl.col("orders") > 0)
    control = frame.filter(~pl.col("a"))
    for offset in (0, 1e9):
        ratio = Ratio(pl.col("revenue") + offset, "orders")
        table = fit_ratio(frame, ratio).breakdown(rules={"all": "tenure > 0"})
        expected = (control["revenue"].sum() + offset * control.height) / control["orders"].sum()
        assert table["control_mean"].item() == pytest.approx(expected, rel=0.05)


BAD_FRAMES = {
    "negative": (changed("orders", -1), "denominator 'orders' of 'order_value' is negative in 3 r"),
    "none treated": (changed("orders", 0, pl.col("a")), "'orders' .* sums to 0 in the treated"),
    "none in control": (changed("orders", 0, ~pl.col("a")), "'orders' .* sums to 0 in the control"),
    "infinite below": (changed("orders", np.inf), "'orders' is infinite"),
    "infinite above": (changed("revenue", -np.inf), "'revenue' is infinite"),
    "null below": (changed("orders", None), "'revenue' or 'orders' is null or NaN in 3 rows"),
    "NaN below": (changed("orders", np.nan), "'revenue' or 'orders' is null or NaN in 3 rows"),
    "null above": (changed("revenue", None), "ratio 'order_value', 'revenue' is null .* in 3 rows"),
    "text below": (FRAME.with_columns(orders=pl.lit("many")), "'orders'.*'many'"),
    "text above": (FRAME.with_columns(revenue=pl.lit("some")), "'revenue'.*'some'"),
    "a date": (FRAME.with_columns(orders=dt.datetime(2026, 1, 1)), "'orders' .* holds Date"),
    "absent": (FRAME.drop("orders"), "no column 'orders'"),
}


@pytest.mark.parametrize(("frame", "message"), BAD_FRAMES.values(), ids=BAD_FRAMES)
def test_bad_values_name_their_column(frame, message, convert):
    with pytest.raises(TecvarError, match=message):
        fit_ratio(convert(frame))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"event": "heavy", "covariates": []}, "is a Ratio, so it cannot have an event"),
        ({"mu0": 0, "mu1": 0}, "mu0= predicts one row's"),
        ({"cate": "score"}, "cate= predicts one row's"),
        ({"covariates": ["orders"]}, "'orders' is given two roles"),
        ({"covariates": [ORDER_VALUE]}, "Only an outcome can be a Ratio"),
        ({"outcome": [ORDER_VALUE, ORDER_VALUE]}, "duplicate names"),
        ({"outcome": Ratio(pl.col("revenue", "score"), "orders")}, "must be one column"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(TecvarError, match=message):
        fit_ratio(FRAME, **options)


@pytest.mark.parametrize("part", [None, ["x", "y"], pl.Series([1]), ORDER_VALUE])
def test_a_part_is_one_column(part):
    with pytest.raises(TecvarError, match="denominator must be one column's name"):
        Ratio("revenue", part)
    with pytest.raises(TecvarError, match="name must be text"):
        Ratio("revenue", "orders", name=1)


@pytest.mark.parametrize("part", ["revenue", "orders"])
def test_a_null_in_one_part_drops_the_row_from_the_ratio_alone(part):
    fit = fit_ratio(
        changed(part, None), [ORDER_VALUE, "score"], covariates=["heavy"], missing="drop"
    )
    assert fit.verdict()["n"].to_list() == [1_997, 2_000]
    filtered = fit_ratio(FRAME.slice(3), covariates=["heavy"]).breakdown()
    assert fit.breakdown()["estimate"][:2].to_numpy() == pytest.approx(
        filtered["estimate"].to_numpy()
    )
    assert "is null or NaN in 3 rows" in fit.summary()


def test_under_by_an_arm_with_no_denominator_withholds_only_its_group():
    frame = changed("orders", 0, pl.col("a") & pl.col("heavy"))
    with pytest.warns(TecvarWarning, match="sums to 0 in the treated arm"):
        fit = fit_ratio(frame, by="heavy", covariates=[])
    assert fit.verdict("50%")["verdict"].to_list() == ["within_margin", "withheld"]
