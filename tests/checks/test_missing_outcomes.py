"""Unequal gaps withhold a verdict just where they could change it, and flat outcomes."""

import re

import numpy as np
import polars as pl
import pytest

import tecvar_frames
from benchmarks import faults
from tecvar_frames import TecvarWarning
from tests.support.inputs import fit, noise, to_polars


def gappy(data, match="unequal shares of missing values in 'y'", **options):
    with pytest.warns(TecvarWarning, match=match):
        return fit(data, missing="drop", **options)


def verdict(fitted, *margin, **options):
    return to_polars(fitted.verdict(*margin, **options)).row(0, named=True)


def exact(control_rate, treated_rate):
    """A tenth of the treated outcomes are missing."""
    index = np.arange(10_000)
    treated = np.where(index < 9_000, index < 9_000 * treated_rate, np.nan)
    return pl.DataFrame(
        {"a": np.repeat([0, 1], 10_000), "y": [*(index < 10_000 * control_rate) * 1.0, *treated]}
    )


def test_gaps_that_cannot_matter_leave_the_verdict_and_say_so(any_source):
    fitted = gappy(any_source(faults.harmless_gaps(noise()).frame))
    row = verdict(fitted, 0.02)
    assert row["verdict"] == "within_margin"
    assert "in too few rows to change this verdict" in row["reason"]
    assert row["reason"] in fitted.summary(0.02)
    assert "The outcome 'y' is missing at different rates" in fitted.summary(0.02).splitlines()[0]


def test_missing_values_that_withhold_the_verdict_are_not_called_too_few(tmp_path):
    fitted = gappy(exact(0.8, 0.8))
    for own in (fitted, tecvar_frames.load(fitted.save(tmp_path / "fit.tecvar"))):
        text = own.summary(0.02)
        assert text.startswith("No verdict")
        assert "missing in 10.0% of arm 1 and 0.0% of arm 0" in text.splitlines()[0]
        assert "too few rows" not in text


def test_gaps_in_one_segment_are_named(any_scale):
    fitted = gappy(any_scale(faults.gaps(noise(), 12_000).frame), "where device is tablet")
    assert verdict(fitted, 0.25)["verdict"] == "withheld"


@pytest.mark.parametrize("sign", [1, -1])
def test_the_verdict_turns_where_the_worst_trimming_reaches_the_margin(sign, tmp_path):
    # Without its best tenth control converts at 0.7 / 0.9, and without its worst at 0.8 / 0.9.
    frame = exact(0.8, 0.7).with_columns(y=pl.col("y") if sign > 0 else 1 - pl.col("y"))
    fitted = gappy(frame, "up to 0.089", higher_is_better=sign > 0, mu0=0.5, mu1=0.5, cate=0)
    fitted = tecvar_frames.load(fitted.save(tmp_path / "gaps.tecvar"))
    high, floor = verdict(fitted)["ci_high"], verdict(fitted, 1)["floor"]
    edges = [-(high + 0.8 - 0.7 / 0.9), -(floor - (0.8 / 0.9 - 0.8))]
    margins = [edge + step for edge in edges for step in (-0.003, 0.003)]
    found = [verdict(fitted, margin)["verdict"] for margin in margins]
    assert found == ["harm", "withheld", "withheld", "within_margin"]


def test_the_shift_is_judged_in_percent_too():
    fitted = gappy(exact(0.2, 0.2))
    # Control may be 2.2 points higher than it looks, which is 11% of its mean.
    floor = verdict(fitted, 50, percent=True)["floor"]
    assert verdict(fitted, 9 - floor, percent=True)["verdict"] == "withheld"
    assert verdict(fitted, 14 - floor, percent=True)["verdict"] == "within_margin"


def test_an_open_verdict_stands_if_it_would_stay_open():
    rng, count = noise(), 20_000
    a = np.arange(count) % 2
    y = np.where((a == 1) & (np.arange(count) < 40), np.nan, rng.random(count) < 0.5)
    frame = pl.DataFrame({"a": a, "y": y, "x": rng.normal(size=count)})
    assert verdict(gappy(frame))["verdict"] == "open"


def test_the_split_is_judged_before_the_gaps():
    frame = faults.harmless_gaps(noise(), 40_000).frame
    assert verdict(gappy(frame, propensity=0.5), 0.02)["verdict"] == "within_margin"
    with pytest.warns(TecvarWarning, match="Sample ratio"):
        assert verdict(gappy(frame, propensity=0.4), 0.02)["verdict"] == "withheld"


def test_harmless_gaps_do_not_excuse_another_fault():
    frame = faults.harmless_gaps(noise()).frame.with_columns(x=pl.col("x") + pl.col("a") / 2)
    with pytest.warns(TecvarWarning, match="differ in 'x'"):
        assert "differ in 'x'" in verdict(gappy(frame), 0.02)["reason"]


@pytest.mark.parametrize("value", [0.0, 1.0, 2.5])
def test_a_flat_amount_is_withheld_and_not_called_binary(value, any_scale):
    frame = pl.DataFrame({"a": np.arange(400) % 2, "x": noise().normal(size=400), "y": value})
    with pytest.warns(TecvarWarning, match=f"'y' is {value:g} in every row"):
        fitted = fit(any_scale(frame))
    assert verdict(fitted, 0.1)["verdict"] == "withheld"
    assert not re.search("0/1|points", fitted.summary(0.1))


@pytest.mark.parametrize("value", [False, 0])
def test_no_events_draw_a_warning_and_keep_their_verdict(value, convert):
    frame = pl.DataFrame({"a": np.arange(4_000) % 2, "y": value})
    with pytest.warns(TecvarWarning, match="'y' is 0 in every row"):
        assert verdict(fit(convert(frame)), 0.1)["verdict"] == "within_margin"


@pytest.mark.filterwarnings("ignore:.*in every row")
def test_a_flat_amount_may_still_be_asked_for_binary_bounds():
    frame = pl.DataFrame({"a": np.arange(400) % 2, "x": noise().normal(size=400), "y": 0.0})
    table = fit(frame).cvar_bounds(alphas=1, bounds=["upper_binary", "lower_binary"])
    assert table["estimate"].to_list() == [0, 0]
