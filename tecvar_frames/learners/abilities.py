"""What a user's estimator can take, found by looking through its pipelines and wrappers."""

from dataclasses import dataclass, replace
from inspect import Parameter, signature
from typing import Any

import numpy as np


@dataclass(frozen=True)
class InputFormat:
    """The form in which an estimator wants its covariates."""

    # A pandas frame with categories intact, or else a matrix with a column per level.
    frame: bool = False
    by_name: bool = False
    gaps: bool = False
    plain_names: bool = False
    most_levels: int | None = None
    # Levels unseen in training keep their labels, for an encoder to handle, or become missing.
    new_levels: bool = False
    # Categories are plain text, with a label for a missing value.
    text_levels: bool = False


def _is_pipeline(estimator: Any) -> bool:
    return isinstance(getattr(estimator, "steps", None), list)


def _is_a(estimator: Any, *names: str) -> bool:
    return any(base.__name__ in names for base in type(estimator).__mro__)


def is_lightgbm(estimator: Any) -> bool:
    return _is_a(estimator, "LGBMModel")


def is_catboost(estimator: Any) -> bool:
    return _is_a(estimator, "CatBoost")


def seeds_itself(estimator: Any) -> bool:
    """Whether it is made of libraries that take all their chance from their own seeds."""

    def known(value: Any) -> bool:
        if isinstance(value, list | tuple):
            return all(map(known, value))
        if isinstance(value, dict):
            return known(list(value.values()))
        library = type(value).__module__.partition(".")[0]
        if library in ("sklearn", "lightgbm", "catboost") and hasattr(value, "get_params"):
            # A search's grid may bring in estimators that no seed reaches.
            return not _is_a(value, "BaseSearchCV") and known(value.get_params(deep=False))
        return value is None or isinstance(value, str | int | float | np.generic | np.ndarray)

    return known(estimator)


def routes_weights(estimator: Any) -> bool:
    """Whether, under metadata routing, a step inside has asked for sample weights."""
    routing = getattr(estimator, "get_metadata_routing", None)
    try:
        return bool(routing and routing().consumes("fit", ["sample_weight"]))
    except NotImplementedError:
        return False


def last_step(estimator: Any) -> Any:
    return last_step(estimator.steps[-1][1]) if _is_pipeline(estimator) else estimator


def offers(estimator: Any, method: str) -> bool:
    """A stack with the default final model shows its methods only once it is fitted."""
    last = last_step(estimator)
    default_stack = getattr(last, "final_estimator", "") is None
    return hasattr(type(last) if default_stack else estimator, method)


def is_classifier(estimator: Any) -> bool:
    from sklearn import base

    tagged = hasattr(last_step(estimator), "__sklearn_tags__") and base.is_classifier(estimator)
    return bool(tagged or hasattr(estimator, "predict_proba"))


def _members(estimator: Any) -> list[Any]:
    """The estimators that a search, an ensemble or another wrapper hands its data to unchanged."""
    if _is_a(estimator, "_BaseHeterogeneousEnsemble"):
        members = [member for _, member in estimator.estimators if member != "drop"]
        passes_on = getattr(estimator, "passthrough", False)
        return [*members, estimator.final_estimator] if passes_on else members
    if _is_a(estimator, "TransformedTargetRegressor"):
        return [] if estimator.regressor is None else [estimator.regressor]
    if _is_a(estimator, "BaseSearchCV", "CalibratedClassifierCV", "FrozenEstimator"):
        return [] if estimator.estimator is None else [estimator.estimator]
    return []


def weight_keyword(estimator: Any) -> str | None:
    """The argument of `fit` that brings weights to every model inside, if there is one."""
    if _is_pipeline(estimator):
        name, last = estimator.steps[-1]
        keyword = weight_keyword(last)
        return keyword and f"{name}__{keyword}"
    if members := [member for member in _members(estimator) if member is not None]:
        keywords = set(map(weight_keyword, members))
        forwards_any = _is_a(estimator, "BaseSearchCV", "TransformedTargetRegressor")
        return keywords.pop() if forwards_any or keywords == {"sample_weight"} else None
    # A fit with **kwargs may swallow the weights, so something behind it must name them.
    fits = [vars(base)["fit"] for base in type(estimator).__mro__ if "fit" in vars(base)]
    for fit in [estimator.fit, *filter(callable, fits)]:
        parameters = signature(fit).parameters
        if "sample_weight" in parameters:
            return "sample_weight"
        if not any(item.kind is Parameter.VAR_KEYWORD for item in parameters.values()):
            return None
    inner = getattr(estimator, "estimator", None)
    if inner is not None:
        return weight_keyword(inner)
    return "sample_weight" if _is_a(estimator, "TransformedTargetRegressor") else None


def input_format(estimator: Any) -> InputFormat:
    if _is_pipeline(estimator):
        return _in_turn([step for _, step in estimator.steps if step not in (None, "passthrough")])
    if formats := [input_format(member) for member in _members(estimator)]:
        by_name = any(item.by_name for item in formats)
        return InputFormat(
            frame=by_name or all(item.frame for item in formats),
            by_name=by_name,
            gaps=all(item.gaps for item in formats),
            plain_names=not by_name and any(item.plain_names for item in formats),
            most_levels=min(filter(None, (item.most_levels for item in formats)), default=None),
            new_levels=all(item.new_levels for item in formats),
            text_levels=any(item.text_levels for item in formats),
        )
    if hasattr(estimator, "transformers"):
        return InputFormat(frame=True, by_name=True, gaps=True, new_levels=True)
    if is_lightgbm(estimator):
        return InputFormat(frame=True, gaps=True, plain_names=True)
    if is_catboost(estimator):
        named = estimator.get_params().get("cat_features") is not None
        return InputFormat(frame=named, by_name=named, gaps=True, text_levels=named)
    gaps = _allows_nan(estimator)
    if getattr(estimator, "categorical_features", None) is not None:
        return InputFormat(frame=True, gaps=gaps, most_levels=getattr(estimator, "max_bins", None))
    if type(estimator).__name__.endswith("Encoder"):
        return InputFormat(frame=True, gaps=gaps, new_levels=True)
    native = bool(getattr(estimator, "enable_categorical", False))
    return InputFormat(frame=native, gaps=gaps, plain_names=native)


def _in_turn(steps: list[Any]) -> InputFormat:
    """The first step sets the form. Missing values stay if steps up to an imputer take them."""
    formats = [input_format(step) for step in steps]
    gaps = True
    for step, own in zip(steps, formats, strict=True):
        gaps = own.gaps
        if not gaps or own.by_name or type(step).__name__.endswith("Imputer"):
            break
    by_name = next((own for own in formats if own.by_name), None)
    return replace(by_name or formats[0], gaps=gaps)


def _allows_nan(estimator: Any) -> bool:
    from sklearn.utils import get_tags

    if type(estimator).__name__.endswith("Imputer"):
        return True
    return hasattr(estimator, "__sklearn_tags__") and get_tags(estimator).input_tags.allow_nan
