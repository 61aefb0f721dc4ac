"""Each stated limit works at the limit, and is refused just past it."""

import numpy as np
import polars as pl
import pytest

from tecvar_frames import TecvarError
from tests.support.inputs import assert_finite, bounds, fit, noise
from tests.support.studies import assert_near, trial, unwarned

pytestmark = unwarned
FRAME = trial(0, 2_000, slope=0)


def labels(count, rows=2_000):
    return pl.Series(np.arange(rows) % count)


def at(limit, call):
    with pytest.raises(TecvarError, match=f"{limit:,}"):
        call(limit + 1)
    return call(limit)


@pytest.mark.parametrize("options", [{}, {"learner": "auto", "randomized": False}])
def test_covariates(options):
    def call(count):
        wide = pl.from_numpy(noise().normal(size=(1_000, count - 3)))
        return bounds(FRAME.head(1_000).hstack(wide), **options)

    assert_near(at(2_000, call), 0.3)


def test_levels_of_alpha():
    def call(count):
        alphas = np.arange(1, count + 1) / count
        return bounds(FRAME, alphas=alphas, bounds="sharp", simultaneous=True)

    assert_finite(at(2_000, call))
    assert_finite(bounds(FRAME, alphas=1e-12, bounds=["upper", "lower_variance", "sharp"]))


def test_parameters():
    fitted = fit(FRAME)
    for name, bound in (("rho", "lower_variance"), ("residual_range", "lower_range")):

        def call(count, name=name, bound=bound):
            return fitted.cvar_bounds(alphas=0.5, bounds=bound, **{name: np.linspace(0, 1, count)})

        assert at(100, call).height == 100
    assert_finite(at(100, lambda count: fitted.sensitivity(0.5, np.linspace(1, 2, count))))
    assert_finite(at(1_000, lambda ratio: fitted.sensitivity(0.5, ratio)))


def test_groups():
    frame = trial(0, 4_000).with_columns(a=pl.int_range(4_000) // 2_000)
    options = {"covariates": [], "mu0": 0, "mu1": 0, "cate": 0, "alphas": 1, "by": "group"}
    found = at(1_000, lambda n: bounds(frame.with_columns(group=labels(n, 4_000)), **options))
    assert found.height == 1_000
    assert_finite(found)


def test_arms():
    def call(count):
        frame = trial(0, 4_000, ate=0, slope=0).with_columns(a=labels(count, 4_000))
        return bounds(frame, control=0, treated=list(range(1, count)), alphas=1)

    assert at(100, call)["estimate"].drop_nulls().len() == 99


@pytest.mark.parametrize("option", ["folds", "repeats"])
def test_folds_and_repeats(option):
    assert_near(at(100, lambda count: bounds(FRAME, **{option: count})), 0.3)


@pytest.mark.parametrize("size", [1e-50, 1e50])
def test_the_outcomes_magnitude(size):
    unit = FRAME.with_columns(pl.col("y") / pl.col("y").abs().max())
    asked = {"bounds": ["upper", "lower_variance", "sharp"], "propensity": 0.4}
    scaled = unit.with_columns(pl.col("y") * size)
    found, expected = bounds(scaled, **asked), bounds(unit, **asked)
    for name in ("estimate", "ci_high"):
        np.testing.assert_allclose(found[name] / size, expected[name], atol=1e-4)
    floors = [fit(frame).verdict()["floor"].item() for frame in (scaled, unit)]
    assert floors[0] / size == pytest.approx(floors[1], abs=1e-4)


@pytest.mark.parametrize("propensity", [1e-12, 1 - 1e-12])
def test_a_propensity_at_its_limit(propensity):
    assert_finite(bounds(FRAME, propensity=propensity, bounds=["upper", "sharp"]))
