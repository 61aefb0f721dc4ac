"""Checks that rows are independent, or that `cluster` names the unit that was assigned."""

import numpy as np

from tecvar_frames.checks.checked_rows import CheckedRows
from tecvar_frames.checks.findings import Cause, Finding, Reading, passing
from tecvar_frames.checks.levels import DECISIVE, Levels
from tecvar_frames.core.arrays import constant
from tecvar_frames.core.errors import as_code

# Units were assigned whole if those in both arms are under this share of what chance would give.
_NEARLY_NONE = 0.2
_FEWEST_UNITS_PER_ARM, _NEGLIGIBLE_REPEATS = 3, 0.05


def check_dependent_rows(checked: CheckedRows, columns: list[Levels], bar: float) -> Finding | None:
    treated = checked.rows.treated
    share, thinning = float(treated.mean()), checked.fitted.counts.total / len(treated)
    found = []
    for levels in columns:
        sizes, shared = levels.sizes, levels.one_armed & (levels.sizes > 1)
        arms = levels.treated_sizes[shared] > 0
        # A rule such as age > 40 also gives levels of one arm, but their arms do not alternate.
        in_turns = np.count_nonzero(np.diff(arms)) >= _FEWEST_UNITS_PER_ARM or levels.kind in (
            "identifier",
            "label",
        )
        if (
            min(arms.sum(), (~arms).sum()) >= _FEWEST_UNITS_PER_ARM
            and in_turns
            and thinning * (sizes * (sizes - 1.0))[shared].sum()
            > _NEGLIGIBLE_REPEATS * len(treated)
            and levels.mixed_as_share_of_chance(share) < _NEARLY_NONE
            and levels.evidence(constant(share, len(levels.code))) > bar
        ):
            found.append(levels)
    if not found:
        return None
    # Users may lie within stores, so the coarsest discrete unit is taken for the assigned one.
    unit = min(found, key=lambda levels: (not levels.is_discrete, len(levels.sizes)))
    cause: Cause = "assigned_as_unit" if unit.is_discrete else "unit_not_named"
    readings = [Reading(cause, passing(cluster=unit.as_label) if unit.as_label else None)]
    return Finding("dependent_rows", [unit.name], readings=readings, withholds=True)


def check_crossover(checked: CheckedRows) -> Finding | None:
    if checked.units is None:
        return None
    rows = checked.fitted.splits[0].load_sample()[0].rows
    code = np.unique(rows.given.get("unit", rows.given["cluster"]), return_inverse=True)[1]
    units = Levels("", code, rows.treated, "identifier")
    mixed = int((~units.one_armed).sum())
    if not mixed or units.mixed_as_share_of_chance(float(rows.treated.mean())) >= _NEARLY_NONE:
        return None
    if units.evidence(constant(float(rows.treated.mean()), len(rows))) < np.log(DECISIVE):
        return None
    evidence = {
        "cluster": as_code(checked.fitted.options["cluster"]),
        "units": len(units.sizes),
        "in_both_arms": mixed,
        "is_sampled": len(rows) < checked.fitted.counts.total,
    }
    columns = [checked.roles.optional["cluster"].name]
    return Finding("crossover", columns, evidence, [Reading("crossed_over")])
