"""Columns that were measured after treatment, and left in the frame."""

import re
import warnings
from dataclasses import replace

import numpy as np
import polars as pl
import pytest

import tecvar_frames
from benchmarks import faults, sound_studies
from benchmarks.pasting import Case, first_fix, fixes
from tecvar_frames import TecvarWarning
from tecvar_frames.checks import adjustment
from tecvar_frames.comparison.unadjusted import unadjusted
from tests.support.inputs import bounds, fit, noise, put, to_polars
from tests.support.studies import most_misses, trial


def moved(fall, count=2_000, earlier=False):
    """Every treated row has a control with the same `sessions`, before treatment lowers them."""
    rng = noise()
    a, sessions = np.arange(count) % 2, rng.normal(10, 2.5, count // 2).repeat(2)
    sessions -= a * fall / 2
    y = 2 * sessions + rng.normal(size=count) + earlier * a * fall
    age = rng.integers(18, 80, count // 2).repeat(2)
    return pl.DataFrame({"a": a, "age": age, "sessions": sessions, "y": y})


def difference(frame):
    means = frame.group_by("a").agg(pl.col("y").mean()).sort("a")["y"]
    return means[1] - means[0]


def test_the_warning_names_the_column_and_gives_both_estimates(any_source):
    frame = moved(0.8)
    with pytest.warns(TecvarWarning, match="^Adjusting for 'sessions' moves") as caught:
        fitted = fit(any_source(frame))
    [text] = [str(item.message) for item in caught]
    adjusted = to_polars(fitted.cvar_bounds(alphas=1, bounds="upper"))["estimate"].item()
    quoted = re.search(r"it is (\S+) with every other column .* and (\S+) with none", text)
    assert list(map(float, quoted.groups())) == pytest.approx([adjusted, difference(frame)], 5e-3)
    assert first_fix(text) == {"covariates": ["age"]}
    assert to_polars(fitted.decide(0.5, min_share=1))["decision"].item() == "open"


@pytest.mark.parametrize(("margin", "percent"), [(0.3, False), ("1.5%", False), (1.5, True)])
def test_no_ship_rests_on_an_adjustment_that_is_too_small_to_notice(margin, percent, any_scale):
    frame, asked = moved(0.4), {"min_share": 1, "percent": percent}
    fitted = fit(any_scale(frame))  # A warning would be an error.
    row = to_polars(fitted.decide(margin, **asked)).row(0, named=True)
    assert (row["decision"], row["cleared_share"], row["rows_needed"]) == ("open", None, None)
    assert "only when it is adjusted" in row["reason"]
    assert first_fix(row["reason"]) is None
    floors = [own.verdict(margin, **asked) for own in (fitted, fit(frame, covariates=[]))]
    assert to_polars(floors[0])["floor"].item() == pytest.approx(floors[1]["floor"].item(), 1e-2)
    summary = fitted.summary(margin, **asked)
    assert "without them, the average falls by" in summary
    assert summary.endswith("only for those.\nFor the analyst: name them with covariates=[...].")
    named = fit(frame, covariates=["age", "sessions"])
    assert named.decide(margin, **asked)["decision"].item() == "ship"


def test_no_goal_rests_on_the_adjustment_alone():
    frame, asked = moved(0.4, earlier=True), {"goal": "y", "min_share": 1}
    row = fit(frame).decide(2, **asked).row(0, named=True)
    assert row["decision"] == "open"
    assert "is shown to improve only when it is adjusted" in row["reason"]
    assert fit(frame, covariates=["sessions"]).decide(2, **asked)["decision"].item() == "ship"


@pytest.mark.parametrize("shared", [0, 0.8])
@pytest.mark.parametrize("fall", [0.5, 3], ids=["only together", "each far beyond chance"])
def test_one_fix_leaves_out_every_later_metric(fall, shared):
    case = faults.later_metrics(noise(), metrics=3, fall=fall, shared=shared)
    assert first_fix(" ".join(case.run()[1])) == {"covariates": ["age", "before"]}


@pytest.mark.parametrize("call", [fit, bounds])
def test_every_fix_leaves_out_what_any_arm_moved(call):
    rng, a = noise(), np.arange(6_000) % 3
    age, sessions, other = rng.normal(size=(3, 2_000)).repeat(3, axis=1)
    sessions, other = sessions - 0.12 * (a == 1), other - 0.12 * (a == 2)
    y = 5 * (sessions + other) + rng.normal(size=6_000)
    frame = pl.DataFrame({"a": a, "age": age, "sessions": sessions, "other": other, "y": y})
    with pytest.warns(TecvarWarning, match="(?s)'sessions' was.*'other' was") as caught:
        call(frame, control=0, treated=[1, 2])
    offered = [fix["covariates"] for fix in fixes(str(caught[0].message)) if "covariates" in fix]
    assert offered == [["age"], ["age"]]


def test_the_fix_also_narrows_the_effect_covariates_and_restates_no_expression():
    case = Case(moved(3), options={"effect_covariates": ["age", "sessions"]})
    assert first_fix(case.run()[1][0]) == {"covariates": ["age"], "effect_covariates": ["age"]}
    logged = {"covariates": [pl.col("age").log().alias("log_age"), "sessions"]}
    [text] = Case(moved(3), options=logged).run()[1]
    assert "['sessions'] dropped from the frame and from the covariates" in text


def test_a_column_that_treatment_only_spreads_out_is_not_left_in():
    rng, count = noise(), 6_000
    a = np.arange(count) % 2
    later = np.tile([1, 1, -1, -1], count // 4) * np.abs(rng.normal(size=count)) * (1 + 0.1 * a)
    frame = pl.DataFrame({"a": a, "later": later, "y": rng.normal(0, 0.2, count) - np.abs(later)})
    text = " ".join(Case(frame, options={"learner": "auto"}).run()[1])
    assert first_fix(text) == {"covariates": []}


@pytest.mark.parametrize(
    "options",
    [{"weights": "w"}, {"strata": "site"}, {"cluster": "pair"}, {"higher_is_better": False}],
    ids=str,
)
def test_the_unadjusted_average_is_that_of_a_fit_without_covariates(options, any_scale):
    rng, count = noise(), 3_000
    site = rng.integers(4, size=count)
    frame = put(
        trial(0, count), w=rng.uniform(0.5, 2, count), site=site, pair=np.arange(count) // 2
    )
    frame = frame.with_columns(pl.col("y") + 5 * pl.col("site")).drop(
        {"w", "pair"} - {*options.values()}
    )
    scored = unadjusted(fit(any_scale(frame), **options)._comparisons[0].fitted).scored[0]
    plain = bounds(frame, alphas=1, covariates=[], **options).row(0, named=True)
    assert scored.ate == pytest.approx(plain["estimate"], abs=0.1 * plain["se"])
    assert scored.ate_se == pytest.approx(plain["se"], rel=0.02)


def test_a_sound_study_seldom_draws_the_warning(monkeypatch):
    """The rate is raised to one that can be measured."""
    runs, rate = 171, 0.1
    monkeypatch.setattr(adjustment, "_P_VALUE", rate)
    monkeypatch.setattr(adjustment, "_P_VALUE_OF_ALL", rate)
    alarms = 0
    for seed in range(runs):
        case = sound_studies.pre_period(noise(seed), 400)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit(case.frame, **case.options)
        alarms += any("Adjusting for" in str(item.message) for item in caught)
    assert 0 < alarms <= most_misses(runs, rate)


def moved_in_a_segment(count=3_000):
    """A fifth loses 3 through `sessions`. The others gain so much that the average is 0."""
    ios = pl.int_range(count) // 2 % 5 == 0
    change = pl.col("a") * pl.when(ios).then(-1.5).otherwise(0.375)
    sessions, y = pl.col("sessions") + change, pl.col("y") + 2 * change
    return moved(0, count).with_columns(sessions, y, ios=ios)


def test_a_loss_that_is_hidden_in_one_segment_withholds(any_source):
    frame = moved_in_a_segment()
    with pytest.warns(TecvarWarning, match="^Adjusting for 'sessions' moves") as caught:
        fitted = fit(any_source(frame))
    [text] = [str(item.message) for item in caught]
    quoted = re.search(r"where ios is true, it is (\S+) with .* and (\S+) with none", text)
    assert float(quoted[1]) == pytest.approx(0, abs=0.3)
    assert float(quoted[2]) == pytest.approx(difference(frame.filter("ios")), rel=5e-3)
    assert to_polars(fitted.decide(1))["decision"].item() == "withheld"
    assert "the effect on all rows is about" in text
    assert first_fix(text) == {"covariates": ["age", "ios"]}


@pytest.mark.parametrize(
    "options", [{}, {"cluster": "user"}, {"strata": "ios"}, {"weights": "w"}], ids=str
)
def test_the_fix_for_a_segment_finds_its_harm(options, any_scale):
    frame = put(moved_in_a_segment(), user=np.arange(3_000), w=noise().uniform(1, 2, 3_000))
    frame = frame.drop({"user", "w"} - {*options.values()})
    with pytest.warns(TecvarWarning, match="where ios is true") as caught:
        fit(any_scale(frame), **options)
    mended = fit(frame, **options | first_fix(str(caught[0].message)))
    assert mended.verdict(1).row(0)[:3] == ("harm", "segment", '"ios" = TRUE')


@pytest.mark.calibration
@pytest.mark.parametrize("design", ["skewed", "clustered"])
def test_a_sound_segment_seldom_withholds(design, monkeypatch):
    """The rate is raised to one that can be measured. The effect itself differs by segment."""
    runs, rate, alarms = 171, 0.1, 0
    monkeypatch.setattr(adjustment, "_P_VALUE_OF_SEGMENTS", rate)
    for seed in range(runs):
        rng, unit = noise(seed), np.arange(1_000) // (10 if design == "clustered" else 1)
        a, ios = (rng.random((2, 1_000)) < 0.25)[:, unit]
        before = rng.lognormal(size=1_000)[unit]
        y = 3 * before - 2.0 * a * ios + rng.normal(size=1_000)
        frame = pl.DataFrame({"a": a, "ios": ios, "before": before, "y": y})
        options = {"cluster": pl.int_range(pl.len()) // 10} if design == "clustered" else {}
        with warnings.catch_warnings(action="ignore"):
            findings = fit(frame, **options)._comparisons[0].findings
        alarms += any(finding.kind == "adjustment_moves_segment" for finding in findings)
    assert alarms <= most_misses(runs, rate)


@pytest.mark.parametrize(
    ("make", "sound"),
    [(faults.later_step, ["x"]), (faults.later_metric_in_a_segment, ["age", "device"])],
)
def test_without_randomized_it_only_warns(make, sound):
    row, [text] = replace(make(noise()), options={"randomized": False}, min_share=1).run()
    assert row["verdict"] == "within_margin"
    assert first_fix(text) == {"covariates": sound, "randomized": True}


@pytest.mark.parametrize(("slope", "is_suggested"), [(0, True), (0.5, False)])
def test_a_nearly_constant_propensity_suggests_randomized(slope, is_suggested):
    frame = trial(0, 4_000)
    frame = put(frame, a=noise().random(4_000) < 1 / (1 + np.exp(-slope * frame["x0"].to_numpy())))
    summary = fit(frame, randomized=False, covariates=["x0", "x1"]).summary()
    assert "the propensity was estimated" in summary
    assert ("pass randomized=True" in summary) == is_suggested


def test_a_later_step_of_the_funnel_gives_both_estimates():
    frame = faults.later_step(noise()).frame
    with pytest.warns(
        TecvarWarning, match="^Possible outcome leakage: 'bought'|^The arms differ"
    ) as caught:
        adjusted = bounds(frame, alphas=1)["estimate"].item()
    quoted = re.search(r"which is (\S+) with .* If .* is about (\S+):", str(caught[0].message))
    assert list(map(float, quoted.groups())) == pytest.approx([adjusted, difference(frame)], 0.01)


@pytest.mark.parametrize(("outcome", "effect"), [("visit", 0.0766), ("conversion", 0.0068)])
def test_the_bare_call_on_the_emails_names_the_other_metrics(outcome, effect, data_file):
    frame = pl.read_csv(data_file("hillstrom.csv"), infer_schema_length=None)
    options = {"control": "No E-Mail", "treated": "Mens E-Mail", "alphas": 1, "bounds": "upper"}
    with pytest.warns(TecvarWarning, match="measured after treatment") as caught:
        tecvar_frames.cvar_bounds(frame, "segment", outcome, learner="linear", **options)
    fix = first_fix(str(caught[0].message))
    assert set(frame.columns) - set(fix["covariates"]) == {
        "segment",
        "visit",
        "conversion",
        "spend",
    }
    mended = tecvar_frames.cvar_bounds(frame, "segment", outcome, learner="linear", **options | fix)
    assert mended["estimate"].item() == pytest.approx(effect, rel=0.03)
