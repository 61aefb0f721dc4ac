"""Every kind of finding is raised by some study, and is told in the same words everywhere."""

import html
import io
import warnings
from typing import get_args

import numpy as np
import polars as pl
import pytest
from sklearn.linear_model import Ridge

import tecvar_frames
from benchmarks import faults
from benchmarks.pasting import Case
from tecvar_frames.checks.findings import Kind, Reading, passing
from tecvar_frames.checks.run import check_design, check_harmed_group, check_percent
from tecvar_frames.checks.wording import describe
from tecvar_frames.core.options import DecisionOptions
from tecvar_frames.decision.own_mean import own_mean_findings
from tecvar_frames.decision.verdict import find_verdict
from tests.support.inputs import fit, noise, put
from tests.support.studies import trial

ROWS = 4_000
TRIAL, ROW, ARM = trial(0, ROWS), pl.int_range(ROWS), pl.col("a")
OBSERVED = {"randomized": False}
CHURN = faults.churn(noise(), ROWS).frame
TOOK = TRIAL.with_columns(took=(ARM == 1) & (pl.col("x1") > 0)).drop("x1")


def confounded(slope):
    propensity = 1 / (1 + np.exp(-slope * TRIAL["x0"].to_numpy()))
    return put(TRIAL, a=noise().random(ROWS) < propensity, e=propensity.clip(1e-4, 1 - 1e-4))


def by_site():
    rng, count = noise(), 12_000
    site, quality = rng.integers(200, size=count), rng.normal(size=200)
    a = rng.random(count) < 1 / (1 + np.exp(-quality[site]))
    return pl.DataFrame({"site": site, "a": a, "y": quality[site] + rng.normal(size=count)})


def censored_by_plan():
    rng = noise()
    paid, lasts = rng.random(ROWS) < 0.5, rng.exponential(20, ROWS)
    followed = rng.exponential(np.where(paid, 40, 10))
    return put(TRIAL, paid=paid, y=np.minimum(lasts, followed), churned=lasts <= followed)


def safari_lost_conversions():
    """Too few rows are lost for a search to notice, but enough to look like harm."""
    cells = [("chrome", 0, 6_000, 1_800), ("chrome", 1, 6_000, 2_100)]
    cells += [("safari", 0, 4_000, 1_200), ("safari", 1, 3_680, 880)]
    return pl.concat(
        pl.DataFrame({"browser": browser, "a": arm, "y": np.arange(rows) < converted})
        for browser, arm, rows, converted in cells
    )


USERS = TRIAL.with_columns(user_id=ROW // 4, a=ROW // 4 % 2)
LOW_SPENDERS = TRIAL.with_columns(
    low=ROW < 800, y=pl.when(ROW < 800).then(1 - 0.4 * ARM).otherwise(20) + pl.col("x1") / 4
).select("a", "y", "low")
STUDIES = {
    "in_sample_ranking": Case(TRIAL, options={"cross_fit": "none"}),
    "too_small": Case(TRIAL.with_columns(few=ROW >= 4), options={"by": "few"}),
    "percent_undefined": Case(TRIAL),
    "harm_on_own_mean": Case(LOW_SPENDERS, margin=5),
    "constant_outcome": Case(TRIAL.with_columns(y=2.5)),
    "outcome_leak": Case(TRIAL.with_columns(later="y")),
    "unequal_controls": Case(
        TRIAL.with_columns(a=pl.when(ARM == 1).then(2).otherwise(ROW % 2), y=pl.col("y") + ROW % 2),
        options={"control": [0, 1]},
    ),
    "unequal_missing_outcomes": faults.gaps(noise(), 12_000),
    "undeclared_censoring": Case(CHURN),
    "unequal_follow_up": faults.churn_as_flag(noise()),
    "informative_censoring": Case(censored_by_plan(), options={"event": "churned", "horizon": 12}),
    "extreme_censoring_weights": Case(CHURN, options={"event": "churned", "horizon": 35}),
    "dependent_rows": Case(USERS),
    "crossover": Case(
        USERS.with_columns(a=(ARM + (ROW % 100 == 0)) % 2), options={"cluster": "user_id"}
    ),
    "take_up_as_treatment": faults.take_up(noise(), ROWS),
    "sample_ratio_mismatch": Case(TRIAL, options={"propensity": 0.4}),
    "segment_sample_ratio": faults.lost_rows(noise()),
    "varying_treated_share": faults.ramp_up(noise(), ROWS),
    "covariate_imbalance": faults.adherence(noise(), ROWS),
    "covariate_reveals_arm": Case(TOOK),
    "by_group_sample_ratio": faults.moved_plan(noise(), ROWS, by="plan"),
    "harmed_group_sample_ratio": Case(safari_lost_conversions()),
    "unusual_sample_ratio": Case(put(TRIAL, a=np.arange(ROWS) < 0.55 * ROWS)),
    "unequal_strata": faults.ramp_up(noise(), ROWS, strata="day"),
    "one_armed_strata": Case(TRIAL.with_columns(site=ROW // 4), options={"strata": "site"}),
    "poor_overlap": Case(confounded(3.5).drop("e"), options=OBSERVED),
    "poor_overlap_from_column": Case(TOOK, options=OBSERVED),
    "extreme_given_propensity": Case(confounded(3.5), options={"propensity": "e"}),
    "no_overlap": Case(TRIAL.with_columns(x1=ROW % 14, a=ARM * (ROW % 14 != 5)), options=OBSERVED),
    "unmodelled_confounding": Case(by_site(), options=OBSERVED),
    "pooled_levels": Case(
        TRIAL.with_columns(shop=pl.format("s{}", ROW % 500)),
        options=OBSERVED | {"outcome_learner": Ridge()},
    ),
}
IN_PERCENT = {"percent_undefined", "harm_on_own_mean"}
# These are mentioned in the summary and on the page, and draw no warning.
UNWARNED = {"unusual_sample_ratio", "unequal_strata", "harmed_group_sample_ratio"}


def all_findings(fitted, margin, options):
    """Those of the fit, and those that the decision and the summary add."""
    asked = fitted._criteria(margin, options, DecisionOptions)
    yield from fitted._study.findings
    for comparison in fitted._comparisons:
        yield from comparison.findings
        if comparison.fitted is None:
            continue
        yield from check_design(comparison.fitted, comparison.findings)
        if options and (finding := check_percent(comparison.fitted)):
            yield finding
            continue
        verdict = find_verdict(comparison.fitted, asked.of(comparison))
        yield from own_mean_findings(verdict)
        if group := verdict.group:
            yield check_harmed_group(comparison.fitted, group.conditions, group.share)


@pytest.mark.parametrize("kind", get_args(Kind))
def test_a_finding_has_the_same_words_everywhere(kind, monkeypatch):
    monkeypatch.setattr("tecvar_frames.report.figures.svg", lambda *_, **__: b"")
    case, options = STUDIES[kind], {"percent": True} if kind in IN_PERCENT else {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fitted = fit(case.frame, **case.options)
        reasons = fitted.verdict(case.margin, **options)["reason"].fill_null("").str.join().item()
        warned = " ".join(str(item.message) for item in caught)
        summary = fitted.summary(case.margin, **options)
        page = fitted.report(io.BytesIO(), case.margin, **options).getvalue().decode()
        loaded = tecvar_frames.load(fitted.save(io.BytesIO()), trust=True)
        assert loaded.summary(case.margin, **options) == summary
        findings = list(filter(None, all_findings(fitted, case.margin, options)))
    [finding] = [item for item in findings if item.kind == kind]
    text = describe(finding)
    assert text in summary
    assert text in html.unescape(page)
    assert (text in warned) == (kind not in UNWARNED)
    assert (text in reasons) == finding.withholds


def test_a_finding_holds_its_columns_its_evidence_and_each_readings_fix():
    frame = STUDIES["segment_sample_ratio"].frame
    with pytest.warns(tecvar_frames.TecvarWarning):
        [finding] = fit(frame)._comparisons[0].findings
    shares = frame.group_by(safari=pl.col("browser") == "safari").agg(ARM.mean()).sort("safari")
    assert finding.columns == ["browser"]
    assert finding.evidence["planned_share"] == pytest.approx(shares["a"][0])
    assert finding.evidence["treated_share"] == pytest.approx(shares["a"][1])
    others = passing(weights="pl.col('browser').ne_missing('safari')", propensity="0.5")
    assert finding.readings == [
        Reading("lost_rows"),
        Reading("lost_rows_in_segment", others),
        Reading("designed", passing(strata="'browser'")),
    ]


def test_braces_in_a_name_are_not_taken_for_a_template():
    with pytest.warns(tecvar_frames.TecvarWarning, match=r"^The arms differ in '\{fix\}'"):
        fit(faults.adherence(noise(), ROWS).frame.rename({"course": "{fix}"}))
