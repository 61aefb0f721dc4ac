"""Runs all of the checks. Each function here is called when its input is ready."""

from collections.abc import Sequence
from dataclasses import replace

from tecvar_frames.checks.adjustment import check_adjustment
from tecvar_frames.checks.assignment import check_assignment
from tecvar_frames.checks.by_groups import check_by_groups
from tecvar_frames.checks.censoring import check_censoring_weights, check_informative_censoring
from tecvar_frames.checks.checked_rows import CheckedRows
from tecvar_frames.checks.cluster_sizes import check_cluster_sizes
from tecvar_frames.checks.constant import check_constant_outcome
from tecvar_frames.checks.controls import check_pooled_controls
from tecvar_frames.checks.direction import check_direction
from tecvar_frames.checks.dropped_segments import check_dropped_segments
from tecvar_frames.checks.event_flags import check_event_flag
from tecvar_frames.checks.findings import Finding, Reading, passing
from tecvar_frames.checks.harmed_groups import check_harmed_segment, check_worst_segment
from tecvar_frames.checks.leakage import check_leaks
from tecvar_frames.checks.missing_outcomes import with_missing_outcomes
from tecvar_frames.checks.pooling import check_pooled_levels
from tecvar_frames.checks.strata import check_one_armed_strata
from tecvar_frames.columns.plan import DecodingPlan
from tecvar_frames.comparison.fitted import FittedComparison
from tecvar_frames.comparison.rows import ComparisonRows
from tecvar_frames.core.options import StudyOptions, estimates_propensity, ranks_in_sample
from tecvar_frames.crossfit.censoring import Censoring
from tecvar_frames.crossfit.population import Population
from tecvar_frames.rules.condition import Segment


def check_study(
    options: StudyOptions,
    plan: DecodingPlan,
    comparisons: Sequence[ComparisonRows],
    *,
    states_direction: bool,
) -> list[Finding]:
    """Check what concerns all comparisons, before any model is fitted."""
    direction = check_direction(
        plan.roles, options["higher_is_better"] if states_direction else None
    )
    return _found(*check_ranking(options), direction, *check_by_groups(options, plan, comparisons))


def check_ranking(options: StudyOptions) -> list[Finding]:
    """Check that the CATE does not rank the rows that it was fitted on."""
    if not ranks_in_sample(options):
        return []
    reading = Reading("wrong_option", passing(cross_fit="'ring'"))
    return [Finding("in_sample_ranking", readings=[reading], withholds=True)]


def check_comparison(
    fitted: FittedComparison,
    plan: DecodingPlan,
    rows: ComparisonRows,
    population: Population,
    censoring: Censoring | None,
    comparisons: int,
    library: str,
) -> list[Finding]:
    """Check one of so many `comparisons`, just fitted. `population` has the censored rows too.

    `library` is the one of the user's frame, in which a fix may have to be written.
    """
    checked = CheckedRows.of(fitted, plan, population, comparisons, censored=censoring is not None)
    # Unequal clusters move the sample ratio and the covariates too.
    sizes = check_cluster_sizes(checked, rows.assigned(plan), library)
    findings = _found(sizes)
    if not (sizes and sizes.withholds):
        findings += _check_rows(checked, censoring)
    if rows.has_missing_outcomes:
        findings = with_missing_outcomes(findings, checked, plan, rows)
    # A fault that withholds every verdict moves the sample ratio too.
    if any(finding.withholds and finding.shift is None for finding in findings):
        findings = [finding for finding in findings if finding.kind != "unusual_sample_ratio"]
    if not any(finding.withholds for finding in findings):
        findings += _found(check_adjustment(checked))
    controls = check_pooled_controls(fitted.options, plan, rows)
    constant = check_constant_outcome(checked, rows.outcome)
    return _found(constant, *findings, check_dropped_segments(plan, rows), controls)


def check_percent(fitted: FittedComparison) -> Finding | None:
    """Check that effects can be given as percentages of the overall control mean."""
    if fitted.has_percent:
        return None
    evidence = {"mean": fitted.control_mean.mean[0], "se": fitted.control_mean.se[0]}
    readings = [Reading("wrong_option", passing(percent="False"))]
    return Finding("percent_undefined", [fitted.outcome_name], evidence, readings, withholds=True)


def check_harmed_group(fitted: FittedComparison, segment: Segment, share: float) -> Finding | None:
    """Check a group that is about to be called harmed. It has no `segment` if no rule names it."""
    if estimates_propensity(fitted.options):
        return None
    return check_harmed_segment(fitted, segment) if segment else check_worst_segment(fitted, share)


def _check_rows(checked: CheckedRows, censoring: Censoring | None) -> list[Finding]:
    fitted = checked.fitted
    if (flag := check_event_flag(checked)) and flag.withholds:
        return [flag]  # The other checks would have the flag left out, which only hides the fault.
    if leak := check_leaks(checked):
        checked = replace(checked, leaks=leak.columns)
    findings = [leak, flag]
    if censoring is not None:
        findings.append(check_informative_censoring(checked, censoring))
        findings.append(check_censoring_weights(fitted, censoring))
    findings += check_assignment(checked)
    return _found(*findings, check_one_armed_strata(fitted), check_pooled_levels(fitted))


def _found(*results: Finding | None) -> list[Finding]:
    return [finding for finding in results if finding is not None]
