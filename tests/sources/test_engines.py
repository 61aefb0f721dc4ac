"""Ibis tables and Spark frames."""

import duckdb
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from tecvar_frames import Ratio, plan
from tests.support.engines import OPTIONAL, Database, ibis_table
from tests.support.inputs import assert_same, bounds, fit, small_samples

pytestmark = [*OPTIONAL, small_samples]


@pytest.fixture(params=["ibis", "spark"])
def in_engine(request, start_engine):
    """Puts a frame in the engine. With `trap`, it gains a column that fails if it is computed."""

    def in_ibis(frame, *, trap=False):
        connection = duckdb.connect()
        request.addfinalizer(connection.close)
        connection.from_arrow(frame.to_arrow()).create("t")
        table = ibis_table(Database(connection, {}), "duckdb")
        return table.mutate(trap=table["region"].cast("int64")) if trap else table

    def in_spark(frame, *, trap=False):
        table = start_engine("spark").frame(frame)
        return table.selectExpr("*", "CAST(raise_error(region) AS INT) AS trap") if trap else table

    return in_ibis if request.param == "ibis" else in_spark


def test_the_result_is_that_of_the_same_rows_in_polars(in_engine, frame, clean):
    assert_same(bounds(in_engine(frame.rename({"x0": "x0.`b` c"}))), clean)


def test_a_ratio_and_a_plan_are_those_of_polars(in_engine, frame):
    ratio, options = Ratio("y", pl.col("x1").abs()), {"covariates": ["x0"]}
    assert_frame_equal(
        fit(in_engine(frame), outcome=ratio, **options).breakdown(),
        fit(frame, outcome=ratio, **options).breakdown(),
    )
    sizes = [plan(own, ["y", ratio], 0.1)["rows_needed"] for own in (in_engine(frame), frame)]
    assert sizes[0].to_list() == pytest.approx(sizes[1].to_list(), rel=0.05)


def test_only_the_columns_in_use_are_computed(in_engine, frame):
    table, options = in_engine(frame, trap=True), {"covariates": ["x0", pl.col("x1") * 2]}
    fitted, expected = fit(table, **options), fit(frame, **options)
    assert_frame_equal(fitted.predict(table), expected.predict(frame))
    assert fitted.rule("x0 > 0").mask(table).to_pylist() == (frame["x0"] > 0).to_list()
    with pytest.raises(Exception, match=r"Conversion Error|USER_RAISED_EXCEPTION"):
        fit(table)
