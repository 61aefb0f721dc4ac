"""New rows that are unlike the study's. Any warning that a test does not expect fails it."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import tecvar_frames
from tecvar_frames import TecvarError, TecvarWarning
from tests.support.inputs import fit, to_polars, with_gaps

DAY, PLAN = pl.col("day"), pl.col("plan")


def users(seed, count, plans=("free", "basic", "pro")):
    """The effect depends on the plan and the day, and on nothing else."""
    rng = np.random.default_rng(seed)
    plan, day, a = (
        rng.integers(3, size=count),
        rng.integers(21, size=count),
        rng.integers(2, size=count),
    )
    return pl.DataFrame(
        {
            "plan": pl.Series(plans).gather(plan),
            "day": np.datetime64("2026-05-01") + day,
            "spend": np.where(rng.random(count) < 0.2, np.nan, rng.lognormal(0, 2, count)),
            "town": [f"town {number}" for number in rng.zipf(1.5, count) % 300],
            "a": a,
            "y": a * (day / 10 - 2 * (plan == 0)) + rng.normal(size=count) / 2,
        }
    )


NEW = users(1, 2_000)
LATER = NEW.with_columns(DAY + pl.duration(days=30))


@pytest.fixture(scope="module")
def fitted():
    return fit(users(0, 6_000))


@pytest.mark.parametrize(
    ("new", "message"),
    [
        (LATER, "'day', 100% of 2,000 new values lie outside"),
        (NEW.with_columns(with_gaps("day", 4)), "'day' is missing in 25% of 2,000 .* against 0%"),
        (NEW.with_columns(PLAN.replace("free", "trial")), r"'plan', 3\d% .* such as 'trial'"),
    ],
    ids=["range", "gaps", "labels"],
)
@pytest.mark.filterwarnings("ignore:Labels of .town. that fewer")
def test_the_column_and_the_share_are_named(fitted, new, message, tmp_path):
    loaded = tecvar_frames.load(fitted.save(tmp_path / "fit", rows=False))
    rule = loaded.rule("plan = 'free' AND day > DATE '2026-05-09'")
    for apply in (fitted.predict, loaded.predict, rule.mask):
        with pytest.warns(TecvarWarning, match=message) as caught:
            apply(new)
        assert [warning.filename for warning in caught] == [__file__]


def test_every_source_warns(fitted, convert):
    with pytest.warns(TecvarWarning, match="'day'"):
        to_polars(fitted.predict(convert(LATER)))


def test_a_lazy_mask_warns_when_it_runs(fitted):
    kept = LATER.lazy().filter(fitted.rule("day > DATE '2026-05-09'").mask(LATER.lazy()))
    with pytest.warns(TecvarWarning, match="'day'"):
        kept.collect()


def test_ordinary_rows_draw_no_warning(fitted):
    rule = fitted.rule("plan = 'x' OR day IS NULL OR spend > 1 OR town = 'town 1'")
    for seed, count in enumerate([1, 5, 20, 100, 1_000] * 20 + [50_000], start=2):
        rule.mask(users(seed, count))
    for part in (NEW.filter(PLAN == "pro"), NEW.sort("day").tail(50)):
        fitted.predict(part)


def test_a_stream_is_judged_as_a_whole(fitted):
    gaps_last = NEW.sort("spend").to_arrow().to_reader(max_chunksize=100)
    assert len(fitted.rule("spend > 1").mask(gaps_last)) == NEW.height


def test_a_column_that_does_not_matter_draws_no_warning(fitted):
    fitted.predict(NEW.with_columns(spend=None, town=pl.lit("elsewhere")))
    fitted.rule("plan = 'free'").mask(LATER)


def as_category(frame):
    return frame.to_pandas().astype({"plan": "category"})


@pytest.mark.parametrize(
    ("study", "new", "free"),
    [
        (users(0, 900), users(1, 200, ["FREE", "Basic", "pro"]), "'free'"),
        (as_category(users(0, 900, [1, 2, 3])), users(1, 200, [1, 2, 3]), "'1'"),
        (
            as_category(users(0, 900, [1.0, 2.0, 3.0])),
            as_category(users(1, 200, [1, 2, 3])),
            "'1.0'",
        ),
        (users(0, 900, ["007", "010", "100"]), users(1, 200, [7.0, 10.0, 100.0]), "'007'"),
    ],
    ids=["case", "numbers", "whole floats", "leading zeros"],
)
def test_a_label_in_another_case_or_type_is_matched(study, new, free):
    fitted, plain = fit(study), users(1, 200)
    expected = fit(users(0, 900)).predict(plain)
    assert_frame_equal(to_polars(fitted.predict(new)), expected, abs_tol=0.01)
    assert list(fitted.rule(f"plan = {free}").mask(new)) == list(plain["plan"] == "free")


def test_identifiers_are_matched_as_text():
    fitted = fit(users(0, 900, [7, 8, 9]).rename({"plan": "plan_id"}))
    new = pd.DataFrame({"plan_id": ["7", "7.0", "8"]})
    assert fitted.rule("plan_id = 7").mask(new).tolist() == [True, True, False]


def test_labels_that_the_study_told_apart_are_not_matched():
    study = users(0, 900)
    study[0, "plan"] = "FREE"
    assert not fit(study).rule("plan = 'free'").mask(study)[0]
    versions = fit(users(0, 900, ["4.1", "4.10", "4.2"]))
    with pytest.raises(TecvarError, match="held text"):
        versions.predict(users(1, 200, [4.1, 4.1, 4.2]))


def test_a_new_version_is_not_taken_for_an_old_one():
    fitted = fit(users(0, 900, ["4.1", "4.2", "4.3"]).cast({"plan": pl.Categorical}))
    new = pl.DataFrame({"plan": ["4.1", "4.10"]})
    assert fitted.rule("plan = '4.1'").mask(new).to_list() == [True, False]
