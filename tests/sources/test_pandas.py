from datetime import timedelta, timezone
from decimal import Decimal
from unittest.mock import Mock
from uuid import UUID

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from tecvar_frames import TecvarError, TecvarWarning
from tecvar_frames.sources import pandas_frames
from tests.support.inputs import ROWS, assert_same, bounds, fit, noise, small_samples, with_gaps

pytestmark = small_samples


@pytest.fixture(scope="module")
def gappy(frame):
    mixed = frame.with_columns(pl.col("x1").cast(pl.Int64), x2=pl.col("x2") > 0)
    return mixed.with_columns(with_gaps(name, 7 + n) for n, name in enumerate(frame.columns[:5]))


@pytest.mark.parametrize(
    "retype",
    [
        lambda table: table.convert_dtypes(),
        lambda table: table.convert_dtypes(dtype_backend="pyarrow"),
        lambda table: table.astype(object),
        lambda table: table.convert_dtypes().astype(object),
        lambda table: table.astype({"region": "category", "a": "category", "x2": "category"}),
        lambda table: table.astype({"region": pd.ArrowDtype(pa.dictionary(pa.int8(), pa.utf8()))}),
        lambda table: table.astype({"x0": pd.SparseDtype(), "a": pd.SparseDtype(int)}),
        lambda table: table.astype({"x0": ">f8", "x3": np.longdouble}),
        lambda table: table.assign(y=table["y"].map(lambda y: Decimal(repr(y)))),
        lambda table: table.assign(x0=table["x0"].astype(object).fillna("NA")),
        lambda table: table.assign(y=[repr(y) if y > 0 else y for y in table["y"]]),
        lambda table: table.assign(a=[True if a else 0 for a in table["a"]]),
    ],
)
def test_dtypes(gappy, retype):
    assert_same(bounds(retype(gappy.to_pandas())), bounds(gappy))


@pytest.mark.parametrize("order", ["C", "F"])
def test_a_frame_that_is_one_array(frame, order):
    numeric = frame.drop("region")
    array = np.array(numeric.to_numpy(), order=order)
    array.flags.writeable = False
    table = pd.DataFrame(array, columns=numeric.columns, copy=False)
    assert_same(bounds(table.iloc[::-2]), bounds(numeric[::-2]))


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([7] * ROWS),
        pd.MultiIndex.from_product([range(ROWS // 2, 0, -1), ["a", "b"]], names=["y", None]),
        pd.date_range("2024", periods=ROWS, tz="Asia/Tokyo"),
    ],
    ids=["duplicate", "levels", "dates"],
)
def test_the_index_changes_nothing_and_comes_back_with_the_scores(frame, clean, index):
    table = frame.to_pandas().set_axis(index)
    assert_same(bounds(table), clean)
    pd.testing.assert_frame_equal(
        fit(table).scores(), fit(frame).scores().to_pandas().set_axis(index)
    )


@pytest.mark.skipif(not hasattr(pd, "col"), reason="pandas 2 has no expressions")
def test_a_pandas_expression_is_pointed_to_polars(frame):
    with pytest.raises(TecvarError, match=r"write pl\.col"):
        bounds(frame.to_pandas(), outcome=pd.col("y") * 2)


def test_a_column_in_the_index_is_pointed_out(frame):
    with pytest.raises(TecvarError, match=r"'a'.*reset_index"):
        bounds(frame.to_pandas().set_index("a"))


@pytest.mark.parametrize(
    "labels",
    [
        pd.RangeIndex(7),
        pd.Index([1, "1", 2.5, None, pd.Timestamp("2024"), ("a", 1), 0], dtype=object),
        pd.MultiIndex.from_product([["trial"], list("klmnray")]),
    ],
    ids=["integers", "mixed", "levels"],
)
def test_labels_that_are_not_text(frame, clean, labels):
    table = frame.to_pandas().set_axis(labels, axis=1)
    *_, group, treatment, outcome = labels
    assert_same(bounds(table, treatment, outcome), clean)
    result = fit(table, treatment, outcome, by=group).cvar_bounds(alphas=1)
    assert result.columns[0] == group


def test_a_categorical_of_integers_is_a_category(frame):
    table = frame.to_pandas()
    table["region"] = pd.Categorical(table["region"].map({"north": 10, "south": 2, "west": 7}))
    as_labels = frame.with_columns(
        pl.col("region").replace({"north": "10", "south": "2", "west": "7"}).cast(pl.Categorical)
    )
    assert_same(bounds(table), bounds(as_labels))
    assert set(fit(table).profile(0.5).dropna()["level"]) >= {"10", "2", "7"}


@pytest.mark.parametrize(
    "retype",
    [
        lambda days: days.astype("datetime64[s]"),
        lambda days: days.dt.tz_localize("UTC").dt.tz_convert("America/New_York"),
        lambda days: days.dt.tz_localize("UTC").dt.tz_convert(timezone(timedelta(hours=5.5))),
        lambda days: days.dt.date,
        lambda days: days.dt.to_period("D"),
        lambda days: days.astype(object),
    ],
)
def test_dates(frame, retype):
    days = frame.with_columns((with_gaps("x0") * 30 + 19_000).cast(pl.Int32))
    table = days.to_pandas()
    table["x0"] = retype(pd.to_datetime(table["x0"], unit="D"))
    assert_same(bounds(table), bounds(days))


def test_objects_as_clusters(frame):
    school = noise().integers(60, size=ROWS)
    table = frame.to_pandas().assign(school=[UUID(int=int(number)) for number in school])
    expected = bounds(table.assign(school=school), cluster="school")
    assert_same(bounds(table, cluster="school"), expected)


def test_columns_of_containers_are_skipped(frame, clean):
    table = frame.to_pandas().assign(
        tags=[["x"]] * ROWS, json=[{"k": 1}, "none"] * (ROWS // 2), wave=1j
    )
    with pytest.warns(TecvarWarning, match="'tags', 'json', 'wave' .nested"):
        assert_same(bounds(table), clean)


def test_duplicate_names_matter_only_where_they_are_used(frame, clean):
    table = frame.to_pandas()
    doubled = pd.concat([table, table.assign(note=1)[["note", "note"]]], axis=1)
    with pytest.raises(TecvarError, match="duplicate columns named 'note'"):
        bounds(doubled)
    assert_same(bounds(doubled, covariates=table.columns[:5]), clean)


@pytest.mark.parametrize("dtype", ["?", "i1", "u8", ">i4", "f2", "f4", ">f8", "g", "O", "Int64"])
def test_a_column_is_read_with_the_type_that_the_source_states(dtype):
    table = pd.DataFrame({"x": pd.Series([0, 1]).astype(dtype)})
    source = pandas_frames.pandas_source(table)
    assert source.dtype(0) == next(source.read([0])).dtypes[0]


def test_unused_numbers_are_not_converted_in_the_search_for_categories(frame, monkeypatch):
    converter = Mock(wraps=pandas_frames.to_series)
    monkeypatch.setattr(pandas_frames, "to_series", converter)
    fit(frame.to_pandas(), covariates=["x0"], missing="drop")
    assert {call.args[0] for call in converter.call_args_list} == {"a", "y", "x0", "region"}
