import io

import numpy as np
import polars as pl
import pytest
from scipy.stats import norm

from tecvar_frames import TecvarWarning
from tests.support.inputs import bounds, fit, noise
from tests.support.studies import most_misses, unwarned


def skewed(seed, count):
    rng = noise(seed)
    return pl.DataFrame({"a": rng.random(count) < 0.1, "y": rng.lognormal(size=count) - 1.65})


@unwarned
@pytest.mark.parametrize("seed", range(4))
def test_the_limits_follow_their_formula(seed):
    frame, e, z = skewed(seed, 1_000), 0.1, norm.ppf(0.975)
    row = bounds(frame, alphas=1, propensity=e, mu0=0, mu1=0).row(0, named=True)
    r = frame["y"].to_numpy() / frame.height
    s0 = np.sqrt((r**2).sum() * (1 / e + 1 / (1 - e)))
    shift = (r**3).sum() * (1 / e**2 - 1 / (1 - e) ** 2) / s0**3 * (z**2 - 1) / 6
    assert row["ci_high"] == pytest.approx(row["estimate"] + max(z * row["se"], (z - shift) * s0))
    assert row["ci_low"] == pytest.approx(row["estimate"] - max(z * row["se"], (z + shift) * s0))


@unwarned
@pytest.mark.calibration
def test_a_small_skewed_arm_shows_false_harm_no_more_than_the_level_allows():
    runs = 800
    found = pl.concat(bounds(skewed(seed, 500), alphas=1) for seed in range(runs))
    normal = found["estimate"] + norm.ppf(0.975) * found["se"]
    assert (found["ci_high"] < 0).sum() <= most_misses(runs, 0.025) < (normal < 0).sum()


@pytest.mark.parametrize("value", [0, 1])
def test_no_events_allow_the_rate_that_would_still_show_none(value):
    frame = pl.DataFrame({"x": noise().normal(size=200), "a": np.arange(200) % 2, "y": value})
    with pytest.warns(TecvarWarning, match="in every row"):
        fitted, rate = fit(frame), 1 - 0.025 ** (1 / 100)
    with pytest.warns(TecvarWarning, match="in every row"):
        row = fitted.cvar_bounds(alphas=1, bounds="upper").row(0, named=True)
    assert (row["ci_low"], row["ci_high"]) == pytest.approx((-rate, rate))
    with pytest.warns(TecvarWarning):
        assert fitted.fraction_harmed()["ci_high"][1] == pytest.approx(rate)
    assert "up to 0.0%" not in fitted.report(io.BytesIO()).getvalue().decode()


def test_one_outlier_is_named_in_place_of_a_lack_of_data():
    y = noise().normal(size=5_000)
    y[7] = 1e6
    with pytest.warns(TecvarWarning, match=r"an outlier in 'y'.*clip\(upper_bound="):
        bounds(pl.DataFrame({"a": np.arange(5_000) % 2, "y": y}), alphas=0.05)
