"""Gives one comparison's verdict, unless a finding of the checks withholds it."""

import math
from dataclasses import replace

from tecvar_frames.checks.findings import Finding
from tecvar_frames.checks.run import check_harmed_group, check_percent
from tecvar_frames.checks.wording import describe
from tecvar_frames.comparison.fitted import FittedComparison
from tecvar_frames.core.errors import TooSmallError
from tecvar_frames.decision.own_mean import own_mean_findings
from tecvar_frames.decision.verdict import Verdict, find_verdict
from tecvar_frames.harm.criteria import Criteria
from tecvar_frames.study.messages import too_small_finding
from tecvar_frames.study.study import Comparison, Study


def comparison_verdict(study: Study, comparison: Comparison, criteria: Criteria) -> Verdict:
    known = [*comparison.findings, *study.findings_on(comparison.outcome)]
    try:
        return _checked_verdict(comparison.fitted, criteria, known)
    except TooSmallError as error:
        return _withheld(known, too_small_finding(study, comparison, error))


def _checked_verdict(
    fitted: FittedComparison | None, criteria: Criteria, known: list[Finding]
) -> Verdict:
    if criteria.scale.uses_overall_mean and fitted and (finding := check_percent(fitted)):
        return _withheld(known, finding)
    faults = [finding for finding in known if finding.withholds]
    if fitted is None or any(finding.shift is None for finding in faults):
        return _withheld(known)
    verdict = find_verdict(fitted, criteria)
    group = verdict.group
    in_group = group and check_harmed_group(fitted, group.conditions, group.share)
    if in_group and not _survives(verdict, in_group, fitted, criteria):
        return _withheld(known, in_group)
    if not all(_survives(verdict, finding, fitted, criteria) for finding in faults):
        return _withheld(known)
    new = own_mean_findings(verdict)
    return replace(verdict, doubts=[*known, *new], new_findings=new)


def _survives(
    verdict: Verdict, finding: Finding, fitted: FittedComparison, criteria: Criteria
) -> bool:
    """Return whether the verdict would stand if the effects were off by the finding's shift."""
    if finding.shift is None or verdict.searched is None or not math.isfinite(sum(finding.shift)):
        return False
    unit = verdict.searched.per_unit(verdict.group, criteria.min_share)
    lower, higher = (unit * shift for shift in finding.shift)
    if (group := verdict.group) is not None:
        # Lost rows change the shape of an outcome by more than they move its mean.
        return group.evidence != "shape" and group.ci_high + higher < -criteria.margin
    if verdict.verdict == "within_margin" and (floor := verdict.searched.floor) is not None:
        return floor - lower > -criteria.margin
    return all(
        find_verdict(fitted, replace(criteria, margin=margin)).verdict == "open"
        for margin in (criteria.margin + higher, criteria.margin - lower)
    )


def possible_fall(comparison: Comparison, verdict: Verdict) -> float:
    """Return how much lower the verdict's figures could be because of missing outcomes."""
    shifts = [
        finding.shift[0] for finding in comparison.findings if finding.withholds and finding.shift
    ]
    return sum(shifts) * verdict.searched.per_unit(None) if shifts and verdict.searched else 0.0


def _withheld(known: list[Finding], *new: Finding) -> Verdict:
    findings = [*known, *new]
    faults = [finding for finding in findings if finding.withholds]
    reason = " ".join(map(describe, faults))
    doubts = [finding for finding in findings if not finding.withholds]
    return Verdict("withheld", reason=reason, doubts=doubts, new_findings=new, faults=faults)
