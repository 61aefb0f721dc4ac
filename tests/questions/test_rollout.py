import numpy as np
import polars as pl
import pytest

from tecvar_frames import TecvarWarning
from tests.support.inputs import fit, to_polars
from tests.support.studies import (
    assert_near,
    every_option,
    most_misses,
    normal_cvar,
    pocket,
    trial,
    with_study_columns,
)

ALPHAS = np.array([0.1, 0.25, 0.5, 1])
GAIN = -ALPHAS * normal_cvar(0.3, 0.5, ALPHAS)


@pytest.mark.calibration
@pytest.mark.parametrize("learner", ["linear", "auto"])
def test_on_fresh_rows_the_threshold_excludes_its_share_and_the_interval_holds(learner):
    runs, fresh = 90, trial(1_000, 20_000)
    effect, shares, misses = 0.3 + 0.5 * fresh["x0"].to_numpy(), [], 0
    for seed in range(runs):
        fitted = fit(trial(seed, 3_000), covariates=["x0", "x1", "x2"], learner=learner)
        table = fitted.rollout(ALPHAS[:3], level=0.8)
        spared = fitted.predict(fresh)["cate"].to_numpy() <= table["threshold"].to_numpy()[:, None]
        gain = -(spared * effect).mean(axis=1)
        shares.append(spared.mean(axis=1))
        misses += (gain < table["ci_low"].to_numpy()) | (gain > table["ci_high"].to_numpy())
    # A share that is cut on 3,000 rows has a standard error of at most 0.01.
    assert np.abs(np.array(shares) - ALPHAS[:3]).max() < 0.04
    assert misses.max() <= most_misses(runs, 0.2)


@every_option
def test_the_gain_has_its_closed_form_under_every_option(extra):
    frame = with_study_columns(trial(0, 16_000))
    table = fit(frame, covariates=["x0", "x1", "x2"], **extra).rollout(ALPHAS)
    assert_near(table, np.resize(GAIN, table.height))


def test_every_source(any_source):
    table = to_polars(fit(any_source(trial(0, 8_000))).rollout(ALPHAS))
    assert table.columns == ["alpha", "threshold", "estimate", "se", "ci_low", "ci_high", "n"]
    assert_near(table, GAIN)
    assert table["threshold"][2] == pytest.approx(0.3, abs=0.1)


def test_percent_changes_the_gain_and_not_the_threshold():
    fitted = fit(trial(0, 8_000).with_columns(pl.col("y") + 20))
    plain, percent = fitted.rollout(ALPHAS), fitted.rollout(ALPHAS, percent=True)
    assert percent["threshold"].equals(plain["threshold"])
    np.testing.assert_allclose(percent["estimate"], 5 * plain["estimate"], rtol=0.01)


def test_ties_that_spare_more_than_was_asked_are_warned_of():
    with pytest.warns(TecvarWarning, match=r"excludes 3\d% for alpha = 0.1"):
        fit(pocket(0, 4_000), effect_covariates=["plan"]).rollout(0.1)
