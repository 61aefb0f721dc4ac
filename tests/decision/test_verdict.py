import numpy as np
import polars as pl
import pytest
from scipy.stats import norm

from tecvar_frames import TecvarError, TecvarWarning
from tests.support.inputs import fit, noise, to_polars
from tests.support.studies import (
    MODEL_FREE,
    POCKET_RULE,
    conditions,
    every_option,
    pocket,
    trial,
    with_study_columns,
)

COVARIATES = ["tenure", "plan", "other"]
HARMED, SAFE = (with_study_columns(pocket(0, 8_000, loss=loss)) for loss in (1.5, 0.3))


def verdict(frame, *arguments, options=None, **asked):
    return fit(frame, **options or {}).verdict(*arguments, **asked).row(0, named=True)


def test_harm_names_its_segment_on_every_source(any_source):
    table = to_polars(fit(any_source(HARMED), covariates=COVARIATES).verdict())
    assert table.columns == [
        *("verdict", "evidence", "segment", "share", "estimate", "ci_high"),
        *("floor", "rows_needed", "reason", "n"),
    ]
    row = table.row(0, named=True)
    assert (row["verdict"], row["evidence"], row["n"]) == ("harm", "segment", 8_000)
    assert conditions(row["segment"]) == POCKET_RULE
    assert row["floor"] < row["estimate"] < row["ci_high"] < -0.8


@every_option
def test_both_decisions_under_every_option(extra):
    harmed, safe = (fit(frame, covariates=COVARIATES, **extra) for frame in (HARMED, SAFE))
    assert set(harmed.verdict(0.3)["verdict"]) == {"harm"}
    assert set(safe.verdict(0.8)["verdict"]) == {"within_margin"}


def test_the_margin_moves_the_verdict_from_harm_through_open_to_within():
    fitted = fit(HARMED, covariates=COVARIATES)
    row = fitted.verdict().row(0, named=True)
    margins = [0.5, -(row["estimate"] + row["floor"]) / 2, 2]
    found = [fitted.verdict(margin)["verdict"].item() for margin in margins]
    assert found == ["harm", "open", "within_margin"]
    assert fitted.verdict(5, percent=True)["verdict"].item() == "harm"
    assert fitted.verdict(20, percent=True)["verdict"].item() == "within_margin"
    with pytest.raises(TecvarError, match="margin"):
        fitted.verdict(-1)


def test_the_floor_is_the_worst_segments_pointwise_limit():
    fitted = fit(HARMED, covariates=["plan"], cate=0)
    score = HARMED.hstack(fitted.scores()).filter(plan="free")["dr_score"]
    limit = score.mean() - norm.ppf(0.975) * score.std() / np.sqrt(len(score))
    assert fitted.verdict()["floor"].item() == pytest.approx(limit, abs=0.003)


def test_harm_that_only_the_ranking_or_the_shape_can_show():
    rng, count = noise(), 10_000
    x, a = rng.normal(size=(count, 12)), rng.integers(2, size=count)
    frame = pl.from_numpy(x).with_columns(a=a)
    diffuse = a * (0.9 + x.sum(axis=1) / np.sqrt(12)) + rng.normal(size=count)
    assert verdict(frame.with_columns(y=diffuse))["evidence"] == "ranking"
    hidden = a * np.where(rng.random(count) < 0.05, -4, 0.4) + rng.normal(size=count)
    assert verdict(frame.with_columns(y=hidden))["evidence"] == "shape"


def test_a_harmed_segment_just_short_of_min_share_is_not_missed():
    rng, count = noise(), 6_000
    country, a = rng.choice(["de", "fr", "nl"], count, p=[0.5, 0.42, 0.08]), HARMED["a"][:count]
    won = rng.random(count) < 0.5 + a.to_numpy() * np.where(country == "nl", -0.3, 0.05)
    frame = pl.DataFrame({"country": country, "a": a, "y": won})
    row = verdict(frame, options={"cate": 0})
    assert (row["verdict"], row["segment"]) == ("harm", "\"country\" = 'nl'")


def test_a_segment_without_events_widens_the_floor():
    rng, count = noise(), 4_000
    quiet, a = np.arange(count) < 500, np.arange(count) % 2
    frame = pl.DataFrame({"quiet": quiet, "a": a, "y": ~quiet & (rng.random(count) < 0.2 + a / 2)})
    # None in 250 allows a rate of 1 − 0.025^(1/250).
    assert verdict(frame, options={"cate": 0})["floor"] <= -0.0146


def test_rows_needed_settles_it_four_times_in_five_within_a_factor_of_one_and_a_half():
    def settled(rows):
        studies = (trial(seed, int(rows), ate=0, slope=0) for seed in range(1, 21))
        return np.mean([verdict(frame, 0.3)["verdict"] != "open" for frame in studies])

    pilot = trial(0, 3_000, ate=0, slope=0)
    # With its average taken out, the pilot's estimated effect is the true one.
    average = fit(pilot).cvar_bounds(alphas=1, bounds="upper")["estimate"].item()
    row = verdict(pilot.with_columns(pl.col("y") - average * pl.col("a")), 0.3)
    assert row["verdict"] == "open"
    assert settled(row["rows_needed"] / 1.5) < 0.8 < settled(row["rows_needed"] * 1.5)


def test_no_number_of_rows_settles_an_effect_that_sits_on_the_margin():
    y = np.tile(noise().normal(size=500), 2)
    frame = pl.DataFrame({"a": np.arange(1_000) // 500, "y": y})
    row = verdict(frame, options=MODEL_FREE | {"covariates": []})
    assert (row["verdict"], row["rows_needed"]) == ("open", None)


def test_withheld_gives_its_reason_and_no_figure():
    with pytest.warns(TecvarWarning, match="'copy'"):
        row = verdict(HARMED.select("a", "y", copy="y"))
    assert row["verdict"] == "withheld"
    assert "'copy'" in row["reason"]
    assert "covariates=[]" in row["reason"]
    assert (row["estimate"], row["floor"], row["segment"]) == (None, None, None)


def test_hillstroms_womens_email_is_within_two_points_on_visits(data_file):
    frame = pl.read_csv(data_file("hillstrom.csv"), infer_schema_length=None).drop(
        "conversion", "spend"
    )
    arms = {"control": "No E-Mail", "treated": "Womens E-Mail"}
    row = fit(frame, "segment", "visit", learner="auto", **arms).verdict(0.02).row(0, named=True)
    assert row["verdict"] == "within_margin"
    assert row["floor"] == pytest.approx(-0.012, abs=0.004)


@pytest.mark.parametrize(("share", "margin"), [(0.02, 0.15), (1, 0.01)])
def test_harm_is_searched_where_one_arm_has_no_events(share, margin):
    rng, a = noise(), np.arange(6_000) % 2
    legacy = rng.random(6_000) < share
    frame = pl.DataFrame({"legacy": legacy, "a": a, "y": legacy & (rng.random(6_000) < 0.6 * a)})
    row = verdict(frame, margin, options={"higher_is_better": False})
    assert (row["verdict"], row["share"]) == ("harm", pytest.approx(legacy.mean()))


def lowest_tenth_loses(rows, loss, others, noise_size, side=1):
    """Fit a study in which the lowest tenth of x loses `loss`. No round number cuts off that tenth.

    The noise cancels in every four rows, and the ranking says nothing, so only segments see it.
    """
    row = np.arange(rows)
    a, noise_sign = row % 2, 1 - 2 * (row // 2 % 2)
    effect = np.where(row < rows // 10, -loss, others(row / rows))
    columns = {"x": side * np.linspace(0, 88, rows), "z": row * 7 % 101 / 10_000, "mu1": effect}
    frame = pl.DataFrame(columns | {"a": a, "y": a * effect + noise_size * noise_sign})
    return fit(frame, covariates=["x"], cate="z", mu0=0, mu1="mu1")


@pytest.mark.parametrize("side", [1, -1])
def test_a_tenth_at_the_end_of_a_number_is_not_cleared_at_its_own_loss(side):
    fitted = lowest_tenth_loses(20_000, 0.3, lambda rank: 1.0 * (rank >= 0.5), 0.1, side)
    assert fitted.verdict(0.3)["verdict"].item() == "open"
    # The tenth's standard error is 0.2 / √2,000, so this margin lies over four of them away.
    assert fitted.verdict(0.32)["verdict"].item() == "within_margin"


def test_the_floor_holds_for_an_end_whose_loss_is_too_faint_to_be_named():
    fitted = lowest_tenth_loses(4_000, 0.35, np.zeros_like, 1)
    # Each score is the effect ± 2. At the planned size, a lower limit takes √(2 log 40) errors.
    se = 2 / np.sqrt(400)
    limit = -0.35 - np.sqrt(2 * np.log(40)) * se
    assert limit - se / 2 < fitted.verdict(1, planned_rows=4_000)["floor"].item() <= limit


@pytest.mark.parametrize("margin", [0, "0%"])
@pytest.mark.parametrize("extra", [{}, {"weights": "w"}, {"cluster": "batch"}], ids=str)
def test_rows_that_a_policy_leaves_untreated_are_not_harmed(margin, extra):
    frame = with_study_columns(trial(0, 3_000, ate=1, slope=0, width=2))
    frame = frame.with_columns(pl.col("y") + 5, offer=pl.col("x0") > 0)
    fitted = fit(frame, covariates=["x0", "x1"], policy="offer", **extra)
    assert fitted.verdict(margin)["verdict"].item() != "harm"
    assert fitted.breakdown("x0")["estimate"][0] == 0


def test_rows_are_planned_under_a_policy_too():
    frame = trial(0, 3_000, ate=0.1, slope=0, width=2).with_columns(offer=pl.col("x0") > 0)
    fitted = fit(frame, covariates=["x0", "x1"], policy="offer")
    assert fitted.verdict(0.1)["rows_needed"].item() > 3_000
    assert "fares worse" not in fitted.summary(0.1)
