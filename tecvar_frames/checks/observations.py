"""Sentences for what a check observed, where a template alone would not do."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from tecvar_frames.core.errors import listing
from tecvar_frames.rules.words import any_segment_words, words

Fields = Mapping[str, Any]

EXTREME = (
    "Poor overlap: {extreme:,} of {rows:,} rows have a probability of treatment (propensity) near "
    "0 or 1"
)
FEW_COUNTERPARTS = "so the other arm has few rows like them."
CLIPPED = f"{EXTREME}, which was clipped, {FEW_COUNTERPARTS}"


def number(value: float) -> str:
    return f"{value:,.0f}" if 999.5 <= abs(value) < 1e15 else f"{value + 0.0:#.3g}".rstrip(".")


def effect_word(fields: Fields) -> str:
    """Name an estimate as the tables have it, where a fall in an unwanted outcome is positive."""
    return "effect" if fields["higher_is_better"] else "benefit"


def _shares(fields: Fields, rows: str | None = None) -> str:
    """Compare a segment's treated share with the planned one. `rows` replaces its description."""
    rows = rows or f"the rows where {words(fields['segment'])}"
    source = "by design" if fields["is_declared"] else "elsewhere"
    return (
        f"{fields['treated_share']:.1%} of {rows} are treated, against "
        f"{fields['planned_share']:.1%} {source}"
    )


def imbalance(fields: Fields) -> str:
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


def harmed_group_sample_ratio(fields: Fields) -> str:
    shares = _shares(fields, "them" if fields["segment"] == fields["harmed"] else None)
    return (
        f"The rows where {words(fields['harmed'])} look harmed, but {shares}, which suggests a "
        "sample ratio mismatch. Rows lost from one arm could account for that harm."
    )


def _group_words(keys: Iterable[tuple[str, object]]) -> str:
    def shown(value: object) -> str:
        if value is None:
            return "missing"
        return repr(value) if isinstance(value, str) else str(value)

    return " and ".join(f"{name} is {shown(value)}" for name, value in keys)


def by_group_sample_ratio(fields: Fields) -> str:
    return (
        f"The treated share differs between the groups of {fields['columns']} far beyond chance, "
        f"which is a sample ratio mismatch: it is {fields['treated_share']:.1%} where "
        f"{_group_words(fields['group'])}, and {fields['other_share']:.1%} in the others."
    )


def unequal_missing_outcomes(fields: Fields) -> str:
    outcome, (control, treated) = fields["outcome"], fields["arms"]
    shares = (
        f"it is missing in {fields['missing_treated']:.1%} of arm {treated!r} and "
        f"{fields['missing_control']:.1%} of arm {control!r}"
    )
    where = f"where {words(fields['segment'])}, " if fields["segment"] else ""
    amount = "any amount"
    if math.isfinite(largest := fields["largest_shift"]):
        amount = f"up to {largest:.2g}, and a verdict that it could change is withheld"
    return (
        f"The arms have unequal shares of missing values in {outcome!r}: {where}{shares}. The "
        f"remaining rows may not be comparable, which could bias a group's effect by {amount}."
    )


def dropped_segment(fields: Fields) -> str:
    return (
        f"The rows where {any_segment_words(fields['segments'])} ({fields['share']:.0%} of all) "
        f"are not covered by the result for {fields['outcome']!r}: {fields['dropped']:.1%} of them "
        f"were dropped for a missing value, against {fields['dropped_elsewhere']:.1%} elsewhere."
    )


def unequal_controls(fields: Fields) -> str:
    mean, other = fields["mean"], fields["other_mean"]
    # A large mean needs more digits to show the difference.
    digits = next((n for n in range(4, 17) if f"{mean:.{n - 1}g}" != f"{other:.{n - 1}g}"), 17)
    return (
        "The pooled controls differ from each other far beyond chance: the mean of "
        f"{fields['column']!r} is {mean:.{digits}g} in {fields['control']!r}, against "
        f"{other:.{digits}g} in {listing(fields['others'])}. The effect is measured against all of "
        "them together."
    )


def harm_on_own_mean(fields: Fields) -> str:
    return (
        f"Where {words(fields['segment'])}, the loss is {fields['loss']:.3g}% of the group's own "
        f"mean of {fields['control_mean']:.3g}, which is beyond {fields['margin']:g}%, but the "
        "margin was taken as a percentage of the overall control mean."
    )


def outcome_leak(fields: Fields) -> str:
    verb = "predicts" if fields["count"] == 1 else "predict"
    return (
        f"Possible outcome leakage: {fields['columns']} {verb} the outcome {fields['outcome']!r} "
        f"almost perfectly, in some or all rows. That can hide the {effect_word(fields)}, which is "
        f"{number(fields['adjusted'])} with the current covariates."
    )


def adjustment_moves_estimate(fields: Fields) -> str:
    where = f" where {fields['where']}," if "segment" in fields else ""
    return (
        f"Adjusting for {fields['moved_columns']} moves the {effect_word(fields)} on "
        f"{fields['outcome']!r} by more than chance, as a column measured after treatment would:"
        f"{where} it is {number(fields['adjusted'])} with every other column as a covariate, and "
        f"{number(fields['unadjusted'])} with none ({fields['p']})."
    )


def dependent_rows(fields: Fields) -> str:
    alike = "in the same period of" if fields["is_period"] else "with the same"
    within = "".join(f" and with the same {name!r}" for name in fields["within"])
    return (
        f"Rows are not independent: those {alike} {fields['column']!r}{within} are in the same arm "
        "far more often than chance allows, so the confidence intervals are too narrow."
    )


def crossover(fields: Fields) -> str:
    return (
        f"{'At least ' * fields['is_sampled']}{fields['in_both_arms']:,} of {fields['units']:,} "
        f"clusters of {fields['column']!r} appear in both arms, while nearly all others are in "
        "only one."
    )


def one_armed_strata(fields: Fields) -> str:
    strata = fields["strata"]
    return (
        f"{strata:,} {'stratum has' if strata == 1 else 'strata have'} only one arm and cannot "
        f"show an effect, so {fields['rows']:,} rows were left out."
    )


def poor_overlap(fields: Fields) -> str:
    unlike = f" The arms differ most in {fields['columns']}." * bool(fields["count"])
    return CLIPPED.format(**fields) + unlike


def no_overlap(fields: Fields) -> str:
    values = "some values" if fields["end"] is None else f"the {fields['end']} values"
    arm = "treated" if fields["lacks_treated"] else "in control"
    return (
        f"No overlap: of the {fields['share']:.0%} of rows with {values} of {fields['column']!r}, "
        f"none is {arm}, so their effect can only be extrapolated."
    )
