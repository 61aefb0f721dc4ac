"""Checks that treatment was assigned as the call says it was."""

import numpy as np

from tecvar_frames.checks.allocation import strata_fix
from tecvar_frames.checks.checked_rows import CheckedRows
from tecvar_frames.checks.column_levels import columns_with_ties, watched_columns
from tecvar_frames.checks.findings import Finding, Reading
from tecvar_frames.checks.imbalance import check_imbalance
from tecvar_frames.checks.levels import DECISIVE, Levels, misfits
from tecvar_frames.checks.overlap import check_absent_arm, check_overlap
from tecvar_frames.checks.periods import period_levels
from tecvar_frames.checks.sample_ratio import check_sample_ratio
from tecvar_frames.checks.take_up import check_take_up
from tecvar_frames.checks.units import check_crossover, check_dependent_rows
from tecvar_frames.core.arrays import Ints, constant, sums_by
from tecvar_frames.core.options import estimates_propensity


def check_assignment(checked: CheckedRows) -> list[Finding]:
    """Check the likeliest causes first, and leave out findings that only follow from them."""
    options, (columns, rarely_tied) = checked.fitted.options, columns_with_ties(checked)
    units, strata = watched_columns(checked)
    bar = np.log(DECISIVE * max(len(units + columns + rarely_tied + strata), 1))
    some = _independent_rows(checked)
    if finding := check_dependent_rows(
        checked, _possible_units(checked, units + columns, rarely_tied, some), bar
    ):
        return [finding]
    # All outcomes of a group and arm have the same treated share.
    tests = checked.comparisons // len(checked.roles.outcomes)
    findings = [check_crossover(checked), check_sample_ratio(checked.fitted, tests)]
    columns = [levels.take(some) for levels in columns]
    if estimates_propensity(options):
        uneven = misfits(columns, constant(0.5, len(some)), bar)
        if finding := check_take_up(checked, [levels.name for levels in uneven]):
            return [finding]
        poor = check_overlap(checked, uneven)
        if not (poor and poor.withholds):
            absent = check_absent_arm(checked, columns, some)
            findings.append(absent or _unmodelled(checked, columns, some, bar))
        findings.append(poor)
    else:
        strata = [levels.take(some) for levels in strata]
        findings += [
            check_imbalance(checked, columns + strata, some, bar),
            check_overlap(checked, []),
        ]
    return [finding for finding in findings if finding]


def _possible_units(
    checked: CheckedRows, columns: list[Levels], rarely_tied: list[Levels], independent: Ints
) -> list[Levels]:
    """Return what may have been assigned whole. A given cluster may lie within a larger unit."""
    rows: Ints = np.arange(len(checked.rows))
    units = columns + rarely_tied
    if checked.units is not None:
        rows, units = independent, [levels.take(independent) for levels in columns]
    periods = checked.fitted.shared.once("periods", lambda: period_levels(checked, columns, rows))
    return units + periods


def _independent_rows(checked: CheckedRows) -> Ints:
    """Sample rows that represent the weighted population, with one row per unit of assignment."""
    weight = checked.scores.weight
    some = np.flatnonzero(checked.chance * weight.max() < weight)
    if checked.units is None:
        return some
    some = some[np.argsort(checked.chance[some] / weight[some])]
    return np.sort(some[np.unique(checked.units[some], return_index=True)[1]])


def _unmodelled(
    checked: CheckedRows, columns: list[Levels], some: Ints, bar: float
) -> Finding | None:
    """Look for a column that both models miss, which biases by the product of their errors."""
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
            fix = strata_fix(checked.fitted.options, levels.as_label) if levels.as_label else None
            readings = [Reading("levels_too_fine"), Reading("designed", fix)]
            return Finding("unmodelled_confounding", [levels.name], {}, readings, withholds=True)
    return None
