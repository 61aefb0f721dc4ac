import numpy as np
import polars as pl
import pytest

from tecvar_frames import TecvarError
from tests.support.inputs import fit, to_polars
from tests.support.rules import selected
from tests.support.studies import (
    POCKET_RULE,
    assert_near,
    conditions,
    every_option,
    pocket,
    with_study_columns,
)

FRAME, COVARIATES = with_study_columns(pocket(0, 8_000)), ["tenure", "plan", "other"]


def test_a_planted_pocket_comes_back_as_its_own_rule(any_source):
    table = to_polars(fit(any_source(FRAME), covariates=COVARIATES).segments())
    assert table.columns == [
        *("segment", "share", "control_mean", "estimate", "se", "ci_low", "ci_high", "n")
    ]
    assert conditions(table["segment"][0]) == POCKET_RULE
    assert_near(table[0], -1.2)
    assert table["ci_high"].is_sorted()
    assert table["share"].min() >= 0.1
    assert table["n"].to_list() == [len(selected(FRAME, rule)) for rule in table["segment"]]


@every_option
def test_the_pocket_is_found_under_every_option(extra):
    table = fit(FRAME, covariates=COVARIATES, **extra).segments(1)
    assert all(conditions(rule) == POCKET_RULE for rule in table["segment"])
    assert_near(table, -1.2)


@pytest.mark.parametrize("copies", [1, 8])
def test_a_segment_is_the_weighted_mean_of_its_rows_scores(copies):
    frame = with_study_columns(pocket(1, 8_000 * copies))
    fitted = fit(frame, covariates=COVARIATES, weights="w")
    scored = frame.hstack(fitted.scores())
    for row in fitted.segments(5).iter_rows(named=True):
        own = scored.filter(pl.sql_expr(row["segment"]))
        weight, score = own["w"].to_numpy(), own["dr_score"].to_numpy()
        mean = np.average(score, weights=weight)
        se = np.linalg.norm(weight * (score - mean)) / weight.sum()
        assert (row["estimate"], row["share"]) == pytest.approx(
            (mean, weight.sum() / frame["w"].sum())
        )
        assert row["se"] == pytest.approx(se, rel=2e-3)
        assert row["control_mean"] == pytest.approx(own.filter(a=0)["y"].mean(), abs=0.15)
        assert row["ci_high"] > row["estimate"] + 3 * row["se"]


def test_near_copies_are_left_out():
    rules = fit(FRAME, covariates=COVARIATES).segments()["segment"]
    members = [set(selected(FRAME, rule)) for rule in rules]
    assert len(members) == 10
    for place, first in enumerate(members):
        assert all(len(first & other) < 0.55 * len(first | other) for other in members[:place])


def test_among_and_min_share_narrow_the_search():
    fitted = fit(FRAME, covariates=COVARIATES)
    assert fitted.segments(among="plan")["segment"][0] == "\"plan\" = 'free'"
    assert fitted.segments(min_share=0.4)["share"].min() >= 0.4
    assert fitted.segments(min_share=1).is_empty()
    with pytest.raises(TecvarError, match="tenure"):
        fitted.segments(among=["tenur"])
