"""The paper's job-search counselling trial."""

import numpy as np
import polars as pl
import pytest
from sklearn.linear_model import LinearRegression

import tecvar_frames
from tests.support.studies import unwarned

PERCENTS = np.arange(1, 101) / 100


@pytest.fixture(scope="module")
def study(data_file):
    frame = pl.read_csv(data_file("behaghel.csv"), infer_schema_length=None)
    covariates = frame.columns[frame.columns.index("College_education") :]
    assert len(covariates) == 40
    return frame, {"covariates": covariates, "weights": "sw", "randomized": True}


@pytest.fixture(scope="module")
def authors_fit(study, data_file):
    nuisances = pl.read_parquet(data_file("behaghel_author_nuisances.parquet"))
    frame = study[0].hstack(nuisances.select("tau", "mu0", "mu1"))
    options = study[1] | {"covariates": [], "cate": "tau", "mu0": "mu0", "mu1": "mu1"}
    return tecvar_frames.fit(frame, "A_public", "Y", **options)


@unwarned
@pytest.mark.parametrize(
    ("bound", "relative"),
    [("upper", False), ("upper", True), ("lower_range", True), ("plug_in", False)],
)
def test_the_authors_predictions_give_the_authors_curves(authors_fit, data_file, bound, relative):
    curves = pl.read_csv(data_file("behaghel_author_curves.csv"), infer_schema_length=None)
    theirs = curves.filter(pl.col("alpha") < 1, bound=bound, relative=relative).sort("alpha")
    ours = authors_fit.cvar_bounds(
        alphas=theirs["alpha"].to_list(), bounds=bound, relative=relative, residual_range=0.05
    )
    assert ours.height == 99
    assert ((ours["estimate"] - theirs["estimate"]).abs() / theirs["se"]).max() < 0.15
    if bound != "plug_in":
        np.testing.assert_allclose(ours["se"], theirs["se"], rtol=0.02)


def test_the_average_effect_is_the_papers(authors_fit):
    row = authors_fit.cvar_bounds(alphas=1, bounds="upper", level=0.9).row(0, named=True)
    assert row["estimate"] == pytest.approx(0.01221, abs=5e-6)
    assert (row["ci_low"], row["ci_high"]) == pytest.approx((-0.0035, 0.028), abs=5e-4)


def test_the_papers_recipe_finds_its_harmed_group_and_warns(study):
    frame, options = study
    recipe = {"cate_method": "ipw", "cate_learner": LinearRegression(), "cross_fit": "none"}
    with pytest.warns(tecvar_frames.TecvarWarning) as caught:
        table = frame.tecvar.cvar_bounds(
            "A_public", "Y", alphas=PERCENTS, bounds="upper", level=0.9, **options, **recipe
        )
    assert any("not cross-fitted" in str(warning.message) for warning in caught)
    # The curve crosses zero at a shallow angle, so the outcome model moves the point a little.
    assert table.filter(pl.col("ci_high") < 0)["alpha"].max() == pytest.approx(0.56, abs=0.05)


def test_the_defaults_find_no_harm_once_the_treatment_is_shuffled(study):
    """These runs are too few to test an error rate, but they show a bias towards harm."""
    frame, options = study
    tables = []
    for seed in range(6):
        order = np.random.default_rng(seed).permutation(frame.height)
        shuffled = frame.with_columns(frame["A_public"].gather(order))
        tables.append(
            shuffled.tecvar.cvar_bounds("A_public", "Y", alphas=0.25, bounds="upper", **options)
        )
    z = pl.concat(tables).select(pl.col("estimate") / pl.col("se")).to_series()
    assert z.sum() / np.sqrt(len(z)) > -3
