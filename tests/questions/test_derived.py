"""Effects between quantiles, and the CVaR of the outcome itself."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import tecvar_frames
from tests.support import reference
from tests.support.studies import (
    LINEAR,
    assert_matches,
    assert_near,
    fit_rows,
    make_rows,
    messy_rows,
    normal_cvar,
    trial,
    unwarned,
)

pytestmark = unwarned


@pytest.fixture(scope="module")
def large_fit():
    return tecvar_frames.fit(trial(0, 40_000), "a", "y", **LINEAR)


@pytest.mark.parametrize("clusters", [False, True])
@pytest.mark.parametrize("edges", [[0, 0.2, 0.7, 1], [0.1, 0.35]])
def test_interquantile_follows_its_formula(edges, clusters):
    rows = messy_rows(0, ties=True, clusters=clusters)
    table = fit_rows(rows).interquantile(edges)
    assert table["alpha_low"].to_list() == edges[:-1]
    for row in table.to_dicts():
        phi = reference.interquantile(rows, row["alpha_low"], row["alpha_high"])
        assert_matches(row, reference.estimate(rows, phi))


def test_interquantile_finds_the_means_of_a_normal_effects_quarters(large_fit):
    density = stats.norm.pdf(stats.norm.ppf([0, 0.25, 0.5, 0.75, 1]))
    assert_near(large_fit.interquantile(), 0.3 - 0.5 * np.diff(density) / 0.25)


@pytest.mark.parametrize("clusters", [False, True])
@pytest.mark.parametrize("ties", [False, True])
def test_outcome_cvar_follows_its_formula(ties, clusters):
    rows = messy_rows(0, clusters=clusters)
    rows = replace(rows, y=rows.y.round()) if ties else rows
    table = fit_rows(rows).outcome_cvar([0.1, 0.5, 1])
    assert table.height == 9
    for row in table.to_dicts():
        control, treated = (reference.outcome_cvar(rows, row["alpha"], arm) for arm in (0, 1))
        phi = {"control": control, "treated": treated, "difference": treated - control}
        assert_matches(row, reference.estimate(rows, phi[row["term"]]))


def test_outcome_cvar_finds_each_arms_normal_tail(large_fit):
    alphas = np.array([0.05, 0.5, 1])
    table = large_fit.outcome_cvar(alphas)
    control, treated = normal_cvar(0, np.sqrt(2), alphas), normal_cvar(0.3, 1.5, alphas)
    assert_near(table, np.c_[control, treated, treated - control].ravel())


def test_normalised_weights_keep_the_error_near_that_of_a_mean():
    rng = np.random.default_rng(0)
    a = rng.integers(2, size=5_000)
    rows = make_rows(a, rng.normal(size=len(a)))
    treated = rows.y[a == 1]
    table = fit_rows(rows).outcome_cvar([0.99, 1]).filter(term="treated")
    assert table["estimate"].to_list() == pytest.approx(
        [reference.cvar(treated, 0.99), treated.mean()]
    )
    np.testing.assert_allclose(table["se"], stats.sem(treated), rtol=0.02)
    quantile = np.quantile(treated, 0.99)
    raw = quantile + a * np.minimum(rows.y - quantile, 0) / (0.5 * 0.99)
    assert reference.estimate(rows, raw)[1] > 1.5 * table["se"][0]
