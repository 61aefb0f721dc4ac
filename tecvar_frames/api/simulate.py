"""A seeded experiment whose true effects are known."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
import polars as pl

from tecvar_frames.core import option_checks
from tecvar_frames.core.errors import TecvarError


@dataclass(frozen=True)
class Simulation:
    """`frame` is what an analyst would see. The truth is kept apart, so it cannot leak in."""

    frame: pl.DataFrame
    cate: pl.Series
    ate: float
    heterogeneity: float

    def cvar(self, alpha: float) -> float:
        """The population's mean effect among its worst-affected share `alpha`."""
        [alpha] = option_checks.shares("alpha", alpha)
        normal = NormalDist()
        shortfall = normal.pdf(normal.inv_cdf(alpha)) / alpha if alpha < 1 else 0.0
        return self.ate - self.heterogeneity * shortfall


def simulate(
    rows: int = 10_000, *, ate: float = 0.3, heterogeneity: float = 0.5, seed: int = 0
) -> Simulation:
    """A randomized trial with treatment `a`, outcome `y`, and covariates `x0` to `x3` and `region`.

    The effect is normal, with mean `ate` and standard deviation `heterogeneity`, and depends on
    `x0` and `x1` alone. The outcome's noise has standard deviation 1.
    """
    rows = option_checks.whole_number("rows", rows, 1)
    if not heterogeneity >= 0:
        raise TecvarError("heterogeneity is a standard deviation, so it must be zero or more.")
    rng = np.random.default_rng(option_checks.whole_number("seed", seed, 0))
    x = rng.normal(size=(4, rows))
    region = rng.integers(3, size=rows)
    treated = rng.integers(2, size=rows)
    cate = ate + heterogeneity * (0.8 * x[0] - 0.6 * x[1])
    outcome = x[0] + 0.5 * x[2] + 0.3 * region + treated * cate + rng.normal(size=rows)
    columns = {f"x{index}": values for index, values in enumerate(x)}
    names = pl.Series(["north", "south", "west"]).gather(region)
    frame = pl.DataFrame({**columns, "region": names, "a": treated, "y": outcome})
    return Simulation(frame, pl.Series("cate", cate), ate, heterogeneity)
