"""Every type of column that Spark and Ibis have is either read rightly or skipped aloud."""

import datetime as dt
from contextlib import closing

import duckdb
import polars as pl
import pytest

from tecvar_frames import TecvarError, TecvarWarning
from tecvar_frames.sources.detect import as_source
from tests.support import native_types
from tests.support.engines import OPTIONAL, ROW, Database, ibis_table, library
from tests.support.inputs import assert_same, bounds, fit, small_samples, to_polars
from tests.support.native_types import ROWS, UNUSABLE, USABLE

pytestmark = [*OPTIONAL, small_samples]


def read(table, name):
    source = as_source(table)
    position = source.names.index(name)
    return pl.concat(source.read([position])).to_series(), source.dtype(position)


def assert_all_are_used_or_skipped(table, usable, unusable):
    with pytest.warns(TecvarWarning, match="Skipped as covariates"):
        fitted = fit(table)
    assert {covariate.name for covariate in fitted._study.plan.covariates} == set(usable)
    assert set(fitted._study.roles.nested) == set(unusable)
    rows = pl.int_range(ROWS, eager=True)
    plain = pl.DataFrame({"a": rows // 6 % 2, "y": rows * 37 % 101})
    assert_same(bounds(table, covariates=[]), bounds(plain))
    # With no covariates, the first column is read only to count the rows.
    assert to_polars(fit(plain).predict(table)).height == ROWS
    for name in unusable:
        with pytest.raises(TecvarError, match="holds nested, binary or other"):
            fit(table, covariates=[name])


@pytest.fixture(params=["in a stream", "large types", "all at once"])
def spark(request, start_engine, monkeypatch):
    engine, setting = start_engine("spark"), "spark.sql.execution.arrow.useLargeVarTypes"
    if request.param == "all at once":
        monkeypatch.delattr(library("pyspark.sql").DataFrame, "__arrow_c_stream__")
    engine.session.conf.set(setting, request.param == "large types")
    yield engine
    engine.session.conf.unset(setting)


def test_every_type_of_spark(spark):
    unusable = dict(reversed(UNUSABLE["spark"].items()))
    native_types.create(spark, "spark", unusable | USABLE["spark"] | {"VOID": "NULL"})
    table = spark.session.table("t")
    assert_all_are_used_or_skipped(table, [*USABLE["spark"], "VOID"], unusable)
    assert read(table, "STRING")[0].head(5).to_list() == ["free", "Free", "pro", "né", None]
    # The session is in Denver, seven hours behind UTC.
    moments, dtype = read(table, "TIMESTAMP")
    assert moments[0] == dt.datetime(2026, 3, 8, 7, 30, 0, 250_000, dt.UTC)
    assert moments.dtype == dtype == pl.Datetime("us", "America/Denver")


def test_spark_may_keep_the_lengths_of_its_text(spark):
    spark.session.conf.set(setting := "spark.sql.preserveCharVarcharTypeInfo", True)
    try:
        table = spark.session.sql("SELECT CAST('a' AS CHAR(2)) c, CAST('a' AS VARCHAR(2)) v")
        assert [read(table, name)[0].item() for name in "cv"] == ["a ", "a"]
    finally:
        spark.session.conf.unset(setting)


@pytest.mark.parametrize("dialect", ["postgres", "duckdb"])
def test_every_type_of_ibis(start_engine, dialect):
    engine, unusable = start_engine(dialect), dict(reversed(UNUSABLE[dialect].items()))
    others = {"JSONB": "to_jsonb(k)", "INT4RANGE": "int4range(0, k)"}
    if dialect == "duckdb":
        known = {name.upper() for (name,) in engine.run("SELECT type_name FROM duckdb_types()")}
        kinds = sorted(known & {"BIT", "BIGNUM", "VARINT", "VARIANT"})
        others = {kind: f"CAST(k AS {kind})" for kind in kinds}
        others["UNION"] = "union_value(number := k)"
    native_types.create(engine, dialect, unusable | USABLE[dialect] | others)
    table = ibis_table(engine, dialect).mutate(VOID=library("ibis").null())
    assert_all_are_used_or_skipped(table, [*USABLE[dialect], *others, "VOID"], unusable)
    step = dt.timedelta(hours=20 if dialect == "postgres" else 1)
    assert read(table, "INTERVAL")[0].head(3).to_list() == [0 * step, step, 2 * step]


def test_a_number_of_any_length_keeps_its_digits_where_they_fit(start_engine):
    engine = start_engine("postgres")
    columns = {"long": "CAST(k + 100000000000000000001 AS NUMERIC)", "fine": "k / 3.0 / 1e12"}
    native_types.create(engine, "postgres", columns)
    table = ibis_table(engine, "postgres")
    assert read(table, "long")[0][1] == 10**20 + 2
    assert read(table, "fine")[0][1] == pytest.approx(1 / 3e12, rel=1e-12, abs=0)


def test_a_column_that_ibis_cannot_fetch_is_named_and_blocks_nothing_else(start_engine):
    engine = start_engine("postgres")
    native_types.create(engine, "postgres", {"price": "CAST(k AS MONEY)"})
    table = ibis_table(engine, "postgres").drop(ROW)
    with pytest.raises(TecvarError, match=r"Ibis could not fetch.*'price'.*cast"):
        fit(table)
    assert fit(table, covariates=[]).scores().height == ROWS
    assert fit(table.cast({"price": "string"})).scores().height == ROWS


def test_the_units_of_an_interval_in_ibis():
    with closing(duckdb.connect()) as connection:
        connection.execute("CREATE TABLE t AS SELECT 2 AS k")
        table = ibis_table(Database(connection, {}), "duckdb")
        for unit, seconds in {"M": 30 * 86_400, "D": 86_400, "h": 3_600, "ms": 0.001}.items():
            spans = table.select(span=table["k"].as_interval(unit))
            assert read(spans, "span")[0].item() == dt.timedelta(seconds=2 * seconds)
