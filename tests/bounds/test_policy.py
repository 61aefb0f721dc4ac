"""The risk of treating only some rows."""

import numpy as np
import pytest

from tests.support import reference
from tests.support.studies import CHANCE, assert_near, fit_rows, make_rows, unwarned

pytestmark = unwarned


def targeted(seed, count, threshold):
    """The effect is x, and the policy treats those above the threshold."""
    rng = np.random.default_rng(seed)
    x, a = rng.uniform(-1, 1, count), rng.integers(2, size=count)
    y = a * x + rng.normal(size=count)
    return make_rows(a, y, mu1=x, cate=x, policy=x > threshold)


def test_the_untreated_count_as_unaffected():
    fit = fit_rows(targeted(0, 50_000, -0.5))
    # A quarter lie evenly from −0.5 to 0, a quarter at 0, and half evenly from 0 to 1.
    table = fit.cvar_bounds(bounds="upper", alphas=[0.25, 0.4, 1])
    assert_near(table, np.array([-0.25, -0.25 * 0.25 / 0.4, 0.1875]))


def test_the_treated_arms_outcomes_are_those_under_the_policy():
    table = fit_rows(targeted(0, 50_000, -0.5)).outcome_cvar(1)
    assert_near(table, np.array([0, 0.1875, 0.1875]))


def test_one_sided_range_lets_the_treated_fall_past_the_untreated():
    rows, reach, alpha = targeted(0, 50_000, 0), 2.0, 0.25
    # Nearly every treated person may lie b below the CATE, if a very few lie far above it.
    worst = reference.cvar(rows.policy * (rows.cate - reach), alpha)
    fit = fit_rows(rows)
    table = fit.cvar_bounds(bounds="lower_one_sided", alphas=alpha, residual_range=reach)
    assert worst == pytest.approx(-1.75, abs=0.01)
    assert_near(table, -1.75)
    shifted, se = reference.estimate(rows, reference.upper(rows, alpha) - reach * rows.policy)
    assert shifted - CHANCE * se > worst


@pytest.mark.parametrize("seed", range(8))
def test_a_tail_of_untreated_rows_is_exactly_zero_and_not_rounding_error(seed):
    fit = fit_rows(targeted(seed, 1_000, 0))
    for table in (fit.cvar_bounds(bounds="upper", alphas=[0.1, 0.3]), fit.interquantile([0, 0.3])):
        assert not table.select("estimate", "se", "ci_low", "ci_high").to_numpy().any()
