"""An expression in any role means the same on every kind of source."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.inputs import assert_same, bounds, noise
from tests.support.sources import KINDS, to_dask
from tests.support.studies import assert_near, trial, unwarned

RNG = noise()
FRAME = trial(0, 400).with_columns(
    spend=RNG.normal(10, 5, 400),
    visits=RNG.integers(20, size=400),
    member=RNG.random(400) < 0.5,
    plan=RNG.choice(["free", "pro"], 400),
)
FRAME = FRAME.with_columns(
    FRAME[name].set(pl.Series(RNG.random(400) < 0.3), None)
    for name in ("spend", "visits", "member", "plan")
)

numbers = st.sampled_from([pl.col("spend"), pl.col("visits"), pl.col("spend") + pl.col("visits")])
flags = st.one_of(
    numbers.map(lambda column: column.fill_null(0) > 10),
    numbers.map(lambda column: (column > 10).fill_null(False)),
    numbers.map(lambda column: column.is_null()),
    numbers.map(lambda column: pl.when(column < 12).then(True).otherwise(False)),
    st.just(pl.coalesce("spend", "visits", 0) > 10),
    st.just(pl.col("member").fill_null(True)),
    st.just(pl.col("plan").ne_missing("free")),
).map(lambda flag: flag.alias("flag"))
ROLES = {
    **dict.fromkeys(("treatment", "outcome", "by", "strata", "policy"), lambda flag: flag),
    "covariates": lambda flag: [flag, "x0"],
    "weights": lambda flag: 1.0 + flag,
    "cate": lambda flag: 1.0 * flag,
    "propensity": lambda flag: 0.4 + 0.2 * flag,
    "cluster": lambda flag: flag + 2 * (50 * pl.col("x1")).floor(),
    "folds": lambda flag: flag + 2 * (pl.col("x1") > 0),
}


@unwarned
@pytest.mark.parametrize("role", ROLES)
@settings(max_examples=4)
@given(flag=flags)
def test_any_roles_expression(role, flag):
    options = {"covariates": ["x0"], role: ROLES[role](flag)}
    expected = bounds(FRAME, **options)
    for convert in [*KINDS.values(), to_dask]:
        assert_same(bounds(convert(FRAME), **options), expected)


def test_a_pandas_gap_is_no_large_number(any_source):
    rng = noise()
    a = rng.integers(2, size=20_000)
    spend = np.where(rng.random(20_000) < 0.2 + 0.05 * a, 30.0, np.nan)
    frame = pl.DataFrame({"a": a, "spend": spend}, nan_to_null=True)
    assert_near(bounds(any_source(frame), outcome=pl.col("spend").fill_null(0) > 10), 0.05)
