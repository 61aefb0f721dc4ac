import numpy as np
import polars as pl
import pytest
from causaldata import cps_mixtape, nsw_mixtape

import tecvar_frames
from tecvar_frames import TecvarError, TecvarWarning
from tests.support.inputs import bounds, fit, noise, to_polars
from tests.support.studies import assert_near, trial, unwarned


def sites(count=8_000, number=8):
    """The effect is 0.3. Sites that treat more do better anyway."""
    rng = noise()
    site = rng.integers(number, size=count)
    share = np.linspace(0.15, 0.85, number)[site]
    a = rng.random(count) < share
    y = 4 * share + 0.3 * a + rng.normal(size=count)
    return pl.DataFrame({"site": site, "x": rng.normal(size=count), "a": a, "y": y})


def average(frame, **options):
    return bounds(frame, alphas=1, **options)


def test_unequal_shares_on_every_source(any_source):
    fitted = tecvar_frames.fit(any_source(sites()), "a", "y", strata="site", learner="linear")
    assert_near(to_polars(fitted.cvar_bounds(alphas=[0.25, 1], bounds="upper")), 0.3)
    shares = sites().select(pl.col("a").mean().over("site"))["a"]
    np.testing.assert_allclose(to_polars(fitted.scores())["propensity"], shares)


def test_it_matches_the_weighted_mean_of_each_stratums_difference():
    frame, y, a = sites(), pl.col("y"), pl.col("a")
    each = frame.group_by("site").agg(
        effect=y.filter(a).mean() - y.filter(~a).mean(),
        variance=y.filter(a).var() / a.sum() + y.filter(~a).var() / (~a).sum(),
        share=pl.len() / frame.height,
    )
    se = np.sqrt(each["variance"].dot(each["share"] ** 2))
    row = average(frame, strata="site").row(0, named=True)
    assert row["estimate"] == pytest.approx(each["effect"].dot(each["share"]), abs=0.1 * se)
    assert row["se"] == pytest.approx(se, rel=0.03)


def test_pairs_get_the_precision_of_the_paired_test(any_scale):
    rng, count = noise(), 3_000
    pair, first = np.arange(2 * count) // 2, rng.integers(2, size=count)
    a = (first[pair] + np.arange(2 * count)) % 2
    y = 5 * rng.normal(size=count)[pair] + 0.3 * a + rng.normal(size=2 * count)
    differences = y[a == 1] - y[a == 0]
    frame = pl.DataFrame({"pair": pair, "a": a, "y": y}).sample(fraction=1, shuffle=True, seed=0)
    row = average(any_scale(frame), strata="pair").row(0, named=True)
    se = differences.std(ddof=1) / np.sqrt(count)
    assert (row["estimate"], row["se"]) == pytest.approx((differences.mean(), se), abs=0.02 * se)


def test_folds_are_balanced_within_strata():
    frame = sites().hstack(fit(sites(), strata="site").scores())
    counts = frame.group_by("site", "a", "fold").len()
    assert counts.select(pl.col("len").max().over("site", "a") - pl.col("len"))["len"].max() <= 1


def test_strata_are_labels_of_any_type_and_may_be_several_or_covariates():
    frame = sites()
    expected = average(frame, strata="site").row(0, named=True)
    for strata in (
        pl.col("site") / 2,
        pl.col("site").cast(pl.Date),
        [pl.col("site") % 2, (pl.col("site") // 2).cast(pl.String).alias("half")],
    ):
        found = average(frame, strata=strata, covariates=["x", "site"])["estimate"].item()
        assert found == pytest.approx(expected["estimate"], abs=0.2 * expected["se"])


def test_a_stratum_with_one_arm_is_left_out_with_a_warning():
    frame = sites().with_columns(a=pl.col("a") & (pl.col("site") > 0))
    lost = frame.filter(site=0).height
    with pytest.warns(TecvarWarning, match=f"1 stratum has only one arm.*{lost:,} rows"):
        assert average(frame, strata="site")["n"].item() == frame.height - lost
    with pytest.raises(TecvarError, match="coarser"):
        average(frame, strata=pl.col("x") * 1)


def test_trim_keeps_the_rows_within_its_limits_and_says_so(any_source):
    frame = sites().with_columns(e=0.15 + 0.1 * pl.col("site"))
    fitted = fit(any_source(frame), propensity="e", trim=0.2)
    kept = frame.filter(pl.col("site").is_between(1, 6))
    table = to_polars(fitted.cvar_bounds(alphas=1, bounds="upper"))
    assert table["n"].item() == kept.height
    assert_near(table, 0.3)
    assert f"{kept['a'].sum():,} treated" in fitted.summary()
    assert to_polars(fitted.scores())["cate"].null_count() == frame.height - kept.height


def test_trim_rescues_a_study_without_overlap(any_scale):
    rng, frame = noise(), trial(0, 8_000)
    a = rng.random(8_000) < 1 / (1 + np.exp(-4 * frame["x2"].to_numpy()))
    frame = frame.with_columns(a=a, y=pl.col("x2") + 0.3 * a + rng.normal(size=8_000))
    with pytest.warns(TecvarWarning, match="trim=0.1"):
        average(any_scale(frame), randomized=False)
    table = average(any_scale(frame), randomized=False, trim=0.1)
    assert_near(table, 0.3)
    # The propensity is within the limits where |x2| < ln(9) / 4.
    assert table["n"].item() == pytest.approx(0.417 * 8_000, rel=0.1)


@unwarned
def test_nsw_treated_on_cps_controls():
    treated = pl.from_pandas(nsw_mixtape.load_pandas().data).filter(treat=1)
    controls = pl.from_pandas(cps_mixtape.load_pandas().data)
    frame = pl.concat([treated, controls], how="vertical_relaxed").drop("data_id")
    verdict = frame.tecvar.fit("treat", "re78").verdict().row(0, named=True)
    assert verdict["verdict"] == "withheld"
    assert "trim=0.1" in verdict["reason"]
    row = bounds(frame, "treat", "re78", alphas=1, randomized=False, learner="auto", trim=0.1)
    assert row["ci_low"].item() < 1_794 < row["ci_high"].item()
    assert row["estimate"].item() > 0
