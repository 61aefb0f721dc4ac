"""An imbalance that the data cannot explain: its evidence, and each reading with its estimate."""

import re

import numpy as np
import polars as pl
import pytest

from benchmarks import faults
from benchmarks.pasting import Case, first_fix
from tecvar_frames import TecvarWarning
from tests.support.inputs import bounds, fit, noise, put
from tests.support.studies import trial


def readings(data, **options):
    """Return each reading's fix with its estimate, by the name of the fix's first option."""
    with pytest.warns(TecvarWarning, match="The data cannot tell why") as caught:
        fit(data, **options)
    found = re.findall(r"is about (\S+): (.*?\.)(?= If|$)", str(caught[-1].message))
    found = [(value, code) for value, code in found if first_fix(code)]
    return {next(iter(first_fix(code))): (first_fix(code), float(value)) for value, code in found}


def test_both_readings_have_their_closed_form_estimates(any_source):
    found = readings(any_source(faults.designed_shares(noise(), effect=1).frame))
    # Women are 50.0% of the treated and 37.7% of the controls, and their outcome is 3 lower.
    assert found["covariates"] == ({"covariates": ["x"]}, pytest.approx(1 - 3 * 0.123, abs=0.11))
    assert found["strata"] == ({"strata": "female"}, pytest.approx(1, abs=0.07))


@pytest.mark.filterwarnings("ignore:.*ample ratio mismatch")
@pytest.mark.parametrize(
    ("case", "options"),
    [
        (faults.ramp_up(noise(), 6_000), {}),
        (faults.ramp_up(noise(), 6_000), {"propensity": 0.5}),
        (faults.ramp_up(noise(), 6_000), {"covariates": []}),
        (faults.adherence(noise(), 4_000), {"higher_is_better": False}),
        (faults.lost_rows(noise()), {}),
    ],
    ids=["ramp-up", "planned share", "no covariate", "lower is better", "lost rows"],
)
def test_each_estimate_is_what_its_fix_gives(case, options):
    found = readings(case.frame, **options)
    assert "strata" in found
    if "propensity" in options:
        del found["covariates"]  # All rows together are off the plan, so that is withheld again.
    for fix, estimate in found.values():
        row = bounds(case.frame, alphas=1, **options | fix).row(0, named=True)
        assert estimate == pytest.approx(row["estimate"], abs=row["se"])


def test_the_summary_then_states_what_was_assumed():
    frame = faults.designed_shares(noise()).frame
    assert "at random, within each 'female'" in fit(frame, strata="female").summary()
    summary = fit(frame, covariates=["x"], propensity=0.594).summary()
    assert "a chance of 59.4%, and that the named covariates were measured before" in summary
    summary = fit(frame, weights="female", propensity=0.66).summary()
    assert (
        f"weight of 0 were left out, and are not covered: {(~frame['female']).sum():,}" in summary
    )


def test_a_shifted_mean_is_quoted_as_one():
    frame = trial(0, 4_000).with_columns(x1=pl.col("x1") + 0.3 * pl.col("a"))
    means = frame.group_by("a").agg(pl.col("x1").mean()).sort("a")["x1"]
    gap = (means[1] - means[0]) / frame["x1"].std()
    assert f"its mean is {gap:.2g} standard deviations higher" in Case(frame).run()[1][0]


def test_shares_that_vary_over_many_levels_are_quoted_as_that():
    rng, site = noise(), np.arange(6_000) % 200
    a = rng.random(6_000) < np.where(site % 2, 0.38, 0.62)
    frame = put(trial(0, 6_000), a=a, site=np.char.add("s", site.astype(str)))
    assert "varies between its 200 values (Bayes factor over" in Case(frame).run()[1][0]


@pytest.mark.parametrize(
    "column",
    [
        pl.when(pl.col("day") > 0).then("day"),
        pl.format("2026-03-{} 1{}:30:00", pl.col("day") + 10, pl.int_range(pl.len()) % 10),
        pl.col("day").replace_strict({0: "NA"}, default=pl.format("d{}", "day")),
    ],
    ids=["missing values", "times as text", "a label that spells a missing value"],
)
def test_the_code_for_strata_runs(column):
    frame = faults.ramp_up(noise(), 6_000).frame.with_columns(day=column)
    row, warned = Case(frame).run(readings(frame)["strata"][0])
    assert (row["verdict"], warned) == ("open", [])
