import numpy as np
import polars as pl
import pytest

from tecvar_frames import TecvarWarning
from tests.support.inputs import bounds, fit, noise, to_polars
from tests.support.studies import MODEL_FREE, assert_matches, assert_near, pocket, trial


@pytest.mark.parametrize("sign", [1, -1])
def test_the_average_follows_the_delta_method(sign):
    a = np.arange(2_000) % 2
    y = 2 + a + noise().normal(size=2_000)
    effect, control = sign * 2 * (2 * a - 1) * y, 2 * (1 - a) * y
    ratio = effect.mean() / control.mean()
    se = (effect - ratio * control).std(ddof=1) / control.mean() / np.sqrt(2_000)
    options = MODEL_FREE | {"alphas": 1, "percent": True, "higher_is_better": sign > 0}
    row = bounds(pl.DataFrame({"a": a, "y": y}), **options).row(0, named=True)
    assert_matches(row, (100 * ratio, 100 * se), 1e-6)


def test_every_table_of_effects_is_a_share_of_everyones_control_mean(any_scale):
    fitted = fit(any_scale(pocket(0, 8_000)))
    for name in ("cvar_bounds", "interquantile", "sensitivity", "segments", "effect_modifiers"):
        plain, percent = (to_polars(getattr(fitted, name)(percent=flag)) for flag in (False, True))
        np.testing.assert_allclose(percent["estimate"][0], 10 * plain["estimate"][0], rtol=0.01)
    assert_near(to_polars(fitted.cvar_bounds(alphas=1, bounds="sharp", percent=True)), 0.5)


def test_a_control_mean_near_zero_gives_nulls_and_a_warning():
    fitted = fit(trial(0, 2_000))
    with pytest.warns(TecvarWarning, match="not clearly positive"):
        assert fitted.cvar_bounds(percent=True)["estimate"].null_count() == 12
    with pytest.warns(TecvarWarning, match="not clearly positive"):
        assert fitted.verdict(2, percent=True)["verdict"].item() == "withheld"
