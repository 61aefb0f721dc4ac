"""Segments of which `missing="drop"` leaves hardly any rows."""

import numpy as np
import polars as pl
import pytest

from tecvar_frames import TecvarWarning
from tests.support.inputs import fit, noise, put, to_polars
from tests.support.studies import trial

ROWS = 4_000
ROW = pl.int_range(ROWS)
FRAME = put(
    trial(0, ROWS, ate=0.5, slope=0).drop("x1"),
    new=np.arange(ROWS) % 5 == 0,
    tenure=noise().permutation(ROWS) // 40,
    country=noise(2).choice(list("abcdefgh"), ROWS),
)


def without(where, column="y"):
    return FRAME.with_columns(pl.when(~where).then(column))


def reason(data, **options):
    with pytest.warns(TecvarWarning, match="are not covered"):
        fitted = fit(data, missing="drop", **options)
    return to_polars(fitted.decide(0.2))["reason"].item()


def test_the_decision_says_who_was_dropped(any_source):
    text = reason(any_source(without(pl.col("new") & (ROW >= 40))))
    assert "new is true (20% of all) are not covered by the result for 'y': 99.0% of them" in text


@pytest.mark.parametrize(
    ("where", "words"),
    [
        (pl.col("new"), ["new is true"]),
        (pl.col("tenure") < 18, ["tenure is at most 1"]),
        (pl.col("country").is_in(["b", "g"]), ["country is b or g"]),
        (pl.col("new") & (pl.col("country") == "c"), ["new is true", "country is c"]),
    ],
    ids=["all of a flag", "an end", "two levels", "a pair"],
)
@pytest.mark.parametrize("column", ["y", "a"])
def test_any_kind_of_segment_is_named(where, words, column):
    text = reason(without(where, column))
    assert all(part in text for part in words)


def test_a_segment_outside_the_named_covariates_is_named(any_source):
    frame = without(pl.col("country") == "b").rename({"country": "platform"})
    assert "platform is b" in reason(any_source(frame), covariates=["x0"])


@pytest.mark.parametrize(
    ("column", "words"),
    [
        (pl.col("new").alias("trial"), "trial is true"),
        (pl.col("new").cast(pl.Int64).alias("is_trial"), "is_trial is 1"),
        (pl.col("new").cast(pl.String).cast(pl.Categorical).alias("trial"), "trial is true"),
        (pl.col("new").replace_strict({True: "Oslo", False: "Rome"}).alias("city"), "city is Oslo"),
        (pl.date(2026, 3, 1 + ROW % 4 + 10 * pl.col("new")).alias("joined"), "joined is after"),
    ],
    ids=["boolean", "integer flag", "category", "place", "date"],
)
@pytest.mark.parametrize("covariates", [["x0"], []])
def test_each_kind_of_unused_column_is_searched(column, words, covariates):
    frame = without(pl.col("new")).with_columns(column).drop("new")
    assert words in reason(frame, covariates=covariates)


@pytest.mark.parametrize(("before", "is_named"), [(9, True), (10, False)])
def test_ten_unused_categories_are_searched(before, is_named):
    others = [pl.lit("same").alias(f"note {number}") for number in range(before)]
    frame = without(pl.col("new")).select(*others, "new", "a", "x0", "y")
    if is_named:
        assert "new is true" in reason(frame, covariates=["x0"])
    else:
        fit(frame, missing="drop", covariates=["x0"])  # A warning is an error.


def test_an_unused_column_that_is_missing_with_the_outcome_draws_nothing():
    frame = without(pl.Series(noise().random(ROWS) < 0.3))
    frame = frame.with_columns(mood=(pl.col("y") > 0).cast(pl.String))
    fit(frame, missing="drop", covariates=["x0"])  # A warning is an error.


def test_an_unused_flag_that_a_scan_cannot_parse_stays_unread(tmp_path):
    flag = pl.when(ROW < ROWS - 1).then(pl.lit("0")).otherwise(pl.lit("unknown"))
    without(pl.col("country") == "b").with_columns(is_paid=flag).write_csv(tmp_path / "rows.csv")
    assert "country is b" in reason(pl.scan_csv(tmp_path / "rows.csv"), covariates=["x0"])


def test_an_observational_study_is_told_too():
    assert "new is true" in reason(without(pl.col("new")), randomized=False)


def test_a_segment_is_dropped_if_it_keeps_a_fifth_of_what_the_others_keep():
    assert "80.0% of them" in reason(without(pl.col("new") & (ROW >= 800)))
    assert (
        fit(without(pl.col("new") & (ROW >= 805)), missing="drop").decide(0.2)["reason"].item()
        is None
    )


def test_outcomes_that_are_missing_everywhere_draw_nothing():
    fit(without(pl.Series(noise().random(ROWS) < 0.85)), missing="drop")  # A warning is an error.


@pytest.mark.parametrize(("gain", "decision"), [(1, "ship_except"), (0, "hold")])
def test_harm_is_not_said_to_lie_in_the_dropped_segment(gain, decision):
    """The doubt stands between the sentence that names the harmed group and the one on its harm."""
    change = pl.col("a") * pl.when(pl.col("country") == "a").then(-3).otherwise(gain - 0.5)
    frame = without(pl.col("new")).with_columns(pl.col("y") + change)
    with pytest.warns(TecvarWarning, match="not covered"):
        fitted = fit(frame, missing="drop")
    assert fitted.decide()["decision"].item() == decision
    assert "Harm was found where country is a" in fitted.summary()
