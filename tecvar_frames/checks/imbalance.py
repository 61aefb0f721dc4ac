"""The check that randomized arms are alike in their covariates.

The data cannot tell lost rows from a column that treatment moved, or from shares that were designed
to differ. So a finding gives each of these readings, with its estimate.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from tecvar_frames.checks.allocation import SegmentAllocation, distance_from_plan, strata_fix
from tecvar_frames.checks.check_score import CheckScore, deviating_segment
from tecvar_frames.checks.checked_rows import CheckedRows, beyond_chance
from tecvar_frames.checks.column_levels import watched_assignments
from tecvar_frames.checks.event_flags import check_follow_up_time
from tecvar_frames.checks.findings import Finding, Fix, Kind, Reading
from tecvar_frames.checks.levels import Levels, misfits
from tecvar_frames.checks.moved_covariates import leave_out_moved
from tecvar_frames.checks.score_test import ScoreTest, allocation_scores
from tecvar_frames.checks.stratified import effect_outside, membership, stratified_effect
from tecvar_frames.checks.take_up import check_take_up
from tecvar_frames.core.arrays import Floats, Ints
from tecvar_frames.inference.intervals import critical, p_values
from tecvar_frames.rules.condition import Segment, column_names

_FEW_ROWS_PER_LEVEL, _MOST_STRATA = 3, 100
# In standard errors, a treated share fits the plan within the first, and is off it past the second.
_FITS, _OFF = 3.0, 2.0
# If the search of one column would find such a segment more often, it did not raise the alarm.
_CLEAR_P_VALUE = 1e-3

Evidence = dict[str, Any]


def check_imbalance(
    checked: CheckedRows, columns: list[Levels], some: Ints, bar: float
) -> Finding | None:
    telling = [levels for levels in columns if not _is_a_measurement(levels)]
    propensity = checked.scores.propensity[some]
    unfit, unequal_means = misfits(telling, propensity, bar), _unequal_means(checked)
    names = list(dict.fromkeys([*(levels.name for levels in unfit), *unequal_means]))
    assignments = [levels.take(some) for levels in watched_assignments(checked)]
    suspects = [levels.name for levels in misfits(assignments, propensity, bar)]
    if finding := check_take_up(checked, names + suspects) or check_follow_up_time(checked, names):
        return finding
    if names:
        allocation = _clearest_allocation(checked, names[0])
    elif found := _mismatched_segment(checked):
        allocation = SegmentAllocation(*found, checked.fitted.options)
        names = column_names(allocation.segment)
    else:
        return None
    lead = next((levels for levels in (*unfit, *telling) if levels.name == names[0]), None)
    if allocation and (lead or names[0] not in unequal_means):
        evidence = allocation.evidence
    else:
        evidence = unequal_means.get(names[0]) or _spread(unfit[0], propensity)
    return _finding(checked, names, lead, allocation, evidence)


def _finding(
    checked: CheckedRows,
    names: list[str],
    lead: Levels | None,
    allocation: SegmentAllocation | None,
    evidence: Evidence,
) -> Finding:
    moved, post_treatment = _as_post_treatment(checked, names)
    everyone = checked.assignment.score_test((), allocation_scores).inside
    distance = distance_from_plan(everyone, checked.fitted.options)
    rest = _judging_the_rest(checked, allocation)
    # A column that treatment moved leaves all rows together at the planned share. Where they are
    # off it, leaving the column out may hide the fault, so that is not the first code.
    early, late = (rest, []) if distance > _OFF else ([], rest)
    kind: Kind = "covariate_reveals_arm"
    if lead is None or not lead.reveals_arm:
        both = [post_treatment, _as_designed(checked, lead, allocation)]
        if lead is not None and distance > _FITS:
            both.reverse()
        kind, readings = "covariate_imbalance", [Reading("lost_rows"), *early, *both, *late]
    elif lead.one_armed.all():
        readings = [Reading("assigned_as_unit"), post_treatment]
    else:
        # Strata are not offered: those with one arm would be dropped, which biases the rest.
        readings = [*early, post_treatment, Reading("eligibility")]
    evidence = checked.effect_evidence | evidence | {"moved": moved}
    return Finding(kind, names, evidence, readings, withholds=True)


def _as_post_treatment(checked: CheckedRows, names: list[str]) -> tuple[list[str], Reading]:
    covariates = {covariate.name for covariate in checked.covariates}
    if used := [name for name in names if name in covariates]:
        return leave_out_moved(checked, used)
    return names, Reading("post_treatment", Fix(drop=names), checked.fitted.scored[0].ate)


def _judging_the_rest(checked: CheckedRows, allocation: SegmentAllocation | None) -> list[Reading]:
    """Offer the other rows if they have the planned share."""
    if not allocation or distance_from_plan(allocation.test.outside, allocation.options) > _FITS:
        return []
    estimate = effect_outside(checked.fitted, allocation.segment)
    return [replace(allocation.as_lost_in_segment(), estimate=estimate)]


def _as_designed(
    checked: CheckedRows, lead: Levels | None, allocation: SegmentAllocation | None
) -> Reading:
    fitted, is_pair = checked.fitted, allocation is not None and len(allocation.segment) > 1
    # Strata with one arm would be left out, so they cannot be most of the design.
    if lead and 2 * lead.sizes[lead.one_armed].sum() > len(lead.code) and lead.is_discrete:
        return Reading("designed")
    if lead and not is_pair and (lead.kind != "number" or len(lead.sizes) <= _MOST_STRATA):
        fix = None if lead.as_label is None else strata_fix(fitted.options, lead.as_label)
        labels = checked.labels(lead.name, by_day=lead.kind == "timestamp")
        return Reading("designed", fix, stratified_effect(fitted, labels))
    if allocation is None:
        return Reading("designed")
    estimate = stratified_effect(fitted, membership(allocation.segment))
    return replace(allocation.as_designed(), estimate=estimate)


def _mismatched_segment(checked: CheckedRows) -> tuple[Segment, ScoreTest] | None:
    return checked.fitted.shared.once(
        "sample ratio mismatch",
        lambda: deviating_segment(
            checked.assignment, checked.axes, allocation_scores, binned=checked.binned
        ),
    )


def _clearest_allocation(checked: CheckedRows, name: str) -> SegmentAllocation | None:
    """Cut the column where the arms differ most, if they clearly do.

    The segment is the side that is off the plan, or the smaller side if both are.
    """
    axes = [own for own in checked.axes if own.covariate.name == name]
    scan = next(
        CheckScore.against_the_rest(checked.assignment, allocation_scores).scans(axes), None
    )
    if scan is None:
        return None
    size, options = np.abs(scan.z), checked.fitted.options
    best = [int(index) for index in np.argsort(-size)[:2] if size[index] > 0.95 * size.max()]
    sides = [
        SegmentAllocation(own, checked.assignment.score_test(own, allocation_scores), options)
        for own in map(scan.segment, best)
    ]

    def order(side: SegmentAllocation) -> tuple[float, float]:
        return min(distance_from_plan(side.test.outside, options), _FITS), side.test.inside.weight

    sides = [own for own in sides if own.test.inside.weight and own.test.outside.weight]
    limit = critical(_CLEAR_P_VALUE / len(size), np.inf)
    return min((own for own in sides if abs(own.test.z) > limit), key=order, default=None)


def _is_a_measurement(levels: Levels) -> bool:
    """Return whether the column has too few ties to mark strata, so that only its mean matters."""
    fine = len(levels.code) < _FEW_ROWS_PER_LEVEL * len(levels.sizes)
    return fine and not levels.is_discrete and not levels.reveals_arm


def _unequal_means(checked: CheckedRows) -> dict[str, Evidence]:
    """Return the covariates whose means differ between the arms, with the clearest first."""
    encoder, scores = checked.fitted.splits[0].encoder.pooled, checked.scores
    if not encoder.width:
        return {}
    found = checked.balance(scores.propensity, clustered=True)
    flagged, evidence = np.flatnonzero(beyond_chance(found)), dict[str, Evidence]()
    for index in flagged[np.argsort(-np.abs(found.mean / found.se)[flagged], kind="stable")]:
        (name, level), p_value = encoder.terms[index], p_values(found)[index]
        evidence.setdefault(name, {"level": level, "gap": found.mean[index], "p_value": p_value})
    return evidence


def _spread(levels: Levels, propensity: Floats) -> Evidence:
    """Describe a treated share that varies over many levels, with no one level standing out."""
    return {"levels": len(levels.sizes), "log_bayes_factor": levels.centered_evidence(propensity)}
