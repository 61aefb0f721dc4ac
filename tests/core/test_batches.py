import gc
import tempfile

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pytest
from sklearn.linear_model import LinearRegression

import tecvar_frames
from tecvar_frames.crossfit import arm_counts
from tests.support.scale import (
    EVERY_BOUND,
    EXTRAS,
    assert_same,
    assert_within_sampling_error,
    coarse_study,
    supplied_options,
)
from tests.support.studies import trial

LINEAR = {"randomized": True, "learner": "linear"}


@pytest.fixture(autouse=True)
def temporary_files(small_budget, monkeypatch, tmp_path):
    """Lists the spill files."""
    (tmp_path / "spill").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "spill"))
    opened, real = [], tempfile.TemporaryFile

    def record(**options):
        opened.append(real(**options))
        return opened[-1]

    monkeypatch.setattr(tempfile, "TemporaryFile", record)
    yield opened
    assert not list((tmp_path / "spill").iterdir())


@pytest.mark.parametrize("extra", EXTRAS)
def test_supplied_predictions_give_the_in_memory_result_to_rounding(extra, temporary_files):
    frame, options = coarse_study(), supplied_options(**extra) | EVERY_BOUND
    batched = frame.lazy().tecvar.cvar_bounds("a", "y", **options).collect()
    assert len(temporary_files) == 1
    assert_same(batched, frame.tecvar.cvar_bounds("a", "y", **options))


@pytest.mark.parametrize("extra", EXTRAS)
def test_every_question_agrees_with_the_fit_in_memory(extra):
    frame, options = coarse_study(), supplied_options(**extra)
    batched, whole = (data.tecvar.fit("a", "won", **options) for data in (frame.lazy(), frame))
    for question in ("ite_interval", "interquantile", "fraction_harmed", "outcome_cvar", "profile"):
        assert_same(getattr(batched, question)(), getattr(whole, question)())
    assert_same(batched.effect_modifiers(), whole.effect_modifiers())
    assert_same(batched.scores().drop("fold"), whole.scores().drop("fold"))


def test_datasets_and_one_shot_streams_are_batched_like_lazy_frames(tmp_path, temporary_files):
    frame = tecvar_frames.simulate(9_000).frame
    frame.write_parquet(tmp_path / "trial.parquet", row_group_size=700)
    table = frame.to_arrow()
    reader = pa.RecordBatchReader.from_batches(table.schema, table.to_batches(333))
    expected = frame.lazy().tecvar.cvar_bounds("a", "y", **LINEAR).collect()
    for source in (ds.dataset(tmp_path / "trial.parquet"), reader):
        assert_same(tecvar_frames.cvar_bounds(source, "a", "y", **LINEAR), expected)
    assert len(temporary_files) == 3


@pytest.mark.parametrize("order", ["a", "x0", "y"])
@pytest.mark.parametrize("randomized", [True, False])
def test_a_sorted_file_does_not_bias_the_training_sample(order, randomized):
    study = tecvar_frames.simulate(30_000, heterogeneity=1)
    options = {"learner": "linear", "randomized": randomized, "alphas": [0.1, 0.5, 1]}
    stream = study.frame.sort(order).lazy()
    batched = stream.tecvar.cvar_bounds("a", "y", max_train_rows=8_000, **options).collect()
    assert_within_sampling_error(batched, study.frame.tecvar.cvar_bounds("a", "y", **options))
    for row in batched.filter(bound="upper").iter_rows(named=True):
        assert abs(row["estimate"] - study.cvar(row["alpha"])) < 4 * row["se"]


class Remembering(LinearRegression):
    """Predicts a thousand for any row that it trained on."""

    def fit(self, x, y):
        assert len(x) <= 2_000
        self.seen_ = x[:, 0].copy()
        return super().fit(x, y)

    def predict(self, x):
        return np.where(np.isin(x[:, 0], self.seen_), 1_000, super().predict(x))


@pytest.mark.parametrize("lazy", [True, False])
def test_every_row_is_scored_by_models_that_never_saw_it(lazy):
    frame = tecvar_frames.simulate(10_000).frame.select("x0", "a", "y")
    fit = (frame.lazy() if lazy else frame).tecvar.fit(
        "a", "y", randomized=True, learner=Remembering(), max_train_rows=2_000
    )
    scores = fit.scores()
    assert scores.drop_nulls().height == 10_000
    assert scores.select("mu0", "mu1", "cate").to_numpy().max() < 100


def test_clusters_that_span_batches_stay_in_one_fold():
    frame = coarse_study().select("a", "y", "x", "team")
    fit = frame.lazy().tecvar.fit("a", "y", cluster="team", **LINEAR)
    assigned = frame.hstack(fit.scores())
    assert assigned.n_unique(["team", "fold"]) == frame["team"].n_unique()
    whole = frame.tecvar.cvar_bounds("a", "y", cluster="team", **LINEAR)
    assert_within_sampling_error(fit.cvar_bounds(), whole)


@pytest.mark.parametrize("lazy", [True, False])
def test_pooling_many_clusters_keeps_the_estimate_and_nearly_the_error(lazy, monkeypatch):
    frame = coarse_study().with_columns(pair=pl.int_range(pl.len()) // 2)
    options = supplied_options(cluster="pair", alphas=[0.25, 1])
    exact = frame.tecvar.cvar_bounds("a", "y", **options)
    monkeypatch.setattr(arm_counts, "MAX_CLUSTERS", 1_024)
    pooled = (frame.lazy() if lazy else frame).tecvar.cvar_bounds("a", "y", **options)
    pooled = pooled.lazy().collect()
    np.testing.assert_allclose(pooled["estimate"], exact["estimate"], rtol=1e-8)
    assert not np.allclose(pooled["se"], exact["se"], rtol=1e-8)
    np.testing.assert_allclose(pooled["se"], exact["se"], rtol=4 / np.sqrt(2 * 1_024))


@pytest.mark.parametrize("entry", [tecvar_frames.cvar_bounds, tecvar_frames.fit])
@pytest.mark.parametrize("failure", [OSError, KeyboardInterrupt])
def test_a_failing_source_leaves_no_file_and_no_result(entry, failure, temporary_files):
    table = tecvar_frames.simulate(9_000).frame.to_arrow()

    def batches():
        yield from table.to_batches(1_000)
        raise failure

    with pytest.raises(failure):
        entry(pa.RecordBatchReader.from_batches(table.schema, batches()), "a", "y", **LINEAR)
    assert [file.closed for file in temporary_files] == [True]


def test_an_interrupt_while_fitting_leaves_no_file(temporary_files):
    class Interrupted(LinearRegression):
        def fit(self, x, y):
            raise KeyboardInterrupt

    lazy = tecvar_frames.simulate(9_000).frame.lazy()
    with pytest.raises(KeyboardInterrupt):
        lazy.tecvar.cvar_bounds("a", "y", randomized=True, learner=Interrupted()).collect()
    assert [file.closed for file in temporary_files] == [True]


def test_a_fit_outlives_its_source_and_frees_its_file(tmp_path, temporary_files):
    tecvar_frames.simulate(9_000).frame.write_parquet(tmp_path / "trial.parquet")
    fit = pl.scan_parquet(tmp_path / "trial.parquet").tecvar.fit("a", "y", **LINEAR)
    (tmp_path / "trial.parquet").unlink()
    assert fit.cvar_bounds()["n"][0] == 9_000
    del fit
    gc.collect()
    assert [file.closed for file in temporary_files] == [True]


def test_faults_are_counted_over_all_batches():
    frame = tecvar_frames.simulate(9_000).frame
    gappy = frame.with_columns(y=pl.when(pl.int_range(pl.len()) % 1_000 > 0).then("y"))
    with pytest.raises(tecvar_frames.TecvarError, match="in 9 rows"):
        gappy.lazy().tecvar.cvar_bounds("a", "y", **LINEAR).collect()


@pytest.mark.parametrize(("progress", "shown"), [(True, True), (False, False), (None, False)])
def test_progress_shows_on_request_and_not_in_a_log(progress, shown, capsys):
    lazy = tecvar_frames.simulate(9_000).frame.lazy()
    lazy.tecvar.cvar_bounds("a", "y", progress=progress, **LINEAR).collect()
    assert ("Scoring" in capsys.readouterr().err) is shown


@pytest.mark.parametrize("filtered", [False, True])
def test_a_partitioned_dataset_keeps_its_keys_and_its_filter(filtered, tmp_path):
    frame = coarse_study()
    layout = {
        "format": "parquet",
        "partitioning": ds.partitioning(pa.schema({"site": pa.string()})),
    }
    ds.write_dataset(frame.to_arrow(), tmp_path / "study", max_rows_per_group=900, **layout)
    dataset = ds.dataset(tmp_path / "study", **layout)
    if filtered:
        dataset, frame = dataset.filter(ds.field("x") > 0), frame.filter(pl.col("x") > 0)
    options = supplied_options(by="site")
    result = tecvar_frames.cvar_bounds(dataset, "a", "y", **options)
    assert_same(result, frame.tecvar.cvar_bounds("a", "y", **options))


def test_labels_that_look_partly_like_numbers_stay_labels_over_many_batches():
    frame = tecvar_frames.simulate(22_500).frame
    sizes = frame.with_columns(
        pl.col("region").replace({"north": "1", "south": "2", "west": "3+"}).alias("size")
    )
    profile = sizes.lazy().tecvar.fit("a", "y", **LINEAR).profile()
    assert set(profile.filter(covariate="size")["level"]) == {"1", "2", "3+"}


@pytest.mark.parametrize("shift", [0, 1e3, 1e9])
def test_spilling_in_single_precision_changes_no_result(shift):
    """A fit spills its covariates whole, and a one-step call only where that matters."""
    frame = trial(0, 8_000).with_columns(pl.col("x0") + shift).lazy()
    one_step = frame.tecvar.cvar_bounds("a", "y", **LINEAR).collect()
    whole = frame.tecvar.fit("a", "y", **LINEAR).cvar_bounds()
    np.testing.assert_allclose(one_step["estimate"], whole["estimate"], atol=1e-4)


def many_outcomes(rows, count=30):
    rng, frame = np.random.default_rng(0), trial(0, rows)
    return frame.with_columns(**{f"y{j}": frame["y"] + rng.normal(size=rows) for j in range(count)})


@pytest.mark.parametrize("rows", [1_500, 1_501, 6_000])
@pytest.mark.parametrize("by", [None, "half"])
def test_an_outcome_of_a_stream_gets_the_numbers_that_it_would_alone(rows, by):
    """The budget holds 1,500 rows of one outcome, and far fewer rows of thirty."""
    stream = many_outcomes(rows).with_columns(half=pl.col("x1") > 0).lazy()
    options = {"covariates": ["x0", "x1", "x2"], "by": by} | LINEAR
    listed = [f"y{j}" for j in range(30)]
    together, alone = (stream.tecvar.fit("a", own, **options) for own in (listed, ["y7"]))
    assert together.scores().filter(outcome="y7").equals(alone.scores())
    together, alone = (
        stream.tecvar.cvar_bounds("a", own, alphas=[0.5], bounds="upper", **options).collect()
        for own in (listed, ["y7"])
    )
    assert together.filter(outcome="y7").equals(alone)


@pytest.mark.parametrize(("count", "spills"), [(2, False), (3, True)])
def test_the_scores_of_many_outcomes_do_not_stay_in_memory(count, spills, temporary_files):
    listed = [f"y{j}" for j in range(count)]
    many_outcomes(1_500).lazy().tecvar.fit("a", listed, covariates="x0", **LINEAR)
    assert bool(temporary_files) is spills
