"""Published figures from other real studies."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import tecvar_frames
from tests.support import reference
from tests.support.studies import unwarned


@unwarned
def test_401k_eligibility_once_adjusted(data_file):
    frame = pd.read_stata(data_file("sipp1991.dta"))
    covariates = ["age", "inc", "educ", "fsize", "marr", "twoearn", "db", "pira", "hown"]
    table = tecvar_frames.cvar_bounds(
        frame, "e401", "net_tfa", covariates=covariates, alphas=1, bounds="upper"
    )
    # Published runs give 7,900 to 8,600 with an error near 1,200; unadjusted it is 19,559.
    # The split into folds alone moves one run by up to half that error.
    assert 7_900 - 600 < table["estimate"][0] < 8_600 + 600
    assert 900 < table["se"][0] < 1_700


@unwarned
@pytest.mark.parametrize(("number", "published"), [(1, -7.943), (2, 4.679), (4, -3.115)])
def test_acic_upper_limit_is_not_below_the_truth(data_file, number, published):
    truth = pl.read_csv(data_file(f"acic2016_zymu_{number}.csv"))
    cate = (truth["mu1"] - truth["mu0"]).to_numpy()
    assert reference.cvar(cate, 0.1) == pytest.approx(published, abs=0.01)
    frame = pl.read_csv(data_file("acic2016_x.csv"), infer_schema_length=None).hstack(
        truth.select("z", y=pl.when(z=1).then("y1").otherwise("y0"))
    )
    table = frame.tecvar.cvar_bounds("z", "y", alphas=0.1, bounds="upper")
    assert table["ci_high"][0] >= published


def test_brazilian_schools_need_a_clustered_error(data_file):
    frame = pl.read_csv(data_file("bruhn2016.csv"), null_values="NA", infer_schema_length=None)
    options = {"alphas": 1, "bounds": "upper", "randomized": True}
    clustered = frame.tecvar.cvar_bounds(
        "treatment", "outcome.test.score", cluster="school", **options
    )
    # Without the schools, 51.4% of the pupils are too many for an even split.
    with pytest.warns(tecvar_frames.TecvarWarning, match="sample ratio mismatch"):
        naive = frame.drop("school").tecvar.cvar_bounds(
            "treatment", "outcome.test.score", learner="linear", **options
        )
    # grf's guide gives 4.35 with an error of 0.52, from other models.
    assert clustered["estimate"][0] == pytest.approx(4.35, abs=0.26)
    assert clustered["se"][0] == pytest.approx(0.52, rel=0.15)
    assert clustered["se"][0] > 2 * naive["se"][0]


@unwarned
def test_both_emails_on_all_three_outcomes_in_one_call(data_file):
    frame = pl.read_csv(data_file("hillstrom.csv"), infer_schema_length=None)
    outcomes, arms = ["visit", "conversion", "spend"], ["Mens E-Mail", "Womens E-Mail"]
    table = frame.tecvar.cvar_bounds(
        "segment", outcomes, control="No E-Mail", treated=arms, randomized=True, learner="linear"
    )
    assert table.columns[:3] == ["outcome", "arm", "alpha"]
    assert np.isfinite(table.select("estimate", "se", "ci_low", "ci_high").to_numpy()).all()
    assert set(table.filter(bound="upper_binary")["outcome"]) == {"visit", "conversion"}
    averages = table.filter(alpha=1, bound="upper")
    assert averages.select("outcome", "arm").rows() == [(y, arm) for y in outcomes for arm in arms]
    assert averages["estimate"][:2].to_list() == pytest.approx([0.0766, 0.0452], abs=0.001)
    for row in averages.iter_rows(named=True):
        treated, control = (
            frame.filter(segment=arm)[row["outcome"]] for arm in (row["arm"], "No E-Mail")
        )
        assert row["n"] == len(treated) + len(control)
        assert row["estimate"] == pytest.approx(treated.mean() - control.mean(), abs=row["se"] / 2)


@unwarned
def test_acic_set_one_treats_no_one_in_half_of_its_rows(data_file):
    truth = pl.read_csv(data_file("acic2016_zymu_1.csv"))
    frame = pl.read_csv(data_file("acic2016_x.csv"), infer_schema_length=None).hstack(
        truth.select("z", y=pl.when(z=1).then("y1").otherwise("y0"))
    )
    assert frame.filter(pl.col("x_23") >= 60)["z"].sum() == 0
    assert "'x_23', none is treated" in frame.tecvar.fit("z", "y").verdict()["reason"].item()
    assert frame.tecvar.fit("z", "y", trim=0.1).verdict()["verdict"].item() != "withheld"
