"""Each design's population values, from two million rows."""

from functools import cache
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.optimize import minimize_scalar

from benchmarks.designs import CALIBRATION

ALPHAS = np.array([0.05, 0.1, 0.25, 0.5, 0.75, 1.0])


class Truth(NamedTuple):
    # The CVaR of the CATE.
    upper: np.ndarray
    # The CVaR when people keep their ranks, and when the ranks are opposed.
    highest: np.ndarray
    lowest: np.ndarray
    # What `lower_variance` converges to.
    from_variances: np.ndarray


def _cvar(values: np.ndarray) -> np.ndarray:
    ordered = np.sort(values)
    return np.array([ordered[: round(alpha * len(values))].mean() for alpha in ALPHAS])


@cache
def truth(design: str, rows: int = 2_000_000) -> Truth:
    rng = np.random.default_rng(0)
    draw = CALIBRATION[design](rng, rows)
    cate, sd = draw.cate, np.sqrt(draw.var0) + np.sqrt(draw.var1)
    upper = _cvar(cate)

    def ending_at_the_ate(values):
        return np.append(values[: len(ALPHAS) - 1], upper[-1])

    def negated(beta, alpha):
        return -beta - (cate - beta - np.sqrt((cate - beta) ** 2 + sd**2)).mean() / (2 * alpha)

    def binary_cvar(harmed):
        return np.maximum(np.maximum(-1, -harmed / ALPHAS), (ALPHAS - 1 + upper[-1]) / ALPHAS)

    if draw.frame["y"].dtype == pl.Boolean:
        highest = binary_cvar(np.maximum(-cate, 0).mean())
        lowest = binary_cvar(np.minimum(draw.mu0, 1 - draw.mu1).mean())
    else:
        highest = upper if draw.aligned is None else _cvar(draw.aligned)
        lowest = _cvar(cate + sd * rng.normal(size=rows) if draw.opposed is None else draw.opposed)
    bound = [-minimize_scalar(negated, args=(alpha,), tol=1e-3).fun for alpha in ALPHAS[:-1]]
    return Truth(upper, *map(ending_at_the_ate, (highest, lowest, bound)))
