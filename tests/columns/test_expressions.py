import numpy as np
import polars as pl
import polars.selectors as cs
import pytest

from tecvar_frames import TecvarError
from tests.support.inputs import assert_same, bounds, per_converter, small_samples

pytestmark = small_samples

X = ["x0", "x1", "x2", "x3"]


def test_expressions_work_on_every_source(convert, frame):
    treatment, outcome = pl.col("a") == 0, pl.col("y") - pl.col("y").mean().over("region")
    covariates = [pl.col("x0").rank(), (pl.col("x1") * pl.col("x2")).alias("product"), "region"]
    weights, folds = pl.col("x3").abs(), pl.int_range(pl.len()) % 3
    result = bounds(
        convert(frame), treatment, outcome, covariates=covariates, weights=weights, folds=folds
    )
    computed = frame.select(treatment, outcome, *covariates, w=weights, k=folds)
    assert_same(result, bounds(computed, weights="w", folds="k"))


@pytest.mark.parametrize(
    "covariates",
    [
        lambda: cs.starts_with("x"),
        lambda: cs.numeric(),
        lambda: pl.exclude("region"),
        lambda: pl.col("^x.*$"),
        lambda: cs.starts_with("x") * 1,
        lambda: [pl.nth(0) + 0, cs.matches("x[12]"), "x3"],
        lambda: set(X),
        lambda: iter(X),
        lambda: np.array(X),
        lambda: pl.Series(X),
    ],
)
@pytest.mark.parametrize("kind", ["lazy", "pandas"])
def test_ways_to_name_several_columns(convert, frame, covariates):
    assert_same(bounds(convert(frame), covariates=covariates()), bounds(frame, covariates=X))


def test_a_selector_for_effect_covariates(frame):
    assert_same(bounds(frame, effect_covariates=cs.numeric()), bounds(frame, effect_covariates=X))


@pytest.mark.parametrize(
    "covariates", [pl.col("x0", "y"), cs.by_name("y"), pl.col("y") * 2, cs.float() * 2], ids=str
)
def test_an_expression_cannot_bring_the_outcome_in_as_a_covariate(frame, covariates):
    with pytest.raises(TecvarError, match="'y' is given two roles"):
        bounds(frame, covariates=covariates)


def test_what_the_outcome_is_made_from_is_no_covariate_by_default(frame):
    won = pl.col("y") > 0
    assert_same(bounds(frame, outcome=won), bounds(frame.with_columns(won)))


def test_a_selector_names_several_outcomes(frame):
    result = bounds(frame.with_columns(y2=-pl.col("y")), outcome=cs.starts_with("y"), alphas=1)
    assert result["outcome"].unique(maintain_order=True).to_list() == ["y", "y2"]


@per_converter
def test_a_literal_is_one_value_for_every_row(convert, frame):
    result = bounds(convert(frame), weights=pl.lit(2), propensity=pl.lit(0.5))
    assert_same(result, bounds(frame, propensity=pl.lit(0.5)))


@pytest.mark.parametrize(
    ("outcome", "message"),
    [
        (pl.col("yy") + 1, "no column 'yy'.*Did you mean 'y'"),
        (pl.col("y").head(3), "one value per row"),
        (pl.col("region").cast(pl.Float64), "'region' failed"),
        (cs.starts_with("z"), "outcome names no column"),
    ],
    ids=["unknown", "short", "failing", "none"],
)
def test_a_bad_expression_is_explained(frame, outcome, message):
    with pytest.raises(TecvarError, match=message):
        bounds(frame, outcome=outcome)
