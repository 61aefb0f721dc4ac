"""What a check found, as data. `wording.py` turns a finding into sentences."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

Kind = Literal[
    # The call, and the size of the study.
    "in_sample_ranking",
    "too_small",
    "percent_undefined",
    "percent_ignored",
    "margin_beyond_range",
    "harm_on_own_mean",
    # The outcome.
    "unstated_direction",
    "constant_outcome",
    "outcome_leak",
    "adjustment_moves_estimate",
    "adjustment_moves_segment",
    "unequal_controls",
    "unequal_missing_outcomes",
    "dropped_segment",
    "dropped_group",
    "undeclared_censoring",
    "unequal_follow_up",
    "informative_censoring",
    "extreme_censoring_weights",
    # The unit of assignment.
    "dependent_rows",
    "unequal_cluster_sizes",
    "crossover",
    "take_up_as_treatment",
    # The treated share.
    "sample_ratio_mismatch",
    "covariate_imbalance",
    "covariate_reveals_arm",
    "by_group_sample_ratio",
    "harmed_group_sample_ratio",
    "unusual_sample_ratio",
    "one_armed_strata",
    # Overlap and confounding.
    "poor_overlap",
    "poor_overlap_from_column",
    "extreme_given_propensity",
    "no_overlap",
    "unmodelled_confounding",
    "pooled_levels",
]

Cause = Literal[
    "wrong_option",
    "lost_rows",
    "lost_rows_in_segment",
    "lost_outcomes",
    "missing_means_zero",
    "not_covered",
    "post_treatment",
    "chance",
    "lower_is_better",
    "higher_is_better",
    "confounded",
    "designed",
    "separate_experiments",
    "eligibility",
    "several_arms",
    "assigned_as_unit",
    "assigned_in_groups",
    "unit_not_named",
    "too_few_units",
    "rows_are_events",
    "mean_of_clusters",
    "crossed_over",
    "assigned_at_random",
    "censored",
    "not_censored",
    "staggered_entry",
    "long_horizon",
    "unrelated_column",
    "events_not_logged",
    "capped",
    "levels_too_fine",
    "limited_learner",
    "percent_of_own_mean",
    "percent_of_overall_mean",
    "percentage_points",
]

# How much lower, and how much higher, a benefit could be, in the outcome's units.
Shift = tuple[float, float]


@dataclass(frozen=True)
class Fix:
    """A change to the call: options with their values as code, and columns to leave out."""

    options: Mapping[str, str] = field(default_factory=dict)
    drop: Sequence[str] = ()
    # These options list columns by name, and are to be passed again without those in `drop`.
    lists: Mapping[str, Sequence[str]] = field(default_factory=dict)
    # This is the code for a frame that takes the place of the user's, which it calls `frame`.
    frame: str | None = None

    def __or__(self, other: "Fix") -> "Fix":
        options, lists = {**self.options, **other.options}, {**self.lists, **other.lists}
        return Fix(options, (*self.drop, *other.drop), lists, other.frame or self.frame)


def passing(**options: str) -> Fix:
    """Return the fix that passes these options, whose values are code."""
    return Fix(options)


@dataclass(frozen=True)
class Reading:
    """One possible explanation of a finding, and the fix that is right if it is the true one."""

    cause: Cause
    # This is None where no option repairs it, or where the change cannot be written as code.
    fix: Fix | None = None
    # This approximates the average effect once the fix is made.
    estimate: float | None = None


@dataclass(frozen=True, eq=False)
class Finding:
    """A doubt about a study that the data support."""

    kind: Kind
    # The columns that it concerns, with the clearest first.
    columns: Sequence[str] = ()
    # What was observed, under the names that this kind's wording uses.
    evidence: Mapping[str, Any] = field(default_factory=dict)
    # In the order in which the user should consider them.
    readings: Sequence[Reading] = ()
    # Whether the comparison cannot be trusted, so that no verdict is given.
    withholds: bool = False
    # How far the fault could move an effect, if that is known. A verdict that holds under both
    # shifts is not withheld.
    shift: Shift | None = None
    # A saved fit keeps a finding's words in place of its evidence and its readings.
    saved_text: str | None = None
    saved_observation: str | None = None


def with_joint_fixes(findings: Sequence[Sequence[Finding]]) -> list[list[Finding]]:
    """Make each comparison's fix leave out the suspects of all, as they share their covariates."""

    def left_out(reading: Reading) -> Sequence[str]:
        # Only the readings of a randomized study have estimates. Elsewhere it may be a confounder.
        return reading.fix.drop if reading.fix and reading.estimate is not None else ()

    readings = [reading for own in findings for finding in own for reading in finding.readings]
    suspects = Fix(drop=[name for reading in readings for name in left_out(reading)])

    def joined(finding: Finding) -> Finding:
        own = [
            replace(item, fix=item.fix | suspects) if item.fix and left_out(item) else item
            for item in finding.readings
        ]
        return replace(finding, readings=own)

    return [list(map(joined, own)) for own in findings]
