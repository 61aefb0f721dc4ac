"""Turns findings into words, for the warning, the `reason` column, the summary and the page.

A finding is told as what was observed, and then a sentence for each reading. Code comes only after
the condition that makes it right, because a user may paste the first code that they see.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from tecvar_frames.checks.findings import Cause, Finding, Fix, Kind, Reading
from tecvar_frames.core.errors import in_a_row, keys_label, listing
from tecvar_frames.rules.words import any_segment_words, words

Fields = Mapping[str, Any]

_SMALLEST_P_VALUE = 1e-9
_MOST_SUSPECTS = 8


class _Templates(NamedTuple):
    """Templates for one kind of finding.

    They may name its evidence, its first `column`, all of its `columns`, and a reading's `fix`.
    """

    observation: str | Callable[[Fields], str]
    readings: Mapping[Cause, str] = {}


def describe(finding: Finding) -> str:
    if finding.saved_text is not None:
        return finding.saved_text
    own, fields = _TEMPLATES[finding.kind].readings, _fields(finding)
    first: list[str] = []
    sentences = [_observation(finding)]
    for reading in finding.readings:
        sentence = _template(reading, own).format(
            **fields, fix=_code(reading.fix), then=_then(reading.estimate, fields)
        )
        # Missing outcomes explain an imbalance, so they come before it and its own fixes.
        explains = finding.kind != "unequal_missing_outcomes" and reading.cause in _MISSING_OUTCOMES
        (first if explains else sentences).append(sentence)
    return " ".join([*first, *sentences])


def describe_doubt(finding: Finding) -> str:
    """Describe a finding beside a verdict that it did not withhold."""
    return " ".join(filter(None, [_HARMLESS.get(finding.kind), describe(finding)]))


def describe_briefly(finding: Finding) -> str:
    """Say what was observed, without any code, for a finding that did not withhold the verdict."""
    return _HARMLESS.get(finding.kind) or _observation(finding)


def _observation(finding: Finding) -> str:
    if finding.saved_text is not None:
        return finding.saved_observation or finding.saved_text
    observation, fields = _TEMPLATES[finding.kind].observation, _fields(finding)
    return observation(fields) if callable(observation) else observation.format(**fields)


def _fields(finding: Finding) -> Fields:
    columns = finding.columns
    moved = finding.evidence.get("moved", columns)
    suspects = [repr(name) for name in moved[:_MOST_SUSPECTS]]
    suspects += [f"{len(moved) - _MOST_SUSPECTS} more columns"] * (len(moved) > _MOST_SUSPECTS)
    return {
        "column": columns[0] if columns else None,
        "columns": listing(columns),
        "count": len(columns),
        "where": words(finding.evidence.get("segment") or ()),
        "p": _p_text(finding.evidence.get("p_value", math.nan)),
        "moved_columns": in_a_row(suspects, "and"),
        "suspects": f"{in_a_row(suspects, 'and')} {'was' if len(suspects) == 1 else 'were'}",
        "them": "it" if len(suspects) == 1 else "them",
        **finding.evidence,
    }


def _number(value: float) -> str:
    return f"{value:,.0f}" if 999.5 <= abs(value) < 1e15 else f"{value + 0.0:#.3g}".rstrip(".")


def _effect(fields: Fields) -> str:
    """Name an estimate as the tables have it, where a fall in an unwanted outcome is positive."""
    return "effect" if fields["higher_is_better"] else "benefit"


def _then(estimate: float | None, fields: Fields) -> str:
    """Continue a reading's condition with its estimate, up to where its fix follows."""
    if estimate is None or not math.isfinite(estimate):
        return ","
    return f", the {_effect(fields)} is about {_number(estimate)}:"


def _p_text(p_value: float) -> str:
    if p_value < _SMALLEST_P_VALUE:
        return "p < 1e-9"
    return f"p = {p_value:.1g}".replace("e-0", "e-")


def _template(reading: Reading, own: Mapping[Cause, str]) -> str:
    common = _COMMON_READINGS | (_WITHOUT_A_FIX if reading.fix is None else {})
    return {**common, **own}[reading.cause]


def _code(fix: Fix | None) -> str:
    if fix is None:
        return ""
    parts = [f"{name}={value}" for name, value in fix.options.items()]
    if fix.drop:
        parts.append(f"{list(fix.drop)!r} dropped from the frame and from any list of covariates")
    options = ", ".join(parts)
    return options if fix.frame is None else f"{fix.frame}{' and then ' * bool(parts)}{options}"


def _shares(fields: Fields, rows: str | None = None) -> str:
    """Compare a segment's treated share with the planned one. `rows` replaces its description."""
    rows = rows or f"the rows where {words(fields['segment'])}"
    source = "by design" if fields["is_declared"] else "elsewhere"
    return (
        f"{fields['treated_share']:.1%} of {rows} are treated, against "
        f"{fields['planned_share']:.1%} {source}"
    )


def _imbalance(fields: Fields) -> str:
    whose = "its" if fields["count"] == 1 else "the first one's"
    if "segment" in fields:
        seen = f", which is a sample ratio mismatch: {_shares(fields)} ({fields['p']})"
    elif "gap" in fields:
        term = "mean" if fields["level"] is None else f"share of {fields['level']!r}"
        seen = (
            f": {whose} {term} is {abs(fields['gap']):.2g} "
            f"standard deviations {'higher' if fields['gap'] > 0 else 'lower'} among the treated "
            f"({fields['p']})"
        )
    else:
        seen = (
            f", which is a sample ratio mismatch: the treated share varies between {whose} "
            f"{fields['levels']:,} values (Bayes factor over "
            f"1e{int(fields['log_bayes_factor'] / math.log(10))})"
        )
    return f"The arms differ in {fields['columns']} far beyond chance{seen}."


def _harmed_group_sample_ratio(fields: Fields) -> str:
    shares = _shares(fields, "them" if fields["segment"] == fields["harmed"] else None)
    return (
        f"The rows where {words(fields['harmed'])} look harmed, but {shares}, which is seldom "
        "chance. Rows lost from one arm could account for that harm."
    )


def _by_group_sample_ratio(fields: Fields) -> str:
    return (
        f"The treated share differs between the groups of {fields['columns']} far beyond chance: "
        f"it is {fields['treated_share']:.1%} for {keys_label(fields['group'])}, and "
        f"{fields['other_share']:.1%} in the others."
    )


def _unequal_missing_outcomes(fields: Fields) -> str:
    outcome, (control, treated) = fields["outcome"], fields["arms"]
    shares = (
        f"it is missing in {fields['missing_treated']:.1%} of arm {treated!r} and "
        f"{fields['missing_control']:.1%} of arm {control!r}"
    )
    seen = f"The arms lost unequal shares of {outcome!r}: {shares}, so"
    if fields["segment"]:
        seen = (
            f"The arms may have lost different people to gaps in {outcome!r}: where "
            f"{words(fields['segment'])}, {shares}. With such unequal shares of {outcome!r} gone,"
        )
    amount = "any amount"
    if math.isfinite(largest := fields["largest_shift"]):
        amount = f"up to {largest:.2g}, and a verdict that it could change is withheld"
    return (
        f"{seen} the rows that are left are not alike. That could move a group's effect by "
        f"{amount}."
    )


def _dropped_segment(fields: Fields) -> str:
    return (
        f"The rows where {any_segment_words(fields['segments'])} ({fields['share']:.0%} of all) "
        f"are not covered by the result for {fields['outcome']!r}: {fields['dropped']:.1%} of them "
        f"were dropped for a missing value, against {fields['dropped_elsewhere']:.1%} elsewhere."
    )


def _unequal_controls(fields: Fields) -> str:
    mean, other = fields["mean"], fields["other_mean"]
    # A large mean needs more digits to show the difference.
    digits = next((n for n in range(4, 17) if f"{mean:.{n - 1}g}" != f"{other:.{n - 1}g}"), 17)
    return (
        f"The pooled controls differ from each other far beyond chance: the mean of "
        f"{fields['column']!r} is {mean:.{digits}g} in {fields['control']!r}, against "
        f"{other:.{digits}g} in {listing(fields['others'])}. The effect is measured against their "
        "mixture."
    )


def _harm_on_own_mean(fields: Fields) -> str:
    return (
        f"Where {words(fields['segment'])}, the loss is {fields['loss']:.3g}% of the group's own "
        f"mean of {fields['control_mean']:.3g}, which is beyond {fields['margin']:g}%, but the "
        "margin was taken as a percentage of everyone's control mean."
    )


def _outcome_leak(fields: Fields) -> str:
    verb = "gives" if fields["count"] == 1 else "give"
    return (
        f"{fields['columns']} {verb} the outcome {fields['outcome']!r} away, so it can show no "
        "effect."
    )


def _adjustment_moves_estimate(fields: Fields) -> str:
    return (
        f"Adjusting for {fields['moved_columns']} moves the {_effect(fields)} on "
        f"{fields['outcome']!r} by more than chance, as a column measured after treatment would: "
        f"it is {_number(fields['adjusted'])} with every other column as a covariate, and "
        f"{_number(fields['unadjusted'])} with none ({fields['p']})."
    )


def _dependent_rows(fields: Fields) -> str:
    alike = "in the same period of" if fields["is_period"] else "with the same"
    within = "".join(f" and with the same {name!r}" for name in fields["within"])
    return (
        f"Rows are not independent: those {alike} {fields['column']!r}{within} share their arm far "
        "beyond chance, so the intervals are too narrow."
    )


def _crossover(fields: Fields) -> str:
    return (
        f"{'At least ' * fields['is_sampled']}{fields['in_both_arms']:,} of {fields['units']:,} "
        f"units of cluster={fields['cluster']} are seen in both arms, where nearly all others are "
        "in one."
    )


def _one_armed_strata(fields: Fields) -> str:
    strata = fields["strata"]
    return (
        f"{strata:,} {'stratum has' if strata == 1 else 'strata have'} only one arm, which says "
        f"nothing about the effect, so {fields['rows']:,} rows were left out."
    )


def _poor_overlap(fields: Fields) -> str:
    unlike = f" The arms differ most in {fields['columns']}." * bool(fields["count"])
    return _CLIPPED.format(**fields) + unlike


def _no_overlap(fields: Fields) -> str:
    values = "some values" if fields["end"] is None else f"the {fields['end']} values"
    arm = "treated" if fields["lacks_treated"] else "in control"
    return (
        f"No overlap: of the {fields['share']:.0%} of rows with {values} of {fields['column']!r}, "
        f"none is {arm}, so their effect would be a guess."
    )


_EXTREME = "Poor overlap: {extreme:,} of {rows:,} rows have a propensity near 0 or 1"
_FEW_COUNTERPARTS = "so they have few counterparts in the other arm."
_CLIPPED = f"{_EXTREME}, which was clipped, {_FEW_COUNTERPARTS}"
_TRIM = "pass {fix} to compare only the rows that could have been in either arm."
_CHECK_THE_LOGGING = "No option repairs lost rows: check the logging."
_ROLL_UP = (
    "If each row is an event, roll up to one row per {column!r} with the sum of the outcome, and "
    "with 0 for any that has no row"
)
_RECOVER = "No option repairs that: recover the missing outcomes if you can."
_MISSING_OUTCOMES = ("lost_outcomes", "missing_means_zero")

_COMMON_READINGS: dict[Cause, str] = {
    "lost_rows": _CHECK_THE_LOGGING,
    "rows_are_events": f"{_ROLL_UP}: {{fix}}.",
    "assigned_as_unit": "If each such group was assigned as a whole, pass {fix}.",
    "post_treatment": "If {suspects} measured after treatment{then} leave {them} out, and any "
    "other column that was, with {fix}.",
    "lost_rows_in_segment": "If only the rows where {where} are at fault{then} judge the others "
    "alone with {fix}.",
    "designed": "If you designed the shares to differ{then} pass {fix}.",
    "lost_outcomes": "The arms may have lost different people to gaps in {outcome!r}. " + _RECOVER,
    "missing_means_zero": "Only if a gap means that nothing happened, pass {fix}.",
}
# These replace the readings above where the fix cannot be written as code.
_WITHOUT_A_FIX: dict[Cause, str] = {
    "lost_rows_in_segment": "If only the rows where {where} are at fault{then} filter those out, "
    "and judge the others alone.",
    "designed": "If you designed the shares to differ{then} give each row's chance of treatment "
    "as the propensity.",
    "assigned_as_unit": "If each such group was assigned as a whole, parse the times, and pass a "
    "column that labels the groups as cluster=.",
    "rows_are_events": f"{_ROLL_UP}.",
    "missing_means_zero": "Only if a gap means that nothing happened, fill the gaps with 0.",
}
_HARMLESS: dict[Kind, str] = {
    "unequal_missing_outcomes": "The arms lost unequal shares of the outcome, but too few to "
    "change this verdict.",
}

_TEMPLATES: dict[Kind, _Templates] = {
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
        _harm_on_own_mean, {"wrong_option": "To judge each group by its own mean, pass {fix}."}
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
        _outcome_leak,
    ),
    "adjustment_moves_estimate": _Templates(
        _adjustment_moves_estimate,
        {
            "chance": "Only if every column was measured before treatment is this chance: then "
            "name them all as the covariates.",
            "assigned_at_random": "The estimated propensity is nearly constant, as in a randomized "
            "study. If it was one, and {suspects} measured after treatment{then} pass {fix}.",
            "confounded": "If it was not, and every column was measured before treatment, name "
            "them all as the covariates, and the adjusted estimate stands.",
        },
    ),
    "unequal_controls": _Templates(
        _unequal_controls,
        {
            "lost_rows": "If they were meant to be identical, check the assignment and the "
            "logging, as the same fault may bias the effect.",
            "wrong_option": "If they had different experiences, pass only the true baseline as "
            "control=.",
        },
    ),
    "unequal_missing_outcomes": _Templates(_unequal_missing_outcomes, {"lost_outcomes": _RECOVER}),
    "dropped_segment": _Templates(
        _dropped_segment,
        {
            "not_covered": "They could be harmed: recover their values, or keep them out of the "
            "launch."
        },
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
        _dependent_rows,
        {
            "unit_not_named": "Name the column of the unit that was assigned as the cluster. If "
            "the frame has none, pass {fix}.",
            "too_few_units": "There are too few such groups to analyse as clusters: "
            "{treated_units:,} treated and {control_units:,} control, where each arm needs at "
            "least {fewest}, one for each fold. A sound test has to assign more of them.",
        },
    ),
    "unequal_cluster_sizes": _Templates(
        "The number of rows per {column!r} differs between the arms beyond chance: it is "
        "{treated:.4g} with treatment and {control:.4g} in control ({p}), and a mean over rows "
        "misses that effect.",
        {
            "mean_of_clusters": "Only if you want the mean over each one's own rows, however many "
            "it has, pass {fix}.",
            "lost_rows": "If treatment cannot change that number, rows were lost from one arm: "
            "check the logging.",
        },
    ),
    "crossover": _Templates(
        _crossover,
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
        _imbalance,
        {
            "lost_rows": "The data cannot tell why. If rows were lost from one arm, no option "
            "repairs that: check the logging."
        },
    ),
    "covariate_reveals_arm": _Templates(
        lambda fields: f"{_imbalance(fields)} {fields['column']!r} gives the arm away.",
        {
            "eligibility": "If instead some rows could not be in both arms, filter those out.",
            "assigned_as_unit": "If each {column!r} was assigned as a whole, there are too few of "
            "them for any verdict.",
        },
    ),
    "by_group_sample_ratio": _Templates(
        _by_group_sample_ratio,
        {
            "post_treatment": "If treatment can change which group a row is in, or rows were lost "
            "from one arm, each group compares unlike people and its result is biased: analyse "
            "all rows together, without {columns}.",
            "separate_experiments": "Only if the groups are separate experiments is all well.",
        },
    ),
    "harmed_group_sample_ratio": _Templates(_harmed_group_sample_ratio),
    "unusual_sample_ratio": _Templates(
        "Possible sample ratio mismatch: {treated_share:.1%} of rows are treated, which is not "
        "the {planned_share:.1%} of the nearest usual split ({p}).",
        {
            "lost_rows": "If that is what you planned, rows were lost from one arm and the result "
            "may be biased: check the logging, and pass {fix}.",
            "designed": "If you planned another share, give that as the propensity.",
        },
    ),
    "one_armed_strata": _Templates(
        _one_armed_strata,
        {
            "post_treatment": "That biases the result if the strata were measured after treatment.",
            "levels_too_fine": "If they are only too fine, use coarser strata.",
        },
    ),
    "poor_overlap": _Templates(
        _poor_overlap,
        {
            "post_treatment": "Leave out any that was measured after treatment.",
            "eligibility": f"If none was, {_TRIM}",
        },
    ),
    "poor_overlap_from_column": _Templates(
        _CLIPPED + " {column!r} gives the arm away.",
        {
            "post_treatment": "If it was measured after treatment, leave it out: {fix}.",
            "eligibility": f"If it decides who can be treated, {_TRIM}",
        },
    ),
    "extreme_given_propensity": _Templates(
        f"{_EXTREME}, {_FEW_COUNTERPARTS}",
        {"eligibility": f"If the intervals are too wide, {_TRIM}"},
    ),
    "no_overlap": _Templates(
        _no_overlap,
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
