import copy
import datetime as dt
import pickle
import zipfile
from decimal import Decimal
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from sklearn.linear_model import Ridge

import tecvar_frames
from tecvar_frames import TecvarError
from tecvar_frames.decision.study_criteria import study_criteria
from tecvar_frames.storage.container import VERSION
from tests.storage import frozen
from tests.support.inputs import fit, to_polars
from tests.support.sources import to_dask
from tests.support.studies import every_option, pocket, unwarned, with_study_columns

pytestmark = unwarned
FRAME = with_study_columns(pocket(0, 4_000))
COVARIATES = ["tenure", "plan", "other"]
QUESTIONS = (
    *("verdict", "segments", "cvar_bounds", "ite_interval", "interquantile", "fraction_harmed"),
    *("sensitivity", "rollout", "outcome_cvar", "profile", "effect_modifiers", "diagnostics"),
    "scores",
)


@pytest.fixture
def reload(tmp_path):
    def again(fitted, rows=True, **options):
        return tecvar_frames.load(fitted.save(tmp_path / "fit.tecvar", rows=rows), **options)

    return again


def assert_same_answers(left, right, questions=QUESTIONS):
    for question in questions:
        first, second = (getattr(item, question)() for item in (left, right))
        assert type(first) is type(second)
        assert_frame_equal(to_polars(first), to_polars(second), rel_tol=1e-9, abs_tol=1e-12)
    assert_frame_equal(left.predict(FRAME), right.predict(FRAME))


@every_option
def test_a_loaded_fit_gives_every_answer(reload, extra):
    fitted = fit(FRAME, covariates=COVARIATES, **extra)
    loaded = reload(fitted)
    assert_same_answers(loaded, fitted)
    assert loaded.summary() == fitted.summary()


def test_trees_several_outcomes_and_the_report(reload, tmp_path):
    frame = FRAME.with_columns(churned=pl.col("y") < 9)
    options = {"covariates": COVARIATES, "learner": "auto", "higher_is_better": False}
    fitted = fit(frame, outcome=["y", "churned"], **options)
    loaded = reload(fitted)
    assert_same_answers(loaded, fitted)
    pages = [item.report(tmp_path / "page.html").read_text("utf-8") for item in (loaded, fitted)]
    assert pages[0] == pages[1]


def test_from_every_source(reload, convert):
    fitted = fit(convert(FRAME), covariates=COVARIATES)
    assert_same_answers(reload(reload(fitted)), fitted, ["cvar_bounds", "scores"])


@pytest.mark.parametrize("source", [pl.DataFrame.lazy, to_dask])
def test_a_fit_in_batches_is_loaded_in_batches(reload, small_budget, source):
    frame = pl.concat([FRAME, with_study_columns(pocket(1, 8_000))])
    fitted = fit(source(frame), covariates=COVARIATES, max_train_rows=1_500)
    loaded = reload(fitted)
    assert loaded._study.store.spilling
    assert_same_answers(loaded, fitted)


@pytest.mark.xdist_group("dask")
def test_a_fit_on_a_cluster_saves_only_its_models(reload, client, tmp_path):
    fitted = fit(to_dask(FRAME), covariates=COVARIATES)
    with pytest.raises(TecvarError, match="rows=False"):
        reload(fitted)
    assert not list(tmp_path.iterdir())
    assert_frame_equal(reload(fitted, rows=False).predict(FRAME), fitted.predict(FRAME))


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([f"u{i}" for i in range(4_000)], name="user"),
        pd.date_range("2026-01-01", periods=4_000, freq="h", tz="Europe/Paris"),
        pd.MultiIndex.from_product([range(2_000), ["x", "y"]], names=["id", "side"]),
        pd.CategoricalIndex(["b", "a"] * 2_000, categories=["b", "a"]),
    ],
    ids=lambda index: type(index).__name__,
)
def test_pandas_gets_its_index_and_its_group_types_back(reload, index):
    table = FRAME.to_pandas().set_index(index)
    table["site"] = pd.Categorical(table["site"], [3, 2, 1, 0], ordered=True)
    fitted = fit(table, covariates=COVARIATES, by="site")
    loaded = reload(fitted)
    pd.testing.assert_frame_equal(loaded.scores(), fitted.scores(), check_freq=False)
    pd.testing.assert_frame_equal(loaded.cvar_bounds(), fitted.cvar_bounds())


@pytest.mark.parametrize(
    "labels",
    [
        [dt.date(2026, 1, 1), None],
        [dt.datetime(2026, 1, 1, tzinfo=dt.UTC), dt.datetime(2026, 1, 2, tzinfo=dt.UTC)],
        [Decimal("1.50"), Decimal("2.25")],
        [True, False],
        [0.5, float("nan")],
    ],
    ids=lambda labels: type(labels[0]).__name__,
)
def test_groups_of_any_type(reload, labels):
    frame = FRAME.with_columns(site=pl.Series(labels * 2_000))
    fitted = fit(frame, covariates=COVARIATES, by="site")
    loaded = reload(fitted)
    assert_frame_equal(loaded.cvar_bounds(), fitted.cvar_bounds())
    assert loaded.predict(frame)["cate"].null_count() == 0


def test_without_rows_the_file_holds_none_and_only_predicts(reload, tmp_path):
    secrets = FRAME.with_columns(user=pl.format("person-{}", pl.int_range(pl.len())))
    fitted = fit(secrets, covariates=COVARIATES, cluster="user", learner="auto")
    loaded = reload(fitted, rows=False)
    content = (tmp_path / "fit.tecvar").read_bytes()
    assert b"person-" not in content
    for name in ("y", "other"):
        assert not any(np.float64(value).tobytes() in content for value in FRAME[name][:200])
    assert_frame_equal(loaded.predict(FRAME), fitted.predict(FRAME))
    assert "only predict" in repr(loaded)
    for question in (*QUESTIONS, "summary"):
        with pytest.raises(TecvarError, match="rows=False"):
            getattr(loaded, question)()


def test_built_in_learners_load_without_pickle(reload, monkeypatch, tmp_path):
    fitted = fit(FRAME, covariates=[pl.col("tenure") / 12, "plan"], learner="auto")
    monkeypatch.setattr(pickle, "loads", None)
    assert_frame_equal(reload(fitted).predict(FRAME), fitted.predict(FRAME))
    assert zipfile.ZipFile(tmp_path / "fit.tecvar").namelist() == ["arrays.bin", "manifest.json"]


@pytest.mark.parametrize("rows", [True, False])
def test_a_users_learner_needs_trust(reload, rows):
    fitted = fit(FRAME, covariates=COVARIATES, learner=Ridge())
    with pytest.raises(TecvarError, match="trust=True"):
        reload(fitted, rows)
    assert_same_answers(reload(fitted, rows, trust=True), fitted, ["cvar_bounds"] * rows)


def test_a_python_function_in_an_expression_is_not_run_without_trust(reload):
    doubled = pl.col("other").map_batches(np.tanh, pl.Float64, is_elementwise=True)
    fitted = fit(FRAME, covariates=[doubled])
    loaded = reload(fitted)
    assert_frame_equal(loaded.cvar_bounds(), fitted.cvar_bounds())
    with pytest.raises(TecvarError, match="trust=True"):
        loaded.predict(FRAME)
    assert_frame_equal(reload(fitted, trust=True).predict(FRAME), fitted.predict(FRAME))


@pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, lambda item: pickle.loads(pickle.dumps(item))]
)
def test_pickle_and_copy(duplicate):
    fitted = fit(FRAME, covariates=COVARIATES, cate_learner=Ridge())
    assert_same_answers(duplicate(fitted), fitted, ["cvar_bounds"])


def test_a_joblib_worker_returns_a_fit():
    [returned] = joblib.Parallel(2)([joblib.delayed(fit)(FRAME, covariates=COVARIATES)])
    assert_same_answers(returned, fit(FRAME, covariates=COVARIATES), ["cvar_bounds"])


@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_the_files_of_each_format_version_open(version):
    frozen.check(Path(__file__).parent / f"version_{version}")


def test_a_fit_whose_models_use_a_product(reload):
    frame = FRAME.with_columns(
        a=(pl.col("other") * (pl.col("tenure") - 30) / 30 + pl.col("w") * 3 > 3.75)
    )
    fitted = fit(frame, covariates=COVARIATES, randomized=False, trim=0.1)
    assert any(item.factors for item in fitted._comparisons[0].fitted.splits[0].encoder.numerics)
    assert_same_answers(reload(fitted), fitted)


def test_a_loaded_fit_may_take_as_many_more_splits_as_the_original(frame):
    """Otherwise a large study would settle a close result differently once it is loaded."""
    original = frame.tecvar.fit("a", "y", covariates=["x0"], randomized=True)
    limits = [
        study_criteria(*own._fit, 0, {}).by_outcome["y"].most_splits
        for own in (original, copy.copy(original))
    ]
    assert limits == [400_000 // max(frame.height, 4_000)] * 2
