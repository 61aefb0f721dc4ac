"""Which of several arms gains most, and whether its lead is shown."""

import numpy as np
import polars as pl
import pytest

from tests.support.inputs import fit
from tests.support.studies import most_misses


def arms(gains, seed=0, rows=3_000):
    rng = np.random.default_rng([5, seed])
    arm, x = rng.integers(len(gains) + 1, size=rows), rng.normal(size=rows)
    y = 3 * x + np.append(0, gains)[arm] + rng.normal(size=rows)
    return pl.DataFrame({"a": np.array(list("ABCD"))[arm], "x": x, "y": y, "z": -y})


def headline(source, outcome="y", treated="BC", options=None, **asked):
    options = {"control": "A", "treated": list(treated), "covariates": ["x"]} | (options or {})
    return fit(source, "a", outcome, **options).summary(5, min_share=1, **asked).split("\n")[0]


def test_a_clear_lead_is_shown(any_scale):
    assert headline(any_scale(arms([0.3, 0.6]))).endswith(
        "Of the 2 arms that ship, 'C' gains most in 'y', by more than chance."
    )


def test_it_names_the_arms_that_may_be_as_good():
    frame = arms([1, 0.3, 1])
    gain = fit(frame, control="A", treated=["B", "D"], covariates=["x"]).cvar_bounds(alphas=1)
    best, other = gain.filter(bound="upper").sort("estimate", descending=True)["arm"]
    assert headline(frame, treated="BCD").endswith(
        f"'{best}' gains most in 'y', but its lead over '{other}' could be chance."
    )


def test_the_lead_is_in_the_goal_and_in_its_direction():
    frame, options = arms([0.3, 0.6]), {"higher_is_better": {"z": False}}
    assert "'C' gains most in 'z'" in headline(frame, ["y", "z"], options=options, goal="z")
    assert "'C' does best in 'y'" in headline(arms([-0.6, -0.3]))
    assert "gains most" not in headline(frame, ["y", "z"], options=options)


@pytest.mark.calibration
def test_equal_arms_show_a_lead_about_as_often_as_the_level_allows():
    runs, options = 73, {"covariates": [], "mu0": 3 * pl.col("x"), "mu1": 3 * pl.col("x") + 0.5}
    texts = (
        headline(arms([0.5, 0.5], run, 600), options=options, level=0.8) for run in range(runs)
    )
    # Were the control's noise not taken out of the difference, the rate would be 7%.
    assert 6 < sum("by more than chance" in text for text in texts) <= most_misses(runs, 0.2)
