"""Studies for comparing batched and distributed runs with the run in memory."""

import numpy as np
import polars as pl
from polars.testing import assert_frame_equal

SUPPLIED = {name: name for name in ("cate", "mu0", "mu1", "var0", "var1")}
EVERY_BOUND = {
    "bounds": [
        "upper",
        "lower_range",
        "lower_one_sided",
        "lower_variance",
        "lower_given_variance",
        "lower_sd",
        "lower_rmse",
        "plug_in",
    ],
    "alphas": [0.1, 0.37, 1],
    "residual_range": 0.3,
    "rho": [-1, 0.5],
}
EXTRAS = [{}, {"weights": "w", "policy": "target"}, {"cluster": "team", "by": "site"}]


def coarse_study(rows=12_000):
    """Supplied predictions with few distinct values, and teams spread over the whole frame."""
    rng = np.random.default_rng(0)
    level, team = rng.integers(6, size=rows), rng.integers(400, size=rows)
    a, cate, mu0 = team % 2, 0.2 * level - 0.4, 0.1 * level
    y = mu0 + a * cate + rng.normal(size=rows) + 0.3 * rng.normal(size=400)[team]
    columns = {
        "a": a,
        "y": y,
        "won": y > 0,
        "x": level + rng.normal(size=rows),
        "plan": np.array(["free", "basic", "pro"])[level // 2],
        "cate": cate,
        "mu0": mu0,
        "mu1": mu0 + cate,
        "var0": 1 + 0.1 * (level % 2),
        "var1": np.full(rows, 1.2),
        "w": rng.uniform(0.5, 2, rows),
        "target": level != 2,
        "team": team,
        "site": np.array(["east", "west"])[rng.integers(2, size=rows)],
    }
    return pl.DataFrame(columns)


def supplied_options(**extra):
    given = {"covariates": ["x", "plan"], "randomized": True, "residual_variance": 0.5}
    return given | SUPPLIED | extra


def assert_same(left, right):
    assert_frame_equal(left, right, rel_tol=1e-8, abs_tol=1e-10)


def assert_within_sampling_error(left, right):
    """Two runs on the same rows differ by less than two independent studies would."""
    gap = (left["estimate"] - right["estimate"]).abs()
    assert (gap < 3 * right["se"]).all()
    np.testing.assert_allclose(left["se"], right["se"], rtol=0.25)
    assert left["n"].equals(right["n"])
