"""A checked request for bounds."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from tecvar_frames.bounds.registry import BOUNDS
from tecvar_frames.core import option_checks
from tecvar_frames.core.arrays import Floats
from tecvar_frames.core.errors import TecvarError, nearest
from tecvar_frames.core.options import QueryOptions


@dataclass(frozen=True)
class Query:
    alphas: Floats
    named: list[str] | None
    parameters: dict[str, list[float]]
    given_variance: bool
    relative: bool
    level: float
    simultaneous: bool
    monotone: bool

    def bounds(self, *, binary: bool) -> list[tuple[str, float | None]]:
        """Each bound with each value of its parameter."""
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
                    "Use 'upper' and 'lower_variance' for it."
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
            for name in ("relative", "simultaneous", "monotone")
        },
    )


def _bound_names(asked: Any) -> list[str]:
    names = list(asked) if isinstance(asked, Iterable) and not isinstance(asked, str) else [asked]
    if not names:
        raise TecvarError("bounds is empty. Name at least one, such as 'upper'.")
    for name in names:
        if not isinstance(name, str) or name not in BOUNDS:
            raise TecvarError(f"Unknown bound {name!r}. {nearest(name, BOUNDS)}")
    return list(dict.fromkeys(names))
