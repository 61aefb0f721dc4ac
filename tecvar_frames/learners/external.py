"""The user's scikit-learn estimators: cloned, seeded, and given the data in a form they take."""

import re
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from tecvar_frames.core.arrays import Floats, chunks
from tecvar_frames.core.errors import TecvarError
from tecvar_frames.features.encoding import MISSING, Features
from tecvar_frames.learners.abilities import (
    InputFormat,
    input_format,
    is_catboost,
    is_classifier,
    is_lightgbm,
    last_step,
    offers,
    routes_weights,
    seeds_itself,
    weight_keyword,
)
from tecvar_frames.learners.task import Model, Task

_PREDICT_ROWS = 100_000
# Trees work in single precision, and their input check sums the whole matrix in it.
_LARGEST = 1e30
_WILDEST_PREDICTION = 1e120
_GENERATOR_LOCK = threading.RLock()


def check_estimator(option: str, estimator: Any, *, weighted: bool, numeric_target: bool) -> None:
    if isinstance(estimator, type):
        raise TecvarError(f"{option} is a class. Pass an instance: {estimator.__name__}().")
    if not all(offers(estimator, method) for method in ("fit", "predict")):
        raise TecvarError(
            f"{option} must be 'auto', 'linear', 'boosting' or a scikit-learn estimator with "
            f"fit and predict, not a {type(estimator).__name__}."
        )
    name = type(last_step(estimator)).__name__
    if is_classifier(estimator):
        if numeric_target:
            raise TecvarError(
                f"{option} is a classifier, {name}, but its target is not 0/1. Pass a regressor; "
                "classifiers suit propensity_learner, and outcome_learner for a 0/1 outcome."
            )
        if not offers(estimator, "predict_proba"):
            raise TecvarError(
                f"{option} is a classifier, {name}, with no predict_proba. "
                "Pass one that gives probabilities, or wrap it in CalibratedClassifierCV."
            )
    routing = current_config().get("enable_metadata_routing")
    if (
        weighted
        and weight_keyword(estimator) is None
        and not (routing and routes_weights(estimator))
    ):
        raise TecvarError(
            f"{option} is a {name}, whose fit takes no sample_weight, but weights= and "
            "cate_method='r' need it. Choose a learner that takes weights."
        )


def unfitted_copy(estimator: Any) -> Any:
    from sklearn.base import clone

    # CatBoost copies its cat_features, which scikit-learn's clone takes for an error.
    if is_catboost(last_step(estimator)):
        return deepcopy(estimator)
    return clone(estimator, safe=False)


def _seeded_clone(estimator: Any, seed: int) -> Any:
    copy = unfitted_copy(estimator)
    parameters = copy.get_params() if hasattr(copy, "get_params") else {}
    for name, value in parameters.items():
        if name.rpartition("__")[2] == "random_state" and value is None:
            copy.set_params(**{name: seed})
        elif hasattr(value, "get_n_splits") and getattr(value, "random_state", 0) is None:
            value.random_state = seed
    for part in filter(is_lightgbm, [copy, *parameters.values()]):
        # Left alone, LightGBM picks its algorithm by timing both, and sums in the threads' order.
        if not {"deterministic", "force_col_wise", "force_row_wise"} & set(part.get_params()):
            part.set_params(deterministic=True, force_col_wise=True)
    if is_catboost(last := last_step(copy)) and "allow_writing_files" not in last.get_params():
        last.set_params(allow_writing_files=False)  # Or it leaves a folder of logs behind.
    return copy


def current_config() -> dict[str, Any]:
    """No learner can be scikit-learn's unless it has been imported."""
    return dict(sys.modules["sklearn"].get_config()) if "sklearn" in sys.modules else {}


@contextmanager
def _lent_generator(seed: int) -> Iterator[None]:
    """NumPy's global generator is all that some learners draw from. They take turns with it."""
    with _GENERATOR_LOCK:
        state = np.random.get_state()  # noqa: NPY002
        np.random.seed(seed)  # noqa: NPY002
        try:
            yield
        finally:
            np.random.set_state(state)  # noqa: NPY002


@contextmanager
def _guarded(
    learner: str, task: str, seed: int | None, config: Mapping[str, Any]
) -> Iterator[None]:
    """Runs a learner under the caller's settings, and says which one failed."""
    import sklearn

    try:
        with (
            nullcontext() if seed is None else _lent_generator(seed),
            sklearn.config_context(**config),
        ):
            yield
    except (MemoryError, Warning):
        raise
    except Exception as error:
        raise TecvarError(
            f"{learner} could not {task}. Change its settings or choose another. "
            f"It raised {type(error).__name__}: {error}"
        ) from error


@dataclass(frozen=True)
class Inputs:
    """Covariates in the user's own units: a pandas frame where names or categories matter."""

    input_format: InputFormat
    # Each category's levels in the training rows, so that codes mean the same later.
    levels: dict[str, list[str]]
    # Numbers with no value in the training rows. Many learners refuse those, so they get zeros.
    empty: set[str]

    @classmethod
    def learn(cls, estimator: Any, features: Features) -> "Inputs":
        wants, levels, empty = input_format(estimator), {}, set()
        for covariate in features.encoder.pooled.covariates:
            if not covariate.categorical:
                if not np.isfinite(features.rows.numbers(covariate.key)).any():
                    empty.add(covariate.key)
            elif wants.frame:
                column = features.rows.column(covariate.key).cast(pl.String).drop_nulls()
                counts = column.alias("level").value_counts()
                common = counts.sort("count", "level", descending=[True, False])["level"]
                levels[covariate.key] = sorted(common[: wants.most_levels])
        return cls(wants, levels, empty)

    def build(self, features: Features) -> Any:
        return self._frame(features) if self.input_format.frame else self._matrix(features)

    def _numbers(self, features: Features, key: str) -> Floats:
        if key in self.empty:
            return np.zeros(len(features))
        values = features.rows.numbers(key)
        values = np.clip(np.where(np.isinf(values), np.nan, values), -_LARGEST, _LARGEST)
        if self.input_format.gaps:
            return values
        centers = {numeric.covariate.key: numeric.center for numeric in features.encoder.numerics}
        return np.nan_to_num(values, nan=np.clip(centers.get(key, 0.0), -_LARGEST, _LARGEST))

    def _matrix(self, features: Features) -> Floats:
        encoder = features.encoder.pooled
        if encoder is not features.encoder:
            features = encoder.encode(features.rows)
        keys = [covariate.key for covariate in encoder.covariates if not covariate.categorical]
        start = len(features.numbers) if self.input_format.gaps else len(encoder.numerics)
        markers = list(features.dense()[start:]) if start < encoder.width else []
        return np.column_stack([*(self._numbers(features, key) for key in keys), *markers])

    def _frame(self, features: Features) -> Any:
        import pandas as pd

        columns: dict[str, Any] = {}
        for index, covariate in enumerate(features.encoder.pooled.covariates):
            name = covariate.name
            if self.input_format.plain_names and not re.fullmatch(r"\w+", name):
                name = re.sub(r"\W", "_", name) + f"_{index}"
            if covariate.categorical:
                text = features.rows.column(covariate.key).cast(pl.String)
                levels = self.levels[covariate.key]
                if self.input_format.new_levels:
                    levels = levels + sorted(set(text.unique().drop_nulls()) - set(levels))
                known = pd.Index(levels, dtype=object)
                codes = known.get_indexer(pd.Index(text.to_numpy(), dtype=object))
                columns[name] = pd.Categorical.from_codes(codes, known)
                if self.input_format.text_levels:
                    columns[name] = pd.Series(text.fill_null(MISSING).to_numpy(), dtype=object)
            else:
                columns[name] = self._numbers(features, covariate.key)
        return pd.DataFrame(columns)


@dataclass(frozen=True)
class UserModel:
    estimator: Any
    inputs: Inputs
    learner: str
    classifier: bool
    # For the global generator, if the learner may draw from it.
    seed: int | None
    config: Mapping[str, Any]

    def __call__(self, features: Features) -> Floats:
        prediction = np.empty(len(features))
        for rows in chunks(len(features), _PREDICT_ROWS):
            table = self.inputs.build(features.take(rows))
            with _guarded(self.learner, "predict the held-out rows", self.seed, self.config):
                if self.classifier:
                    values = np.asarray(self.estimator.predict_proba(table))[:, 1]
                else:
                    values = self.estimator.predict(table)
                prediction[rows] = np.reshape(np.asarray(values), len(table))
        if not (np.abs(prediction) < _WILDEST_PREDICTION).all():
            raise TecvarError(
                f"{self.learner} predicted NaN, infinite or enormous values. "
                "Check that it converges on these covariates, or choose another."
            )
        return prediction


def fit_external(estimator: Any, task: Task, seed: int, config: Mapping[str, Any]) -> Model:
    check_estimator(
        f"{task.role}_learner", estimator, weighted=False, numeric_target=not task.binary
    )
    learner = f"The {task.role} learner, {type(last_step(estimator)).__name__},"
    classifier = is_classifier(estimator)
    rows = task.examples(None)
    # Rows arrive sorted by fold and arm, which would skew a learner's own unshuffled splits.
    rows = rows.take(np.random.default_rng(seed).permutation(len(rows.target)))
    inputs = Inputs.learn(estimator, rows.features)
    weights = {}
    if rows.weight is not None:
        routed = bool(config.get("enable_metadata_routing")) and routes_weights(estimator)
        keyword = None if routed else weight_keyword(estimator)
        weights[keyword or "sample_weight"] = rows.weight / rows.weight.mean()
        # Routing refuses weights that no step has asked for, so those go the old way.
        config = {**config, "enable_metadata_routing": routed}
    table = inputs.build(rows.features)
    target = rows.target.astype(np.int64) if classifier else rows.target
    lent = None if seeds_itself(estimator) else seed
    with _guarded(learner, f"fit {len(target):,} training rows", lent, config):
        model = _seeded_clone(estimator, seed)
        model.fit(table, target, **weights)
    return UserModel(model, inputs, learner, classifier, lent, config)
