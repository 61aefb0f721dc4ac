import os
from itertools import pairwise

import cloudpickle
import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.linear_model import LinearRegression

import tecvar_frames
from tecvar_frames.core.dask_parts import DaskParts
from tests.support.scale import (
    EVERY_BOUND,
    EXTRAS,
    assert_same,
    assert_within_sampling_error,
    coarse_study,
    supplied_options,
)

pytestmark = pytest.mark.xdist_group("dask")
LINEAR = {"randomized": True, "learner": "linear"}


def uneven(frame):
    """Partitions of uneven size, two of them empty, each with its own category levels."""
    table = frame.to_pandas()
    cuts = [0, 0, 700, 5_000, 5_000, 9_000, len(table)]
    pieces = [table.iloc[start:stop] for start, stop in pairwise(cuts)]
    text = [name for name, dtype in frame.schema.items() if dtype == pl.String]
    pieces = [piece.astype(dict.fromkeys(text, "category")) for piece in pieces]
    delayed = [dask.delayed(piece) for piece in pieces]
    return dd.from_delayed(delayed, meta=pieces[1].iloc[:0], verify_meta=False)


def as_polars(table):
    assert isinstance(table, pd.DataFrame)
    return pl.from_pandas(table).with_columns(pl.col(pl.Categorical, pl.Enum).cast(pl.String))


@pytest.mark.parametrize("extra", EXTRAS)
def test_supplied_predictions_give_the_in_memory_result_to_rounding(client, extra):
    frame, options = coarse_study().sort("plan", "site"), supplied_options(**extra) | EVERY_BOUND
    result = uneven(frame).tecvar.cvar_bounds("a", "y", **options)
    assert_same(as_polars(result), frame.tecvar.cvar_bounds("a", "y", **options))


def test_fitted_models_with_clusters_across_partitions(client):
    frame = coarse_study().select("a", "y", "plan", "team").sort("plan")
    fit, whole = (
        data.tecvar.fit("a", "y", cluster="team", **LINEAR) for data in (uneven(frame), frame)
    )
    assert_within_sampling_error(as_polars(fit.cvar_bounds()), whole.cvar_bounds())
    assert fit.profile().iloc[0][["covariate", "level"]].tolist() == ["plan", "free"]
    assert not fit.diagnostics().query("check == 'balance'").empty
    scores = fit.scores()
    pd.testing.assert_index_equal(scores.index, pd.RangeIndex(frame.height), exact=False)
    assert scores.groupby(frame["team"].to_numpy())["fold"].nunique().max() == 1
    means = np.where(frame["a"], scores["mu1"], scores["mu0"])
    signed = (frame["y"].to_numpy() - means) / (scores["propensity"] - (frame["a"].to_numpy() == 0))
    np.testing.assert_allclose(scores["dr_score"], scores["mu1"] - scores["mu0"] + signed)


def test_only_the_sample_and_sums_reach_the_client(client, monkeypatch):
    received, reduce = [], DaskParts.reduce

    def measured(*arguments):
        result = reduce(*arguments)
        received.append(len(cloudpickle.dumps(result)))
        return result

    monkeypatch.setattr(DaskParts, "reduce", measured)
    table = tecvar_frames.simulate(120_000).frame.to_pandas()
    frame = dd.from_pandas(table, npartitions=4)
    result = frame.tecvar.cvar_bounds("a", "y", max_train_rows=2_000, bounds="upper", **LINEAR)
    assert result["n"].eq(120_000).all()
    assert sum(received) < table["y"].nbytes / 2


def test_a_worker_lost_in_mid_run_does_not_change_the_answer(client, tmp_path):
    class Fatal(LinearRegression):
        """Kills the first worker that scores rows with it."""

        def predict(self, x):
            if os.getpid() != client_pid and armed.exists():
                try:
                    armed.unlink()
                except FileNotFoundError:
                    return super().predict(x)
                os._exit(1)
            return super().predict(x)

    client_pid, armed = os.getpid(), tmp_path / "armed"
    table = tecvar_frames.simulate(12_000).frame.to_pandas().round(1)
    frame = dd.from_pandas(table, npartitions=6)
    options = {"randomized": True, "learner": Fatal(), "max_train_rows": 3_000}
    expected = frame.tecvar.cvar_bounds("a", "y", **options)
    workers = set(client.run(os.getpid).values())
    armed.touch()
    result = frame.tecvar.cvar_bounds("a", "y", **options)
    client.wait_for_workers(2, timeout=120)
    assert set(client.run(os.getpid).values()) != workers
    # NumPy's last digit can depend on where in memory an array that crossed the network lands.
    pd.testing.assert_frame_equal(result, expected, rtol=1e-12, atol=0)


def test_expressions_run_per_row_and_others_are_refused(client):
    frame = coarse_study().select("a", "y", "x")
    ddf = uneven(frame)
    result = ddf.tecvar.cvar_bounds("a", pl.col("y") * 2, alphas=1, **LINEAR)
    plain = ddf.tecvar.cvar_bounds("a", "y", alphas=1, **LINEAR)
    assert result["estimate"][0] == pytest.approx(2 * plain["estimate"][0], abs=plain["se"][0])
    with pytest.raises(tecvar_frames.TecvarError, match="depends on other rows"):
        ddf.tecvar.cvar_bounds("a", pl.col("y") - pl.col("y").mean(), **LINEAR)


def test_an_empty_frame_is_refused(client):
    ddf = uneven(coarse_study())
    with pytest.raises(tecvar_frames.TecvarError, match="empty"):
        ddf[ddf["a"] > 1].tecvar.cvar_bounds("a", "y", **LINEAR)


def test_without_a_client_partitions_are_read_as_a_stream():
    frame = coarse_study().select("a", "y", "x", "plan").sort("plan")
    fit, whole = (data.tecvar.fit("a", "y", **LINEAR) for data in (uneven(frame), frame))
    assert_same(as_polars(fit.cvar_bounds()), whole.cvar_bounds())
    assert_same(as_polars(fit.scores()), whole.scores())


@pytest.fixture(params=["alone", "cluster"])
def tagged(request):
    """Each row carries its own index label as `tag`."""
    if request.param == "cluster":
        request.getfixturevalue("client")
    frame = coarse_study(4_000).select("a", "y", key=pl.col("team") % 97)
    return dd.from_pandas(frame.with_columns(tag=np.arange(4_000.0)).to_pandas(), npartitions=8)


@pytest.mark.parametrize(
    "mix",
    [
        lambda frame: frame.shuffle("key").repartition(npartitions=16),
        lambda frame: frame.sort_values("key"),
    ],
    ids=["shuffle", "sort"],
)
def test_after_a_shuffle_each_row_is_scored_once_under_its_own_label(tagged, mix):
    scores = mix(tagged).tecvar.fit("a", "y", covariates=[], cate="tag", **LINEAR).scores()
    assert sorted(scores["cate"]) == list(range(4_000))
    assert (scores.index == scores["cate"]).all()


def test_partitions_are_not_cast_to_a_wrong_meta(tagged):
    frame = tagged.assign(y=(tagged["key"] * 0).where(tagged["key"] > 90, tagged["y"]))
    assert frame.dtypes["y"] == np.int64
    options = {"covariates": [], "mu0": 0, "mu1": 0, "alphas": 1, "bounds": "upper", **LINEAR}
    found, expected = (
        data.tecvar.cvar_bounds("a", "y", **options) for data in (frame, frame.compute())
    )
    pd.testing.assert_frame_equal(found, expected)


def test_without_a_client_each_partition_is_read_once():
    table, reads = coarse_study(4_000).select("a", "y", "team").to_pandas(), []

    def read(number):
        reads.append(number)
        return table.iloc[number::20]

    frame = dd.from_map(read, range(20), meta=table.iloc[:0]).shuffle("team")
    assert frame.tecvar.cvar_bounds("a", "y", covariates=[], **LINEAR)["n"][0] == 4_000
    assert sorted(reads) == list(range(20))


def test_an_expression_across_rows_is_refused_though_each_partition_hides_it(client):
    frame = coarse_study(4_000).select("a", "y", day=pl.int_range(4_000) // 1_000)
    late = pl.col("day") > pl.col("day").mean()
    with pytest.raises(tecvar_frames.TecvarError, match="depends on other rows"):
        dd.from_pandas(frame.to_pandas(), npartitions=4).tecvar.fit("a", "y", by=late, **LINEAR)


@pytest.mark.xdist_group("dask")
def test_no_task_changes_the_function_that_workers_pass_on(client):
    import dask

    from tecvar_frames.core.dask_parts import DaskParts
    from tecvar_frames.core.parts import collect
    from tecvar_frames.core.progress import Progress

    seen = []

    def note(part):
        seen.append(part)
        return len(seen)

    parts = DaskParts([dask.delayed(number) for number in range(6)], client, Progress(False))
    assert collect(parts.map(note), "Counting") == [1] * 6
