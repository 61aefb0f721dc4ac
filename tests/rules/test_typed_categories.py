"""A pandas category of booleans, numbers or times is compared with values of that type."""

import datetime as dt
from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import tecvar_frames
from tecvar_frames import TecvarError
from tecvar_frames.checks import allocation
from tests.support.engines import OPTIONAL
from tests.support.inputs import QUICK, bounds, fit, noise, small_samples
from tests.support.rules import selected

pytestmark = small_samples
ROWS = 300
MOMENTS = pd.to_datetime(["2026-03-01 00:00:00.000", "2026-03-02 09:30:00.250"])
# Two values of each type. The second is then given as a user writes it, and as BigQuery takes it.
VALUES = {
    "boolean": ([False, True], "TRUE", "TRUE"),
    "integer": ([7, 205], "205", "205"),
    "long": ([2**60, 2**60 + 1], str(2**60 + 1), str(2**60 + 1)),
    "float": ([0.1, 2.0], "2", "2"),
    "single": (np.float32([2, 0.1]), "0.1", "BETWEEN 9.99"),
    "decimal": ([Decimal("0.25"), Decimal("1.50")], "1.5", "1.50"),
    "date": (MOMENTS.date, "DATE '2026-03-02'", "DATE '2026-03-02'"),
    "timestamp": (MOMENTS, "'2026-03-02T09:30:00.25'", "DATETIME '2026-03-02 09:30:00.25"),
    "zoned": (MOMENTS.tz_localize("Asia/Tokyo"), "'2026-03-02 00:30:00.25'", "00.250000+00:00'"),
    "clock": (MOMENTS.time, "'9:30:00.25'", "TIME '09:30:00.25"),
    "duration": (pd.to_timedelta([2, -3], "h"), "INTERVAL '-3 hours'", "INTERVAL -10800 SECOND"),
}
CODES = noise().integers(-1, 2, ROWS)
SECOND = np.flatnonzero(CODES == 1).tolist()


def study(values):
    column = pd.Categorical.from_codes(CODES, pd.Index(values))
    return pd.DataFrame({"c": column, "a": np.arange(ROWS) % 2, "y": noise(2).normal(size=ROWS)})


@pytest.mark.parametrize("rows", [True, False])
@pytest.mark.parametrize("name", VALUES)
def test_as_a_user_and_as_an_earlier_release_write_it(name, rows, tmp_path):
    values, written, in_bigquery = VALUES[name]
    table = study(values)
    fitted = tecvar_frames.load(fit(table).save(tmp_path / "fit", rows=rows))
    label = list(table["c"].cat.categories)[1]
    for text in (f"c = {written}", f"\"c\" = '{label}'"):
        rule = fitted.rule(text)
        assert np.flatnonzero(rule.mask(table)).tolist() == SECOND
        assert in_bigquery in rule.sql("bigquery")
        assert "BYTES" not in rule.sql("bigquery")


@pytest.mark.parametrize("name", VALUES)
def test_a_segments_text_selects_the_values_in_polars_and_duckdb(name):
    table = study(VALUES[name][0])
    plain = (
        pl.Series(pa.array(VALUES[name][0])).extend_constant(None, 1).gather(CODES).to_frame("c")
    )
    found = [selected(plain, text) for text in fit(table).breakdown(["c"])["segment"].dropna()]
    assert sorted(found) == sorted(np.flatnonzero(code == CODES).tolist() for code in (-1, 0, 1))


@pytest.mark.parametrize(
    "where", ["here", pytest.param("cluster", marks=pytest.mark.xdist_group("dask"))]
)
@pytest.mark.parametrize("known", [True, False])
def test_on_dask(request, where, known):
    if where == "cluster":
        request.getfixturevalue("client")
    table = study([7, 205])
    table = table if known else table.astype({"c": "Int64"})
    fitted = fit(dd.from_pandas(table, npartitions=3).astype({"c": "category"}))
    assert fitted.rule("c = '205'").sql("bigquery") == "(COALESCE(`c` = 205, FALSE))"


def test_text_that_looks_like_numbers_stays_text():
    assert "= '205'" in fit(study(["7", "205"])).rule("c = '205'").sql("bigquery")


@pytest.mark.parametrize(
    "dialect",
    ["duckdb", "sqlite", *(pytest.param(name, marks=OPTIONAL) for name in ("postgres", "mysql"))],
)
@pytest.mark.parametrize("stored", [[False, True], ["False", "True"]])
def test_booleans_that_reached_the_fit_as_text(start_engine, dialect, stored):
    """Dask makes text of them, and an earlier release saved a category without its type."""
    engine = start_engine(dialect)
    engine.load(pl.Series(stored).extend_constant(None, 1).gather(CODES).to_frame("c"))
    rule = fit(study(["False", "True"])).rule("c = 'True'")
    assert engine.select([rule.sql(dialect)]) == [SECOND]


@pytest.mark.parametrize(
    "values",
    [pd.to_timedelta([100, 250], "ms"), MOMENTS.as_unit("ns") + pd.Timedelta(1, "ns")],
    ids=["part of a second", "nanoseconds"],
)
def test_values_that_no_literal_holds_are_refused_in_sql_alone(values):
    table = study(values)
    rule = fit(table).rule(f"c = '{values[1]}'")
    assert np.flatnonzero(rule.mask(table)).tolist() == SECOND
    with pytest.raises(TecvarError, match=r"'c' cannot be written exactly.*astype\(str\)"):
        rule.sql("duckdb")


def test_a_zone_that_polars_does_not_know():
    table = study(MOMENTS.tz_localize(dt.timezone(dt.timedelta(hours=5, minutes=30))))
    rule = fit(table).rule("c = '2026-03-02 04:00:00.25'")
    assert np.flatnonzero(rule.mask(table)).tolist() == SECOND
    assert "TIMESTAMPTZ '2026-03-02 04:00:00.250000+00:00'" in rule.sql("duckdb")


def test_the_expression_in_a_warnings_fix_runs_on_the_labels():
    table = study([7, 205]).assign(paid=np.arange(ROWS) % 3 > 0)
    [segment] = fit(table).rule("c = 205 AND paid")._segments
    outside = eval(allocation._outside(segment), {"pl": pl}).alias("outside")
    sizes = bounds(table, by=outside, covariates=[], alphas=1)["n"]
    assert sizes[0] == ((table["c"] == 205) & table["paid"]).sum()


@pytest.mark.parametrize("dialect", ["sqlite", pytest.param("postgres", marks=OPTIONAL)])
@pytest.mark.parametrize("name", ["integer", "long", "float"])
def test_numbers_that_pandas_stored_as_text(start_engine, dialect, name):
    """DataFrame.to_sql gives every category a column of text."""
    (values, written, _), engine = VALUES[name], start_engine(dialect)
    engine.load(pl.Series([*map(str, values), None]).gather(CODES).to_frame("c"))
    rules = [
        fit(study(values)).rule(f"c {test}") for test in (f"= {written}", f"IN ({written}, 9)")
    ]
    assert engine.select([rule.sql(dialect) for rule in rules]) == [SECOND, SECOND]


@pytest.mark.parametrize("zeros", [(-0.0, 0.0), (0.0, -0.0), (-0.0, -0.0)])
def test_zero_has_no_sign(zeros):
    fitted, new = fit(study([2.0, zeros[0]])), study([2.0, zeros[1]])
    for text in ("c = 0", "c = '-0.0'"):
        assert np.flatnonzero(fitted.rule(text).mask(new)).tolist() == SECOND
    groups = tecvar_frames.cvar_bounds(new, "a", "y", by="c", alphas=1, bounds="upper", **QUICK)
    assert groups["c"].tolist()[:2] == [2, 0]
