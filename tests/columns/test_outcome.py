import re
from datetime import timedelta

import numpy as np
import polars as pl
import pytest

from tecvar_frames import TecvarError, TecvarWarning
from tests.support.inputs import (
    ROWS,
    assert_same,
    bounds,
    numbers,
    per_converter,
    put,
    small_samples,
    with_gaps,
)

pytestmark = small_samples

Y = pl.col("y")


@pytest.fixture(scope="module")
def counts(frame):
    return frame.with_columns((Y * 8 + 60).cast(pl.Int64))


@pytest.mark.parametrize(
    "dtype",
    [pl.Int8, pl.UInt8, pl.Int16, pl.UInt32, pl.UInt64, pl.Int128, pl.Float32, pl.String],
)
def test_any_width_of_number(counts, dtype):
    assert_same(bounds(counts.cast({"y": dtype})), bounds(counts))


@per_converter
def test_decimals(convert, counts):
    prices = counts.with_columns(Y / 4)
    assert_same(bounds(convert(prices.cast({"y": pl.Decimal(10, 2)}))), bounds(prices))


@pytest.mark.parametrize(
    ("no", "yes", "dtype"),
    [
        (False, True, None),
        ("No", " YES", None),
        ("false", "True", None),
        ("N", "Y", None),
        ("f", "t", None),
        ("No", "Yes", pl.Categorical),
        ("No", "Yes", pl.Enum(["Yes", "Maybe", "No"])),
    ],
)
def test_spellings_of_a_binary_outcome(frame, no, yes, dtype):
    binary = frame.with_columns((Y > 0).cast(pl.Int64))
    result = bounds(
        put(binary, y=pl.Series([no, yes], dtype=dtype).gather(binary["y"])), bounds=None
    )
    assert "upper_binary" in result["bound"]
    assert_same(result, bounds(binary, bounds=None))


@pytest.mark.parametrize(
    "shifted",
    [
        Y + 10**18,
        Y - 10**18,
        Y.cast(pl.UInt64) + pl.lit(2**63, pl.UInt64),
        Y + 1e15,
        (Y + 10**18).cast(pl.String),
        (Y + 10**18).cast(pl.Decimal(30, 2)),
    ],
    ids=["int", "negative", "unsigned", "float", "text", "decimal"],
)
def test_a_huge_offset_costs_no_precision(counts, shifted):
    assert_same(bounds(counts.with_columns(shifted), bounds=None), bounds(counts, bounds=None))


@pytest.mark.parametrize("scale", [2.0**-100, 2.0**100])
@pytest.mark.parametrize("learner", ["linear", "auto"])
def test_the_result_scales_with_the_outcome(frame, scale, learner):
    options = {"learner": learner, "bounds": None}
    scaled = numbers(bounds(frame.with_columns(Y * scale), **options))[:, :4]
    np.testing.assert_allclose(scaled / scale, numbers(bounds(frame, **options))[:, :4])


@pytest.mark.parametrize("value", [0.1, -7.5, 10**18])
def test_a_constant_outcome_gives_zeros(frame, value):
    with pytest.warns(TecvarWarning, match="in every row"):
        result = bounds(frame.with_columns(y=value), randomized=False, bounds=None)
    np.testing.assert_allclose(numbers(result)[:, :4], 0, atol=1e-12)


@pytest.mark.parametrize(
    "gappy",
    [
        with_gaps("y"),
        with_gaps("y", fill=float("nan")),
        with_gaps("y").cast(pl.String).fill_null("NA"),
    ],
    ids=["null", "nan", "text"],
)
@per_converter
def test_missing_outcomes_are_counted_by_arm_or_dropped_on_request(convert, frame, gappy):
    data, kept = frame.with_columns(gappy), frame.filter(with_gaps("y").is_not_null())
    treated = frame["a"].sum() - kept["a"].sum()
    message = f"'y' is null or NaN in 30 rows: {30 - treated} in arm 0, {treated} in arm 1.*'drop'"
    with pytest.raises(TecvarError, match=message):
        bounds(convert(data))
    assert_same(bounds(convert(data), missing="drop"), bounds(kept))


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([1.0, float("inf")], "is infinite"),
        ([1.0, -1e200], "Cap, rescale"),
        ([1e-200, 3e-200], "Rescale"),
        (["1,5", "2.5"], "not a plain number.*'1,5'.*decimal_comma"),
        (["$1,200", "2"], r"not a plain number.*'\$1,200'"),
        ([*"abcdefghijklmno"], "compare it with a label"),
        ([timedelta(1), timedelta(2)], "no fixed numeric unit"),
        ([[1], [2]], "nested"),
    ],
)
def test_unusable_outcomes_are_explained(frame, values, message):
    with pytest.raises(TecvarError, match=f"'y'.*{message}"):
        bounds(put(frame, y=values * (ROWS // len(values))), missing="drop")


def offered(data):
    """The expressions in the error, as text."""
    with pytest.raises(TecvarError, match=r"'y' \(outcome\) holds the labels") as caught:
        bounds(data, missing="drop")
    return re.findall(r"outcome=(pl\.col.*?default=None\))", str(caught.value))


def test_two_labels_come_with_an_expression_for_each_reading(any_scale, frame):
    numbered = frame.with_columns((with_gaps("y") > 0).cast(pl.Int64))
    # Sorted, so that a batch may hold one label only.
    numbered = numbered.sort("y")
    words = Y.replace_strict({0: "didn't", 1: "Won"}, default="NA")
    data = any_scale(numbered.with_columns(words))
    lost, won = sorted(offered(data), key=lambda code: "'Won': 1" in code)
    for code, meant in ((won, Y), (lost, 1 - Y)):
        expected = bounds(any_scale(numbered.with_columns(y=meant)), missing="drop")
        assert_same(bounds(data, outcome=eval(code), missing="drop"), expected)


@pytest.mark.parametrize("kind", ["polars", "pandas"])
@pytest.mark.parametrize("grades", [["poor", "fair", "good"], ["none", "mild", "severe"]])
def test_ordered_categories_come_with_their_scores(convert, frame, grades):
    ranks = frame.with_columns((Y.rank() % 3).cast(pl.Int64))
    data = convert(put(ranks, y=pl.Series(grades, dtype=pl.Enum(grades)).gather(ranks["y"])))
    [code] = offered(data)
    assert_same(bounds(data, outcome=eval(code)), bounds(ranks))


@pytest.mark.parametrize("dtype", [pl.String, pl.Enum(["high", "low", "mid"])])
def test_an_order_that_is_not_declared_is_left_to_fill_in(frame, dtype):
    [code] = offered(put(frame, y=pl.Series(["low", "mid", "high"] * (ROWS // 3), dtype=dtype)))
    assert "{'high': ..., 'low': ..., 'mid': ...}" in code
