"""Which groups the floor covers, and what `min_share` may change."""

import numpy as np
import polars as pl
import pytest
from scipy.stats import norm

from benchmarks.launches import users
from tecvar_frames.decision import covered_runs
from tests.support.inputs import fit, noise, to_polars
from tests.support.studies import MODEL_FREE, most_misses, trial, unwarned, with_study_columns

COUNT = 12_000
X = noise(2).random(COUNT)
LEVEL = noise(3).integers(40, size=COUNT)
LABELS = np.char.add("l", LEVEL.astype(str))
# Each gives a covariate, and a group of about an eighth that no coarse condition or pair names.
GROUPS = {
    "range": (X, (X > 0.332) & (X <= 0.453)),
    "range with missing values": (np.where(X > 0.9, np.nan, X), (X > 0.332) & (X <= 0.453)),
    "range of few values": (np.digitize(X, [0.1, 0.3, 0.36, 0.42, 0.8]), (X > 0.3) & (X <= 0.42)),
    "levels": (LABELS, LEVEL % 8 == 0),
    "codes": (LEVEL, LEVEL % 8 == 1),
}


def study(column, effect, seed=0):
    rng = noise(10 + seed)
    a = rng.integers(2, size=len(column))
    return pl.DataFrame({"a": a, "z": column, "y": a * effect + rng.normal(size=len(column))})


def assert_floor_is_the_groups(fitted, inside):
    """The floor lies near the group's own lower limit, which is far below the other rows."""
    score = to_polars(fitted.scores())["dr_score"].to_numpy()[inside]
    se = score.std() / np.sqrt(len(score))
    limit = score.mean() - norm.ppf(0.975) * se
    assert limit - 2 * se < to_polars(fitted.verdict(5))["floor"].item() < limit + se / 2


@pytest.mark.parametrize("name", GROUPS)
def test_the_floor_covers_a_group_that_the_ranking_does_not_see(name):
    column, inside = GROUPS[name]
    assert_floor_is_the_groups(fit(study(column, 1.0 * ~inside), cate=0), inside)


@pytest.mark.parametrize("name", ["range", "levels"])
def test_it_does_so_on_batches_and_with_clusters(name, any_scale):
    column, inside = GROUPS[name]
    frame = with_study_columns(study(column, 1.0 * ~inside))
    fitted = fit(any_scale(frame), covariates=["z"], cate=0, cluster="batch")
    assert_floor_is_the_groups(fitted, inside)


@unwarned
@pytest.mark.calibration
def test_five_of_forty_levels_at_the_margin_seldom_ship():
    """The others fare better by six of the set's standard errors, which is about the worst case."""
    runs, rows, ships = 171, 3_000, 0
    for run in range(runs):
        level = np.random.default_rng([1, run]).integers(40, size=rows)
        effect = np.where(level < 5, 0, 6 * 2 / np.sqrt(rows / 8)) - 0.1
        frame = study(np.char.add("l", level.astype(str)), effect, run)
        frame = frame.with_columns(x=np.random.default_rng([2, run]).random(rows))
        fitted = fit(frame, randomized=False, cate=0, **MODEL_FREE)
        ships += fitted.verdict(0.1)["verdict"].item() == "within_margin"
    assert ships <= most_misses(runs, 0.1)


def test_the_luck_of_the_worst_of_many_equal_levels_is_a_normal_tail_mean():
    shares = np.array([0.1, 0.5])
    bias = covered_runs._selection_bias(np.full(300, 1 / 300), np.full(300, 2.0), shares)
    assert bias == pytest.approx(2 * norm.pdf(norm.ppf(shares)) / shares, rel=0.01)


@pytest.mark.parametrize(("levels", "words"), [(50, "one or more values"), (51, "a single value")])
def test_sets_are_promised_up_to_fifty_levels(levels, words):
    labels = np.char.add("l", (np.arange(COUNT) % levels).astype(str))
    assert f"defined by {words} of 'z'" in fit(study(labels, 0.5), cate=0).summary()


@pytest.mark.parametrize("slope", [0, 0.4])
def test_min_share_changes_only_what_must_be_cleared(slope):
    fitted = fit(users(noise(), 4_000, 0.25 + slope * pl.col("x")), "a", "y0")
    shares = (0.02, 0.1, 0.3, 0.6, 1)
    harm = {fitted.verdict(min_share=share).drop("floor")[:, 1:6].row(0) for share in shares}
    rows = [fitted.decide(min_share=share).row(0, named=True) for share in shares]
    [cleared] = {row["cleared_share"] for row in rows}
    assert len(harm) == 1
    assert (rows[0]["segment"] is not None) == bool(slope)
    ships = [row["decision"] in ("ship", "ship_except") for row in rows]
    assert ships == [cleared <= share for share in shares]
    assert len(set(ships)) == 2


def test_the_average_alone_is_cleared_by_its_own_interval():
    fitted = fit(trial(0, 3_000, ate=0.1, slope=0))
    limit = fitted.cvar_bounds(alphas=1, bounds="upper")["ci_low"].item()
    # At this margin the result is close, so the groups are judged on more splits into folds.
    margin = -fitted.verdict(5)["floor"].item()
    assert fitted.verdict(margin)["floor"].item() != -margin
    assert fitted.verdict(margin, min_share=1)["floor"].item() == pytest.approx(limit, abs=1e-9)


@pytest.mark.parametrize("covariates", [[], ["empty", "constant"]])
def test_without_covariates_only_the_average_is_cleared(covariates):
    frame = trial(0, 2_000).with_columns(empty=pl.lit(None, pl.Float64), constant=1)
    row = fit(frame, covariates=covariates).decide(0.1).row(0, named=True)
    assert (row["decision"], row["cleared_share"]) == ("ship", 1)


def test_a_share_with_too_few_rows_is_not_cleared_by_any_margin():
    """Each arm has about 500 rows, and a group needs 20 of them."""
    fitted = fit(trial(0, 1_000, slope=0))
    row = fitted.decide(100, min_share=0.02).row(0, named=True)
    assert (row["decision"], row["cleared_share"]) == ("open", 0.05)
    assert 2_000 <= row["rows_needed"] <= 2_500


@pytest.mark.parametrize(("start", "width"), [(0.42, 0.05), (0.42, 0.06), (0.4, 0.1), (0.4, 0.14)])
def test_a_faint_range_between_two_steps_counts_for_its_own_share(start, width):
    """The noise cancels in every four rows, and the range lies 3.5 standard errors low."""
    row, se = np.arange(COUNT), 2 / np.sqrt(width * COUNT)
    a, x = row % 2, row // 4 / (COUNT / 4)
    effect = np.where((start <= x) & (x < start + width), -3.5 * se, 0)
    frame = pl.DataFrame({"a": a, "x": x, "y": a * effect + 1 - 2 * (row // 2 % 2)})
    fitted = fit(frame, randomized=False, cate=0, **MODEL_FREE)
    floor = fitted.verdict(5, min_share=width)["floor"].item()
    assert floor < -(3.5 + 1.9) * se


def test_large_levels_between_two_small_ones_do_not_hide_their_set():
    """The noise cancels in every four rows. By their estimates, the large levels lie between."""
    row = np.arange(COUNT)
    a, level = row % 2, np.digitize(row // 4 % 100, [6, 35, 65, 95])
    y = a * np.array([-0.2, 0, 0, 0, 0.01])[level] + 1 - 2 * (row // 2 % 2)
    frame = pl.DataFrame({"a": a, "z": np.array(list("abcde"))[level], "y": y})
    floor = fit(frame, randomized=False, cate=0, **MODEL_FREE).verdict(5)["floor"].item()
    limit = (6 * -0.2 + 5 * 0.01) / 11 - norm.ppf(0.975) * 2 / np.sqrt(0.11 * COUNT)
    assert floor == pytest.approx(limit, abs=0.005)
