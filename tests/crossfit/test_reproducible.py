import os
import subprocess
import sys

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from sklearn.ensemble import ExtraTreesRegressor

from tests.support.inputs import (
    ROWS,
    assert_differ,
    assert_same,
    bounds,
    fit,
    noise,
    put,
    small_samples,
)

pytestmark = small_samples

FOREST = ExtraTreesRegressor(2, max_depth=3, max_features=1)


@pytest.fixture(scope="module")
def tied(frame):
    """Few distinct rows, so that ties have to be broken by something."""
    coarse = frame.select(pl.col("x0", "y") > 0, "region", "a")
    rng = noise()
    return put(coarse, w=rng.integers(1, 3, size=ROWS), school=rng.integers(150, size=ROWS))


def shuffled(frame):
    return frame[noise(2).permutation(len(frame))].select(reversed(frame.columns))


def test_order_changes_nothing_in_any_source(convert, frame, clean):
    assert_same(bounds(convert(shuffled(frame))), clean)


@pytest.mark.parametrize(
    "options",
    [
        {"bounds": None},
        {"weights": "w"},
        {"cluster": "school"},
        {"cluster": "school", "weights": "w", "randomized": False},
        {"by": "region", "repeats": 2},
        {"covariates": []},
        {"max_train_rows": 150},
        {"learner": "auto"},
        {"learner": FOREST, "weights": "w"},
    ],
    ids=str,
)
def test_order_changes_nothing_among_ties(tied, options):
    data = tied.drop({"w", "school"} - {options.get("weights"), options.get("cluster")})
    assert_same(bounds(shuffled(data), **options), bounds(data, **options))


def test_scores_follow_their_rows(frame):
    order = noise().permutation(ROWS)
    assert_frame_equal(fit(frame[order]).scores(), fit(frame).scores()[order])


def test_names_labels_and_the_order_of_the_list_change_nothing(frame):
    renamed = frame.rename({"x0": "z", "x3": "b"})
    renamed = renamed.with_columns(pl.col("region").replace({"north": "Zone 1"}))
    options = {"learner": "boosting"}
    listed = bounds(renamed, covariates=["b", "region", "z", "x2", "x1"], **options)
    assert_same(listed, bounds(frame, **options))


def test_identical_rows_are_spread_over_the_folds(frame):
    data = frame.select("a", y=pl.col("y") > 0)
    folds = data.hstack(fit(data).scores().select("fold"))
    assert folds.group_by("a", "y").agg(pl.col("fold").n_unique())["fold"].to_list() == [5] * 4


def test_folds_are_as_unlike_in_their_outcomes_as_chance_makes_them():
    """Dealing sorted rows in turn would make them too alike, and hashing them too different."""
    spreads = []
    for seed in range(60):
        data = pl.DataFrame({"a": np.arange(200) % 2, "y": noise(seed).integers(2, size=200)})
        means = data.group_by(fit(data).scores()["fold"]).agg(pl.col("y").mean())["y"]
        spreads.append(means.var() * 40 / data["y"].var())
    # Each is a chi-square on 4 degrees of freedom over 4, so their mean has a deviation of 0.09.
    assert np.mean(spreads) == pytest.approx(1, abs=0.3)


def test_the_seed_decides_and_the_global_generator_does_not(frame):
    def run(state, seed):
        np.random.seed(state)  # noqa: NPY002
        return bounds(frame, cate_learner=FOREST, seed=seed)

    assert_frame_equal(run(1, seed=0), run(2, seed=0), check_exact=True)
    assert_differ(run(1, seed=0), run(1, seed=1))


SCRIPT = """
import polars as pl, tecvar_frames
from lightgbm import LGBMRegressor
school = pl.format("s{}", pl.int_range(600) // 3)
frame = tecvar_frames.simulate(600).frame.with_columns(school=school)
result = frame.lazy().tecvar.cvar_bounds(
    "a", "y", covariates={"x0", "x1", "x2", "region"}, cluster="school", alphas=[0.5, 1], folds=3,
    cate_learner=LGBMRegressor(n_estimators=3, colsample_bytree=0.5, verbose=-1, n_jobs=threads),
).collect()
"""


def test_another_process_with_another_thread_count():
    """On one thread, a lazy result that waited for its own source would also hang."""
    names = ["PYTHONHASHSEED", "POLARS_MAX_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"]
    command = [sys.executable, "-c", f"threads = 1{SCRIPT}print(result.write_csv(), end='')"]
    there = subprocess.check_output(
        command, env=os.environ | dict.fromkeys(names, "1"), timeout=300
    )
    here = {"threads": 2}
    exec(SCRIPT, here)
    assert_same(pl.read_csv(there), here["result"])
