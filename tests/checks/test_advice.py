"""The first code in a warning, pasted without a thought, must not lead to a wrong verdict."""

import numpy as np
import polars as pl
import pytest

from benchmarks import faults
from benchmarks.faults import FAULTS
from benchmarks.pasting import Case, first_fix, fixes
from tecvar_frames import TecvarWarning
from tests.support.inputs import bounds, fit, noise, to_polars
from tests.support.studies import assert_near

WITHOUT_CODE = ("`by`", "missing outcomes", "capped", "no outcome", "six regions")
# These lead to a withheld verdict, may have only a placeholder, are seen in half of the runs, and
# have their true effect in a segment.
TESTED_APART = ("52/48", "alphabet", "2.6 standard", "fifth")
WITH_A_FIX = [
    name for name in FAULTS if not any(own in name for own in WITHOUT_CODE + TESTED_APART)
]


def pasted(case):
    """Return the warnings, and their first fix, which must give the true effect and no warning."""
    text = " ".join(case.run()[1])
    fix = first_fix(text, case.frame)
    call = case.options | fix
    assert_near(bounds(call.pop("frame", case.frame), alphas=1, **call), case.effect)
    return text, fix


@pytest.mark.filterwarnings("ignore:The effects on", "ignore:(?s).*Intervals may not hold")
@pytest.mark.parametrize("name", WITH_A_FIX)
def test_the_first_fix_gives_the_true_effect(name):
    pasted(FAULTS[name](noise()))


def test_lost_rows_come_first_and_leaving_the_column_out_last():
    reason, fix = pasted(faults.lost_rows(noise()))
    places = [reason.index(part) for part in ("safari", "lost", "strata=", "covariates=")]
    assert places == sorted(places)
    assert set(fix) == {"weights"}


@pytest.mark.parametrize(
    "where",
    [pl.col("age") > 64, pl.col("old"), pl.col("day") == 3, pl.col("city").is_null()],
    ids=["number", "flag", "day", "gap"],
)
def test_rows_lost_by_any_kind_of_column_are_left_out(where):
    rng, count = noise(), 60_000
    columns = {
        "a": rng.integers(2, size=count),
        "y": rng.normal(size=count),
        "age": rng.integers(18, 80, count),
        "old": rng.random(count) < 0.2,
        "day": rng.integers(7, size=count),
        "city": rng.choice(np.array(["Bern", "Genf", "Chur", None]), count).tolist(),
    }
    frame = pl.DataFrame(columns).filter(~(where & (pl.col("a") == 1) & (pl.col("y") > 0.5)))
    assert "weights" in pasted(Case(frame))[1]


def test_leaving_out_a_column_does_not_hide_rows_lost_everywhere():
    frame = faults.adherence(noise()).frame
    case = Case(frame.filter((pl.col("a") == 0) | (pl.col("y") > -1.5)))
    fix = next(fix for fix in fixes(case.run()[0]["reason"]) if "covariates" in fix)
    assert "sample ratio mismatch" in case.run(fix)[0]["reason"]


def test_strata_are_not_offered_for_a_record_of_who_took_it():
    case = faults.take_up(noise())
    frame = case.frame.rename({"a": "b", "z": "a"})
    reason, fix = pasted(Case(frame, case.effect))
    assert "strata" not in reason
    assert fix["covariates"] == ["x"]


def test_an_assignment_in_words_gets_its_arms_named(convert):
    frame = faults.take_up(noise(), 2_000).frame
    frame = frame.with_columns(pl.col("z").replace_strict({0: "B", 1: "A"}))
    with pytest.warns(TecvarWarning, match="treatment='z', control='B', treated='A'"):
        fit(convert(frame))


@pytest.mark.parametrize("name", ["female", "age_bucket", "assigned_doctor"])
def test_a_strong_confounder_is_not_taken_for_the_assignment(name):
    rng, count = noise(), 4_000
    kind = rng.random(count) < 0.5
    a = rng.random(count) < np.where(kind, 0.65, 0.15)
    frame = pl.DataFrame({name: kind, "a": a, "y": kind + rng.normal(size=count)})
    assert_near(bounds(frame, alphas=1, randomized=False), 0)


def test_a_named_and_balanced_covariate_is_no_event_flag():
    frame = faults.churn(noise(), 3_000).frame.rename({"y": "duration", "paid": "heart_failure"})
    fit(frame.drop("churned"), outcome="duration", covariates=["heart_failure"])


def test_a_rule_of_eligibility_is_not_taken_for_the_assignment():
    rng, count = noise(), 8_000
    adult = rng.random(count) < 0.7
    frame = pl.DataFrame({"adult": adult, "a": adult & (rng.random(count) < 0.5)})
    frame = frame.with_columns(y=rng.normal(size=count) - adult)
    for options, expected in (({}, "weights"), ({"randomized": False}, "trim")):
        assert expected in first_fix(Case(frame, options=options).run()[0]["reason"])


@pytest.mark.filterwarnings("ignore:The effects on")
@pytest.mark.parametrize(
    "flag",
    [
        (~pl.col("churned")).alias("censored"),
        (1 - pl.col("churned")).alias("is_alive"),
        pl.col("churned").replace_strict({True: "no", False: "yes"}).alias("censored"),
        pl.col("churned").replace_strict({True: "dead", False: "alive"}).alias("status"),
        pl.when("churned").then(pl.date(2026, 1, 1)).alias("churn_date"),
    ],
    ids=["boolean", "integer", "yes or no", "label", "date"],
)
@pytest.mark.parametrize("options", [{}, {"covariates": ["x"]}])
def test_an_event_is_read_the_right_way_round(flag, options):
    original = faults.churn(noise(), 3_000).frame
    frame = original.with_columns(flag).drop("churned")
    fix = first_fix(Case(frame, options=options).run()[0]["reason"])
    event = fix["event"]
    assert frame.select(event).to_series().to_list() == original["churned"].to_list()


def test_an_event_flag_is_seen_on_every_source(any_source):
    with pytest.warns(TecvarWarning, match="event='churned'"):
        fitted = fit(any_source(faults.churn(noise(), 2_000).frame))
    assert to_polars(fitted.verdict())["verdict"].item() == "withheld"


def test_a_flag_beside_an_amount_or_a_whole_window_is_no_censoring():
    frame = faults.churn(noise(), 3_000).frame
    fit(frame.rename({"y": "revenue"}), outcome="revenue", covariates=["x"])
    whole = frame.with_columns(days=pl.col("y").clip(0, 10), churned=pl.col("y") < 10)
    fit(whole, outcome="days", covariates=["x"])  # A warning would be an error.


def test_zeros_are_offered_for_gaps_only_where_none_are_logged():
    rng, count = noise(), 8_000
    a = rng.integers(2, size=count)
    spend = np.where(rng.random(count) < 0.3 - 0.1 * a, rng.uniform(5, 15, count), np.nan)
    frame = pl.DataFrame({"a": a, "y": spend})
    pasted(Case(frame, -1, {"missing": "drop"}))
    assert first_fix(faults.gaps(noise(), 12_000).run()[0]["reason"]) is None
