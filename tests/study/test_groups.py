from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal

import pandas as pd
import polars as pl
import pytest

from tecvar_frames import TecvarError
from tests.support.inputs import QUICK, ROWS, assert_same, bounds, fit, noise, put, small_samples

pytestmark = small_samples

GROUP = noise().integers(3, size=ROWS)
FAST = {"alphas": 1, "bounds": "upper"}

KEYS = [
    pl.Series([False, True]),
    pl.Series([2, 2**62 + 1]),
    pl.Series([2, 2**63 + 1], dtype=pl.UInt64),
    pl.Series([0.1, 0.25], dtype=pl.Float32),
    pl.Series([Decimal("1.50"), Decimal("10.25")]),
    pl.Series(["", "NA"]),
    pl.Series(["a", "b"], dtype=pl.Categorical),
    pl.Series(["low", "high"], dtype=pl.Enum(["low", "unused", "high"])),
    pl.Series([date(2024, 1, 1), date(2024, 2, 1)]),
    pl.Series([time(1), time(2, 30)]),
    pl.Series([timedelta(1), timedelta(7)]),
    pl.Series([1_000, 2_000]).cast(pl.Datetime("ns")),
    # The same clock time twice, on the night that the clocks go back.
    pl.Series(
        [datetime(2024, 10, 27, hour, 30, tzinfo=UTC) for hour in (0, 1)]
    ).dt.convert_time_zone("Europe/Paris"),
]


@pytest.fixture(scope="module")
def separately(frame):
    return pl.concat(bounds(frame.filter(number == GROUP), **FAST) for number in range(3))


@pytest.mark.parametrize("keys", KEYS, ids=lambda keys: str(keys.dtype))
@pytest.mark.parametrize("kind", ["polars", "lazy"])
def test_groups_keep_their_type_and_order_and_null_is_one(convert, frame, separately, keys):
    keys = keys.extend_constant(None, 1)
    result = bounds(convert(put(frame, g=keys.gather(GROUP))), by="g", **FAST)
    assert result["g"].equals(keys, check_dtypes=True)
    assert_same(result, separately)


def test_groups_from_every_source(convert, frame, separately):
    data = put(frame, g=pl.Series([1.5, 2.5, None]).gather(GROUP), h=["x"] * ROWS)
    result = bounds(convert(data), by=["h", "g"], **FAST)
    assert result.select("h", "g").rows() == [("x", 1.5), ("x", 2.5), ("x", None)]
    assert_same(result, separately)


def test_groups_that_only_nanoseconds_part_are_not_merged(frame):
    with pytest.raises(TecvarError, match="less than a microsecond"):
        bounds(put(frame, g=pl.Series(GROUP).cast(pl.Datetime("ns"))), by="g")


def test_nan_and_null_are_one_group_and_so_are_the_two_zeros(frame):
    keys = pl.Series([0.0, -0.0, float("nan"), None]).gather(noise().integers(4, size=ROWS))
    assert bounds(put(frame, g=keys), by="g", **FAST)["g"].to_list() == [0, None]


@pytest.mark.parametrize(
    "keys",
    [
        pd.Series(pd.Categorical([2, 10, None], categories=[2, 5, 10])),
        pd.Series(pd.Categorical(["low", "high", None], ["low", "high"], ordered=True)),
        pd.cut(pd.Series([6, 11, None]), [5, 10, 20]),
        pd.Series([2, 2**62 + 1, None], dtype="Int64"),
        pd.Series([False, True, None], dtype="boolean"),
        pd.Series(["a", "b", None], dtype="string"),
        pd.Series([1, 2, None], dtype="int32[pyarrow]"),
        pd.Series([date(2024, 1, 1), date(2024, 2, 1), None]),
        pd.Series(["2024-01", "2024-02", None], dtype="period[M]"),
        pd.Series(["2024-01-01", "2024-02-01", None], dtype="datetime64[s, Asia/Tokyo]"),
        pd.Series(pd.to_datetime(["2024-01-01 00:00+05:30", "2024-02-01 00:00+05:30", None])),
    ],
    ids=lambda keys: str(keys.dtype),
)
def test_pandas_groups_come_back_as_they_went_in(frame, separately, keys):
    table = frame.to_pandas().assign(g=keys.take(GROUP).reset_index(drop=True))
    result = table.tecvar.cvar_bounds("a", "y", by="g", **QUICK, **FAST)
    pd.testing.assert_series_equal(result["g"], keys.rename("g"))
    assert_same(result.drop(columns="g"), separately)


def test_a_group_named_like_a_result_column(frame):
    table = frame.to_pandas().assign(fold=pd.Categorical(GROUP), n=pd.Categorical(GROUP))
    fitted = fit(table, by=["fold", "n"])
    assert list(fitted.cvar_bounds(**FAST).columns[:2]) == ["fold", "by_n"]
    assert set(fitted.scores()["fold"]) == set(range(5))
