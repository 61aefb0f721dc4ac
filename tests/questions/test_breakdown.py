import numpy as np
import polars as pl
import pytest
from scipy import stats

from tecvar_frames import TecvarError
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


def test_each_covariate_parts_the_rows_on_every_source(any_source):
    table = to_polars(fit(any_source(FRAME), covariates=COVARIATES).breakdown())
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
    table = fit(FRAME, covariates=COVARIATES, **extra).breakdown("plan")
    assert_near(table, np.where(table["level"] == "free", -0.45, 0.3))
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


def test_it_plots_as_a_forest():
    table = fit(FRAME, covariates=COVARIATES).breakdown(["plan", "new"])
    ax = table.tecvar.plot()
    labels = [label.get_text() for label in ax.get_yticklabels()]
    assert labels[0] == "plan  (interaction p < 0.001)"
    assert labels[-1] == f"true  ({FRAME['new'].sum():,})"
    points = ax.collections[1].get_offsets()
    np.testing.assert_allclose(points[:, 0].compressed(), table["estimate"])
