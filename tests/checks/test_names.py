"""What the names of outcomes, flags and arms may and may not decide."""

import io

import polars as pl
import pytest

import tecvar_frames
from benchmarks.pasting import Case, first_fix
from tecvar_frames import TecvarError, TecvarWarning
from tecvar_frames.columns.telling_names import names_a_harm
from tests.support.inputs import bounds, fit, noise, put, to_polars
from tests.support.studies import trial

FRAME = trial(0, 2_000, ate=0.5, slope=0)
HARMS = (
    "churned churn_30d is_churn latency_ms p95Latency errors error_rate crashed refunds cancelled "
    "cancellation unsubscribed bounce_rate complaints page_load_time failures readmission cost "
    "churned_after_30d net_churn failed_to_pay no_show loan_default is_late support_tickets p95_ms "
    "queue_time request_duration_ms time_to_first_byte incidents lapsed length_of_stay input_lag"
)
OTHERS = (
    "y revenue retained days_to_churn not_churned crash_free_sessions revenue_after_refunds "
    "cost_savings watch_time_ms errors_fixed failover_success lagoon painting returned costume "
    "revenue_lag_7 lag_revenue bugs_fixed session_duration days_between_incidents"
)


def test_names_of_harms():
    assert [name for name in HARMS.split() if not names_a_harm(name)] == []
    assert [name for name in OTHERS.split() if names_a_harm(name)] == []


def test_more_churn_draws_a_warning_whose_fix_holds_it_back(any_source):
    frame = FRAME.rename({"y": "churned"})
    with pytest.warns(TecvarWarning, match="lower is better") as caught:
        fitted = fit(any_source(frame), outcome="churned")
    assert fitted.summary(min_share=1).startswith(
        "Ship only after checking a doubt about the study: the average 'churned' rises"
    )
    mended = fit(any_source(frame), outcome="churned", **first_fix(str(caught[0].message)))
    assert to_polars(mended.decide())["decision"].item() == "hold"


def test_a_direction_that_was_passed_draws_nothing_even_after_loading():
    fitted = fit(FRAME.rename({"y": "churned"}), outcome="churned", higher_is_better=True)
    assert tecvar_frames.load(fitted.save(io.BytesIO())).decide(1)["reason"].item() is None


def test_one_fix_serves_all_outcomes_and_keeps_what_was_stated():
    frame = FRAME.with_columns(errors="x0", latency_ms="x1", size=pl.col("x0") ** 2)
    options = {"outcome": ["y", "errors", "latency_ms", "size"], "covariates": []}
    with pytest.warns(TecvarWarning, match="'errors', 'latency_ms'") as caught:
        fitted = fit(frame, higher_is_better={"size": False}, **options)
    lower = dict.fromkeys(["size", "errors", "latency_ms"], False)
    assert first_fix(str(caught[0].message)) == {"higher_is_better": lower}
    assert fitted.verdict(9)["reason"].is_not_null().to_list() == [False, True, True, False]


def test_an_expression_that_turns_the_outcome_around_draws_nothing():
    frame, churned = FRAME.with_columns(churned=pl.col("y") > 0).drop("y"), pl.col("churned")
    for outcome in (~churned, 1 - churned, churned == 0, churned.alias("stayed")):
        bounds(frame, outcome=outcome)  # A warning would be an error.
    with pytest.warns(TecvarWarning, match="lower is better"):
        bounds(frame, outcome=churned * 100)


@pytest.mark.parametrize("tier_adds", [0, 2])
@pytest.mark.parametrize(
    ("outcome", "warnings"),
    [("lifetime_value", 0), ("customer_lifetime_gmv", 0), ("y", 0), ("tenure", 1), ("duration", 1)],
)
def test_a_tier_named_status_withholds_nothing(outcome, warnings, tier_adds):
    frame = put(FRAME, status=noise().integers(2, size=2_000))
    frame = frame.with_columns(pl.col("y") + 20 + tier_adds * pl.col("status")).rename(
        {"y": outcome}
    )
    row, warned = Case(frame, options={"outcome": outcome}, margin=0.3).run()
    assert (row["verdict"], len(warned)) == ("within_margin", warnings)


def hint(labels, **options):
    with pytest.raises(TecvarError) as error:
        fit(put(FRAME, a=noise().choice(labels, 2_000)), **options)
    return str(error.value)


@pytest.mark.parametrize(
    "labels",
    [
        ("old_page", "new_page"),
        ("holdout", "exposed"),
        ("Placebo", "Drug"),
        ("No E-Mail", "Mens E-Mail", "Womens E-Mail"),
        ("variantControl", "variantB"),
        ("unexposed", "exposed"),
        ("standard", "Treatment B"),
        ("checkout_old", "checkout_new"),
        ("A (control)", "B"),
        ("global_holdout", "campaign"),
        ("off", "on"),
        (0, 2),
    ],
    ids=str,
)
def test_the_control_is_suggested_where_the_words_settle_it(labels):
    assert first_fix(hint(labels)) == {"control": labels[0], "treated": labels[1]}


@pytest.mark.parametrize(
    "labels",
    [
        ("green", "blue"),
        ("A", "B"),
        (1, 2),
        ("10% off", "full price"),
        ("old control", "legacy"),
        ("standard_treatment", "new_drug"),
        ("no_shipping_fee", "checkout_v2"),
        ("parental_control", "standard"),
        ("control_panel", "standard"),
        ("cruise_control", "manual"),
        ("remove_old_banner", "keep_banner"),
        ("treatment", "new_variant"),
        ("new_control", "v2"),
        ("red", "green", "blue"),
    ],
    ids=str,
)
def test_otherwise_the_hint_cannot_be_pasted(labels):
    text = hint(labels)
    assert "control=<" in text
    assert first_fix(text) is None


def test_a_hint_keeps_the_arm_that_was_named():
    labels = ["red", "green", "blue"]
    assert "control=<the unchanged arm>, treated='red'" in hint(labels, treated="red")
    assert first_fix(hint(labels, control="red"))["control"] == "red"
