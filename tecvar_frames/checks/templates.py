"""The sentences of each kind of finding, and of each of its readings."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from tecvar_frames.checks import observations
from tecvar_frames.checks.findings import Cause, Kind
from tecvar_frames.checks.observations import CLIPPED, EXTREME, FEW_COUNTERPARTS, Fields


class _Templates(NamedTuple):
    """Templates for one kind of finding.

    They may name its evidence, its first `column`, all of its `columns`, and a reading's `fix`.
    """

    observation: str | Callable[[Fields], str]
    readings: Mapping[Cause, str] = {}
    # This says whose effect a reading estimates, if the observation speaks of other rows.
    estimated_on: str = ""


_TRIM = "pass {fix} to compare only the rows that could have been in either arm."
_CHECK_THE_LOGGING = "No option repairs lost rows: check the logging."
_ROLL_UP = (
    "If the outcome adds up over the rows, as revenue does, roll up to one row per {column!r} with "
    "its sum, and with 0 for any that has no row"
)
_RECOVER = "No option repairs that: recover the missing outcomes if you can."

COMMON_READINGS: dict[Cause, str] = {
    "lost_rows": _CHECK_THE_LOGGING,
    "not_covered": "They could be harmed: recover their values, or keep them out of the launch.",
    "rows_are_events": f"{_ROLL_UP}. In {{library}} that is {{fix}}.",
    "assigned_as_unit": "If each such group was assigned as a whole, pass {fix}.",
    "assigned_in_groups": "If whole users, places or periods were assigned, no rows need be lost: "
    "name their column as the cluster.",
    "post_treatment": "If {suspects} measured after treatment{then} leave {them} out, and any "
    "other column that was, with {fix}.",
    "lost_rows_in_segment": "If only the rows where {where} are at fault{then} judge the others "
    "alone with {fix}.",
    "designed": "If you designed the shares to differ{then} pass {fix}.",
    "lost_outcomes": "The arms may have lost different people to gaps in {outcome!r}. " + _RECOVER,
    "missing_means_zero": "Only if a gap means that nothing happened, pass {fix}.",
}
# These replace the readings above where the fix cannot be written as code.
WITHOUT_A_FIX: dict[Cause, str] = {
    "lost_rows_in_segment": "If only the rows where {where} are at fault{then} filter those out, "
    "and judge the others alone.",
    "designed": "If you designed the shares to differ{then} give each row's chance of treatment "
    "as the propensity.",
    "assigned_as_unit": "If whole periods were assigned, add a column that labels each of them, "
    "and pass its name as cluster=.",
    "rows_are_events": f"{_ROLL_UP}.",
    "missing_means_zero": "Only if a gap means that nothing happened, fill the gaps with 0.",
}
HARMLESS: dict[Kind, str] = {
    "unequal_missing_outcomes": "The arms lost unequal shares of the outcome, but too few to "
    "change this verdict.",
}
_ADJUSTMENT = _Templates(
    observations.adjustment_moves_estimate,
    {
        "chance": "If every column was measured before treatment, this is chance, and you can "
        "name them all as the covariates.",
        "assigned_at_random": "The estimated propensity is nearly constant, as in a randomized "
        "study. If it was one, and {suspects} measured after treatment{then} pass {fix}.",
        "confounded": "If it was not, and every column was measured before treatment, name "
        "them all as the covariates, and the adjusted estimate stands.",
    },
)

TEMPLATES: dict[Kind, _Templates] = {
    "in_sample_ranking": _Templates(
        "The CATE is not cross-fitted (cross_fit='none'): it ranks the rows it was fitted on, so "
        "noise shows as harm and the intervals do not hold.",
        {"wrong_option": "Use the default, {fix}."},
    ),
    "too_small": _Templates("Too small to analyse, so the estimates are null. {error}"),
    "percent_undefined": _Templates(
        "The control mean of {column!r} is {mean:.3g} (standard error {se:.2g}), which is not "
        "clearly positive, so percentages of it are null.",
        {"wrong_option": "Leave out percent=True."},
    ),
    "percent_ignored": _Templates(
        "percent=True has no effect, as a margin such as '{margin:g}%' is always a "
        "percentage of each group's own control mean.",
        {
            "percent_of_own_mean": "If you meant that, leave percent out.",
            "percent_of_overall_mean": "If you meant everyone's control mean, pass {fix}.",
        },
    ),
    "margin_beyond_range": _Templates(
        "{column!r} is 0/1, so nothing can lose a margin of {margin:g}.",
        {
            "percentage_points": "For {margin:g} points, pass {fix}.",
            "percent_of_own_mean": "For {margin:g}% of a group's rate, pass {fix}.",
            "percent_of_overall_mean": "For {margin:g}% of everyone's rate, pass {fix}.",
        },
    ),
    "harm_on_own_mean": _Templates(
        observations.harm_on_own_mean,
        {"wrong_option": "To judge each group by its own mean, pass {fix}."},
    ),
    "unstated_direction": _Templates(
        "A rise in {columns} is counted as a benefit, as that is the default, but the name "
        "suggests that lower is better.",
        {
            "lower_is_better": "If so, the result is the wrong way round: pass {fix}.",
            "higher_is_better": "If higher really is better, pass {fix}.",
        },
    ),
    "constant_outcome": _Templates(
        "{column!r} is {value:g} in every row, so it can show no effect.",
        {
            "censored": "Check the column, and that some events come before the horizon.",
            "events_not_logged": "Check that it is the right column, and that its events were "
            "logged.",
            "capped": "Check that it is the right column, and that no cap or rounding flattened "
            "it: where under 1% buy, the 99th percentile of revenue is 0.",
        },
    ),
    "outcome_leak": _Templates(
        observations.outcome_leak,
    ),
    "adjustment_moves_estimate": _ADJUSTMENT,
    "adjustment_moves_segment": _ADJUSTMENT._replace(estimated_on=" on all rows"),
    "unequal_controls": _Templates(
        observations.unequal_controls,
        {
            "lost_rows": "If they were meant to be identical, check the assignment and the "
            "logging, as the same fault may bias the effect.",
            "wrong_option": "If they had different experiences, pass only the true baseline as "
            "control=.",
        },
    ),
    "unequal_missing_outcomes": _Templates(
        observations.unequal_missing_outcomes, {"lost_outcomes": _RECOVER}
    ),
    "dropped_segment": _Templates(observations.dropped_segment),
    "dropped_group": _Templates(
        "Most of this group is not covered by the result for {outcome!r}: {dropped:.1%} of its "
        "rows were dropped for a missing value, against {dropped_elsewhere:.1%} in the others."
    ),
    "undeclared_censoring": _Templates(
        "{outcome!r} may be a censored time, as {column!r} looks like its event flag. Taken as it "
        "is, a row that was watched for less time counts as one that lasted less, and leaving "
        "{column!r} out would only hide that.",
        {
            "censored": "If {column!r} tells whether {outcome!r} ended in the event, pass {fix}, "
            "which must be 1 where it did.",
            "not_censored": "Only if {outcome!r} is complete in every row, drop {column!r} from "
            "the frame.",
        },
    ),
    "unequal_follow_up": _Templates(
        "The arms differ in {column!r} far beyond chance, and it may be the time until "
        "{outcome!r}. An arm that was watched for less time shows fewer events, and leaving "
        "{column!r} out would only hide that.",
        {
            "censored": "If it is the time to the event or to when watching stopped, and a longer "
            "one is better, pass {fix}.",
            "lost_rows": "If it was measured before treatment, rows were probably lost from one "
            "arm.",
        },
    ),
    "informative_censoring": _Templates(
        "How long rows were watched depends on {column!r}, so those whose {outcome!r} is known do "
        "not stand for the others.",
        {
            "staggered_entry": "If rows entered at different times, keep those that entered a "
            "whole horizon ago.",
            "long_horizon": "If a time that nearly all were watched for will do, pass {fix}.",
            "unrelated_column": "Only if {column!r} has no bearing on {outcome!r}, drop it from "
            "the frame.",
        },
    ),
    "extreme_censoring_weights": _Templates(
        "Few rows were watched up to the horizon of {horizon:g} in {column!r}, so the weights are "
        "extreme: in one arm, {rows:,} of them stand for {weight:,.0f} each, and the intervals may "
        "not hold.",
        {"long_horizon": "If a shorter time answers your question, pass {fix}."},
    ),
    "dependent_rows": _Templates(
        observations.dependent_rows,
        {
            "unit_not_named": "Name the column of the unit that was assigned as the cluster. If "
            "the frame has none, pass {fix}.",
            "too_few_units": "There are too few such groups to analyse as clusters: "
            "{treated_units:,} treated and {control_units:,} control, where each arm needs at "
            "least {fewest}, one for each fold. A sound test has to assign more of them. Only if "
            "the arm itself decides {column!r}, drop that column from the frame.",
        },
    ),
    "unequal_cluster_sizes": _Templates(
        "The number of rows per {column!r} differs between the arms beyond chance: it is "
        "{treated:.4g} with treatment and {control:.4g} in control ({p}), and a mean over rows "
        "misses that effect.",
        {
            "mean_of_clusters": "If only the outcome's mean within each {column!r} matters, as for "
            "latency, and not the number of rows, pass {fix}.",
            "lost_rows": "If treatment cannot change that number, rows were lost from one arm: "
            "check the logging.",
        },
    ),
    "crossover": _Templates(
        observations.crossover,
        {
            "crossed_over": "If they crossed over, give each the arm that it was first assigned, "
            "or filter them out."
        },
    ),
    "take_up_as_treatment": _Templates(
        "{treatment!r} may be what people chose to do, and {column!r} what they were assigned: "
        "{highest:.0%} are treated at one of its values and {lowest:.0%} at another. Those who "
        "take up a treatment are unlike those who do not, and leaving {column!r} out would only "
        "hide that.",
        {
            "assigned_at_random": "If {column!r} was assigned at random, compare by it, without "
            "{treatment!r} as a covariate: {fix}.",
            "post_treatment": "Only if {treatment!r} was the random one, and {column!r} was "
            "measured after treatment, drop that column from the frame.",
        },
    ),
    "sample_ratio_mismatch": _Templates(
        "Sample ratio mismatch: {treated_share:.1%} of rows are treated, where the given "
        "propensity implies {planned_share:.1%} ({p}).",
        {
            "lost_rows": f"Rows were probably lost from one arm. {_CHECK_THE_LOGGING}",
            "wrong_option": "Change the propensity only if it is not the one that you planned.",
            "several_arms": "Among several arms, it is the chance within the two that are "
            "compared, and pooled controls count as one.",
        },
    ),
    "covariate_imbalance": _Templates(
        observations.imbalance,
        {
            "lost_rows": "The data cannot tell why. If rows were lost from one arm, no option "
            "repairs that: check the logging."
        },
    ),
    "covariate_reveals_arm": _Templates(
        lambda fields: f"{observations.imbalance(fields)} {fields['column']!r} gives the arm away.",
        {
            "eligibility": "If instead some rows could not be in both arms, filter those out.",
            "assigned_as_unit": "If each {column!r} was assigned as a whole, there are too few of "
            "them for any verdict.",
        },
    ),
    "by_group_sample_ratio": _Templates(
        observations.by_group_sample_ratio,
        {
            "post_treatment": "If treatment can change which group a row is in, or rows were lost "
            "from one arm, each group compares unlike people and its result is biased: analyse "
            "all rows together, without {columns}.",
            "separate_experiments": "Only if the groups are separate experiments is all well.",
        },
    ),
    "harmed_group_sample_ratio": _Templates(observations.harmed_group_sample_ratio),
    "unusual_sample_ratio": _Templates(
        "Possible sample ratio mismatch: {treated_share:.1%} of rows are treated, which is not "
        "the {planned_share:.1%} of the nearest usual split ({p}).",
        {
            "lost_rows": "If you planned {planned_share:.1%}, rows were lost from one arm and the "
            "result may be biased: check the logging, and pass {fix}.",
            "designed": "If you planned another share, give that as the propensity.",
        },
    ),
    "one_armed_strata": _Templates(
        observations.one_armed_strata,
        {
            "post_treatment": "That biases the result if the strata were measured after treatment.",
            "levels_too_fine": "If they are only too fine, use coarser strata.",
        },
    ),
    "poor_overlap": _Templates(
        observations.poor_overlap,
        {
            "post_treatment": "Leave out any that was measured after treatment.",
            "eligibility": f"If none was, {_TRIM}",
        },
    ),
    "poor_overlap_from_column": _Templates(
        CLIPPED + " {column!r} gives the arm away.",
        {
            "post_treatment": "If it was measured after treatment, leave it out: {fix}.",
            "eligibility": f"If it decides who can be treated, {_TRIM}",
        },
    ),
    "extreme_given_propensity": _Templates(
        f"{EXTREME}, {FEW_COUNTERPARTS}",
        {"eligibility": f"If the intervals are too wide, {_TRIM}"},
    ),
    "no_overlap": _Templates(
        observations.no_overlap,
        {"eligibility": f"If an answer about the other rows will do, filter those out, or {_TRIM}"},
    ),
    "unmodelled_confounding": _Templates(
        "The treated share and the outcome both vary with {column!r} in ways that the models do "
        "not capture, which biases the result.",
        {
            "levels_too_fine": "Make it a categorical covariate, or group its rare levels.",
            "designed": "Only if treatment was assigned at random within its levels, pass {fix}.",
        },
    ),
    "pooled_levels": _Templates(
        "Rare levels of {columns} are pooled, which is {share:.0%} of the rows for "
        "{most_pooled!r}, so any confounding by those levels remains.",
        {
            "levels_too_fine": "Group them more coarsely.",
            "limited_learner": "Group them more coarsely, or use the built-in learners, which "
            "keep every level that repeats.",
        },
    ),
}
