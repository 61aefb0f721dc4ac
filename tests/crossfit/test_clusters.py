"""Clusters in the folds and in the errors. Each question's formula is also checked with them."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

import tecvar_frames
from tests.support import reference
from tests.support.studies import (
    CHANCE,
    LINEAR,
    as_binary,
    fit_rows,
    make_rows,
    messy_rows,
    trial,
    unwarned,
)

pytestmark = unwarned
QUESTIONS = {
    "cvar_bounds": lambda fit: fit.cvar_bounds(alphas=[0.3, 0.9]),
    "simultaneous": lambda fit: fit.cvar_bounds(alphas=[0.3, 0.9], simultaneous=True),
    "ite_interval": lambda fit: fit.ite_interval([0.6]),
    "interquantile": lambda fit: fit.interquantile(),
    "fraction_harmed": lambda fit: fit.fraction_harmed(),
    "outcome_cvar": lambda fit: fit.outcome_cvar([0.8]),
    "effect_modifiers": lambda fit: fit.effect_modifiers(),
}


@pytest.mark.parametrize("question", QUESTIONS)
def test_copies_of_a_row_within_its_cluster_add_no_precision(question):
    rows = as_binary(messy_rows(0, 900))
    copies = type(rows)(**{name: np.repeat(values, 4) for name, values in vars(rows).items()})

    def limits(rows, **options):
        fit = fit_rows(rows, {"x": rows.cate}, covariates=["x"], **options)
        return QUESTIONS[question](fit).select("ci_low", "ci_high").to_numpy()

    # Only the slopes' allowance for leverage tells the copies apart.
    tolerance = 0.02 if question == "effect_modifiers" else 1e-6
    np.testing.assert_allclose(limits(copies), limits(rows), atol=tolerance * limits(rows).std())
    assert np.diff(limits(copies, cluster=None)).sum() < 0.9 * np.diff(limits(rows)).sum()


@pytest.mark.parametrize("scheme", ["ring", "kfold"])
def test_no_fold_splits_a_cluster(scheme):
    school = pl.int_range(pl.len()) // 20
    frame = trial(0, 1_200).with_columns(school=school.cast(pl.String), a=school % 2)
    fit = frame.tecvar.fit("a", "y", cluster="school", cross_fit=scheme, repeats=2, **LINEAR)
    for repeat in (0, 1):
        seats = frame.select("school", "a", fit.scores(repeat=repeat)["fold"]).unique()
        assert seats.height == 60
        assert seats.group_by("a", "fold").len()["len"].to_list() == [6] * 10


def test_a_folds_column_that_splits_a_cluster_is_refused():
    index = pl.int_range(pl.len())
    frame = trial(0, 300).with_columns(school=index // 10, part=index % 3)
    with pytest.raises(tecvar_frames.TecvarError, match="splits 30 clusters"):
        frame.tecvar.fit("a", "y", cluster="school", folds="part", **LINEAR)


def test_pooling_very_many_clusters_barely_moves_the_error():
    rng, cluster = np.random.default_rng(0), np.arange(300_000) // 2
    y = rng.normal(size=150_000)[cluster] + rng.normal(size=300_000)
    rows = make_rows(cluster % 2, y, cluster=cluster)
    fit = fit_rows(rows)
    pools = fit.diagnostics().filter(term="clusters")["value"][0]
    assert pools < 150_000
    table = fit.cvar_bounds(bounds="upper", alphas=1)
    estimate, se = reference.estimate(rows, rows.dr_score)
    assert table["estimate"][0] == pytest.approx(estimate)
    assert table["se"][0] == pytest.approx(se, rel=CHANCE / np.sqrt(2 * pools))
    assert se > 1.2 * reference.estimate(replace(rows, cluster=np.arange(300_000)), 2 * y)[1]
