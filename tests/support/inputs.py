"""A small trial, and ways to compare results whatever frame they come in."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import tecvar_frames

ROWS = 300
QUICK = {"learner": "linear", "randomized": True}
ASKED = {"alphas": [0.5, 1], "bounds": "upper"}
NUMBERS = ["estimate", "se", "ci_low", "ci_high", "n"]

small_samples = pytest.mark.filterwarnings("ignore:(?s).*Intervals may not hold")
# For tests of types: the sources left out convert their columns as one of these does.
per_converter = pytest.mark.parametrize("kind", ["polars", "pandas", "table", "duckdb"])


def trial(rows=ROWS):
    return tecvar_frames.simulate(rows, heterogeneity=1).frame


def noise(seed=1):
    return np.random.default_rng(seed)


def to_polars(result):
    if isinstance(result, pl.LazyFrame):
        return result.collect()
    if hasattr(type(result), "compute"):
        result = result.compute()
    if isinstance(result, pd.DataFrame):
        return pl.from_pandas(result)
    return pl.from_arrow(result) if isinstance(result, pa.Table) else result


def bounds(data, treatment="a", outcome="y", **options):
    options = {**QUICK, **ASKED, **options}
    return to_polars(tecvar_frames.cvar_bounds(data, treatment, outcome, **options))


def fit(data, treatment="a", outcome="y", **options):
    return tecvar_frames.fit(data, treatment, outcome, **{**QUICK, **options})


def numbers(result):
    return to_polars(result).select(NUMBERS).to_numpy()


def assert_same(left, right):
    """Equal to the single precision that the models hold covariates in."""
    np.testing.assert_allclose(numbers(left), numbers(right), rtol=1e-6, atol=1e-7, equal_nan=False)


def assert_differ(left, right):
    assert not np.allclose(numbers(left), numbers(right), rtol=1e-4)


def assert_finite(result):
    assert np.isfinite(numbers(result)).all()


def put(frame, **columns):
    return frame.with_columns(pl.Series(name, values) for name, values in columns.items())


def with_gaps(name, every=10, fill=None):
    return (
        pl.when(pl.int_range(pl.len()) % every > 0).then(pl.col(name)).otherwise(fill).alias(name)
    )
