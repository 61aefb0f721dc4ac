"""Tests a group that is about to be called harmed for a sample ratio mismatch."""

from dataclasses import replace
from functools import partial

import numpy as np

from tecvar_frames.checks.allocation import (
    EVEN,
    SegmentAllocation,
    uses_observed_share,
)
from tecvar_frames.checks.check_score import CheckScore
from tecvar_frames.checks.conditions import check_axes
from tecvar_frames.checks.findings import Finding, Reading
from tecvar_frames.checks.lee_bounds import possible_shift
from tecvar_frames.checks.score_test import Assignment, allocation_scores
from tecvar_frames.comparison.fitted import FittedComparison
from tecvar_frames.core.arrays import Floats
from tecvar_frames.core.option_checks import is_number
from tecvar_frames.crossfit.scores import Scores, in_score_order
from tecvar_frames.features.rows import Rows
from tecvar_frames.inference.intervals import critical
from tecvar_frames.rules.condition import Segment, column_names, members

# A named segment is one test and not a search, so this p-value is enough to raise a finding.
_NAMED_CHANCE = 0.008
# In standard errors, this is how far the other rows may be from their planned share, and how many
# more rows may be lost than it seems.
_LEEWAY = 2.0


def check_harmed_segment(
    fitted: FittedComparison, segment: Segment, group_share: float = 0.0
) -> Finding | None:
    """Test the allocation in a segment that is about to be called harmed.

    The finding's `shift` is how far the rows that seem lost could have moved the segment's effect,
    or that of a larger group of `group_share` around it.
    """
    options = fitted.options
    assignment = Assignment.of(fitted.splits[0].rows, fitted.counts, options)
    # Rows may be lost from all of one condition, while the harm is clearest in a part of it.
    tested = [segment] if len(segment) == 1 else [segment, *((own,) for own in segment)]
    allocations = [
        SegmentAllocation(own, assignment.score_test(own, allocation_scores), options)
        for own in tested
    ]
    allocation = max(allocations, key=lambda own: abs(_strict_z(own)))
    z = _strict_z(allocation)
    if abs(z) <= critical(_NAMED_CHANCE / (2 * len(tested)), np.inf):
        return None
    inside = allocation.test.inside
    share = inside.treated_share + np.sign(z) * _LEEWAY * np.sqrt(inside.variance) / inside.weight
    kept = np.clip([1 - share, share], 0, 1) / [
        1 - allocation.planned_share,
        allocation.planned_share,
    ]
    folded, scores = fitted.splits[0].load_sample()
    own_scores = scores.take(np.flatnonzero(members(segment, folded.rows)))
    lower, higher = possible_shift(own_scores, 1 - kept.min() / kept.max(), fuller_is_treated=z > 0)
    own_share = allocations[0].test.inside.weight / allocations[0].test.everyone.weight
    part = own_share / max(group_share, own_share)
    return Finding(
        "harmed_group_sample_ratio",
        column_names(allocation.segment),
        allocation.evidence | {"harmed": segment},
        [Reading("lost_rows"), allocation.as_lost_in_segment(), allocation.as_designed()],
        withholds=True,
        shift=(part * lower, part * higher),
    )


def check_worst_segment(fitted: FittedComparison, group_share: float) -> Finding | None:
    """Test the segment that fares worst, as harm that no rule names may still come from one."""
    split = fitted.splits[0]
    folded, sample = split.load_sample()
    axes = check_axes(split.encoder.pooled, folded.rows)
    scored = Assignment(split.rows.zip(split.scores, _with_effects), clustered=False)
    effects = partial(_effect_scores, float(np.average(sample.dr_score, weights=sample.weight)))
    scan = next(CheckScore.against_the_rest(scored, effects).scans(axes), None)
    if scan is None or scan.z.min() >= 0:
        return None
    return check_harmed_segment(fitted, scan.segment(int(scan.z.argmin())), group_share)


def _with_effects(rows: Rows, scores: Scores) -> Rows:
    return replace(in_score_order(rows, scores), outcome=scores.dr_score)


def _effect_scores(average: float, rows: Rows) -> tuple[Floats, Floats]:
    """Return scores for ordering the segments, which needs no true standard deviation."""
    return rows.weight * (rows.outcome - average), rows.weight


def _strict_z(allocation: SegmentAllocation) -> float:
    """Test against the planned share if it is known, which has more power than the other rows."""
    test, options = allocation.test, allocation.options
    if is_number(options["propensity"]):
        inside, outside = test.inside.z, test.outside.z
    elif uses_observed_share(options) and test.outside.weight:
        inside, outside = test.inside.z_at(EVEN), test.outside.z_at(EVEN)
    else:
        return test.z
    if abs(outside) < _LEEWAY:
        return inside
    # The other rows may be this far off by chance, which would inflate the comparison with them.
    return min(inside, test.z, key=abs) if abs(outside) < 2 * _LEEWAY else test.z
