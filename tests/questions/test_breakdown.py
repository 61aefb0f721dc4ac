import io

import numpy as np
import polars as pl
import pytest
from scipy import stats

from tecvar_frames import TecvarError, TecvarWarning, load
from tecvar_frames.questions.breakdown import MOST_LISTED_LEVELS
from tests.support.inputs import fit, noise, to_polars
from tests.support.rules import selected
from tests.support.studies import (
    MODEL_FREE,
    assert_near,
    every_option,
    most_misses,
    pocket,
    with_study_columns,
)

FRAME = with_study_columns(pocket(0, 8_000)).with_columns(
    other=pl.when(pl.col("tenure") % 10 > 0).then("other"), new=pl.col("tenure") < 7
)
COVARIATES = ["plan", "tenure", "other", "new"]
RULES = {
    "pocket": "plan = 'free' AND tenure < 31",
    "others": "plan IN ('basic', 'pro') OR tenure >= 31",
    "nobody": "tenure > 1000",
    "everybody": "new OR NOT new",
}


def test_each_covariate_parts_the_rows_on_every_source(any_source):
    fitted = fit(any_source(FRAME), covariates=COVARIATES)
    table, named = to_polars(fitted.breakdown()), to_polars(fitted.breakdown(rules=RULES))
    assert named.schema == table.schema
    assert named.select("covariate", "level").rows() == [(None, name) for name in RULES]
    sizes = [len(selected(FRAME, text)) for text in RULES.values()]
    assert (named["n_control"] + named["n_treated"]).to_list() == sizes
    assert_near(named.head(2), [-1.2, 0.3])
    assert table.columns == [
        *("covariate", "level", "segment", "n_control", "n_treated", "control_mean"),
        *("treated_mean", "estimate", "se", "ci_low", "ci_high", "p_interaction"),
    ]
    levels = dict(table.group_by("covariate").agg("level").rows())
    assert sorted(levels["plan"]) == ["basic", "free", "pro"]
    assert levels["tenure"][:2] == ["at most 15", "above 15 and at most 30"]
    assert (len(levels["other"]), levels["other"][-1]) == (5, "(missing)")
    assert levels["new"] == ["false", "true"]
    for row in table.iter_rows(named=True):
        arms = FRAME["a"].gather(selected(FRAME, row["segment"]))
        assert (row["n_control"], row["n_treated"]) == (len(arms) - arms.sum(), arms.sum())
    sizes = table.group_by("covariate").agg(n=(pl.col("n_control") + pl.col("n_treated")).sum())
    assert set(sizes["n"]) == {8_000}


@every_option
def test_the_levels_effects_under_every_option(extra):
    fitted = fit(FRAME, covariates=COVARIATES, **extra)
    table = fitted.breakdown("plan", rules={"pocket": RULES["pocket"]})
    truth = {"free": -0.45, "pocket": -1.2}
    assert_near(table, [truth.get(level, 0.3) for level in table["level"]])
    assert "pocket" in table["level"]
    assert table["p_interaction"].max() < 1e-3


@pytest.mark.parametrize("sign", [1, -1])
def test_a_level_is_the_mean_of_its_scores_and_the_test_is_welchs(sign):
    fitted = fit(FRAME, covariates=COVARIATES, higher_is_better=sign > 0)
    table, scored = fitted.breakdown(["other"], level=0.9), FRAME.hstack(fitted.scores())
    groups = [scored.filter(pl.sql_expr(rule)) for rule in table["segment"]]
    means, errors = np.array(
        [(own["dr_score"].mean(), stats.sem(own["dr_score"])) for own in groups]
    ).T
    np.testing.assert_allclose(table.select("estimate", "se"), np.column_stack([means, errors]))
    np.testing.assert_allclose(table["ci_high"], means + 1.645 * errors, atol=errors.max() / 50)
    np.testing.assert_allclose(sign * (table["treated_mean"] - table["control_mean"]), means)
    raw = [own.filter(a=0)["y"].mean() for own in groups]
    np.testing.assert_allclose(table["control_mean"], raw, atol=0.1)
    centre = np.average(means, weights=errors**-2)
    wald = stats.chi2.sf((((means - centre) / errors) ** 2).sum(), len(means) - 1)
    assert table["p_interaction"][0] == pytest.approx(wald, abs=0.01)


@pytest.mark.parametrize("extra", [{}, {"weights": "w"}, {"cluster": "lot"}], ids="-".join)
def test_a_rule_is_the_mean_of_its_scores_and_is_tested_against_the_other_rows(extra):
    frame = FRAME.with_columns(lot=pl.col("batch") % 150, row=pl.int_range(pl.len()))
    fitted, text = fit(frame, covariates=COVARIATES, **extra), "other > 1 OR other <= -0.5"
    [row] = fitted.breakdown(rules={"ends": text}).rows(named=True)
    score, unit = fitted.scores()["dr_score"].to_numpy(), frame[extra.get("cluster", "row")]
    weight = frame["w"].to_numpy() if "weights" in extra else 1.0
    inside = np.isin(frame["row"], selected(frame, text))
    means, errors = [], []
    for own in (weight * inside, weight * ~inside):
        means.append(np.average(score, weights=own))
        errors.append(np.bincount(unit, own * (score - means[-1])) / own.sum())
    assert row["segment"] == '"other" > 1 OR "other" <= -0.5'
    assert row["estimate"] == pytest.approx(means[0])
    assert row["se"] == pytest.approx(np.linalg.norm(errors[0]), rel=0.01)
    z = (means[0] - means[1]) / np.linalg.norm(errors[0] - errors[1])
    assert row["p_interaction"] == pytest.approx(2 * stats.norm.sf(abs(z)), abs=0.02)


@pytest.mark.parametrize("percent", [False, True, "own"])
def test_rules_of_a_level_of_nobody_and_of_everybody_in_a_loaded_fit(percent):
    frame = FRAME.with_columns(z=pl.col("y") + 5, a=pl.col("a") * noise().integers(1, 3, 8_000))
    fitted = fit(frame, outcome=["y", "z"], covariates=COVARIATES, control=0, treated=[1, 2])
    table = load(fitted.save(io.BytesIO())).breakdown(
        "new", rules=RULES | {"same": "new"}, percent=percent
    )
    same, level, nobody, everybody = (
        table.filter(level=name).select(table.columns[5:])
        for name in ("same", "true", "nobody", "everybody")
    )
    np.testing.assert_allclose(same, level)
    assert nobody.rows() == [(0, 0, *[None] * 7)] * 4
    assert everybody.null_count().row(0) == (*[0] * 8, 4)


def test_a_group_that_is_too_small_keeps_a_row_for_each_rule():
    frame = FRAME.with_columns(few=pl.int_range(pl.len()) < 3)
    with pytest.warns(TecvarWarning, match="Too small"):
        fitted = fit(frame, covariates=COVARIATES, by="few")
    table = fitted.breakdown(rules=RULES).filter("few")
    assert table.select("level", "estimate").rows() == [(name, None) for name in RULES]
    assert fitted.breakdown().filter("few")["level"].to_list() == [None]


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        (["tenure > 3"], "mapping from a name.*not a list"),
        ({"old": pl.col("tenure") > 3}, "'old' to a Expr.*must be text"),
        ({"old": "tenur > 3"}, r"rules\['old'\].*Did you mean 'tenure'"),
    ],
)
def test_unusable_rules_are_explained(rules, message):
    with pytest.raises(TecvarError, match=message):
        fit(FRAME.head(500), covariates=COVARIATES).breakdown(rules=rules)


def test_the_interaction_test_holds_its_level_with_clusters():
    runs, small = 90, []
    for seed in range(runs):
        rng = noise(seed)
        school, kind = rng.integers(60, size=1_500), rng.choice(list("abc"), 1_500)
        y = rng.normal(size=60)[school] + rng.normal(size=1_500)
        frame = pl.DataFrame({"school": school, "a": school % 2, "kind": kind, "y": y})
        frame = frame.with_columns(region=(pl.col("school") // 20).cast(pl.String) + "r")
        table = fit(frame, cluster="school", cate=0, **MODEL_FREE).breakdown()
        small.append(table.unique("covariate").sort("covariate")["p_interaction"].to_numpy() < 0.2)
    counts = np.sum(small, axis=0)
    assert counts.min() > 0
    assert counts.max() <= most_misses(runs, 0.2)


def test_levels_past_the_limit_share_a_row_and_a_level_with_one_arm_has_no_estimate():
    count = 50 * (MOST_LISTED_LEVELS + 1)
    row = pl.int_range(count, eager=True)
    frame = pl.DataFrame({"a": row % 2, "y": noise().normal(size=count)}).with_columns(
        store=(row // 50).cast(pl.String) + "s", lone=row == 0
    )
    fitted = fit(frame)
    stores = fitted.breakdown("store")
    assert (stores.height, stores["level"][-1]) == (MOST_LISTED_LEVELS + 1, "(other)")
    assert len(selected(frame, stores["segment"][-1])) == 50
    lone = fitted.breakdown("lone").row(1, named=True)
    assert (lone["n_control"], lone["n_treated"], lone["estimate"]) == (1, 0, None)


def test_an_unknown_covariate_is_refused():
    with pytest.raises(TecvarError, match=r"covariates takes names.*tenure"):
        fit(FRAME, covariates=COVARIATES).breakdown("tenur")
