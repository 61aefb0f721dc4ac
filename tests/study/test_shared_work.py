"""Outcomes share work, and yet each gets the numbers that it would have got alone."""

import gc
import weakref

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from tecvar_frames.core.options import DecisionOptions, HarmOptions
from tecvar_frames.core.shared_work import UNSHARED
from tecvar_frames.crossfit import folds, scoring, split, training
from tecvar_frames.decision.launch import launch_table, launches
from tecvar_frames.features.encoding import Encoder
from tecvar_frames.harm import segment_search
from tecvar_frames.search.grid import Grid
from tecvar_frames.study import scheduling
from tests.support.inputs import assert_same, bounds, fit, noise, put, small_samples, with_gaps

pytestmark = small_samples

OUTCOMES = ["spend", "bought", "wait", "gappy", "visits"]


def study(rows=2_000, *, tied=False):
    rng = noise()
    x, a = rng.standard_normal(rows, np.float32), rng.integers(2, size=rows)
    x = (x > 0) * 1.0 if tied else x
    plan, error = rng.choice(["free", "team", "pro"], rows), rng.normal(size=(4, rows))
    columns = {
        "spend": x + a * np.where(plan == "pro", -1, 0.3) + error[0],
        "bought": x + error[1] > 0.5,
        "wait": a * x + error[2],
        "gappy": x + error[3],
        "visits": rng.poisson(2, rows),
        "w": rng.integers(1, 3, size=rows),
        "school": rng.integers(150, size=rows),
    }
    frame = put(pl.DataFrame({"x": x, "plan": plan, "a": a}), **columns)
    return frame.with_columns(with_gaps("gappy"))


def fitted(frame, outcomes, **options):
    directions = {name: name != "wait" for name in outcomes}
    options = {"covariates": ["x", "plan"], "missing": "drop", **options}
    return fit(frame, outcome=outcomes, higher_is_better=directions, **options)


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr(folds, "_SAME_FOLDS_FROM_ROWS", 0)
    monkeypatch.setattr(scheduling, "_SMALL_ROWS", 0)


def count_calls(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(
        owner, name, lambda *given, **named: calls.append(1) or original(*given, **named)
    )
    return calls


several_designs = pytest.mark.parametrize(
    "options",
    [
        {"learner": "auto", "randomized": False},
        {"weights": "w", "repeats": 2},
        {"cluster": "school", "effect_covariates": ["plan"]},
        {"strata": "plan", "max_train_rows": 900},
        {"randomized": False, "trim": 0.45},
    ],
    ids=str,
)


@pytest.mark.usefixtures("as_if_large")
@pytest.mark.parametrize("tied", [False, True])
@several_designs
def test_an_outcome_gets_the_numbers_that_it_would_alone(tied, options):
    frame = study(tied=tied)
    together = fitted(frame, OUTCOMES, **options)
    scores, segments = together.scores(), together.segments(3, level=0.95)
    for name in ("wait", "visits"):
        alone = fitted(frame, [name], **options)
        assert_frame_equal(scores.filter(outcome=name), alone.scores(), check_exact=True)
        # Each of five outcomes gets a fifth of the error.
        assert_frame_equal(segments.filter(outcome=name), alone.segments(3, level=0.99))


@pytest.mark.usefixtures("as_if_large")
def test_verdicts_that_run_side_by_side_do_not_depend_on_their_order(monkeypatch):
    monkeypatch.setattr("tecvar_frames.core.threads._THREADED_FROM_VALUES", 0)
    margins = dict(zip(OUTCOMES, [0.1, "5%", 0.2, 0.3, 0.4], strict=True))
    first, second = (fitted(study(), own).verdict(margins) for own in (OUTCOMES, OUTCOMES[::-1]))
    assert_frame_equal(first, second.reverse(), check_exact=True)
    assert first["segment"][0] == "\"plan\" = 'pro'"


@pytest.mark.parametrize(("rows", "fits"), [(99_999, 2), (100_000, 1)])
@pytest.mark.parametrize("tied", [False, True])
def test_a_large_study_is_encoded_and_gets_its_propensity_once(rows, fits, tied, monkeypatch):
    encoders = count_calls(monkeypatch, split, "fit_encoder")
    propensities = count_calls(monkeypatch, training, "train_propensity")
    fitted(study(rows, tied=tied), ["spend", "visits"], randomized=False)
    assert len(encoders) == len(propensities) == fits


@pytest.mark.usefixtures("as_if_large")
def test_what_was_shared_does_not_outlive_the_call(monkeypatch):
    matrices, encode = [], Encoder.encode

    def watched(*given):
        matrices.append(weakref.ref((features := encode(*given)).numbers))
        return features

    monkeypatch.setattr(Encoder, "encode", watched)
    kept = fitted(study(), ["spend", "visits"])
    gc.collect()
    assert matrices
    assert all(matrix() is None for matrix in matrices)
    assert kept.verdict()["verdict"][0] == "harm"


@pytest.mark.usefixtures("as_if_large")
@pytest.mark.parametrize("options", [{}, {"weights": "w"}, {"cluster": "school"}], ids=str)
def test_the_order_of_tied_rows_changes_nothing(options):
    frame, options = study(tied=True), {"covariates": ["x", "plan"], **options}
    assert_same(*(bounds(own, outcome="spend", **options) for own in (frame, frame.reverse())))


@pytest.mark.usefixtures("as_if_large")
def test_studies_of_one_design_do_not_all_get_the_same_luck():
    """Sorted by outcome and shuffled alike, a fold would hold the same ranks in every study."""
    ranks = []
    for seed in range(30):
        frame = pl.DataFrame({"a": np.arange(400) % 2, "y": noise(seed).normal(size=400)})
        in_first = fit(frame).scores()["fold"] == 0
        ranks.append(frame.select(pl.col("y").rank().over("a")).filter(in_first)["y"].mean())
    # Of 200 ranks in each arm, 40 are drawn without replacement.
    expected = np.sqrt((200**2 - 1) / 12 / 80 * 160 / 199)
    assert np.std(ranks) == pytest.approx(expected, rel=0.5)


def test_small_clusters_are_not_dealt_out_by_another_outcome():
    """No rows are tied, but among so many clusters some have the same sum of hashes."""
    x, plan = noise(2).normal(size=(2, 120_000))
    frame = put(study(120_000), x=x, plan=plan, school=np.arange(120_000) // 3)
    together, alone = (
        fitted(frame, outcomes, cluster="school").scores().filter(outcome="wait")
        for outcomes in (["spend", "wait"], ["wait"])
    )
    assert_frame_equal(together, alone, check_exact=True)


def test_other_outcomes_do_not_use_up_the_extra_splits():
    def most_splits(outcomes):
        asked = fitted(study(40_000), outcomes)._criteria(0, {}, HarmOptions)
        return asked.by_outcome["spend"].most_splits

    assert most_splits(["spend", "wait", "visits"]) == most_splits(["spend"]) > 1


@pytest.mark.usefixtures("as_if_large", "small_budget")
@several_designs
def test_an_outcome_in_batches_gets_the_numbers_that_it_would_alone(options):
    stream = study(5_000).lazy()
    together = fitted(stream, OUTCOMES, **options)
    scores, segments = together.scores(), together.segments(3, level=0.95)
    for name in ("wait", "gappy", "visits"):
        alone = fitted(stream, [name], **options)
        assert_frame_equal(scores.filter(outcome=name), alone.scores(), check_exact=True)
        assert_frame_equal(segments.filter(outcome=name), alone.segments(3, level=0.99))


@pytest.mark.usefixtures("small_budget")
def test_batches_are_encoded_and_binned_once_for_all_outcomes(monkeypatch):
    encoded = count_calls(monkeypatch, scoring, "binned")
    binned = count_calls(monkeypatch, Grid, "codes")

    def calls(outcomes):
        encoded.clear()
        kept = fitted(study(6_000).lazy(), outcomes, learner="auto")
        binned.clear()
        kept.verdict(0.9)
        return len(encoded), len(binned)

    # There are four batches and the training sample, and two grids.
    assert calls(["visits"]) == calls(["visits", "bought"]) == (5, 8)


@pytest.mark.usefixtures("as_if_large", "small_budget")
@pytest.mark.parametrize("lazy", [False, True])
def test_the_rows_that_a_launch_keeps_are_judged_as_if_nothing_were_shared(lazy, monkeypatch):
    frame = study(12_000).with_columns(wait=noise(5).normal(size=12_000))
    source = frame.lazy() if lazy else frame
    searches = count_calls(monkeypatch, segment_search, "find_candidates")
    shared = fitted(source, ["spend", "wait", "visits"]).decide(0.4)
    assert (shared["decision"].item(), len(searches)) == ("ship_except", 2)
    monkeypatch.setattr(scheduling, "SharedWork", lambda **_: UNSHARED)
    assert_frame_equal(shared, fitted(source, ["spend", "wait", "visits"]).decide(0.4))
    assert len(searches) == 2 + 6


@pytest.mark.usefixtures("small_budget")
@pytest.mark.parametrize(
    ("outcomes", "margin", "goal", "decision"),
    [
        (["spend", "visits"], 0.4, None, "ship_except"),
        (["spend", "visits"], 0.02, None, "hold"),
        (["spend", "visits"], 2, None, "ship"),
        (["gappy", "visits"], 0.02, None, "open"),
        (["spend", "visits"], 2, "spend", "open"),
    ],
)
def test_a_decision_without_the_searches_is_the_same(outcomes, margin, goal, decision):
    kept = fitted(study(12_000).lazy(), outcomes)
    asked = kept._criteria(margin, {"goal": goal} if goal else {}, DecisionOptions)
    brief, full = (launches(*kept._fit, asked, only_for_table=own) for own in (True, False))
    assert all(metric.verdict.searched is None for metric in brief[()].metrics)
    assert_frame_equal(launch_table(kept._study, brief), launch_table(kept._study, full))
    assert full[()].decision == decision
