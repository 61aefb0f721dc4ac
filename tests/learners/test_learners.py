import pickle
from typing import ClassVar

import numpy as np
import pandas as pd
import polars as pl
import pytest
from lightgbm import LGBMClassifier, LGBMRegressor
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor, StackingRegressor, VotingRegressor
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge, RidgeCV
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.svm import LinearSVC
from sklearn.tree import DecisionTreeRegressor

from tecvar_frames import TecvarError, TecvarWarning
from tests.support.inputs import (
    ROWS,
    assert_finite,
    assert_same,
    bounds,
    fit,
    noise,
    put,
    small_samples,
    with_gaps,
)

pytestmark = small_samples

FAST = {"folds": 3}
LIGHT = {"n_estimators": 3, "verbose": -1, "n_jobs": 1}


class Spy:
    """Records what `fit` receives, on the class, as the instance is cloned."""

    seen: ClassVar[list] = []

    def fit(self, X, y, sample_weight=None):
        self.seen.append((X, sample_weight))
        return super().fit(X, y, sample_weight=sample_weight)


class SpyRidge(Spy, Ridge):
    pass


class SpyBoosting(Spy, HistGradientBoostingRegressor):
    pass


class SpyLightGBM(Spy, LGBMRegressor):
    pass


class SpyTree(Spy, DecisionTreeRegressor):
    pass


class Plain:
    """No scikit-learn base class, and no generator but NumPy's global one."""

    def fit(self, X, y):
        self.slopes = np.random.normal(size=X.shape[1])  # noqa: NPY002

    def predict(self, X):
        return (X @ self.slopes)[:, None]


class Swallows(RegressorMixin, BaseEstimator):
    def fit(self, X, y, **ignored):
        return self

    def predict(self, X):
        return np.full(len(X), np.nan)


@pytest.fixture
def seen():
    Spy.seen.clear()
    return Spy.seen


@pytest.fixture(scope="module")
def messy(frame):
    """Gaps, an empty column, levels that one fold alone holds, and names that LightGBM refuses."""
    data = put(
        frame, w=noise().uniform(1, 3, ROWS), city=[f"c{n}" for n in range(280)] + ["c"] * 20
    )
    data = data.with_columns(with_gaps("x0"), with_gaps("region"), empty=pl.lit(None, pl.Float64))
    data = data.with_columns(city=pl.when(pl.col("x3") > 0).then("city").otherwise(pl.lit("c")))
    return data.with_columns(with_gaps("x2", 50, float("inf"))).rename({"x1": 'spend: "2024"'})


def by_name():
    encoder = OneHotEncoder(handle_unknown="ignore")
    columns = make_column_transformer((encoder, ["region", "city"]), (SimpleImputer(), ["x0"]))
    return make_pipeline(columns, Ridge())


REGRESSORS = {
    "least squares": LinearRegression(),
    "tree": DecisionTreeRegressor(max_depth=2),
    "boosting": HistGradientBoostingRegressor(max_iter=2, max_bins=8),
    "boosting by name": HistGradientBoostingRegressor(max_iter=2, monotonic_cst={"x0": 1}),
    "lightgbm": LGBMRegressor(**LIGHT),
    "scaled": make_pipeline(StandardScaler(), RidgeCV()),
    "imputed": make_pipeline(SimpleImputer(), "passthrough", Ridge()),
    "by name": by_name(),
    "search": GridSearchCV(Ridge(), {"alpha": [1, 9]}, cv=KFold(2, shuffle=True)),
    "target": TransformedTargetRegressor(by_name(), transformer=StandardScaler()),
    "voting": VotingRegressor([("r", Ridge()), ("t", DecisionTreeRegressor(max_depth=2))]),
    "stacking": StackingRegressor([("r", Ridge())], cv=2),
}


@pytest.mark.parametrize("learner", REGRESSORS.values(), ids=REGRESSORS)
def test_regressors_take_messy_covariates_and_are_left_unchanged(messy, learner):
    before = pickle.dumps(learner)
    assert_finite(bounds(messy, cate_learner=learner, weights="w", **FAST))
    assert pickle.dumps(learner) == before


@pytest.mark.parametrize("method", ["dr", "r", "ipw", "t"])
def test_one_learner_for_every_model(messy, method):
    options = {"cate_method": method, "randomized": False, "bounds": None}
    with pytest.warns(TecvarWarning, match="Rare levels of 'city' were pooled"):
        assert_finite(bounds(messy, learner=Ridge(100), **options, **FAST))


def test_a_learner_with_no_seed_repeats_itself_and_spares_the_global_generator(frame):
    learner = Plain()
    before = pickle.dumps(np.random.get_state())  # noqa: NPY002
    first = bounds(frame, cate_learner=learner, **FAST)
    assert pickle.dumps(np.random.get_state()) == before  # noqa: NPY002
    np.random.random()  # noqa: NPY002
    assert_same(bounds(frame, cate_learner=learner, **FAST), first)
    assert vars(learner) == {}


@pytest.mark.parametrize(
    "learner",
    [
        make_pipeline(StandardScaler(), SpyRidge()),
        make_pipeline(StandardScaler(), make_pipeline(SpyRidge())),
        TransformedTargetRegressor(make_pipeline(SpyRidge())),
    ],
    ids=["pipeline", "nested", "wrapped"],
)
def test_weights_reach_the_last_step(frame, seen, learner):
    data = frame.with_columns(w=pl.when(pl.col("x0") > 0).then(3).otherwise(1))
    bounds(data, cate_learner=learner, weights="w", **FAST)
    assert len(seen) == 3
    for _, weights in seen:
        assert weights.max() / weights.min() == pytest.approx(3)


@pytest.mark.parametrize(
    "options",
    [
        {"learner": KNeighborsRegressor()},
        {"learner": Swallows()},
        {"cate_learner": make_pipeline(StandardScaler(), KNeighborsRegressor())},
        {"cate_learner": VotingRegressor([("k", KNeighborsRegressor()), ("r", Ridge())])},
        {"propensity_learner": CalibratedClassifierCV(KNeighborsClassifier())},
        {"learner": KNeighborsRegressor(), "weights": None, "cate_method": "r"},
    ],
)
def test_a_learner_that_cannot_take_weights_is_refused_at_the_call(frame, options):
    with pytest.raises(TecvarError, match="takes no sample_weight"):
        frame.lazy().tecvar.cvar_bounds("a", "y", **{"weights": "x3", **options})


@pytest.mark.parametrize(
    "classifier",
    [
        LogisticRegression(C=0.1),
        make_pipeline(StandardScaler(), KNeighborsClassifier(40)),
        LGBMClassifier(**LIGHT),
    ],
    ids=["logistic", "pipeline", "lightgbm"],
)
def test_classifiers_give_probabilities(frame, classifier):
    learners = {"outcome_learner": classifier, "propensity_learner": classifier}
    scores = fit(frame, outcome=pl.col("y") > 0, randomized=False, folds=3, **learners).scores()
    for name in ("mu0", "mu1", "propensity"):
        assert scores[name].n_unique() > 10
    assert np.corrcoef(scores["mu1"], frame["x0"])[0, 1] > 0.5


@pytest.mark.parametrize(
    "learner", [SpyBoosting(max_iter=2), SpyLightGBM(**LIGHT)], ids=["sk", "lgbm"]
)
@pytest.mark.parametrize("wrap", [lambda learner: learner, TransformedTargetRegressor])
def test_gaps_and_categories_arrive_intact(frame, seen, learner, wrap):
    gappy = frame.with_columns(with_gaps("x0"), with_gaps("region"))
    bounds(gappy, cate_learner=wrap(learner), **FAST)
    # With three folds, the ring trains on each fold once.
    received = pd.concat(table for table, _ in seen).sort_values("x1", ignore_index=True)
    expected = gappy.drop("a", "y").sort("x1").cast({"region": pl.Enum(["north", "south", "west"])})
    assert isinstance(received["region"].dtype, pd.CategoricalDtype)
    assert pl.from_pandas(received).select(expected.columns).rows() == expected.rows()


@pytest.mark.parametrize(("learner", "gaps"), [(SpyTree(max_depth=1), 30), (SpyRidge(), 0)])
def test_a_matrix_follows_the_listed_order_and_keeps_gaps_where_it_can(frame, seen, learner, gaps):
    gappy = frame.with_columns(with_gaps("x0"))
    bounds(gappy, covariates=["x3", "x0"], cate_learner=learner, **FAST)
    received = np.vstack([table for table, _ in seen])
    assert sorted(received[:, 0]) == sorted(frame["x3"])
    assert np.isnan(received[:, 1]).sum() == gaps


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"learner": "forest"}, "Unknown learner='forest'"),
        ({"learner": Ridge}, r"Pass an instance: Ridge\(\)"),
        ({"learner": StandardScaler()}, "fit and predict"),
        ({"cate_learner": LogisticRegression()}, "cate_learner is a classifier"),
        ({"outcome_learner": LogisticRegression()}, "outcome_learner is a classifier"),
        ({"propensity_learner": LinearSVC()}, "no predict_proba"),
        ({"cate_learner": Ridge(alpha=-1)}, "cate learner, Ridge, could not fit.*alpha"),
        ({"cate_learner": KNeighborsRegressor(999)}, "could not predict.*n_neighbors"),
        ({"cate_learner": by_name()}, "could not fit"),
        ({"cate_learner": Swallows()}, "predicted NaN"),
    ],
)
def test_unusable_learners_are_explained(frame, options, message):
    with pytest.raises(TecvarError, match=message):
        bounds(frame, **options)
