"""Sample ratio mismatches in all rows, within a segment and between groups."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

import tecvar_frames
from benchmarks import faults, sound_studies
from benchmarks.pasting import Case
from tecvar_frames import TecvarWarning
from tests.support.inputs import fit, noise, to_polars


def cells(*groups):
    """Exact counts, from (browser, arm, rows, share that converts)."""
    return pl.concat(
        pl.DataFrame({"browser": browser, "a": arm, "y": np.arange(rows) < rate * rows})
        for browser, arm, rows, rate in groups
    ).sample(fraction=1, shuffle=True, seed=0)


def safari(treated_rows, treated_rate, gain=0.0):
    others = [
        (name, arm, 3_000, 0.3 + gain * arm) for name in ("chrome", "firefox") for arm in (0, 1)
    ]
    return cells(*others, ("safari", 0, 4_000, 0.3), ("safari", 1, treated_rows, treated_rate))


def verdict(fitted, margin=0):
    return to_polars(fitted.verdict(margin)).row(0, named=True)


@pytest.mark.parametrize("gain", [0, 0.05], ids=["everyone", "a segment"])
def test_harm_that_lost_rows_could_explain_is_not_named(gain, any_scale):
    # 320 conversions are gone, which is too few for a search to notice.
    fitted = fit(any_scale(safari(3_680, 880 / 3_680, gain)))
    with pytest.warns(TecvarWarning, match="look harmed"):
        row = verdict(fitted)
    assert row["verdict"] == "withheld"
    assert "where browser is safari look harmed, but 47.9% of them are treated" in row["reason"]


def test_a_loaded_fit_tests_the_segment_too(tmp_path):
    fitted = fit(safari(3_680, 880 / 3_680))
    with pytest.warns(TecvarWarning, match="look harmed"):
        assert verdict(tecvar_frames.load(fitted.save(tmp_path / "fit.tecvar"))) == verdict(fitted)


@pytest.mark.parametrize(("rows", "rate"), [(4_000, 0.24), (3_680, 0.05)], ids=["even", "too deep"])
def test_harm_that_lost_rows_cannot_explain_is_named(rows, rate):
    row = verdict(fit(safari(rows, rate)))
    assert (row["verdict"], row["reason"]) == ("harm", None)


def test_a_small_segment_is_searched_in_all_rows():
    frame = cells(
        *((name, arm, 70_000, 0.3) for name in ("chrome", "firefox") for arm in (0, 1)),
        ("legacy", 0, 1_000, 0.3),
        ("legacy", 1, 750, 0.4),
    )
    with pytest.warns(TecvarWarning, match="42.9% of the rows where browser is legacy"):
        assert verdict(fit(frame))["verdict"] == "withheld"


def test_a_pair_of_conditions_is_searched(any_scale):
    sizes = {(True, True): (1_000, 700)}
    frame = pl.concat(
        pl.DataFrame({"old": old, "phone": phone, "a": arm, "y": noise(arm).normal(size=rows)})
        for old in (False, True)
        for phone in (False, True)
        for arm, rows in enumerate(sizes.get((old, phone), (2_000, 2_000)))
    ).sample(fraction=1, shuffle=True, seed=0)
    with pytest.warns(TecvarWarning, match=r"41.2% of the rows where \w+ is true and \w+ is true"):
        fit(any_scale(frame))


def test_clusters_are_the_units_of_a_segments_split():
    for seed in range(5):
        case = sound_studies.sound(noise(seed), 3_000, stores=40)
        frame = case.frame.with_columns(region=pl.format("r{}", pl.col("store") % 8))
        fit(frame, cluster="store", covariates=["region", "x0"])  # A warning would be an error.


def test_groups_whose_shares_differ_draw_a_warning_and_keep_their_verdicts(any_source):
    with pytest.warns(TecvarWarning, match="share differs between the groups of 'plan'"):
        fitted = fit(any_source(faults.moved_plan(noise(), 4_000).frame), by="plan")
    assert "withheld" not in to_polars(fitted.verdict())["verdict"]
    assert "share differs between the groups of 'plan'" in fitted.summary()


def test_groups_whose_shares_the_design_explains_draw_none():
    frame = faults.ramp_up(noise(), 4_000).frame
    early = pl.col("day") < 4
    frame = frame.with_columns(
        market=early ^ (pl.int_range(4_000) % 5 == 0), e=pl.when(early).then(0.1).otherwise(0.5)
    )
    with pytest.warns(TecvarWarning, match="between the groups"):
        fit(frame.drop("day"), by="market", covariates=[])
    fit(frame, by="market", strata="day", covariates=[])
    fit(frame, by="market", propensity="e", covariates=[])


def split(**rows):
    labels = np.repeat(list(rows), list(rows.values()))
    return pl.DataFrame({"a": labels, "y": noise().normal(size=len(labels))})


def is_flagged(fitted):
    return to_polars(fitted.diagnostics()).filter(check="sample_ratio")["flag"].any()


def test_an_unusual_split_is_a_warning_a_flag_and_a_reason(any_source):
    with pytest.warns(TecvarWarning, match="52.0% of rows are treated.*pass propensity=0.5"):
        fitted = fit(any_source(split(control=4_800, treated=5_200)))
    row = to_polars(fitted.decide(0.2)).row(0, named=True)
    assert (row["decision"], is_flagged(fitted)) == ("ship", True)
    assert "52.0%" in row["reason"]
    assert "5,200 treated and 4,800 control rows" in fitted.summary(0.2)


@pytest.mark.parametrize(("treated", "is_off"), [(5_164, False), (5_165, True)])
def test_the_planned_share_withholds_where_the_usual_one_warns(treated, is_off):
    assert (stats.norm.sf((treated - 5_000) / 50) < 0.0005) == is_off
    frame = split(control=10_000 - treated, treated=treated)
    row, warned = Case(frame).run()
    assert (bool(warned), row["verdict"] == "withheld") == (is_off, False)
    assert (Case(frame).run({"propensity": 0.5})[0]["verdict"] == "withheld") == is_off


@pytest.mark.parametrize(
    ("rows", "options"),
    [
        ({"control": 8_000, "treated": 2_000}, {}),
        ({"control": 4_700, "treated": 5_300}, {"propensity": 0.53}),
        ({"A": 32_000, "B": 4_000, "C": 4_000}, {"control": "A", "treated": "B"}),
        ({"A": 4_000, "B": 18_000, "C": 18_000}, {"control": "A", "treated": ["B", "C"]}),
    ],
)
def test_a_usual_or_a_planned_split_draws_nothing(rows, options):
    assert not is_flagged(fit(split(**rows), **options))  # A warning would be an error.


def test_equal_strata_and_unrelated_weights_do_not_hide_it():
    frame = split(control=4_800, treated=5_200).with_columns(site=pl.int_range(10_000) % 4 + 1)
    for options in ({"strata": "site"}, {"weights": "site"}):
        with pytest.warns(TecvarWarning, match="52.0% of rows are treated"):
            fit(frame, **options)
    fit(frame, weights=pl.when(pl.col("a") == "control").then(52).otherwise(48))


def test_a_mismatch_among_three_arms_is_seen():
    with pytest.warns(TecvarWarning, match="common allocation is 50.0%"):
        fit(split(A=9_300, B=10_000, C=10_000), control="A", treated="B")


def test_the_summary_says_that_unequal_strata_are_taken_as_designed():
    assert (
        "44% to 50%, which is taken as designed"
        in fit(safari(3_143, 0.3), strata="browser").summary()
    )
    assert "as designed" not in fit(safari(4_000, 0.3), strata="browser").summary()


@pytest.mark.parametrize("options", [{}, {"propensity": 0.5}], ids=str)
@pytest.mark.parametrize(("treated", "verdict"), [(1_945, "harm"), (1_900, "withheld")])
def test_other_rows_that_are_off_by_chance_do_not_tip_a_harmed_segment(treated, verdict, options):
    """Chrome is 2.5 standard errors above half. Safari is 1.7 or 3.2 below it."""
    cells = [("chrome", 0, 7_842, 0.3), ("chrome", 1, 8_158, 0.35)]
    cells += [("safari", 0, 4_000 - treated, 0.3), ("safari", 1, treated, 0.23)]
    frame = pl.concat(
        pl.DataFrame({"browser": browser, "a": arm, "y": np.arange(rows) < rate * rows})
        for browser, arm, rows, rate in cells
    )
    assert Case(frame, options=options).run()[0]["verdict"] == verdict
