"""The check that randomized arms are alike, and the likeliest reading where they are not."""

from collections.abc import Sequence

import numpy as np

from tecvar_frames.checks.allocation import (
    EVEN,
    SegmentAllocation,
    misfit,
    strata_fix,
    uses_observed_share,
    with_planned_share,
)
from tecvar_frames.checks.check_score import CheckScore, deviating_segment
from tecvar_frames.checks.checked_rows import CheckedRows, beyond_chance
from tecvar_frames.checks.event_flags import check_follow_up_time
from tecvar_frames.checks.findings import Finding, Kind, Reading
from tecvar_frames.checks.levels import Levels, misfits, watched_assignments
from tecvar_frames.checks.score_test import ScoreTest, allocation_scores
from tecvar_frames.checks.take_up import check_take_up
from tecvar_frames.checks.units import is_discrete
from tecvar_frames.core.arrays import Ints
from tecvar_frames.parsing.identifiers import ends_like_a_design, names_a_design
from tecvar_frames.rules.condition import Segment, column_names

_FEW_ROWS_PER_LEVEL, _MOST_STRATA = 3, 100
# In squared standard errors, an allocation fits within the first. The second is how much better one
# reading must fit to overrule what the column's type suggests.
_FITS, _CLEARLY_BETTER = 9.0, 4.0
# A ramp-up moves the odds of treatment by more than this factor. Lost rows seldom do.
_RAMP_ODDS = 2.0


def check_imbalance(
    checked: CheckedRows, columns: list[Levels], some: Ints, bar: float
) -> Finding | None:
    telling = [levels for levels in columns if not _is_a_measurement(checked, levels)]
    propensity = checked.scores.propensity[some]
    unfit = misfits(telling, propensity, bar)
    names = list(dict.fromkeys([*(levels.name for levels in unfit), *_unbalanced(checked)]))
    assignments = [levels.take(some) for levels in watched_assignments(checked)]
    suspects = [levels.name for levels in misfits(assignments, propensity, bar)]
    if finding := check_take_up(checked, names + suspects) or check_follow_up_time(checked, names):
        return finding
    options = checked.fitted.options
    if names:
        allocation = _clearest_allocation(checked, names[0])
    elif found := _mismatched_segment(checked):
        allocation = SegmentAllocation(*found, options)
        names = column_names(allocation.segment)
    else:
        return None
    lead = next((levels for levels in (*unfit, *columns) if levels.name == names[0]), None)
    kind, readings = _explain(checked, names[0], lead, allocation)
    return Finding(kind, names, allocation.evidence if allocation else {}, readings, withholds=True)


def _mismatched_segment(checked: CheckedRows) -> tuple[Segment, ScoreTest] | None:
    return checked.fitted.shared.once(
        "sample ratio mismatch",
        lambda: deviating_segment(checked.assignment, checked.axes, allocation_scores),
    )


def _explain(
    checked: CheckedRows, name: str, lead: Levels | None, allocation: SegmentAllocation | None
) -> tuple[Kind, list[Reading]]:
    """Choose the readings, starting with how the study may be broken and the safest fix."""
    options = checked.fitted.options
    is_pair = allocation is not None and len(allocation.segment) > 1
    if lead and not is_pair and (lead.kind != "number" or len(lead.sizes) <= _MOST_STRATA):
        designed = Reading("designed", strata_fix(options, lead.as_stratum))
    else:
        designed = (
            Reading("designed_unknown_columns") if allocation is None else allocation.as_designed()
        )
    lost = Reading("lost_rows")
    if allocation is None or _looks_like_a_ramp(name, lead, allocation):
        return "varying_treated_share", [lost, Reading("ramp_up"), designed]
    if _looks_like_lost_rows(checked, lead, allocation):
        return "segment_sample_ratio", [lost, allocation.as_lost_in_segment(), designed]
    leave_out = with_planned_share(checked.without([name]), allocation.test.everyone, options)
    post_treatment = Reading("post_treatment", leave_out)
    if lead is not None and lead.gives_arm_away:
        # Strata are not offered: those with one arm would be dropped, which biases the rest.
        return "covariate_reveals_arm", [post_treatment, Reading("eligibility")]
    return "covariate_imbalance", [lost, post_treatment, designed]


def _looks_like_a_ramp(name: str, lead: Levels | None, allocation: SegmentAllocation) -> bool:
    dated = lead is not None and lead.kind in ("date", "timestamp")
    if not (dated or ends_like_a_design(name)):
        return False
    test, options = allocation.test, allocation.options
    # If treatment moved a date, all rows together still have the planned allocation.
    by_design = names_a_design(name, allocation.segment[0].column.covariate.dtype)
    even = uses_observed_share(options) and test.everyone.z_at(EVEN) ** 2 < _FITS
    if even and not by_design:
        return False
    return _is_far_off(allocation) or misfit(test.outside, options) > _FITS


def _looks_like_lost_rows(
    checked: CheckedRows, lead: Levels | None, allocation: SegmentAllocation
) -> bool:
    """Tell lost rows from a column that treatment moved.

    Lost rows leave the other rows at the planned allocation. A column that treatment moved leaves
    all rows together at it, and the other rows off it.
    """
    rest, everyone = (
        misfit(score, allocation.options)
        for score in (allocation.test.outside, allocation.test.everyone)
    )
    uneven = allocation.test.outside.z_at(EVEN) ** 2 > _FITS
    if uneven and uses_observed_share(allocation.options) and _is_far_off(allocation):
        # The usual allocations lie so close together that the rest may fit one by luck.
        return False
    if lead is None or lead.gives_arm_away or not _is_a_label(checked, lead):
        rest_must_win_by = _CLEARLY_BETTER if lead is None or len(lead.sizes) > 2 else 0.0
    else:
        rest_must_win_by = -_CLEARLY_BETTER if len(lead.sizes) > 2 else 0.0
    return rest < _FITS and (len(allocation.segment) > 1 or rest + rest_must_win_by < everyone)


def _is_far_off(allocation: SegmentAllocation) -> bool:
    share, planned = allocation.test.inside.treated_share, allocation.planned_share
    low, high = sorted([share * (1 - planned), planned * (1 - share)])
    return high > _RAMP_ODDS * low


def _clearest_allocation(checked: CheckedRows, name: str) -> SegmentAllocation | None:
    """Cut the column where the arms differ most, and return the side that is off the design."""
    axes = [own for own in checked.axes if own.covariate.name == name]
    scan = next(
        CheckScore.against_the_rest(checked.assignment, allocation_scores).scans(axes), None
    )
    if scan is None:
        return None
    size, options = np.abs(scan.z), checked.fitted.options
    best = [int(index) for index in np.argsort(-size)[:2] if size[index] > 0.95 * size.max()]
    allocations = [
        SegmentAllocation(
            segment, checked.assignment.score_test(segment, allocation_scores), options
        )
        for segment in map(scan.segment, best)
    ]
    allocations = [own for own in allocations if own.test.inside.weight and own.test.outside.weight]
    return min(allocations, key=lambda own: misfit(own.test.outside, options), default=None)


def _is_a_label(checked: CheckedRows, levels: Levels) -> bool:
    """Tell codes, such as sites, from counts, along which the treated share has a steady trend."""
    if levels.kind != "number" or ends_like_a_design(levels.name):
        return True
    if not is_discrete(checked, levels) or len(levels.sizes) <= 2:
        return False
    shares = (levels.treated_sizes / levels.sizes)[levels.code]
    return bool(np.ptp(shares) and np.corrcoef(levels.code, shares)[0, 1] ** 2 < 0.3)


def _is_a_measurement(checked: CheckedRows, levels: Levels) -> bool:
    """Return whether the column has too few ties to mark strata, so that only its mean matters."""
    fine = len(levels.code) < _FEW_ROWS_PER_LEVEL * len(levels.sizes)
    return fine and not is_discrete(checked, levels) and not levels.gives_arm_away


def _unbalanced(checked: CheckedRows) -> Sequence[str]:
    """Return the covariates whose means differ between the arms, with the clearest first."""
    encoder, scores = checked.fitted.splits[0].encoder.pooled, checked.scores
    if not encoder.width:
        return []
    found = checked.balance(scores.propensity, clustered=True)
    flagged = np.flatnonzero(beyond_chance(found))
    clearest = flagged[np.argsort(-np.abs(found.mean / found.se)[flagged], kind="stable")]
    return [encoder.terms[index][0] for index in clearest]
