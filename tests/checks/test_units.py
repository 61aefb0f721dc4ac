"""Switchbacks, geo tests, and rows that are events."""

import numpy as np
import polars as pl
import pytest

from benchmarks import faults, sound_studies
from benchmarks.pasting import first_fix
from tecvar_frames import TecvarWarning
from tecvar_frames.checks import cluster_sizes
from tecvar_frames.crossfit import arm_counts
from tests.support.inputs import bounds, fit, noise, to_polars
from tests.support.studies import assert_near, most_misses

TIME, NAMED = pl.col("ordered_at"), {"covariates": ["x"]}
pytestmark = pytest.mark.filterwarnings("ignore:(?s).*Intervals may not hold")


def advice(data, match="Rows are not independent", **options):
    with pytest.warns(TecvarWarning, match=match):
        row = to_polars(fit(data, **options).decide()).row(0, named=True)
    assert row["decision"] == "withheld"
    return row["reason"]


def clusters(data, **options):
    """Paste the advice, which must leave no warning, and count the clusters."""
    fitted = fit(data, **options)
    return to_polars(fitted.diagnostics()).filter(term="clusters")["value"].item()


def switchback(**design):
    frame = faults.switchback(noise(), 3_000, **design).frame
    return frame if "cities" in design else frame.drop("city")


def test_a_switchback_on_every_source(any_source):
    frame = switchback().rename({"ordered_at": "pickup"})
    fix = first_fix(advice(any_source(frame), **NAMED))
    assert clusters(any_source(frame), **NAMED | fix) == 72


@pytest.mark.parametrize("options", [NAMED, {}], ids=["named", "whole frame"])
@pytest.mark.parametrize(
    ("minutes", "times"),
    [
        (15, [TIME]),
        (360, [TIME + pl.duration(minutes=30)]),
        (1_440, [TIME + pl.duration(hours=5)]),
        (10_080, [TIME.dt.date()]),
        (60, [TIME.dt.replace_time_zone("Asia/Kolkata")]),
        (60, [TIME.dt.strftime("%Y-%m-%dT%H:%M:%SZ")]),
        (60, [TIME.dt.epoch("s") / 86_400 + 25_569 + 1e-7]),
        (60, [TIME.alias("pickup")]),
        (60, [TIME.dt.epoch("s").alias("pickup_time")]),
        (1_440, [TIME.dt.strftime("%Y-%m-%d").alias("ds")]),
        (60, [TIME.dt.epoch("ms").alias("ts")]),
        (60, [TIME.dt.date().alias("date"), TIME.dt.hour().alias("hour")]),
        (60, [TIME.dt.date().alias("order_date"), TIME.dt.hour().alias("order_hour")]),
        (1_440, [TIME.dt.strftime("%Y%m%d").cast(pl.Int32).alias("order_date")]),
        (180, [(TIME.dt.epoch("s") // 10_800).alias("time_block")]),
        (60, [TIME.dt.strftime("%Y-%m-%d %H:%M:%S").alias("created")]),
        (60, [*(TIME.shuffle(seed).alias(f"step_{seed}_at") for seed in range(4)), TIME]),
        (60, [*(pl.col("x").abs().alias(f"{name}_time") for name in "bcdefghi"), TIME]),
    ],
    ids=[
        "quarters",
        "late start",
        "days",
        "weeks",
        "zone",
        "text",
        "spreadsheet",
        "any name",
        "seconds",
        "ds",
        "epoch",
        "date and hour",
        "with a prefix",
        "date as a number",
        "block",
        "created",
        "the fifth time",
        "after durations",
    ],
)
def test_the_periods_are_found_however_time_is_held(minutes, times, options):
    frame = switchback(minutes=minutes).select("a", "x", "y", *times)
    assert clusters(frame, **options | first_fix(advice(frame, **options))) == 72


@pytest.mark.parametrize("options", [NAMED, {}], ids=["named", "whole frame"])
@pytest.mark.parametrize("days", ["010011", "000111", "010", "0" * 90 + "1" * 90], ids=list("abcd"))
def test_a_few_days_or_phases_get_no_code(days, options):
    frame = switchback(periods=len(days), minutes=1_440)
    day = TIME.dt.date().rank("dense") - 1
    frame = frame.with_columns(a=day.replace_strict(dict(enumerate(map(int, days)))))
    reason = advice(frame, **options)
    assert "too few such groups" in reason
    assert first_fix(reason) is None


def test_irregular_periods_get_no_code_for_clusters_that_are_too_fine():
    frame, rng = switchback(), noise()
    starts = np.sort(rng.choice(frame["ordered_at"].to_numpy(), 40, replace=False))
    period = np.searchsorted(starts, frame["ordered_at"].to_numpy())
    reason = advice(frame.with_columns(a=period % 2), **NAMED)
    assert "add a column that labels each of them" in reason
    assert first_fix(reason) is None


@pytest.mark.parametrize("layout", ["%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M", "%d.%m.%Y %H:%M:%S"])
def test_times_in_other_layouts_get_advice_without_code(layout):
    frame = switchback().with_columns((TIME + pl.duration(days=14)).dt.strftime(layout))
    assert "add a column that labels each of them" in advice(frame, **NAMED)


def test_each_city_may_switch_on_its_own():
    frame = switchback(periods=24, cities=4)
    assert clusters(frame, **NAMED | first_fix(advice(frame, **NAMED))) == 96


@pytest.mark.parametrize(
    "options", [NAMED, {}, {"covariates": ["x", "region"]}, NAMED | {"cluster": "user"}], ids=str
)
def test_a_geo_test_gets_its_regions_as_clusters(options):
    frame = faults.geo_test(noise(), 2_000).frame
    frame = frame.with_row_index("user") if "cluster" in options else frame
    assert clusters(frame, **options | first_fix(advice(frame, **options))) == 16


@pytest.mark.parametrize("name", ["metro_area", "pickup_city", "Store Number", "dmaCode"])
def test_a_place_is_known_by_many_names(name):
    frame = faults.geo_test(noise(), 2_000).frame.rename({"region": name})
    assert first_fix(advice(frame, **NAMED)) == {"cluster": name}


@pytest.mark.parametrize("name", ["button_location", "is_test_city", "send_hour", "trial_period"])
def test_a_column_that_describes_the_arm_is_no_place_or_period(name):
    frame = faults.harmful(noise()).with_columns((7 + 7 * pl.col("a")).alias(name))
    fit(frame, **NAMED)  # A warning would be an error.


@pytest.mark.parametrize("options", [{}, {"propensity": 0.5}], ids=str)
def test_a_mismatch_mentions_clusters_where_the_unit_was_not_read(options):
    frame = faults.geo_test(noise(), 8_000, regions=11).frame.rename({"region": "filiale"})
    with pytest.warns(TecvarWarning, match="mismatch.*pass their column as the cluster"):
        fit(frame, **NAMED | options)
    fit(frame, cluster="filiale", **NAMED | options)  # A warning would be an error.


def test_a_few_rows_in_the_wrong_arm_do_not_hide_the_regions():
    frame = faults.geo_test(noise(), 4_000).frame
    frame = frame.with_columns(a=(pl.col("a") + (pl.int_range(4_000) % 40 == 0)) % 2)
    assert "cluster='region'" in advice(frame, **NAMED)


@pytest.mark.parametrize("options", [NAMED, {}], ids=str)
@pytest.mark.parametrize("regions", [2, 6, 9, 10])
def test_too_few_regions_get_no_code(regions, options):
    frame = faults.geo_test(noise(), 2_000, regions).frame
    reason = advice(frame, **options)
    if regions < 10:
        assert f"too few such groups to analyse as clusters: {regions // 2} treated" in reason
        assert first_fix(reason) is None
    else:
        assert clusters(frame, **options | first_fix(reason)) == 10


def test_times_and_regions_of_a_sound_study_draw_nothing():
    frame = sound_studies.extract(noise(), 3_000).frame.drop("user_id")
    fit(frame, outcome="lifetime_value", covariates=[])  # A warning would be an error.
    # The arms were exported one after the other.
    exported = frame.sort("a").with_columns(loaded_at=frame["exposed_at"]).drop("exposed_at")
    fit(exported, outcome="lifetime_value", covariates=[])


EVENTS = faults.events(noise(), 2_000)
UNEQUAL = "number of rows per 'user_id' differs"


def test_fewer_events_withhold_on_every_source(any_source):
    sizes = EVENTS.frame.group_by("user_id", "a").len().group_by("a").mean().sort("a")["len"]
    reason = advice(any_source(EVENTS.frame), UNEQUAL, cluster="user_id")
    assert f"it is {sizes[1]:.4g} with treatment and {sizes[0]:.4g} in control" in reason


@pytest.mark.parametrize(
    "options", [{}, {"covariates": ["age", "page"]}, {"propensity": 0.5}], ids=str
)
@pytest.mark.parametrize("library", ["polars", "pandas", "arrow"])
def test_rolling_up_shows_the_loss(library, options):
    frame = EVENTS.frame if library == "polars" else getattr(EVENTS.frame, f"to_{library}")()
    options = options | {"cluster": "user_id"}
    call = options | first_fix(advice(frame, UNEQUAL, **options), frame)
    rolled = call.pop("frame")
    assert list(rolled.columns) == ["user_id", "a", "age", "y"]
    assert_near(bounds(rolled, alphas=1, **call), EVENTS.effect)


def test_the_mean_of_each_users_own_rows_can_still_be_asked_for():
    reason = advice(EVENTS.frame, UNEQUAL, cluster="user_id")
    fix = first_fix(reason[reason.index("If only") :])
    assert_near(bounds(EVENTS.frame, alphas=1, cluster="user_id", **fix), 0.05)
    lower = advice(EVENTS.frame, UNEQUAL, cluster="user_id", higher_is_better=False)
    assert "weights" in first_fix(lower, EVENTS.frame)


def test_clusters_too_many_to_list_are_compared_in_part(monkeypatch):
    monkeypatch.setattr(cluster_sizes, "_MOST_TALLIED_ROWS", 50_000)
    frame = faults.events(noise(), arm_counts.MAX_CLUSTERS + 1).frame
    advice(frame, UNEQUAL, cluster="user_id", covariates=[])


def test_weights_that_differ_by_arm_are_no_difference_in_rows():
    frame = faults.events(noise(), 2_000, ratio=1, share=0.2).frame
    fit(frame, cluster="user_id", weights=1 + 3 * pl.col("a"))  # A warning would be an error.


@pytest.mark.parametrize("share", [0.1, 0.5])
def test_skewed_sizes_seldom_differ_by_chance(share):
    runs, rate, alarms = 800, 0.025, 0
    for seed in range(runs):
        rng = noise(seed)
        columns = {
            "stratum": 0,
            "arm": (rng.random(200) < share) * 1.0,
            "rows": rng.lognormal(2, 1.5, 200),
        }
        alarms += cluster_sizes._p_value(pl.DataFrame(columns), "rows") < rate
    assert alarms <= most_misses(runs, rate)
