"""`plan`, against textbook formulas and against studies of the size that it gives."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from scipy import stats

import tecvar_frames
from benchmarks import plans
from benchmarks.ratios import COVARIATES, ORDER_VALUE
from tecvar_frames import TecvarError, TecvarWarning
from tecvar_frames.crossfit import arm_counts
from tests.support.inputs import to_polars
from tests.support.ratios import shop

BEFORE = ["before", "age", "plan"]


@pytest.fixture(scope="module")
def past():
    return plans.users(np.random.default_rng(0), 20_000, 0).drop("a")


def textbook(variance, gap, share=0.5, power=0.8, level=0.95, treated_variance=None):
    z = stats.norm.ppf((1 + level) / 2) + stats.norm.ppf(power)
    return z**2 * ((treated_variance or variance) / share + variance / (1 - share)) / gap**2


def size(frame, *arguments, **options):
    return tecvar_frames.plan(frame, *arguments, **options)["rows_needed"].item()


@pytest.mark.parametrize(("outcome", "margin"), [("won", 0.005), ("score", 0.2), ("spend", 0.01)])
@pytest.mark.parametrize(
    "options", [{}, {"treated_share": 0.1}, {"power": 0.99}, {"power": 0.5, "level": 0.8}], ids=str
)
def test_the_average_needs_the_rows_of_the_textbook(past, outcome, margin, options):
    same = {name.removeprefix("treated_"): value for name, value in options.items()}
    expected = textbook(past[outcome].var(), margin, **same)
    assert size(past, outcome, margin, **options) == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("better", [True, False])
def test_a_goal_that_is_a_rate_has_the_variance_of_its_new_level(past, better):
    rate = past["won"].mean()
    new = rate + (0.05 if better else -0.05)
    expected = textbook(rate * (1 - rate), 0.05, treated_variance=new * (1 - new))
    for effect in (0.05, f"{5 / rate}%"):
        found = size(past, "won", effect=effect, higher_is_better=better)
        assert found == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize(("better", "kept"), [(True, 0.8), (False, 1.2)])
def test_a_margin_in_percent_is_a_test_of_the_ratio_of_means(past, better, kept):
    """The formula is that of Hauschke, Kieser, Diletti and Burke (1999)."""
    variance, mean = past["spend"].var(), past["spend"].mean()
    expected = textbook(kept**2 * variance, 0.2 * mean, treated_variance=variance)
    assert size(past, "spend", "20%", higher_is_better=better) == pytest.approx(expected, rel=0.02)


def test_the_margin_and_the_effect_add_up_in_any_form(past):
    percent = f"{10 / past['score'].mean()}%"
    expected = size(past, "score", 0.2)
    for margin, effect in [(0.1, 0.1), (0.3, -0.1), (0.1, percent), (0.3, f"-{percent}")]:
        assert size(past, "score", margin, effect=effect) == pytest.approx(expected, rel=0.01)


def test_a_ratio_needs_the_rows_of_the_delta_method():
    frame = shop(20_000, treated_share=0)
    ratio = frame["revenue"].sum() / frame["orders"].sum()
    variance = ((frame["revenue"] - ratio * frame["orders"]) / frame["orders"].mean()).var()
    assert size(frame, ORDER_VALUE, 0.5) == pytest.approx(textbook(variance, 0.5), rel=0.03)


def test_a_rate_that_is_written_as_a_ratio_is_still_a_rate(past):
    ratio = tecvar_frames.Ratio("won", pl.lit(1))
    assert size(past, ratio, effect="50%") == pytest.approx(
        size(past, "won", effect="50%"), rel=0.02
    )
    with pytest.raises(TecvarError, match="beyond its range"):
        size(past, ratio, 2)


def test_levels_that_are_rare_in_the_past_are_still_planned_for():
    """The study will have enough rows in each of 300 cities, and must clear their worst set."""
    rng = np.random.default_rng(0)
    cities = np.char.add("c", rng.integers(300, size=30_000).astype(str))
    frame = pl.DataFrame({"city": cities, "y": rng.normal(size=30_000)})
    few, many = (
        size(frame.head(rows), "y", 0.04, covariates=["city"], min_share=0.1)
        for rows in (1_500, 30_000)
    )
    assert few == pytest.approx(many, rel=0.15)


def test_covariates_leave_the_variance_of_the_residuals(past):
    found = size(past, "score", 0.05, covariates=BEFORE, min_share=1)
    assert found == pytest.approx(textbook((past["score"] - past["before"]).var(), 0.05), rel=0.02)


@pytest.mark.parametrize("most_clusters", [65_536, 512])
def test_clusters_bring_their_design_effect(most_clusters, monkeypatch):
    """Beyond the most clusters they are pooled, and must still be counted."""
    monkeypatch.setattr(arm_counts, "MAX_CLUSTERS", most_clusters)
    rng, unit = np.random.default_rng(0), np.arange(4_000).repeat(10)
    frame = pl.DataFrame(
        {"unit": unit, "y": rng.normal(size=4_000)[unit] + rng.normal(size=40_000)}
    )
    row = frame.tecvar.plan("y", 0.1, cluster="unit").row(0, named=True)
    # The variance from 512 pools has a standard error of 6%.
    tolerance = 0.02 if most_clusters > 4_000 else 0.25
    means = frame.group_by("unit").agg(pl.mean("y"))["y"]
    assert row["clusters_needed"] == pytest.approx(textbook(means.var(), 0.1), rel=tolerance)
    assert row["rows_needed"] == 10 * row["clusters_needed"]


def test_few_clusters_need_the_size_of_a_t_test():
    """For an effect of one standard deviation, a t-test needs 17 in each arm, and z gives 15.7."""
    rng, unit = np.random.default_rng(0), np.arange(1_000).repeat(20)
    frame = pl.DataFrame({"unit": unit, "y": rng.normal(size=1_000)[unit]})
    table = frame.tecvar.plan("y", frame["y"].std(), cluster="unit")
    assert 33 <= table["clusters_needed"].item() <= 35


def test_sequential_testing_costs_its_higher_quantile(past):
    factor = ((2.716 + 0.842) / (1.960 + 0.842)) ** 2
    fixed, sequential = (size(past, "score", 0.05, sequential=own) for own in (False, True))
    assert sequential == pytest.approx(factor * fixed, rel=0.01)


@pytest.mark.parametrize("outcome", ["score", "won"])
def test_a_wide_margin_still_gets_enough_rows_for_a_verdict(past, outcome):
    rows = size(past, outcome, 100 if outcome == "score" else 0.9)
    assert rows < 200
    ships = []
    for seed in range(20):
        study = plans.users(np.random.default_rng(seed), rows, 0.5)
        fit = study.tecvar.fit("a", outcome, covariates=[], propensity=0.5)
        ships.append(fit.verdict(100 if outcome == "score" else 0.9)["verdict"].item())
    assert ships.count("within_margin") >= 14


def test_the_table_on_every_source(any_source):
    frame = shop(4_000, treated_share=0, store_size=4).drop("a")
    options = {"covariates": ["heavy", "tenure"], "cluster": "store", "effect": {"orders": "5%"}}
    margins = {"orders": 0, ORDER_VALUE: "5%"}
    table = to_polars(
        tecvar_frames.plan(any_source(frame), ["orders", ORDER_VALUE], margins, **options)
    )
    assert table.columns == ["outcome", "min_share", "rows_needed", "clusters_needed"]
    assert table["outcome"].to_list() == ["orders"] * 3 + ["order_value"] * 3
    assert table["min_share"].to_list() == [1, 0.25, 0.1] * 2
    expected = frame.tecvar.plan(["orders", ORDER_VALUE], margins, **options)
    for name in ("rows_needed", "clusters_needed"):
        assert table[name].to_numpy() == pytest.approx(expected[name].to_numpy(), rel=0.15)


def test_rows_without_clusters_on_every_scale(past, any_scale):
    table = to_polars(any_scale(past.head(6_000)).tecvar.plan("score", 0.1))
    assert table.row(0) == ("score", 1, pytest.approx(textbook(2, 0.1), rel=0.06), None)


@pytest.mark.parametrize("cluster", [None, "store"])
def test_the_seed_moves_a_plan_by_under_a_tenth(cluster):
    frame = shop(20_000, treated_share=0, store_size=5 if cluster else None)
    frame = frame.with_columns(won=pl.col("revenue") > 200)
    options = {"covariates": COVARIATES, "cluster": cluster}
    tables = [
        frame.tecvar.plan(["won", ORDER_VALUE], "5%", seed=seed, **options) for seed in range(4)
    ]
    sizes = np.array([table["rows_needed"] for table in tables])
    assert np.abs(sizes / np.median(sizes, axis=0) - 1).max() < 0.1


def test_shares_by_outcome_and_without_covariates(past):
    options = {"covariates": BEFORE, "min_share": {"score": [0.5, 1]}}
    table = past.tecvar.plan(["score", "won"], "5%", **options)
    assert table.select("outcome", "min_share").rows() == [
        ("score", 1),
        ("score", 0.5),
        ("won", 0.1),
    ]
    assert past.tecvar.plan("score", 0.1)["min_share"].to_list() == [1]
    with pytest.warns(TecvarWarning, match="no plan for a min_share of 0.5"):
        assert past.tecvar.plan("score", 0.1, min_share=[1, 0.5]).height == 1


def test_a_covariate_that_never_varies_gives_no_groups(past):
    with pytest.warns(TecvarWarning, match="define no groups"):
        table = past.with_columns(one=1).tecvar.plan("score", 0.1, covariates=["one"])
    assert table["rows_needed"].n_unique() == 1


@pytest.mark.parametrize("outcome", ["revenue", ORDER_VALUE], ids=str)
def test_a_group_that_never_buys_has_no_size(outcome):
    frame = shop(10_000).with_columns(pl.col("orders", "revenue") * (pl.col("device") != "desktop"))
    with pytest.warns(TecvarWarning, match="No sample size is enough for .* at min_share=0.25"):
        table = frame.tecvar.plan(outcome, "5%", covariates=["device"], min_share=[1, 0.25])
    assert table["rows_needed"].is_null().to_list() == [False, True]


def test_few_events_in_small_groups_draw_a_warning(past):
    with pytest.warns(TecvarWarning, match="min_share=0.1 is only a rough guess.*too few events"):
        past.head(2_000).tecvar.plan(
            pl.col("chance") < 0.25, 0.02, covariates=["before"], min_share=[1, 0.1]
        )


@pytest.mark.parametrize(
    ("outcome", "options", "message"),
    [
        ("score", {"margin": 0}, "No sample size is enough for 'score'"),
        ("score", {"effect": -0.1}, "margin plus its effect is not above 0"),
        ("score", {"effect": "-5%"}, "margin plus its effect is not above 0"),
        (["score", "won"], {"margin": 0, "effect": {"score": 1}}, "enough for 'won'"),
        (["score", "won"], {"margin": {"score": 1}}, "margin has no entry for 'won'"),
        ("score", {"effect": {"scores": 1}}, "Did you mean 'score'"),
        ("score", {"effect": "much"}, "effect is the benefit"),
        ("score", {"effect": float("nan")}, "effect is the benefit"),
        ("score", {"margin": -1}, "margin is a loss"),
        ("score", {"power": 80}, "power must lie"),
        ("score", {"power": 0.991}, "power must lie"),
        ("score", {"treated_share": 1}, "treated_share must lie"),
        ("score", {"level": 95}, "level must lie"),
        ("score", {"sequential": "yes"}, "sequential must be True or False"),
        ("score", {"min_share": 10}, "For 10%, pass 0.1"),
        ("score", {"min_share": 0.1}, "Without covariates there are no groups"),
        ("score", {"weights": "age"}, "Unknown option 'weights'"),
        ("score", {"cluster": "plan"}, "too few clusters"),
        ("score", {"covariates": ["score"]}, "two roles"),
        ("won", {"margin": 2}, "beyond its range"),
        ("won", {"effect": 0.9}, "beyond its range"),
        ("before", {"margin": "5%"}, "too near 0 to take a percentage"),
        (pl.col("score") * 0 + 3, {}, "is 3 in every row"),
        (pl.col("score") > 99, {}, "is 0 in every row"),
        (pl.col("score").rank() <= 6, {}, "too few events"),
        (pl.when("won").then("score"), {}, "is null or NaN in .* of the past rows"),
        (tecvar_frames.Ratio("score", pl.col("age") * 0), {}, "denominator 'age' is 0"),
        (tecvar_frames.Ratio("score", "before"), {}, "denominator 'before' .* is negative"),
    ],
)
def test_bad_input(past, outcome, options, message):
    with pytest.raises(TecvarError, match=message):
        past.tecvar.plan(outcome, **{"margin": 0.1} | options)


@pytest.mark.parametrize("rows", [1, 5, 40])
def test_too_few_past_rows(past, rows):
    with pytest.raises(TecvarError, match="No study of 'score' can be planned"):
        past.head(rows).tecvar.plan("score", 0.1)


@pytest.mark.calibration
@pytest.mark.parametrize(
    ("name", "share"), [("A mean", 0.1), ("Clusters of 5", 0.25), ("A ratio", 1)]
)
def test_a_study_of_the_planned_size_ships_four_times_in_five(name, share):
    """Twice the rate of misses would ship 60%, which passes once in a hundred times."""
    design = plans.DESIGNS[name]
    design = replace(design, amount=1.5 * design.amount, past_rows=20_000)
    results = [plans.shipped(design, share, seed, learner="linear")[1] for seed in range(13)]
    assert 0.7 <= np.mean(results) <= 0.92
