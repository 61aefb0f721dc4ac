"""Checks that rows are independent, or that `cluster` names the unit that was assigned."""

import numpy as np

from tecvar_frames.checks.checked_rows import CheckedRows
from tecvar_frames.checks.findings import Cause, Finding, Fix, Reading, passing
from tecvar_frames.checks.levels import DECISIVE, Levels
from tecvar_frames.core.arrays import constant
from tecvar_frames.core.options import estimates_propensity
from tecvar_frames.parsing.identifiers import names_a_place

# Units were assigned whole if their rows differ in arm under this share of what chance would give.
_NEARLY_NONE = 0.2
# A unit counts as being in one arm if no more of its rows than this are in the other.
_FEW_STRAY_ROWS = 0.1
_FEWEST_UNITS_PER_ARM, _FEWEST_SWITCHES, _NEGLIGIBLE_REPEATS = 3, 3, 0.05
_TIMES = ("date", "timestamp", "period")


def check_dependent_rows(checked: CheckedRows, columns: list[Levels], bar: float) -> Finding | None:
    """Look for a column whose levels were assigned whole, and which `cluster` does not name."""
    found = [levels for levels in columns if _was_assigned_whole(checked, levels, bar)]
    if not found:
        return None
    # Users may lie within stores, so the coarsest discrete unit is taken for the assigned one.
    unit = min(found, key=lambda levels: (not levels.is_discrete, len(levels.sizes)))
    arms = 2 * unit.treated_sizes > unit.sizes
    if unit.kind in _TIMES and np.diff(arms).sum() < _FEWEST_SWITCHES:
        # Days that never switch back were not assigned one by one, but in a few long phases.
        arms = arms[np.append(True, np.diff(arms))]
    treated, control = int(arms.sum()), int((~arms).sum())
    folds = checked.fitted.splits[0].context.splitter.count
    cause: Cause = "assigned_as_unit" if unit.is_discrete else "unit_not_named"
    reading = Reading(cause, _cluster_fix(checked, unit))
    if min(treated, control) < folds:
        reading = Reading("too_few_units")
    evidence = {
        "is_period": unit.kind in _TIMES,
        "within": unit.within,
        "treated_units": treated,
        "control_units": control,
        "fewest": folds,
    }
    return Finding("dependent_rows", [unit.name, *unit.within], evidence, [reading], withholds=True)


def _was_assigned_whole(checked: CheckedRows, levels: Levels, bar: float) -> bool:
    sizes, treated, sampled = levels.sizes, levels.treated_sizes, len(checked.rows)
    shared = (np.minimum(treated, sizes - treated) <= _FEW_STRAY_ROWS * sizes) & (sizes > 1)
    arms = 2 * treated[shared] > sizes[shared]
    # Two places that each have one arm are a geo test, and two times compare before with after.
    # Two values of any other column only restate the arm.
    is_time = levels.kind in _TIMES and not estimates_propensity(checked.fitted.options)
    if is_time or names_a_place(levels.name):
        fewest_units, fewest_switches = 1, 0
    else:
        # A rule such as age > 40 also gives levels of one arm, but their arms do not alternate.
        is_ordered = levels.kind not in ("identifier", "label")
        fewest_units, fewest_switches = _FEWEST_UNITS_PER_ARM, _FEWEST_SWITCHES * is_ordered
    if min(arms.sum(), (~arms).sum()) < fewest_units or np.diff(arms).sum() < fewest_switches:
        return False
    share, thinning = float(checked.rows.treated.mean()), checked.fitted.counts.total / sampled
    return bool(
        thinning * (sizes * (sizes - 1.0))[shared].sum() > _NEGLIGIBLE_REPEATS * sampled
        and levels.mixing(share) < _NEARLY_NONE
        and levels.evidence(constant(share, len(levels.code))) > bar
    )


def _cluster_fix(checked: CheckedRows, unit: Levels) -> Fix | None:
    if unit.as_label is None:
        return None
    fix = passing(cluster=unit.as_label)
    # A column cannot be both the cluster and a named covariate.
    if checked.roles.covariates_named and any(own.name == unit.name for own in checked.covariates):
        fix |= checked.without([unit.name])
    return fix


def check_crossover(checked: CheckedRows) -> Finding | None:
    if checked.units is None:
        return None
    rows = checked.fitted.splits[0].sample_rows().rows
    code = np.unique(rows.given.get("unit", rows.given["cluster"]), return_inverse=True)[1]
    units = Levels("", code, rows.treated, "identifier")
    mixed = int((~units.one_armed).sum())
    share = float(rows.treated.mean())
    by_chance = (1 - share**units.sizes - (1 - share) ** units.sizes).sum()
    if not mixed or mixed >= _NEARLY_NONE * by_chance:
        return None
    if units.evidence(constant(share, len(rows))) < np.log(DECISIVE):
        return None
    evidence = {
        "units": len(units.sizes),
        "in_both_arms": mixed,
        "is_sampled": len(rows) < checked.fitted.counts.total,
    }
    columns = [checked.roles.optional["cluster"].name]
    return Finding("crossover", columns, evidence, [Reading("crossed_over")])
