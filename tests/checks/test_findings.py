"""Every kind of finding is raised by some study, and reaches every place where a user may look."""

import html
import io
import re
import warnings
from typing import get_args

import numpy as np
import polars as pl
import pytest
from sklearn.linear_model import Ridge

import tecvar_frames
from benchmarks import faults
from benchmarks.pasting import Case
from tecvar_frames.checks.findings import Kind, passing
from tecvar_frames.checks.wording import describe, describe_briefly
from tecvar_frames.core.options import DecisionOptions
from tecvar_frames.decision.metric import each_metric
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
    "percent_ignored": Case(TRIAL.with_columns(pl.col("y") + 50), margin="20%"),
    "margin_beyond_range": Case(TRIAL.with_columns(pl.col("y") > 0), margin=5),
    "harm_on_own_mean": Case(LOW_SPENDERS, options={"covariates": ["low"]}, margin=5),
    "unstated_direction": Case(TRIAL.rename({"y": "latency"}), options={"outcome": "latency"}),
    "adjustment_moves_estimate": faults.later_metrics(noise(), ROWS, fall=0.6),
    "adjustment_moves_segment": faults.later_metric_in_a_segment(noise(), ROWS, fall=2.5),
    "dropped_segment": faults.dropped_segment(noise(), ROWS),
    "dropped_group": Case(
        TRIAL.with_columns(ios=ROW % 2, y=pl.when((ROW % 2 == 0) | (ROW < 300)).then("y")),
        options={"missing": "drop", "by": "ios"},
    ),
    "unequal_cluster_sizes": faults.events(noise(), 2_000),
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
    "covariate_imbalance": faults.adherence(noise(), ROWS),
    "covariate_reveals_arm": Case(TOOK),
    "by_group_sample_ratio": faults.moved_plan(noise(), ROWS, by="plan"),
    "harmed_group_sample_ratio": Case(safari_lost_conversions()),
    "unusual_sample_ratio": Case(put(TRIAL, a=np.arange(ROWS) < 0.55 * ROWS)),
    "one_armed_strata": Case(TRIAL.with_columns(site=ROW // 4), options={"strata": "site"}),
    "poor_overlap": Case(confounded(3.5).drop("e"), options=OBSERVED),
    "poor_overlap_from_column": Case(TOOK, options=OBSERVED),
    "extreme_given_propensity": Case(confounded(2.2), options={"propensity": "e"}),
    "no_overlap": Case(TRIAL.with_columns(x1=ROW % 14, a=ARM * (ROW % 14 != 5)), options=OBSERVED),
    "unmodelled_confounding": Case(by_site(), options=OBSERVED),
    "pooled_levels": Case(
        TRIAL.with_columns(shop=pl.format("s{}", ROW % 500)),
        options=OBSERVED | {"outcome_learner": Ridge()},
    ),
}
IN_PERCENT = {"percent_undefined", "percent_ignored", "harm_on_own_mean"}
# These are found only beside a result, so they need their own margin. The others get a wide one.
OWN_MARGIN = {*IN_PERCENT, "margin_beyond_range", "harmed_group_sample_ratio"}
OWN_MARGIN |= {"unequal_missing_outcomes"}


def finding_of(kind, fitted, margin, options):
    asked = fitted._criteria(margin, options, DecisionOptions)
    metrics = list(each_metric(*fitted._fit, asked))
    known = [*fitted._study.findings, *asked.findings]
    known += [own for metric in metrics for own in metric.comparison.findings]
    known += [own for metric in metrics for own in metric.verdict.new_findings]
    return next(finding for finding in known if finding.kind == kind)


@pytest.mark.parametrize("kind", get_args(Kind))
def test_a_finding_reaches_the_warning_the_reason_the_summary_and_the_page(kind, monkeypatch):
    monkeypatch.setattr("tecvar_frames.report.figures.svg", lambda *_, **__: b"")
    case, options = STUDIES[kind], {"percent": True} if kind in IN_PERCENT else {}
    margin = case.margin if kind in OWN_MARGIN else 10
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fitted = fit(case.frame, **case.options)
        decided = fitted.decide(margin, **options)
        warned = " ".join(str(item.message) for item in caught)
        verdicts, summary = fitted.verdict(margin, **options), fitted.summary(margin, **options)
        page = fitted.report(io.BytesIO(), margin, **options).getvalue().decode()
        loaded = tecvar_frames.load(fitted.save(io.BytesIO()), trust=True)
        assert loaded.summary(margin, **options) == summary
        assert loaded.decide(margin, **options).equals(decided)
        finding = finding_of(kind, fitted, margin, options)
    text = describe(finding)
    reasons = [" ".join(table["reason"].drop_nulls()) for table in (decided, verdicts)]
    for place in (warned, *reasons, summary, html.unescape(page)):
        assert text in place
    if finding.withholds:
        assert "withheld" in decided["decision"]
        return
    assert set(decided["decision"]) == {"ship"}
    first, second, *_ = re.split(r"(?<=\.)\s+", summary)
    if decided.height == 1:
        assert re.search(r"only after checking (a doubt|\d+ doubts)", first)
        assert describe_briefly(finding) in summary.partition("\n")[0]
        assert not re.search(r"\w=", first)
    else:
        assert "There is a doubt" in second


def test_the_second_sentence_of_any_decision_gives_the_doubt():
    frame = TRIAL.rename({"y": "churned"})
    with pytest.warns(tecvar_frames.TecvarWarning, match="lower is better"):
        fitted = fit(frame, outcome="churned")
    decisions = set()
    for margin in (0, 0.5, 1, 1.5, 10):
        decisions.add(fitted.decide(margin)["decision"].item())
        assert re.split(r"(?<=\.)\s+", fitted.summary(margin))[1].startswith("A rise in 'churned'")
    assert {"ship", "open"} < decisions


def test_a_withheld_decision_gives_the_reason_of_every_outcome():
    frame = TRIAL.with_columns(flat=2.5, copy="y")
    with pytest.warns(tecvar_frames.TecvarWarning):
        reason = fit(frame, outcome=["y", "flat"]).decide()["reason"].item()
    assert "'flat' is 2.5 in every row" in reason
    assert "'copy' predicts the outcome 'y' almost perfectly" in reason


def test_a_finding_holds_its_columns_its_evidence_and_each_readings_fix():
    frame = faults.lost_rows(noise()).frame
    with pytest.warns(tecvar_frames.TecvarWarning):
        [finding] = fit(frame)._comparisons[0].findings
    shares = frame.group_by(safari=pl.col("browser") == "safari").agg(ARM.mean()).sort("safari")
    assert finding.columns == ["browser"]
    assert finding.evidence["planned_share"] == pytest.approx(shares["a"][0])
    assert finding.evidence["treated_share"] == pytest.approx(shares["a"][1])
    causes, fixes = zip(*((own.cause, own.fix) for own in finding.readings), strict=True)
    assert causes == ("lost_rows", "lost_rows_in_segment", "designed", "post_treatment")
    others = passing(weights="pl.col('browser').ne_missing('safari')")
    assert fixes[:3] == (None, others, passing(strata="'browser'"))
    assert set(fixes[3].drop) == {"browser"}


def test_braces_in_a_name_are_not_taken_for_a_template():
    with pytest.warns(tecvar_frames.TecvarWarning, match=r"^The arms differ in '\{fix\}'"):
        fit(faults.adherence(noise(), ROWS).frame.rename({"course": "{fix}"}))
