"""Checks that treatment was assigned as the call says it was."""

import numpy as np

from tecvar_frames.checks.allocation import CHECK_THE_LOGGING, strata_fix
from tecvar_frames.checks.balance import overlap, sample_ratio
from tecvar_frames.checks.checked_rows import Alarm, CheckedRows, beyond_chance
from tecvar_frames.checks.imbalance import imbalance_alarm
from tecvar_frames.checks.levels import (
    DECISIVE,
    Levels,
    columns_with_ties,
    misfits,
    watched_columns,
)
from tecvar_frames.checks.overlap import absent_arm
from tecvar_frames.checks.take_up import take_up_alarm
from tecvar_frames.checks.units import assigned_together, units_in_both_arms
from tecvar_frames.core.arrays import Ints, constant, sums_by
from tecvar_frames.core.errors import listing
from tecvar_frames.core.options import estimates_propensity

_NO_OVERLAP_SHARE = 0.1


def assignment_alarms(checked: CheckedRows) -> list[Alarm]:
    """The likeliest cause comes first, and hides what only follows from it."""
    options, (columns, rarely_tied) = checked.fitted.options, columns_with_ties(checked)
    units, strata = watched_columns(checked)
    units += columns + rarely_tied
    bar = np.log(DECISIVE * max(len(units) + len(strata), 1))
    if checked.units is None and (alarm := assigned_together(checked, units, bar)):
        return [alarm]
    alarms = [units_in_both_arms(checked), _sample_ratio(checked)]
    some = _independent_rows(checked)
    columns = [levels.take(some) for levels in columns]
    if estimates_propensity(options):
        uneven = misfits(columns, constant(0.5, len(some)), bar)
        if alarm := take_up_alarm(checked, [levels.name for levels in uneven]):
            return [alarm]
        poor = _overlap(checked, uneven)
        if not (poor and poor.withholds):
            absent = absent_arm(checked, columns, some)
            alarms.append(absent or _unmodelled(checked, columns, some, bar))
        alarms.append(poor)
    else:
        strata = [levels.take(some) for levels in strata]
        alarms += [
            imbalance_alarm(checked, columns + strata, some, bar),
            _overlap(checked, []),
        ]
    return [alarm for alarm in alarms if alarm]


def _independent_rows(checked: CheckedRows) -> Ints:
    """Rows that stand for the weighted population, and one to each unit of assignment."""
    weight = checked.scores.weight
    some = np.flatnonzero(checked.chance * weight.max() < weight)
    if checked.units is None:
        return some
    some = some[np.argsort(checked.chance[some] / weight[some])]
    return np.sort(some[np.unique(checked.units[some], return_index=True)[1]])


def _overlap(checked: CheckedRows, uneven: list[Levels]) -> Alarm | None:
    """`uneven` are the columns that the treated share varies with."""
    options = checked.fitted.options
    estimated = estimates_propensity(options)
    if (
        not (estimated or options["propensity"] is not None)
        or not (found := overlap(checked.fitted)).is_poor
    ):
        return None
    text = (
        f"Poor overlap: {found.extreme:,} of {found.rows:,} rows have a propensity near 0 or 1"
        f"{', which was clipped' * estimated}, so they have few counterparts in the other arm."
    )
    trim = "pass trim=0.1 to compare only the rows that could have been in either arm."
    if not estimated:
        return Alarm("overlap", f"{text} If the intervals are too wide, {trim}")
    leak = next(
        (item for item in uneven if item.kind != "identifier" and item.gives_arm_away), None
    )
    if leak:
        causes = [
            f"If it was measured after treatment, leave it out: {checked.without([leak.name])}.",
            f"If it decides who can be treated, {trim}",
        ]
        # A record of treatment marks rows that are all treated. A rule of eligibility does not.
        if (leak.treated_sizes == leak.sizes) @ leak.sizes < (leak.treated_sizes == 0) @ leak.sizes:
            causes.reverse()
        text += f" {leak.name!r} gives the arm away. {' '.join(causes)}"
    elif names := _most_unlike(checked):
        text += (
            f" The arms differ most in {listing(names)}. Leave out any that was measured after "
            f"treatment. If none was, {trim}"
        )
    return Alarm(
        "overlap", text, withholds=bool(leak) or found.extreme > _NO_OVERLAP_SHARE * found.rows
    )


def _most_unlike(checked: CheckedRows) -> list[str]:
    encoder = checked.fitted.splits[0].encoder.pooled
    share = constant(checked.fitted.counts.treated_share, len(checked.rows))
    gaps = np.abs(checked.balance(share, clustered=False).mean)
    names = (
        encoder.terms[index][0] for index in np.argsort(-gaps) if gaps[index] >= gaps.max() / 2
    )
    return list(dict.fromkeys(names))[:3]


def _unmodelled(
    checked: CheckedRows, columns: list[Levels], some: Ints, bar: float
) -> Alarm | None:
    """A label that both models miss biases the estimate by the product of their errors."""
    scores = checked.scores.take(some)
    signed, error = scores.signed_weight, scores.error
    se = scores.dr_score.std() / np.sqrt(
        checked.fitted.counts.total * len(some) / len(checked.rows)
    )
    for levels in misfits(columns, scores.propensity, bar):
        pairs = sums_by(levels.code, signed) * sums_by(levels.code, error) - sums_by(
            levels.code, signed * error
        )
        biases = pairs / np.maximum(levels.sizes - 1, 1) / len(some)
        if abs(biases.sum()) > max(se, 2 * np.sqrt((biases**2).sum()) * (len(biases) > 20)):
            text = (
                f"The treated share and the outcome both vary with {levels.name!r} in ways that "
                "the models do not capture, which biases the result. Make it a categorical "
                "covariate, or group its rare levels. Only if treatment was assigned at random "
                f"within its levels, pass {strata_fix(checked.fitted.options, levels.as_stratum)}."
            )
            return Alarm("balance", text, withholds=True)
    return None


def _sample_ratio(checked: CheckedRows) -> Alarm | None:
    fitted = checked.fitted
    if fitted.options["propensity"] is None or not beyond_chance(ratio := sample_ratio(fitted))[0]:
        return None
    share = fitted.counts.treated_share
    text = (
        f"Sample-ratio mismatch: {share:.1%} of rows are treated, where the given propensity "
        f"implies {share - ratio.mean[0]:.1%}. Rows were probably lost from one arm. "
        f"{CHECK_THE_LOGGING} Change the propensity only if it is not the one that you planned."
    )
    if fitted.options["treated"] is not None:
        text += " Among several arms, it is the chance within the two that are compared."
    return Alarm("ratio", text, withholds=True)
