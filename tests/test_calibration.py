"""The error rates of intervals and verdicts, pooled over the designs of the calibration study.

Pooling gives enough runs for twice the nominal rate to fail nine times in ten, which `most_misses`
enforces. Each run has a seed of its own, so the counts are binomial.
"""

import polars as pl
import pytest
from scipy.stats import binom

from benchmarks import calibration, verdicts
from benchmarks.designs import CALIBRATION
from benchmarks.truths import ALPHAS, truth
from tests.support.studies import most_misses, unwarned

ROWS, TRUTH_ROWS = 2_000, 200_000


def interval_misses(design, runs, cross_fit="ring"):
    """Return a row per run and α, which says whether each interval missed."""
    options, truths = {"learner": "linear", "cross_fit": cross_fit}, truth(design, TRUTH_ROWS)
    found = pl.concat(calibration.one_study(design, ROWS, options, truths, run) for run in runs)
    # Where the effect varies, the ranking is imperfect, and only the ATE's interval is two-sided.
    is_constant = pl.lit(calibration.is_constant(truths))
    return found.with_columns(
        design=pl.lit(design),
        cvar=pl.when(is_constant | (pl.col("alpha") == 1)).then("cvar"),
        relative=pl.when(is_constant & (pl.col("alpha") < 1)).then("relative"),
    )


def seeds(number, runs):
    return range(number * runs, (number + 1) * runs)


def excesses(found, rates, limit):
    """Return each column whose misses exceed the limit for its rate, as misses and runs."""
    counts = {name: (found[name].sum(), found[name].count()) for name in rates}
    return {
        name: (misses, runs)
        for name, (misses, runs) in counts.items()
        if runs and misses > limit(runs, rates[name])
    }


def gross_limit(runs, rate):
    """A single design has too few runs for more than this, but pooling could hide its fault."""
    return binom.isf(1e-5, runs, rate)


@pytest.mark.calibration
def test_intervals_hold_wherever_there_is_no_warning():
    rates = dict.fromkeys(calibration.BOUNDS, 0.025)
    rates |= dict.fromkeys(["cvar", "relative", "band", "ite"], 0.05)
    found = pl.concat(
        interval_misses(design, seeds(number, 56)) for number, design in enumerate(CALIBRATION)
    )
    trusted = found.filter(~pl.col("warned"))
    by_alpha = {
        alpha: excesses(trusted.filter(alpha=alpha), rates, most_misses) for alpha in ALPHAS
    }
    assert not any(by_alpha.values()), by_alpha
    assert set(trusted["design"]) == set(CALIBRATION)
    for keys, runs in trusted.group_by("design", "alpha"):
        assert not excesses(runs, rates, gross_limit), keys
    # The adjusted and the plain average are compared at p < 0.02. The other checks on the study
    # may raise a false alarm in about one run in a thousand.
    studies = found.filter(alpha=1)
    assert not excesses(studies, {"adjustment_alarm": 0.02}, most_misses)
    assert not excesses(studies, {"other_alarm": 0.001}, gross_limit)


@unwarned
@pytest.mark.calibration
def test_wrong_verdicts_are_no_more_common_than_the_level_allows():
    # At 90% confidence, half as many runs show a doubled rate as at 95%.
    rates = {
        "False `harm`, no effect": 0.1,
        "False `harm`, at the margin": 0.1,
        "False `within_margin`": 0.05,
        "False `within_margin`, the average alone": 0.05,
    }
    # These covariates are pure noise, and searching their pairs would take most of the time.
    unused = [f"x{number}" for number in range(4, 10)]
    found = pl.DataFrame(
        verdicts.one_study(design, ROWS, "linear", run, 0.9, unused) | {"design": design}
        for number, design in enumerate(verdicts.DESIGNS)
        for run in seeds(number, 34)
    )
    assert not excesses(found, rates, most_misses)
    for design, runs in found.group_by("design"):
        assert not excesses(runs, rates, gross_limit), design


def test_the_study_catches_an_estimator_that_does_not_hold():
    in_sample = interval_misses("no effect", range(20), "none").filter(alpha=0.25)
    assert "upper" in excesses(in_sample, {"upper": 0.025}, gross_limit)


def test_too_few_runs_for_a_rate_are_refused():
    with pytest.raises(AssertionError, match="15 runs"):
        most_misses(15, 0.025)
