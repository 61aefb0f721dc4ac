"""A quick part of the calibration study. Its limits are binomial, and fixed beforehand."""

import polars as pl
import pytest
from scipy.stats import binom

from benchmarks.calibration import BOUNDS, is_constant, one_study
from benchmarks.designs import CALIBRATION
from benchmarks.truths import truth

RUNS = 15


def studies(design, cross_fit="ring"):
    options, truths = {"learner": "linear", "cross_fit": cross_fit}, truth(design, 200_000)
    return pl.concat(one_study(design, 2_000, options, truths, run) for run in range(RUNS))


def too_many(misses, rate):
    misses = misses.drop_nulls()
    return misses.sum() > binom.ppf(1 - 1e-4, len(misses), rate)


@pytest.mark.parametrize("design", CALIBRATION)
def test_intervals_hold_wherever_there_is_no_warning(design):
    rates = dict.fromkeys(BOUNDS, 0.025) | {"band": 0.05, "ite": 0.05, "alarm": 0.01}
    if is_constant(truth(design, 200_000)):
        rates |= {"cvar": 0.05, "relative": 0.05}
    trusted = studies(design).filter(~pl.col("warned"))
    assert not trusted.is_empty()
    for (alpha,), runs in trusted.group_by("alpha"):
        for check, rate in rates.items():
            assert not too_many(runs[check], rate), (alpha, check)


def test_the_study_catches_an_estimator_that_does_not_hold():
    in_sample = studies("no effect", "none").filter(alpha=0.25)
    assert too_many(in_sample["upper"], 0.025)
