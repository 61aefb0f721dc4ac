"""Which rows each model sees, which models are fitted, and how the CATE is learnt."""

from typing import ClassVar

import numpy as np
import polars as pl
import pytest
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.linear_model import LinearRegression

import tecvar_frames
from tests.support.studies import (
    LINEAR,
    assert_near,
    normal_cvar,
    trial,
    unwarned,
)

pytestmark = unwarned
ROLES = ("outcome", "propensity", "cate", "variance")


class Spy(RegressorMixin, BaseEstimator):
    """Notes the rows that it trains on and predicts. The only covariate is the row's number."""

    fitted: ClassVar[list] = []

    def __init__(self, role=None):
        self.role = role

    def fit(self, x, y, sample_weight=None):
        self.trained_, self.scored_ = np.asarray(x)[:, 0].astype(int), []
        self.target_, self.weight_ = np.asarray(y), sample_weight
        Spy.fitted.append(self)
        return self

    def predict(self, x):
        self.scored_ += np.asarray(x)[:, 0].astype(int).tolist()
        return 0.5 + np.sin(np.asarray(x)[:, 0]) / 10


@pytest.fixture
def frame():
    return trial(0, 420).select("a", "y").with_row_index("id")


@pytest.fixture
def spied(frame):
    def fit(**options):
        Spy.fitted.clear()
        learners = {f"{role}_learner": Spy(role) for role in ROLES}
        return tecvar_frames.fit(frame, "a", "y", covariates=["id"], **learners | options)

    return fit


def spies(role):
    return [spy for spy in Spy.fitted if spy.role == role]


@pytest.mark.parametrize(
    ("scheme", "folds", "steps"),
    [
        ("ring", 3, [1]),
        ("ring", 4, [1]),
        ("ring", 5, [1, 2]),
        ("ring", 7, [1, 2, 3]),
        ("kfold", 5, [1, 2, 3, 4]),
    ],
)
def test_the_cate_trains_on_the_folds_that_the_scheme_names(spied, scheme, folds, steps):
    fold = spied(cross_fit=scheme, folds=folds).scores()["fold"].to_numpy()
    assert sorted(fold[spy.scored_[0]] for spy in spies("cate")) == list(range(folds))
    for spy in spies("cate"):
        [own] = set(fold[spy.scored_])
        expected = np.flatnonzero(np.isin((fold - own) % folds, steps))
        assert sorted(spy.trained_) == expected.tolist()


def test_without_cross_fitting_one_cate_trains_on_every_row(spied):
    with pytest.warns(tecvar_frames.TecvarWarning, match="not cross-fitted"):
        spied(cross_fit="none", randomized=True)
    [spy] = spies("cate")
    assert sorted(spy.trained_) == list(range(420))


@pytest.mark.parametrize("scheme", ["ring", "kfold", "none"])
def test_the_other_models_train_on_all_the_other_folds(spied, frame, scheme):
    fit = spied(cross_fit=scheme)
    fit.cvar_bounds(bounds="lower_variance")
    fold, arm = fit.scores()["fold"].to_numpy(), frame["a"].to_numpy()
    for role, models, arms in (("propensity", 5, 2), ("outcome", 10, 1), ("variance", 10, 1)):
        assert len(spies(role)) == models
        for spy in spies(role):
            [own], seen = set(fold[spy.scored_]), list(set(arm[spy.trained_]))
            assert len(seen) == arms
            expected = np.flatnonzero((fold != own) & np.isin(arm, seen))
            assert sorted(spy.trained_) == expected.tolist()


@pytest.mark.parametrize(
    ("options", "bound", "fitted"),
    [
        ({}, "upper", {"propensity", "outcome", "cate"}),
        ({}, "lower_rmse", {"propensity", "outcome", "cate"}),
        ({"randomized": True}, "lower_sd", {"outcome", "cate", "variance"}),
        ({"propensity": 0.5, "mu0": 0, "mu1": 0}, "upper", {"cate"}),
        ({"propensity": 0.5, "cate": 0, "var0": 1, "var1": 1}, "lower_variance", {"outcome"}),
        ({"cate": 0, "mu0": 0, "mu1": 0, "randomized": True}, "upper", set()),
    ],
)
def test_only_the_models_that_are_needed_are_fitted(spied, options, bound, fitted):
    spied(**options).cvar_bounds(bounds=bound)
    assert {spy.role for spy in Spy.fitted} == fitted


@pytest.mark.parametrize("method", ["dr", "ipw", "r", "t"])
def test_each_method_regresses_its_own_target(spied, frame, method):
    spied(cate_method=method, propensity=0.4, mu0=0.2, mu1=0.7)
    a, y = frame["a"].to_numpy(), frame["y"].to_numpy()
    contrast = (a - 0.4) / 0.24
    target = {
        "dr": 0.5 + contrast * (y - 0.2 - 0.5 * a),
        "ipw": contrast * y,
        "r": (y - 0.4) / (a - 0.4),
        "t": y,
    }[method]
    assert len(spies("cate")) == (10 if method == "t" else 5)
    for spy in spies("cate"):
        np.testing.assert_allclose(spy.target_, target[spy.trained_], atol=1e-12)
        if method == "r":
            weight = (a[spy.trained_] - 0.4) ** 2
            np.testing.assert_allclose(spy.weight_ / spy.weight_.sum(), weight / weight.sum())


@pytest.mark.parametrize("learner", ["linear", LinearRegression()], ids=["builtin", "own"])
@pytest.mark.parametrize("method", ["dr", "ipw", "r", "t"])
def test_each_method_finds_the_worst_affected(method, learner):
    table = trial(0, 20_000).tecvar.cvar_bounds(
        "a", "y", bounds="upper", alphas=[0.1, 0.5], learner=learner, cate_method=method
    )
    assert_near(table, normal_cvar(0.3, 0.5, [0.1, 0.5]))


def test_builtin_learners_discount_rows_with_an_extreme_propensity():
    rng, count, errors = np.random.default_rng(0), 3_000, []
    for _ in range(8):
        x, e = rng.normal(size=(4, count)), rng.choice([0.004, 0.5], count)
        a = rng.random(count) < e
        columns = {"a": a, "e": e, "y": a * x[0] + rng.normal(size=count)}
        frame = pl.DataFrame({f"x{j}": x[j] for j in range(4)} | columns)
        fits = (
            frame.tecvar.fit("a", "y", propensity="e", mu0=0, mu1=0, cate_learner=learner)
            for learner in ("linear", LinearRegression())
        )
        errors.append([np.mean((fit.scores()["cate"].to_numpy() - x[0]) ** 2) for fit in fits])
    weighted, unweighted = np.mean(errors, axis=0)
    # The score's variance is 60 times as large in half of the rows.
    assert weighted < unweighted / 2


def test_effect_covariates_limit_the_cate_but_not_the_adjustment():
    frame = trial(0, 20_000)
    fit = tecvar_frames.fit(frame, "a", "y", effect_covariates=["x1"], **LINEAR)
    table = fit.cvar_bounds(bounds="upper", alphas=[0.1, 1])
    assert_near(table, 0.3)
    # Unadjusted, the outcome's variance is 2.1 in place of 1.
    assert table["se"][1] == pytest.approx(np.sqrt(4.25 / 20_000), rel=0.03)
    assert fit.effect_modifiers()["covariate"].to_list() == ["(average)", "x1"]


def test_folds_are_balanced_by_arm_and_follow_the_seed():
    frame = trial(0, 1_003)
    first, again, other = (
        frame.tecvar.fit("a", "y", seed=seed, **LINEAR).scores()["fold"] for seed in (1, 1, 2)
    )
    for arm in (0, 1):
        assert np.ptp(np.bincount(first.filter(frame["a"] == arm), minlength=5)) <= 1
    assert first.equals(again)
    assert not first.equals(other)


def test_folds_may_be_a_column(spied, frame):
    given = (frame["id"].to_numpy() % 3 + 1) * 10
    scores = spied(folds=(pl.col("id") % 3 + 1).mul(10).alias("part")).scores()
    assert scores["fold"].to_list() == given.tolist()
    pairs = {(*set(given[spy.scored_]), *set(given[spy.trained_])) for spy in spies("cate")}
    assert pairs == {(10, 20), (20, 30), (30, 10)}
