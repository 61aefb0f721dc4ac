import duckdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pytest
from polars.testing import assert_frame_equal

import tecvar_frames
from tecvar_frames import TecvarError, TecvarWarning
from tests.support.inputs import (
    ASKED,
    QUICK,
    ROWS,
    assert_same,
    bounds,
    fit,
    small_samples,
    to_polars,
    with_gaps,
)

pytestmark = small_samples

RETURNED = {"pandas": pd.DataFrame, "pandas-arrow": pd.DataFrame, "table": pa.Table}


def test_every_source_gives_the_same_numbers_in_its_own_type(convert, kind, frame):
    result = tecvar_frames.cvar_bounds(convert(frame), "a", "y", **QUICK)
    assert type(result) is (pl.LazyFrame if kind == "lazy" else RETURNED.get(kind, pl.DataFrame))
    expected = frame.tecvar.cvar_bounds("a", "y", **QUICK)
    assert_frame_equal(to_polars(result), expected, check_exact=True)


def test_a_fit_answers_again_and_again_from_one_reading(convert, kind, frame, clean):
    fitted = fit(convert(frame))
    assert type(fitted.scores()) is RETURNED.get(kind, pl.DataFrame)
    assert_frame_equal(to_polars(fitted.scores()), fit(frame).scores())
    assert len(fitted.profile(0.5))
    assert_same(fitted.cvar_bounds(**ASKED), clean)


@pytest.mark.parametrize("kind", ["polars", "lazy", "pandas"])
def test_the_accessor_matches_the_function(convert, frame, clean):
    data = convert(frame)
    assert_same(data.tecvar.cvar_bounds(treatment="a", outcome="y", **ASKED, **QUICK), clean)
    assert_same(data.tecvar.fit("a", "y", **QUICK).cvar_bounds(**ASKED), clean)


def test_the_default_learner_agrees_across_frame_types(frame):
    first, *others = (
        bounds(data, learner="auto", randomized=False)
        for data in (frame, frame.lazy(), frame.to_pandas())
    )
    for other in others:
        assert_same(other, first)


def test_the_input_is_never_changed(frame):
    gappy = frame.with_columns(with_gaps("x0", fill=float("nan")), w=pl.col("x3").abs())
    # NumPy's own memory, which Polars reads in place.
    table = pd.DataFrame({name: gappy[name].to_numpy().copy() for name in gappy.columns})
    before = table.copy(deep=True)
    for data in (table, gappy):
        fitted = fit(data, weights="w", higher_is_better=False)
        fitted.cvar_bounds(), fitted.profile(), fitted.diagnostics()
    pd.testing.assert_frame_equal(table, before, check_exact=True)
    pd.testing.assert_frame_equal(gappy.to_pandas(), before, check_exact=True)


def test_polars_chunks(frame, clean):
    chunked = pl.concat(frame.iter_slices(7), rechunk=False)
    assert chunked.n_chunks() > 40
    assert_same(bounds(chunked), clean)


def test_a_partitioned_dataset_on_disk(tmp_path, frame, clean):
    options = {"format": "parquet", "partitioning": ["region"], "partitioning_flavor": "hive"}
    pa.dataset.write_dataset(frame.to_arrow(), tmp_path, **options)
    dataset = pa.dataset.dataset(tmp_path, partitioning="hive")
    for data in (dataset, dataset.scanner(), pl.scan_parquet(tmp_path, hive_partitioning=True)):
        assert_same(bounds(data), clean)
    west = dataset.filter(pa.dataset.field("region") != "west")
    assert_same(bounds(west), bounds(frame.filter(pl.col("region") != "west")))


def test_a_record_batch(frame, clean):
    assert_same(bounds(frame.to_arrow().combine_chunks().to_batches()[0]), clean)


def test_a_spent_stream_says_so(frame):
    reader = frame.to_arrow().to_reader()
    bounds(reader)
    with pytest.raises(TecvarError, match="already read"):
        bounds(reader)


def test_sql_types():
    relation = duckdb.sql(
        """
        SELECT (['control', 'test'])[i % 2 + 1]::ENUM('test', 'control', 'unused') AS a,
               (i * 37 % 101 / 4)::DECIMAL(18, 2) AS y, (i * 7 % 13)::HUGEINT AS huge,
               to_days((i % 11)::INT) AS span, TIME '00:00' + to_hours(i % 23) AS clock,
               (DATE '2024-01-01' + (i % 17)::INT)::TIMESTAMP_S AS moment, NULL AS empty,
               printf('00000000-0000-0000-0000-%012d', i // 6)::UUID AS school,
               [i] AS tags, {'k': i} AS record, MAP {'k': i} AS pairs, 'x'::BLOB AS raw
        FROM range(300) AS t(i)
        """
    )
    i = pl.int_range(300)
    plain = pl.select(a=i % 2, y=i * 37 % 101 / 4, huge=i * 7 % 13, school=i // 6)
    plain = plain.with_columns(span=i % 11, clock=i % 23, moment=19_723 + i % 17)
    with pytest.warns(TecvarWarning, match="'tags', 'record', 'pairs', 'raw' .nested"):
        result = bounds(relation, cluster="school")
    assert_same(result, bounds(plain, cluster="school"))


@pytest.mark.parametrize(
    "recode",
    [
        lambda array: array.cast(pa.float16()),
        lambda array: array.cast(pa.decimal256(40, 2)),
        lambda array: array.dictionary_encode(),
        pa.compute.run_end_encode,
    ],
    ids=["half", "decimal256", "dictionary", "run-end"],
)
def test_arrow_encodings_of_a_number(frame, recode):
    whole = frame.with_columns(pl.col("x0", "y").round())
    table = whole.to_arrow().combine_chunks()
    for name in ("x0", "y"):
        table = table.set_column(whole.columns.index(name), name, recode(table[name].chunk(0)))
    assert_same(bounds(table), bounds(whole))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("trial.csv", "Read the file first"),
        ({"a": [0, 1]}, "Cannot read a dict"),
        (None, "Cannot read a NoneType"),
        (pl.Series(range(ROWS)), "not one column"),
    ],
    ids=["path", "dict", "none", "series"],
)
def test_what_is_no_frame_is_refused(data, message):
    with pytest.raises(TecvarError, match=message):
        bounds(data)


@pytest.mark.parametrize("step", ["fit", "fit with an expression", "mask", "predict"])
def test_an_error_leaves_the_connection_of_duckdb_free(frame, small_budget, step):
    """A notebook keeps the traceback, as `caught` does, and with it whatever was being read."""
    fitted = fit(frame.select("a", "y", k=(pl.int_range(ROWS) % 5).cast(pl.String)))
    calls = {
        "fit": lambda rows: fit(rows, by="i"),
        "fit with an expression": lambda rows: fit(rows, outcome=pl.col("y") * 2, by="i"),
        "mask": fitted.rule("k > 1").mask,
        "predict": fitted.predict,
    }
    with duckdb.connect() as connection:
        rows = connection.sql("SELECT i, i % 2 a, sin(i) y, 'q' k FROM range(3000000) r(i)")
        with pytest.raises(TecvarError) as caught:
            calls[step](rows)
        assert connection.sql("SELECT 1").fetchall() == [(1,)]
        assert caught.match("groups|holds 'q'")
