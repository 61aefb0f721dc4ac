"""Which rule the verdict names, and which rows `segments` lists."""

import math

import numpy as np
import polars as pl
import pytest

from benchmarks import naming
from tecvar_frames.harm import level_sets
from tecvar_frames.search import candidates
from tests.support.inputs import fit, noise, to_polars
from tests.support.studies import conditions, every_option, with_study_columns


def study(effect, count, **columns):
    rng = noise(2)
    a, x = rng.integers(2, size=count), rng.normal(size=count)
    return pl.DataFrame({"a": a, "x": x, "y": x + a * effect + rng.normal(size=count), **columns})


def named(frame, margin=0, **options):
    return to_polars(fit(frame, **options).verdict(margin)).row(0, named=True)


BROWSER = noise().choice(["chrome", "safari", "legacy"], 12_000, p=[0.6, 0.385, 0.015])
BROKEN = with_study_columns(
    study(np.where(BROWSER == "legacy", -2.5, 0.2), 12_000, browser=BROWSER)
)
LEGACY = "\"browser\" = 'legacy'"


def test_a_small_group_is_named_on_every_source(any_source):
    fitted = fit(any_source(BROKEN), covariates=["x", "browser"])
    assert to_polars(fitted.verdict(0.1))["segment"].item() == LEGACY
    first = to_polars(fitted.segments(2)).row(0, named=True)
    assert (first["segment"], first["n"]) == (LEGACY, (BROWSER == "legacy").sum())


@every_option
def test_a_small_group_is_named_under_every_option(extra):
    frame = BROKEN.with_columns(site=0) if "by" in extra else BROKEN
    assert named(frame, covariates=["x", "browser"], **extra)["segment"] == LEGACY


def test_min_share_that_is_passed_is_kept_to():
    assert fit(BROKEN, covariates=["x", "browser"]).segments(min_share=0.1)["share"].min() >= 0.1


def test_a_rare_browser_that_loses_every_conversion():
    assert named(naming.rare_browser(noise()).frame, 0.005)["segment"] == LEGACY


@pytest.mark.parametrize("as_text", [True, False])
def test_one_level_among_a_thousand(as_text, any_scale):
    store = noise().integers(1_000, size=80_000)
    labels = np.char.add("s", store.astype(str)) if as_text else store
    frame = study(np.where(store == 707, -3, 0.2), 80_000, shop=labels)
    expected = "\"shop\" = 's707'" if as_text else '"shop" = 707'
    assert named(any_scale(frame), covariates=["x", "shop"])["segment"] == expected


def test_the_commonest_levels_are_searched_up_to_the_limit(monkeypatch):
    monkeypatch.setattr(candidates, "MOST_SEARCHED_LEVELS", 50)
    store = np.arange(51).repeat(160 - np.arange(51))
    for harmed, expected in [(49, "\"shop\" = 's49'"), (50, None)]:
        effect, labels = np.where(store == harmed, -2, 0.5), np.char.add("s", store.astype(str))
        assert (
            named(study(effect, len(store), shop=labels), covariates=["shop"])["segment"]
            == expected
        )


def test_a_cut_is_placed_exactly_and_no_diluted_copy_follows():
    fitted = fit(naming.between_cuts(noise()).frame)
    assert fitted.verdict()["segment"].item() == '"age" > 58'
    first, *others = fitted.segments(5)["segment"]
    assert first == '"age" > 58'
    assert len(others) == 4
    assert not any('"age" >' in rule or " AND " in rule for rule in others)


def test_a_cut_far_into_a_tail():
    size = noise().lognormal(size=60_000)
    frame = study(np.where(size > 15, -1.5, 0.2), 60_000, size=size)
    assert named(frame)["segment"] == '"size" > 15'


@pytest.mark.parametrize("clustered", [False, True])
def test_a_pair_in_a_wide_frame(clustered, any_scale):
    wide = dict(zip((f"f{j}" for j in range(40)), noise().normal(size=(40, 8_000)), strict=True))
    frame = study(np.where((wide["f3"] > 0.5) & (wide["f27"] <= -0.5), -2, 0.3), 8_000, **wide)
    frame = with_study_columns(frame)
    row = named(any_scale(frame), covariates=list(wide), cluster="batch" if clustered else None)
    assert conditions(row["segment"]) == {'"f3" > 0.5', '"f27" <= -0.5'}


def test_two_findings_each_get_a_row():
    country = noise().choice([f"c{number}" for number in range(20)], 20_000)
    age = noise(3).integers(18, 80, 20_000)
    frame = study(
        np.where((country == "c7") | (age <= 21), -0.9, 0.2), 20_000, country=country, age=age
    )
    table = fit(frame).segments(6)
    assert set(table["segment"][:2]) == {"\"country\" = 'c7'", '"age" <= 21'}
    assert table["ci_high"][2] > 0


def test_one_value_that_gains_less_is_listed_once():
    kind = noise().integers(1, 5, 20_000)
    frame = study(np.where(kind == 2, 0.05, 0.5), 20_000, kind=kind, z=noise(3).normal(size=20_000))
    first, *others = fit(frame).segments()["segment"]
    assert first == '"kind" = 2'
    assert len(others) == 9
    assert not any('"kind" = 2' in rule for rule in others)


def test_harm_to_everyone_names_no_segment():
    row = named(study(-0.5, 12_000, browser=BROWSER))
    assert (row["verdict"], row["segment"], row["share"]) == ("harm", None, 1)


def test_a_planned_comparison_gets_a_nearer_limit():
    fitted = fit(BROKEN, covariates=["x", "browser"])
    searched, planned = (fitted.verdict(among=names) for names in (None, ["x", "browser"]))
    assert searched["estimate"].item() == planned["estimate"].item()
    assert planned["ci_high"].item() < searched["ci_high"].item()


def test_a_strong_effect_that_the_models_fit_badly_is_named_whole():
    u = noise().random(6_000)
    frame = study(np.where(u < 0.38, -10, 0), 6_000, u=u)
    rule = named(frame, 0.5)["segment"]
    assert frame.select(pl.sql_expr(rule).mean()).item() == pytest.approx(0.38, abs=0.015)


COUNTRY = noise(4).integers(30, size=12_000)
COUNTRIES = np.char.add("c", COUNTRY.astype(str))


def test_a_set_of_levels_is_one_rule(any_scale):
    frame = study(np.where(COUNTRY % 7 == 0, -0.7, 0.3), 12_000, country=COUNTRIES)
    expected = "\"country\" IN ('c0', 'c14', 'c21', 'c28', 'c7')"
    assert named(any_scale(frame), covariates=["x", "country"])["segment"] == expected


@pytest.mark.parametrize("extra", [{"cluster": "batch"}, {"weights": "w"}], ids="".join)
def test_a_set_of_numbered_levels_selects_its_rows(extra):
    frame = study(np.where(COUNTRY % 7 == 0, -0.7, 0.3), 12_000, store_id=COUNTRY)
    frame = with_study_columns(frame).drop({"w", "batch", "site", "everyone"} - {*extra.values()})
    fitted = fit(frame, **extra)
    segment = fitted.verdict()["segment"].item()
    assert segment == '"store_id" IN (0, 7, 14, 21, 28)'
    assert fitted.rule(segment).mask(frame).to_list() == (COUNTRY % 7 == 0).tolist()


def test_a_set_names_up_to_the_limit_of_levels(monkeypatch):
    monkeypatch.setattr(level_sets, "MOST_LEVELS_IN_A_SET", 4)
    for harmed in (4, 5):
        frame = study(np.where(harmed > COUNTRY, -1, 0.3), 12_000, country=COUNTRIES)
        assert named(frame)["segment"].count("'c") == 4


@pytest.mark.parametrize("levels", [4, 30, 20_000])
def test_all_sets_together_stay_within_their_share_of_the_error_rate(levels):
    weights = level_sets._weights_by_size(levels)
    total = sum(weight * math.comb(levels, size) for size, weight in enumerate(weights, 2))
    assert 1 / 6 <= total <= 1 / 3


def test_a_range_that_the_usual_cuts_dilute_is_one_rule(any_scale):
    """From 40 to 50, the average loses under a tenth."""
    age = noise().integers(18, 80, 12_000)
    frame = study(np.where((age > 41) & (age <= 47), -0.8, 1), 12_000, age=age)
    row = named(any_scale(frame), 0.1, covariates=["x", "age"])
    assert conditions(row["segment"]) == {'"age" > 41', '"age" <= 47'}


def test_a_diluted_complement_is_neither_named_nor_listed_as_harmed():
    """All but the last level lose on average, but only the first two lose at all."""
    level = COUNTRY % 5
    labels = np.array(list("abcde"))[level]
    fitted = fit(study(np.array([-0.5, -0.5, 0, 0, 3])[level], 12_000, country=labels))
    assert fitted.verdict()["segment"].item() == "\"country\" IN ('a', 'b')"
    assert not any(
        "<>" in rule for rule in fitted.segments().filter(pl.col("ci_high") < 0)["segment"]
    )


@pytest.mark.parametrize("dtype", [pl.Int32, pl.Float32, pl.String])
def test_whole_numbers_that_are_codes_are_named_as_a_set_too(dtype):
    frame = study(np.where(COUNTRY % 7 == 2, -1.5, 0.3), 12_000, k=pl.Series(COUNTRY).cast(dtype))
    fitted = fit(frame)
    segment = fitted.verdict()["segment"].item()
    assert fitted.rule(segment).mask(frame).to_list() == (COUNTRY % 7 == 2).tolist()
    assert frame.select(pl.sql_expr(segment)).to_series().to_list() == (COUNTRY % 7 == 2).tolist()
