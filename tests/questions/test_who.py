"""Who is affected: the worst group's profile, and the effect's linear projection."""

import numpy as np
import polars as pl
import pytest

import tecvar_frames
from tests.support import reference
from tests.support.studies import (
    LINEAR,
    assert_near,
    fit_rows,
    make_rows,
    messy_rows,
    trial,
    unwarned,
)

pytestmark = unwarned


def described(rows, **columns):
    return fit_rows(rows, columns, covariates=list(columns))


def term(table, covariate, level=None):
    same_level = pl.col("level").eq_missing(level)
    [row] = table.filter(same_level, covariate=covariate).to_dicts()
    return row


def with_gaps(values, gaps):
    return np.where(gaps, np.nan, values)


@pytest.fixture(scope="module")
def covariates():
    rng = np.random.default_rng(5)
    plan = rng.choice(["free", "pro", "team"], 900, p=[0.5, 0.3, 0.2])
    return {"age": rng.normal(40, 12, 900), "plan": plan}


def test_profile_gives_weighted_means_of_the_tail_and_the_rest(covariates):
    rows = messy_rows(0, 900, ties=True)
    age, plan = covariates["age"] + 5 * rows.cate, covariates["plan"]
    gaps = np.arange(900) % 7 == 0
    table = described(rows, age=with_gaps(age, gaps), plan=plan).profile(0.2)
    _, share = reference.tail(rows.cate, rows.w, 0.2)
    expected = {("age", None): (age, rows.w * ~gaps), ("age", "(missing)"): (gaps, rows.w)}
    expected |= {("plan", level): (plan == level, rows.w) for level in set(plan.tolist())}
    assert set(table.select("covariate", "level").rows()) == set(expected)
    for key, (values, weight) in expected.items():
        worst, rest = (np.average(values, weights=weight * part) for part in (share, 1 - share))
        sd = np.sqrt(np.cov(values, aweights=weight, ddof=0))
        found = list(term(table, *key).values())[2:]
        assert found == pytest.approx([worst, rest, worst - rest, (worst - rest) / sd])
    assert table["covariate"][0] == "age"


def test_profile_and_modifiers_name_the_covariate_that_matters():
    fit = tecvar_frames.fit(trial(0, 20_000), "a", "y", **LINEAR)
    # The lowest tenth of a standard normal has the mean −1.755.
    assert fit.profile(0.1).row(0)[:3] == ("x0", None, pytest.approx(-1.755, abs=0.08))
    table = fit.effect_modifiers()
    assert table["covariate"].to_list() == ["(average)", "x0", "x1", "x2"]
    assert_near(table, np.array([0.3, 0.5, 0, 0]))


@pytest.mark.parametrize("clusters", [False, True])
def test_modifiers_are_weighted_least_squares_with_a_sandwich_error(covariates, clusters):
    rows = messy_rows(0, 900, clusters=clusters)
    gaps, plan = np.arange(900) % 5 == 0, covariates["plan"]
    table = described(rows, age=with_gaps(covariates["age"], gaps), plan=plan).effect_modifiers()
    keys = [("age", None), ("age", "(missing)"), ("plan", "pro"), ("plan", "team")]
    assert table.select("covariate", "level").rows() == [("(average)", None), *keys]

    age = np.where(gaps, covariates["age"][~gaps].mean(), covariates["age"])
    x = np.c_[np.ones(900), age, gaps, plan == "pro", plan == "team"]
    lever = np.linalg.solve(x.T * rows.w @ x, x.T)
    slopes = lever @ (rows.w * rows.dr_score)
    leverage = (lever * x.T).sum(axis=0) * rows.w
    pulls = lever * rows.w.sum() * (rows.dr_score - x @ slopes) / np.sqrt(1 - leverage)
    se = np.sqrt(np.diag(reference.covariance(rows, *pulls)))
    slopes[0], se[0] = reference.estimate(rows, rows.dr_score)
    np.testing.assert_allclose(table["estimate"], slopes, rtol=1e-6)
    np.testing.assert_allclose(table["se"], se, rtol=1e-6)


def test_a_repeated_covariate_is_null_and_leaves_the_others_alone(covariates):
    rows, age = messy_rows(0, 900), covariates["age"]
    alone = described(rows, age=age).effect_modifiers()
    both = described(rows, age=age, months=12 * age).effect_modifiers()
    assert term(both, "age") == pytest.approx(term(alone, "age"))
    assert list(term(both, "months").values())[2:] == [None] * 4


def test_rare_levels_are_pooled(covariates):
    plan = np.array(
        [f"r{i // 10}" if i < 60 else name for i, name in enumerate(covariates["plan"])]
    )
    table = described(messy_rows(0, 900), plan=plan).effect_modifiers()
    assert table["level"].to_list() == [None, "pro", "team", "(other)"]


@pytest.mark.parametrize(("count", "clustered"), [(1, False), (3, False), (60, True)])
def test_a_term_held_by_a_few_rows_or_one_cluster_has_no_interval(count, clustered):
    rng, index = np.random.default_rng(0), np.arange(1_200)
    rows = make_rows(index % 2, rng.normal(size=1_200), cluster=index // 60 if clustered else index)
    table = described(rows, rare=(index < count) * 1.0, x=rng.normal(size=1_200)).effect_modifiers()
    rare = term(table, "rare")
    assert rare["estimate"] is not None
    assert (rare["se"], rare["ci_low"], rare["ci_high"]) == (None, None, None)
    assert term(table, "x")["se"] > 0


def test_a_term_held_by_six_rows_gets_students_interval():
    index = np.arange(6_000)
    rows = make_rows(index % 2, np.random.default_rng(0).normal(size=6_000))
    row = term(described(rows, rare=(index < 6) * 1.0).effect_modifiers(), "rare")
    reach = (row["ci_high"] - row["estimate"]) / row["se"]
    assert reach == pytest.approx(reference.critical_value(0.95, clusters=6), rel=0.01)
