"""The checks on a study whose outcome is a ratio."""

import itertools
import re

import numpy as np
import polars as pl
import pytest

from benchmarks.ratios import ORDER_VALUE
from tecvar_frames import Ratio, TecvarWarning
from tecvar_frames.checks.lee_bounds import _fall_of_ratio
from tests.support.ratios import fit_ratio, shop


def test_a_later_metric_among_the_default_covariates_does_not_hide_a_loss():
    frame = shop(20_000).drop("store").with_columns(pl.col("revenue") * (1 - 0.1 * pl.col("a")))
    noise = np.random.default_rng(0).normal(size=frame.height)
    frame = frame.with_columns(profit=pl.col("revenue") - 35 * pl.col("orders") + 5 * noise)
    with pytest.warns(TecvarWarning, match="'profit'"):
        fit = fit_ratio(frame, covariates=None)
    assert fit.decide("5%", min_share=1)["decision"].item() in ("withheld", "open", "hold")


def test_lost_rows_withhold_the_verdict():
    frame = shop(20_000).filter(~(pl.col("a") & pl.col("heavy") & (pl.col("score") > 0)))
    with pytest.warns(TecvarWarning):
        assert fit_ratio(frame).verdict("5%")["verdict"].item() == "withheld"


def test_outcomes_that_one_arm_lost_withhold_a_close_verdict_and_offer_no_zeros():
    lost = pl.col("a") & (pl.col("revenue") < 15 * pl.col("orders"))
    frame = shop(20_000).with_columns(pl.when(~lost).then("revenue"))
    with pytest.warns(TecvarWarning) as caught:
        fit = fit_ratio(frame, missing="drop")
    assert fit.verdict("2%", min_share=1)["verdict"].item() == "withheld"
    assert "nothing happened" not in " ".join(str(warning.message) for warning in caught)


def test_the_worst_case_for_lost_rows_is_that_of_a_full_search():
    scores = fit_ratio(shop(500))._comparisons[0].fitted.splits[0].sample_scores()
    for start, sign in itertools.product(range(0, 100, 10), (1, -1)):
        some = scores.take(slice(start, start + 10))
        above, below = sign * some.outcome, some.denominator
        kept = map(list, itertools.combinations(range(10), 8))
        lowest = min(above[own].sum() / below[own].sum() for own in kept)
        assert _fall_of_ratio(some, sign, 0.2) == pytest.approx(above.sum() / below.sum() - lowest)


def test_pooled_controls_are_compared_by_their_ratios():
    frame = shop(20_000, treated_share=0).with_columns(a=pl.col("store") % 3)
    options, is_second = {"control": [0, 1], "treated": 2, "propensity": 1 / 3}, pl.col("a") == 1
    # Twice the orders at the same value is the same ratio, and draws no warning.
    fit_ratio(frame.with_columns(pl.col("orders", "revenue") * (1 + is_second)), **options)
    with pytest.warns(TecvarWarning, match="control") as caught:
        fit_ratio(frame.with_columns(pl.col("orders") * (1 + is_second)), **options)
    ratio = frame.filter(a=0).select(pl.sum("revenue") / pl.sum("orders")).item()
    numbers = map(float, re.findall(r"\d+\.\d+", str(caught[0].message)))
    assert any(number == pytest.approx(ratio, rel=0.01) for number in numbers)


def test_the_fix_for_rows_that_are_events_sums_both_parts():
    users = shop(4_000)
    sessions = users[np.arange(4_000).repeat(2 + users["a"].to_numpy())]
    with pytest.warns(TecvarWarning, match=r"pl\.col\(\['revenue', 'orders'\]\)\.sum\(\)"):
        fit_ratio(sessions, cluster="store")


def test_the_name_of_a_ratio_suggests_its_direction():
    frame = shop(2_000).rename({"revenue": "errors"})
    with pytest.warns(TecvarWarning, match="higher_is_better=False"):
        fit_ratio(frame, Ratio("errors", "orders"))


def test_a_constant_ratio_gives_no_verdict():
    frame = shop(2_000).with_columns(revenue=19.99 * pl.col("orders"))
    with pytest.warns(TecvarWarning, match="'order_value' is 19.99 in every row"):
        assert fit_ratio(frame, ORDER_VALUE).verdict()["verdict"].item() == "withheld"
