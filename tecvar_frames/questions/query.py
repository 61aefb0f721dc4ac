"""Checks a request for bounds."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from tecvar_frames.bounds.registry import BOUNDS
from tecvar_frames.core import option_checks
from tecvar_frames.core.arrays import Floats
from tecvar_frames.core.errors import TecvarError, nearest
from tecvar_frames.core.options import QueryOptions
from tecvar_frames.inference.scale import Scale, scale_of

SHARP = ("upper_sharp", "lower_sharp")


@dataclass(frozen=True)
class Query:
    alphas: Floats
    named: list[str] | None
    parameters: dict[str, list[float]]
    given_variance: bool
    relative: bool
    percent: bool
    level: float
    simultaneous: bool
    monotone: bool

    @property
    def scale(self) -> Scale:
        return scale_of(self.percent)

    def bounds(self, *, binary: bool) -> list[tuple[str, float | None]]:
        """Return each bound with each value of its parameter."""
        names = self.named
        if names is None:
            names = ["upper", "lower_variance"]
            names += ["upper_binary", "lower_binary"] * binary
            names += ["lower_given_variance"] * self.given_variance
            names += ["lower_range", "lower_one_sided"] * bool(self.parameters["residual_range"])
        found: list[tuple[str, float | None]] = []
        for name in names:
            option = BOUNDS[name].parameter
            found += (
                [(name, value) for value in self.parameters[option]] if option else [(name, None)]
            )
        return found

    @property
    def needs_variances(self) -> bool:
        return any(BOUNDS[name].variances for name, _ in self.bounds(binary=False))

    def check_outcome(self, name: str, *, binary: bool) -> None:
        for bound in self.named or []:
            if BOUNDS[bound].needs == "binary" and not binary:
                raise TecvarError(
                    f"{bound!r} needs an outcome that is 0 or 1, and {name!r} has other values. "
                    "Use bounds='sharp' for it."
                )


def make_query(given: Mapping[str, Any], *, given_variance: bool) -> Query:
    options = option_checks.with_defaults(given, QueryOptions)
    parameters = {
        name: []
        if options[name] is None
        else option_checks.number_list(name, options[name], option_checks.MAX_PARAMETERS)
        for name in ("residual_range", "rho")
    }
    parameters["rho"] = parameters["rho"] or [-1.0]
    if any(value < 0 for value in parameters["residual_range"]):
        raise TecvarError("residual_range is a distance, so it must be zero or more.")
    if any(abs(value) > 1 for value in parameters["rho"]):
        raise TecvarError("rho is a correlation, so it must lie from -1 to 1.")
    named = None if options["bounds"] is None else _bound_names(options["bounds"])
    for name in named or []:
        if BOUNDS[name].parameter == "residual_range" and not parameters["residual_range"]:
            raise TecvarError(
                f"{name!r} needs residual_range=: how far an individual's effect may lie from "
                "the CATE, in the outcome's units."
            )
        if BOUNDS[name].needs == "residual_variance" and not given_variance:
            raise TecvarError(
                f"{name!r} needs the study option residual_variance=: a cap on the effect's "
                "variance given the covariates."
            )
    return Query(
        np.array(option_checks.shares("alphas", options["alphas"])),
        named,
        parameters,
        given_variance,
        level=option_checks.confidence_level(options["level"]),
        **{
            name: option_checks.flag(name, options[name])
            for name in ("relative", "percent", "simultaneous", "monotone")
        },
    )


def interval_bounds(query: Query, lower: str | None, upper: str | None) -> list[str]:
    """Return the upper and the lower bound that `ite_interval` spans."""
    for side, name in (("lower", lower), ("upper", upper)):
        if name is not None and not str(name).startswith(side):
            raise TecvarError(f"{side} must name a bound that starts with {side!r}, not {name!r}.")
    if any(len(values) > 1 for values in query.parameters.values()):
        raise TecvarError("ite_interval takes one residual_range and one rho. Call it per value.")
    usual = "lower_sharp" if query.parameters["rho"] == [-1.0] else "lower_variance"
    return [
        upper or "upper_sharp",
        lower or ("lower_range" if query.parameters["residual_range"] else usual),
    ]


def loss_margin(value: Any) -> float:
    if not option_checks.is_number(value) or not 0 <= value < np.inf:
        negative = option_checks.is_number(value) and -np.inf < value < 0
        fix = f" For a loss of {-value:g}, pass margin={-value:g}." if negative else ""
        raise TecvarError(
            f"margin is a loss, so it must be a number of zero or more, not {value!r}.{fix}"
        )
    return float(value)


def _bound_names(asked: Any) -> list[str]:
    names = list(asked) if isinstance(asked, Iterable) and not isinstance(asked, str) else [asked]
    if not names:
        raise TecvarError("bounds is empty. Name at least one, such as 'upper'.")
    for name in names:
        if not isinstance(name, str) or name not in (*BOUNDS, "sharp"):
            raise TecvarError(f"Unknown bound {name!r}. {nearest(name, [*BOUNDS, 'sharp'])}")
    return list(
        dict.fromkeys(item for name in names for item in (SHARP if name == "sharp" else [name]))
    )
