"""Checks on options that need no data, so they fail at the call, even on a LazyFrame."""

import math
from collections.abc import Iterable, Iterator, Mapping
from decimal import Decimal
from numbers import Integral, Real
from typing import Any, cast

import numpy as np

from tecvar_frames.core.errors import TecvarError, nearest
from tecvar_frames.core.options import StudyOptions, declared

MAX_ALPHAS = 2_000
MAX_PARAMETERS = 100
MAX_REPEATS = 100
MAX_FOLDS = 100
MAX_ODDS_RATIO = 1_000
HUGE = 1e50
# A propensity this near to 0 or 1 is one of them, give or take rounding.
CERTAIN = 1e-12
_SMALLEST_ALPHA = 1e-12
_CHOICES = {
    "missing": ("raise", "drop"),
    "cate_method": ("dr", "r", "ipw", "t"),
    "cross_fit": ("ring", "kfold", "none"),
}


def refuse_unknown(given: Iterable[str], options: type) -> None:
    known = declared(options)
    for name in given:
        if name not in known:
            raise TecvarError(f"Unknown option {name!r} for this call. {nearest(name, known)}")


def with_defaults(given: Mapping[str, Any], options: type) -> dict[str, Any]:
    return {name: given.get(name, option.default) for name, option in declared(options).items()}


def is_number(value: object) -> bool:
    return isinstance(value, Real | Decimal) and not isinstance(value, bool)


def largest(role: str) -> float:
    """Past this, the squares in a standard error would overflow."""
    return 1e290 if role == "weights" else HUGE**2 if "var" in role else HUGE


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TecvarError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def whole_number(name: str, value: object, low: int, high: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        span = f"of at least {low}" if high == math.inf else f"from {low} to {high:,}"
        raise TecvarError(f"{name} must be a whole number {span}, not {value!r}.")
    return int(value)


def number_list(name: str, value: Any, most: int) -> list[float]:
    """The distinct finite numbers in a number or an iterable of them, in rising order."""
    if isinstance(value, np.ndarray):
        value = value.ravel()
    numbers = []
    for item in value if isinstance(value, Iterable) and not isinstance(value, str) else [value]:
        if isinstance(item, bool) or not (isinstance(item, Real | Decimal) and math.isfinite(item)):
            raise TecvarError(f"{name} must be a finite number or several, but it holds {item!r}.")
        numbers.append(float(item))
        if len(numbers) > most:
            raise TecvarError(f"{name} has more values than the limit of {most:,}. Pass fewer.")
    if not numbers:
        raise TecvarError(f"{name} is empty. Pass at least one number.")
    return sorted(set(numbers))


def shares(name: str, value: Any, *, allow_zero: bool = False) -> list[float]:
    values = number_list(name, value, MAX_ALPHAS)
    for share in values:
        if 1 < share < 1 + 1e-12 or (allow_zero and share == 0):
            continue  # np.arange(0.01, 1.01, 0.01) and its like overshoot by rounding.
        if not 0 < share <= 1:
            fix = f" For {share:g}%, pass {share / 100:g}." if 1 < share <= 100 else ""
            span = "[0, 1]" if allow_zero else "(0, 1]"
            raise TecvarError(f"{name} must lie in {span}, but it holds {share:g}.{fix}")
        if share < _SMALLEST_ALPHA:
            raise TecvarError(f"{name} holds {share:g}. The smallest share is {_SMALLEST_ALPHA:g}.")
    return sorted({1.0 if share > 1 - 1e-12 else share for share in values})


def odds_ratios(value: Any) -> list[float]:
    ratios = number_list("odds_ratios", value, MAX_PARAMETERS)
    if not 1 <= ratios[0] <= ratios[-1] <= MAX_ODDS_RATIO:
        raise TecvarError(
            f"odds_ratios must lie from 1 to {MAX_ODDS_RATIO:,}, not {ratios}. Each covers both "
            "directions: 2 allows for odds that are doubled or halved."
        )
    return ratios


def confidence_level(value: Any) -> float:
    if not is_number(value) or not 0 < value < 1:
        raise TecvarError(f"level must lie between 0 and 1, not {value!r}. For 95%, pass 0.95.")
    return float(value)


def settled(items: Any) -> Any:
    """A list in place of what can be read only once, or has another order in each process."""
    if isinstance(items, set | frozenset):
        return sorted(items, key=str)
    return list(items) if isinstance(items, Iterator) else items


def study_options(given: Mapping[str, Any]) -> StudyOptions:
    """The study options with their defaults filled in."""
    options = with_defaults(given, StudyOptions)
    for name, choices in _CHOICES.items():
        if not isinstance(options[name], str) or options[name] not in choices:
            raise TecvarError(
                f"Unknown {name}={options[name]!r}. {nearest(options[name], choices)}"
            )
    options["randomized"] = flag("randomized", options["randomized"])
    options["higher_is_better"] = _directions(options["higher_is_better"])
    if options["progress"] is not None:
        options["progress"] = flag("progress", options["progress"])
    options["seed"] = whole_number("seed", options["seed"], 0)
    options["repeats"] = whole_number("repeats", options["repeats"], 1, MAX_REPEATS)
    options["max_train_rows"] = whole_number("max_train_rows", options["max_train_rows"], 20)
    for name in ("covariates", "effect_covariates", "by", "treated", "strata"):
        options[name] = settled(options[name])
    options["randomized"] |= options["strata"] is not None
    if (trim := options["trim"]) is not None:
        if not is_number(trim) or not 0 <= trim < 0.5:
            raise TecvarError(f"trim must be at least 0 and below 0.5, not {trim!r}. Try trim=0.1.")
        options["trim"] = float(trim)
    _check_folds(options)
    _check_horizons(options["horizon"])
    _check_given_numbers(options)
    return cast(StudyOptions, options)


def _directions(asked: Any) -> bool | dict[Any, bool]:
    if not isinstance(asked, Mapping):
        return flag("higher_is_better", asked)
    return {name: flag(f"higher_is_better[{name!r}]", value) for name, value in asked.items()}


def _check_folds(options: dict[str, Any]) -> None:
    if options["folds"] is None or is_number(options["folds"]):
        options["folds"] = whole_number("folds", options["folds"], 2, MAX_FOLDS)
        if options["folds"] == 2 and options["cross_fit"] == "ring":
            raise TecvarError(
                "The default cross-fitting, 'ring', needs at least 3 folds, so that no two folds "
                "train on each other. Pass folds=3 or more, or cross_fit='kfold'."
            )
    elif options["repeats"] > 1:
        raise TecvarError(
            "repeats needs new random folds each time, but folds is a fixed column. Leave out one "
            "of the two."
        )


def _check_horizons(asked: Any) -> None:
    for horizon in asked.values() if isinstance(asked, Mapping) else [asked]:
        if horizon is not None and not (is_number(horizon) and 0 < float(horizon) <= HUGE):
            raise TecvarError(
                f"horizon must be a positive number, in the units of the outcome, not {horizon!r}."
            )


def _check_given_numbers(options: dict[str, Any]) -> None:
    for first, second in (("mu0", "mu1"), ("var0", "var1")):
        if (options[first] is None) != (options[second] is None):
            raise TecvarError(f"{first} and {second} go together. Pass both, or neither.")
    for name in ("cate", "mu0", "mu1", "var0", "var1", "residual_variance", "propensity"):
        value = options[name]
        if not is_number(value):
            continue
        if not abs(float(value)) <= largest(name):
            raise TecvarError(
                f"{name} is {value}. Pass a column, or a number within ±{largest(name):g}."
            )
        if name == "propensity" and not CERTAIN <= value <= 1 - CERTAIN:
            raise TecvarError(
                f"propensity is {value}, but every row needs a chance of either arm. "
                "Pass a number strictly between 0 and 1."
            )
        if "var" in name and value < 0:
            raise TecvarError(f"{name} is {value}, but a variance cannot be negative.")
