import io

import numpy as np
import polars as pl
import pytest

from tecvar_frames import TecvarWarning, load
from tecvar_frames.checks import controls
from tecvar_frames.columns.plan import CONTROL
from tecvar_frames.comparison.rows import ComparisonRows
from tecvar_frames.core.parts import LocalParts
from tests.support.inputs import fit, noise, put
from tests.support.studies import most_misses, trial

ROWS = 3_000
FRAME = put(trial(0, ROWS, ate=0), a=noise().choice(["A1", "A2", "B"], ROWS))
POOLED = {"control": ["A1", "A2"]}


def test_controls_that_differ_draw_a_warning_on_every_source(any_source):
    frame = FRAME.with_columns(y=pl.col("y") + 10 + (pl.col("a") == "A2"))
    first, second = (frame.filter(a=label)["y"].mean() for label in POOLED["control"])
    with pytest.warns(TecvarWarning, match=f"is {first:.4g} in 'A1', against {second:.4g} in 'A2'"):
        fit(any_source(frame), **POOLED)


def test_the_warning_names_the_outcome_and_the_odd_control_and_withholds_nothing():
    frame = put(FRAME, a=noise().integers(5, size=ROWS))
    frame = frame.with_columns(z=pl.col("x0") + (pl.col("a") == 1)).select("a", "y", "z")
    with pytest.warns(TecvarWarning, match=r"'z' is \S+ in 1, against \S+ in 0, 2\.") as caught:
        fitted = fit(frame, outcome=["y", "z"], control=[0, 1, 2], treated=[3, 4])
    assert "'y'" not in str(caught[0].message)
    loaded = load(fitted.save(io.BytesIO()))
    assert loaded._study.plan.arms.labels == [[0, 1, 2], 3, 4]
    assert loaded.verdict(10)["verdict"].to_list() == ["within_margin"] * 4


def test_equal_arms_are_no_sample_ratio_mismatch():
    frame = put(trial(0, 12_000), a=np.arange(12_000) % 8)
    assert "if you planned" not in fit(frame, control=range(7)).summary()


def test_a_mismatch_says_how_pooled_controls_count():
    with pytest.warns(TecvarWarning, match="pooled controls count as one"):
        fit(FRAME, propensity=0.5, **POOLED)


@pytest.mark.parametrize("cluster", [None, "school"])
def test_equal_controls_seldom_draw_the_warning(monkeypatch, cluster):
    """The rate is raised to one that can be measured. Outcomes are skewed, and controls unequal."""
    runs, rate, school = 200, 0.1, np.arange(600) // (6 if cluster else 1)
    options = {"cluster": cluster, "weights": "w", "covariates": [], **POOLED}
    frame = put(FRAME, w=np.ones(ROWS), **({cluster: np.arange(ROWS)} if cluster else {}))
    study = fit(frame, **options)._study
    monkeypatch.setattr(controls, "FAR_BEYOND_CHANCE", rate)
    roles, alarms = study.roles, 0
    for seed in range(runs):
        rng = noise(seed)
        columns = {
            "row": np.arange(600),
            roles.treatment.key: np.zeros(600, np.int8),
            CONTROL: (rng.random(600) < 0.25).astype(np.int8)[school],
            roles.outcomes[0].key: rng.exponential(size=600)[school] + rng.exponential(size=600),
            roles.optional["weights"].key: rng.uniform(0.5, 2, 600),
        }
        columns |= {roles.optional["cluster"].key: school} if cluster else {}
        batches = LocalParts.of(pl.DataFrame(columns))
        rows = ComparisonRows(batches, (), roles.outcomes[0], 1, None, False, 0, 0)
        alarms += controls.check_pooled_controls(study.options, study.plan, rows) is not None
    assert 0 < alarms <= most_misses(runs, rate)
