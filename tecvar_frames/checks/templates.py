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
    "If the outcome adds up over the rows, as revenue does, aggregate to one row per {column!r} "
    "with its sum, and use 0 for any {column!r} that has no rows"
)
_PREDICTS_ARM = "{column!r} predicts the arm almost perfectly for many rows."
_RECOVER = "No option repairs that: recover the missing outcomes if you can."

COMMON_READINGS: dict[Cause, str] = {
    "lost_rows": _CHECK_THE_LOGGING,
    "not_covered": "Those rows could be harmed: recover their missing values, or exclude them from "
    "the launch.",
    "rows_are_events": f"{_ROLL_UP}. In {{library}} that is {{fix}}.",
    "assigned_as_unit": "If each such group was a unit of randomization, pass {fix}.",
    "assigned_in_groups": "If you randomized whole users, places or periods, this can happen "
    "without lost rows: pass their column as the cluster.",
    "post_treatment": "If {suspects} measured after treatment{then} leave {them} out, along with "
    "any other post-treatment column, by passing {fix}.",
    "lost_rows_in_segment": "If only the rows where {where} are affected{then} analyse the other "
    "rows alone with {fix}.",
    "designed": "If you designed the shares to differ{then} pass {fix}.",
    "lost_outcomes": "Missing values in {outcome!r} may have removed different kinds of people "
    "from each arm. " + _RECOVER,
    "missing_means_zero": "Only if a missing value means that nothing happened, pass {fix}.",
}
# These replace the readings above where the fix cannot be written as code.
WITHOUT_A_FIX: dict[Cause, str] = {
    "lost_rows_in_segment": "If only the rows where {where} are affected{then} filter those out, "
    "and analyse the other rows alone.",
    "designed": "If you designed the shares to differ{then} pass each row's probability of "
    "treatment as the propensity.",
    "assigned_as_unit": "If you randomized whole periods, as in a switchback test, add a column "
    "that labels each of them, and pass its name as cluster=.",
    "rows_are_events": f"{_ROLL_UP}.",
    "missing_means_zero": "Only if a missing value means that nothing happened, fill the missing "
    "values with 0.",
}
HARMLESS: dict[Kind, str] = {
    "unequal_missing_outcomes": "The outcome {outcome} is missing at different rates in the two "
    "arms, but in too few rows to change this verdict.",
}
_ADJUSTMENT = _Templates(
    observations.adjustment_moves_estimate,
    {
        "chance": "If every column was measured before treatment, the difference is due to chance, "
        "and you can list them all as the covariates.",
        "assigned_at_random": "The estimated propensity is nearly constant, as in a randomized "
        "study. If the study was randomized, and {suspects} measured after treatment{then} pass "
        "{fix}.",
        "confounded": "If it was not randomized, and every column was measured before treatment, "
        "list them all as the covariates and use the adjusted estimate.",
    },
)

TEMPLATES: dict[Kind, _Templates] = {
    "in_sample_ranking": _Templates(
        "The CATE is not cross-fitted: the model of each row's effect ranks the same rows that it "
        "was fitted on, so noise looks like harm and the confidence intervals are not valid.",
        {"wrong_option": "Use the default, {fix}."},
    ),
    "too_small": _Templates(
        "Too small to analyse, so the estimates are null.", {"too_few_units": "{error}"}
    ),
    "percent_undefined": _Templates(
        "The control mean of {column!r} is {mean:.3g} (standard error {se:.2g}), which is not "
        "clearly positive, so no effect is given as a percentage of it.",
        {"wrong_option": "Leave out percent=True."},
    ),
    "percent_ignored": _Templates(
        "The percent option was ignored, as a margin such as '{margin:g}%' is always a percentage "
        "of each group's own control mean.",
        {
            "percent_of_own_mean": "If you meant that, leave percent out.",
            "percent_of_overall_mean": "If you meant the overall control mean, pass {fix}.",
        },
    ),
    "margin_beyond_range": _Templates(
        "{column!r} is always 0 or 1, so no loss can exceed the margin of {margin:g}.",
        {
            "percentage_points": "For {margin:g} percentage points, pass {fix}.",
            "percent_of_own_mean": "For {margin:g}% of a group's rate, pass {fix}.",
            "percent_of_overall_mean": "For {margin:g}% of the overall rate, pass {fix}.",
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
            "lower_is_better": "If lower is better, the result has the wrong sign: pass {fix}.",
            "higher_is_better": "If higher really is better, pass {fix}.",
        },
    ),
    "constant_outcome": _Templates(
        "{column!r} is {value:g} in every row, so it can show no effect.",
        {
            "censored": "Check the column, and that some events come before the horizon.",
            "events_not_logged": "Check that it is the right column, and that its events were "
            "logged.",
            "capped": "Check that it is the right column, and that no cap or rounding made it "
            "constant. For example, if under 1% of users buy, a cap at the 99th percentile sets "
            "all revenue to 0.",
        },
    ),
    "outcome_leak": _Templates(observations.outcome_leak),
    "adjustment_moves_estimate": _ADJUSTMENT,
    "adjustment_moves_segment": _ADJUSTMENT._replace(estimated_on=" on all rows"),
    "unequal_controls": _Templates(
        observations.unequal_controls,
        {
            "lost_rows": "If the controls were meant to be identical, check the assignment and the "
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
        "rows were dropped for a missing value, against {dropped_elsewhere:.1%} in the other "
        "groups."
    ),
    "undeclared_censoring": _Templates(
        "{outcome!r} may be a censored time, as {column!r} looks like its event flag. If so, a "
        "short follow-up is being counted as an early event, and leaving {column!r} out would only "
        "hide that bias.",
        {
            "censored": "If {column!r} tells whether {outcome!r} ended in the event, pass {fix}, "
            "which must be 1 where it did.",
            "not_censored": "Only if {outcome!r} is not censored in any row, drop {column!r} from "
            "the frame.",
        },
    ),
    "unequal_follow_up": _Templates(
        "The arms differ in {column!r} far beyond chance, and it may be the time until "
        "{outcome!r}. An arm with shorter follow-up shows fewer events, and leaving {column!r} out "
        "would only hide that bias.",
        {
            "censored": "If {column!r} is the time until the event or censoring, and a longer time "
            "is better, pass {fix}.",
            "lost_rows": "If it was measured before treatment, rows were probably lost from one "
            "arm.",
        },
    ),
    "informative_censoring": _Templates(
        "Censoring depends on {column!r}, so the rows whose {outcome!r} is known may not be "
        "representative of the censored rows.",
        {
            "staggered_entry": "If rows entered at different times, keep only those that entered "
            "early enough to be followed up to the horizon.",
            "long_horizon": "If a shorter horizon, before which few rows are censored, answers "
            "your question, pass {fix}.",
            "unrelated_column": "Only if {column!r} is unrelated to {outcome!r}, drop it from the "
            "frame.",
        },
    ),
    "extreme_censoring_weights": _Templates(
        "Few rows have follow-up to the horizon of {horizon:g} in {column!r}, so the censoring "
        "weights are extreme: in one arm, {rows:,} such rows have a weight of {weight:,.0f} each, "
        "and the confidence intervals may be unreliable.",
        {"long_horizon": "If a shorter time answers your question, pass {fix}."},
    ),
    "dependent_rows": _Templates(
        observations.dependent_rows,
        {
            "unit_not_named": "Pass the column that identifies the unit of randomization as the "
            "cluster. If the frame has no such column, pass {fix}.",
            "too_few_units": "There are too few such groups to analyse as clusters: "
            "{treated_units:,} treated and {control_units:,} control, where each arm needs at "
            "least {fewest}, one for each fold. A valid test has to randomize more of them. Only "
            "if the treatment itself determines {column!r}, drop that column from the frame.",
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
            "crossed_over": "If they switched arms, give each the arm that it was first assigned, "
            "or filter them out."
        },
    ),
    "take_up_as_treatment": _Templates(
        "{treatment!r} may be what people chose to do, and {column!r} what they were assigned: "
        "{highest:.0%} are treated at one of its values and {lowest:.0%} at another. People who "
        "choose a treatment can differ from those who do not, and leaving {column!r} out would "
        "only hide that selection bias.",
        {
            "assigned_at_random": "If {column!r} was assigned at random, use it as the treatment "
            "(intention to treat), without {treatment!r} as a covariate: {fix}.",
            "post_treatment": "Only if {treatment!r} was assigned at random, and {column!r} was "
            "measured after treatment, drop that column from the frame.",
        },
    ),
    "sample_ratio_mismatch": _Templates(
        "Sample ratio mismatch: {treated_share:.1%} of rows are treated, where the given "
        "propensity implies {planned_share:.1%} ({p}).",
        {
            "lost_rows": f"Rows were probably lost from one arm. {_CHECK_THE_LOGGING}",
            "wrong_option": "Change the propensity only if it is not the one that you planned.",
            "several_arms": "With several arms, the propensity is the treated share of the two "
            "arms being compared, and pooled controls count as one arm.",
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
        lambda fields: f"{observations.imbalance(fields)} {_PREDICTS_ARM.format(**fields)}",
        {
            "eligibility": "If instead some rows could not be in both arms, filter those out.",
            "assigned_as_unit": "If {column!r} was the unit of randomization, there are too few "
            "units for any verdict.",
        },
    ),
    "by_group_sample_ratio": _Templates(
        observations.by_group_sample_ratio,
        {
            "post_treatment": "If treatment can change which group a row is in, or rows were lost "
            "from one arm, the arms within a group are not comparable and its result is biased: "
            "analyse all rows together, without {columns}.",
            "separate_experiments": "Ignore this warning only if the groups are separate "
            "experiments.",
        },
    ),
    "harmed_group_sample_ratio": _Templates(observations.harmed_group_sample_ratio),
    "unusual_sample_ratio": _Templates(
        "Possible sample ratio mismatch: {treated_share:.1%} of rows are treated, while the "
        "nearest common allocation is {planned_share:.1%} ({p}).",
        {
            "lost_rows": "If you planned {planned_share:.1%}, rows were lost from one arm and the "
            "result may be biased: check the logging, and pass {fix}.",
            "designed": "If you planned another share, pass that as the propensity.",
        },
    ),
    "one_armed_strata": _Templates(
        observations.one_armed_strata,
        {
            "post_treatment": "That biases the result if the strata were measured after treatment.",
            "levels_too_fine": "If they are just too small, use coarser strata.",
        },
    ),
    "poor_overlap": _Templates(
        observations.poor_overlap,
        {
            "post_treatment": "Leave out any covariate that was measured after treatment.",
            "eligibility": f"If none was, {_TRIM}",
        },
    ),
    "poor_overlap_from_column": _Templates(
        f"{CLIPPED} {_PREDICTS_ARM}",
        {
            "post_treatment": "If it was measured after treatment, leave it out: {fix}.",
            "eligibility": f"If it determines who can be treated, {_TRIM}",
        },
    ),
    "extreme_given_propensity": _Templates(
        f"{EXTREME}, {FEW_COUNTERPARTS}",
        {"eligibility": f"If the intervals are too wide, {_TRIM}"},
    ),
    "no_overlap": _Templates(
        observations.no_overlap,
        {
            "eligibility": "If a result for the other rows is enough, filter these rows out, or "
            f"{_TRIM}"
        },
    ),
    "unmodelled_confounding": _Templates(
        "{column!r} is a confounder that the models do not fully adjust for: the treated share and "
        "the outcome both vary with it in ways that they miss, which biases the result.",
        {
            "levels_too_fine": "Make it a categorical covariate, or group its rare levels.",
            "designed": "Only if treatment was assigned at random within its levels, pass {fix}.",
        },
    ),
    "pooled_levels": _Templates(
        "Rare levels of {columns} were pooled into one ({share:.0%} of the rows for "
        "{most_pooled!r}), so any confounding by those levels is not adjusted for.",
        {
            "levels_too_fine": "Merge them into broader categories.",
            "limited_learner": "Merge them into broader categories, or use the built-in learners, "
            "which keep every level that repeats.",
        },
    ),
}
