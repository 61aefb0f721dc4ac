"""Finds harm that a margin in percent of everyone's control mean lets pass."""

from dataclasses import replace

from tecvar_frames.checks.findings import Finding, Reading, passing
from tecvar_frames.decision.verdict import Verdict
from tecvar_frames.harm.naming import name_harmed
from tecvar_frames.inference.scale import PERCENT_OF_OWN_MEAN
from tecvar_frames.rules.condition import column_names


def own_mean_findings(verdict: Verdict) -> list[Finding]:
    """Look for a segment that loses more than the margin in percent of its own mean."""
    searched = verdict.searched
    if verdict.group or not (searched and searched.segments and searched.everyone):
        return []
    if not (searched.criteria.scale.uses_overall_mean and searched.criteria.margin):
        return []
    segments, criteria = searched.segments, replace(searched.criteria, scale=PERCENT_OF_OWN_MEAN)
    own = replace(segments, scan=replace(segments.scan, scale=criteria.scale), criteria=criteria)
    named = name_harmed(own, everyone_is_harmed=False)
    if named is None:
        return []
    group, margin = named.group, criteria.margin
    evidence = {
        "segment": group.conditions,
        "loss": -group.estimate,
        "control_mean": group.control_mean,
        "margin": margin,
    }
    columns = column_names(group.conditions)
    fix = passing(margin=repr(criteria.scale.margin_argument(margin)))
    return [Finding("harm_on_own_mean", columns, evidence, [Reading("wrong_option", fix)])]
