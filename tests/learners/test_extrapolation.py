"""A skewed covariate is used as well as least squares uses it, and its codes still do no harm."""

from unittest.mock import patch

import numpy as np
import polars as pl
import pytest

import tecvar_frames
from benchmarks.precision import EFFECT, clipped_only, least_squares, ours, spend
from tecvar_frames.columns import reading
from tecvar_frames.crossfit import training
from tests.support.studies import CHANCE, LINEAR, most_misses, unwarned, with_study_columns

pytestmark = unwarned


def variance_ratios(frames, other, **options):
    return np.array([(ours(frame, **options)[1] / other(frame)[1]) ** 2 for frame in frames])


@pytest.mark.parametrize("design", ["linear", "70% zeros"])
@pytest.mark.parametrize(("sigma", "most"), [(1.0, 1.05), (1.5, 1.1), (2.0, 1.5)])
def test_the_variance_is_near_that_of_least_squares(design, sigma, most):
    frames = (spend(design, sigma, 50_000, seed) for seed in range(7))
    assert np.median(variance_ratios(frames, least_squares, learner="linear")) < most


@pytest.mark.parametrize("design", ["logarithm", "capped", "code 99999", "code 123456"])
@pytest.mark.parametrize("rows", [3_000, 30_000])
def test_curves_and_codes_cost_nothing_against_clipping(design, rows):
    frames = (spend(design, 1.5, rows, seed) for seed in range(4))
    assert variance_ratios(frames, clipped_only).max() < 1.03


@pytest.mark.parametrize("code", [99999, -9999, 88888, 99998, 2**31 - 1])
def test_a_usual_code_in_one_row_is_not_taken_for_an_amount(code):
    frame = spend("linear", 2.0, 3_000, 0)
    coded = frame.with_columns(frame["before"].clone().scatter(0, code))
    assert ours(coded, learner="linear")[1] < 1.5 * ours(frame, learner="linear")[1]


def test_a_long_tail_below_is_treated_like_one_above():
    frame = spend("linear", 1.5, 20_000, 0)
    mirrored = frame.with_columns(-pl.col("before"))
    assert ours(mirrored)[1] < 1.1 * least_squares(frame)[1] < clipped_only(mirrored)[1]


def se_with_and_without(source, outcome="y", **options):
    def se():
        fit = tecvar_frames.fit(source, "a", outcome, covariates="before", **LINEAR | options)
        return np.mean(fit.breakdown("before")["se"].to_numpy()[-1:])

    with patch.object(training, "find_extremes", lambda _: []):
        clipped = se()
    return se(), clipped


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weights": "w"},
        {"cluster": "batch"},
        {"strata": "site"},
        {"randomized": False},
        {"learner": "boosting"},
        {"max_train_rows": 5_000},
        {"higher_is_better": False},
        {"outcome": tecvar_frames.Ratio("y", "w")},
    ],
    ids="-".join,
)
def test_the_interval_of_the_largest_spenders_narrows_with_every_option(options):
    extrapolated, clipped = se_with_and_without(
        with_study_columns(spend("linear", 1.5, 20_000, 1)), **options
    )
    assert extrapolated < 0.75 * clipped


def test_a_stream_narrows_too():
    with patch.multiple(reading, MEMORY_BYTES=100_000, BATCH_ROWS=4_000):
        extrapolated, clipped = se_with_and_without(spend("linear", 1.5, 20_000, 1).lazy())
    assert extrapolated < 0.75 * clipped


def test_harm_to_the_largest_spenders_is_not_adjusted_away():
    frame = spend("linear", 1.5, 50_000, 2)
    loss = 0.5 * pl.col("before") * (pl.col("before") > 50)
    estimate, se, _, _ = ours(frame.with_columns(y=pl.col("y") - pl.col("a") * loss))
    truth = EFFECT - frame.select(loss.mean()).item()
    assert abs(estimate - truth) < CHANCE * se < -truth


@pytest.mark.calibration
@pytest.mark.parametrize("design", ["linear", "code 99999"])
def test_intervals_cover(design):
    runs, misses = 500, 0
    for seed in range(runs):
        frame = spend(design, 1.5, 4_000, seed).drop("plan")
        row = frame.tecvar.cvar_bounds("a", "y", alphas=[1], bounds="upper", **LINEAR)
        misses += not row["ci_low"][0] <= EFFECT <= row["ci_high"][0]
    assert misses <= most_misses(runs, 0.05)
