"""Groups, several outcomes or arms, the outcome's direction, repeats and per-row scores."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import tecvar_frames
from tests.support import reference
from tests.support.studies import (
    LINEAR,
    as_binary,
    assert_matches,
    fit_rows,
    messy_rows,
    trial,
    unwarned,
)

ROW = pl.int_range(pl.len())
STUDY = {"covariates": ["x0", "x1", "x2"], **LINEAR}
QUESTIONS = ("cvar_bounds", "ite_interval", "interquantile", "outcome_cvar", "effect_modifiers")


def assert_part_equals(whole, alone, **keys):
    for question in (*QUESTIONS, "profile", "diagnostics"):
        part = getattr(whole, question)().filter(**keys).drop(*keys)
        assert_frame_equal(part, getattr(alone, question)())


@unwarned
def test_a_group_equals_the_filtered_frame():
    frame = trial(0, 1_500).with_columns(country=pl.when(ROW % 3 > 0).then(pl.lit("fr")))
    whole = frame.tecvar.fit("a", "y", by="country", **STUDY)
    assert whole.cvar_bounds()["country"].unique(maintain_order=True).to_list() == ["fr", None]
    assert_part_equals(
        whole, frame.filter(country="fr").tecvar.fit("a", "y", **STUDY), country="fr"
    )


def test_a_group_too_small_gives_nulls_and_one_warning_that_names_it():
    frame = trial(0, 3_000).with_columns(country=pl.Series(["tv"] * 6 + ["fr"] * 2_994))
    with pytest.warns(tecvar_frames.TecvarWarning) as caught:
        table = frame.tecvar.cvar_bounds("a", "y", by="country", alphas=[0.5, 1], **STUDY)
    [message] = [str(warning.message) for warning in caught]
    assert "'tv'" in message
    assert "'fr'" not in message
    small, large = table.filter(country="tv"), table.filter(country="fr")
    assert small.select("estimate", "se", "ci_low", "ci_high", "n").rows() == [(*[None] * 4, 6)] * 4
    assert large["estimate"].is_finite().sum() == 4


@unwarned
@pytest.mark.parametrize("question", [*QUESTIONS, "fraction_harmed"])
def test_every_question_leaves_a_group_too_small_null(question):
    frame = trial(0, 600).with_columns(few=ROW < 6, y=pl.col("y") > 0)
    table = getattr(frame.tecvar.fit("a", "y", by="few", **STUDY), question)()
    assert table.filter(few=True)["ci_low"].is_null().unique().to_list() == [True]
    assert table.filter(few=False)["ci_low"].is_null().unique().to_list() == [False]


@unwarned
def test_each_of_several_outcomes_equals_its_own_analysis():
    frame = trial(0, 1_000).with_columns(won=pl.col("y") > 0)
    whole = frame.tecvar.fit("a", ["y", "won"], **STUDY)
    for outcome in ("y", "won"):
        assert_part_equals(whole, frame.tecvar.fit("a", outcome, **STUDY), outcome=outcome)


@unwarned
def test_each_of_several_arms_equals_its_own_analysis():
    frame = trial(0, 2_000).with_columns(a=pl.col("a") * (1 + ROW % 3))
    whole = frame.tecvar.fit("a", "y", control=0, treated=[3, 1], **STUDY)
    for arm in (3, 1):
        pair = frame.filter(pl.col("a").is_in([0, arm]))
        alone = pair.tecvar.fit("a", "y", control=0, treated=arm, **STUDY)
        assert_part_equals(whole, alone, arm=arm)


@unwarned
@pytest.mark.parametrize("binary", [False, True])
def test_where_lower_is_better_predictions_keep_their_direction_and_effects_are_benefits(binary):
    gains = as_binary(messy_rows(0)) if binary else messy_rows(0)
    best = float(binary)
    costs = replace(
        gains, y=best - gains.y, mu0=best - gains.mu0, mu1=best - gains.mu1, cate=-gains.cate
    )
    flipped, plain = fit_rows(costs, higher_is_better=False), fit_rows(gains)
    for question in ("cvar_bounds", "ite_interval", "interquantile", "effect_modifiers"):
        assert_frame_equal(getattr(flipped, question)(), getattr(plain, question)())
    expected = np.c_[costs.mu0, costs.mu1, gains.cate, gains.dr_score]
    np.testing.assert_allclose(flipped.scores()["mu0", "mu1", "cate", "dr_score"], expected)
    control, treated, difference = plain.outcome_cvar(0.7)["estimate"]
    found = flipped.outcome_cvar(0.7)["estimate"].to_list()
    assert found == pytest.approx([best - control, best - treated, difference])


@unwarned
def test_where_lower_is_better_fitted_models_agree_with_the_negated_outcome():
    frame = trial(0, 1_000)
    costs = frame.with_columns(-pl.col("y"))
    assert_frame_equal(
        costs.tecvar.cvar_bounds("a", "y", higher_is_better=False, **STUDY),
        frame.tecvar.cvar_bounds("a", "y", **STUDY),
    )


@unwarned
def test_repeats_average_the_estimates_and_get_two_thirds_of_the_saving():
    rows = messy_rows(0, clusters=False)
    fit = fit_rows(rows, {"x": rows.cate}, covariates=["x"], cate=None, learner="linear", repeats=3)
    each, phis = [], []
    for repeat in range(3):
        scores = fit.scores(repeat=repeat)
        split = replace(rows, cate=scores["cate"].to_numpy(), fold=scores["fold"].to_numpy())
        phis.append(reference.upper(split, 0.3))
        each.append(reference.estimate(split, phis[-1]))
    estimates, errors = np.array(each).T
    assert len(set(estimates)) == 3
    row = fit.cvar_bounds(bounds="upper", alphas=0.3).row(0, named=True)
    alone, together = np.mean(errors**2), reference.estimate(rows, np.mean(phis, axis=0))[1] ** 2
    assert together < alone
    assert_matches(row, (estimates.mean(), np.sqrt(together + (alone - together) / 3)))


@unwarned
def test_scores_keep_the_inputs_order_and_index_and_obey_their_formula():
    frame = trial(0, 600).to_pandas().set_axis([f"user{-i}" for i in range(600)])
    frame.loc["user-7", "y"] = np.nan
    scores = frame.tecvar.fit("a", "y", learner="linear", missing="drop").scores()
    assert list(scores.columns) == ["fold", "propensity", "mu0", "mu1", "cate", "dr_score"]
    assert scores.index.equals(frame.index)
    assert scores.index[scores.isna().any(axis=1)].tolist() == ["user-7"]
    error = frame.y - scores.mu1.where(frame.a == 1, scores.mu0)
    contrast = (frame.a - scores.propensity) / (scores.propensity * (1 - scores.propensity))
    np.testing.assert_allclose(scores.dr_score, scores.mu1 - scores.mu0 + contrast * error)
