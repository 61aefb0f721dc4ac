"""Checks that rows are independent, or that `cluster` names the unit that was assigned."""

import numpy as np

from tecvar_frames.checks.checked_rows import Alarm, CheckedRows
from tecvar_frames.checks.levels import DECISIVE, Levels
from tecvar_frames.core.arrays import constant
from tecvar_frames.core.errors import as_code
from tecvar_frames.parsing.identifiers import is_named_as_id

# Rows of a unit share their arm if this few units, of what chance would give, hold both.
_NEARLY_NONE = 0.2
_FEWEST_UNITS, _NEGLIGIBLE_REPEATS = 3, 0.05


def assigned_together(checked: CheckedRows, columns: list[Levels], bar: float) -> Alarm | None:
    treated = checked.rows.treated
    share, thinning = float(treated.mean()), checked.fitted.counts.total / len(treated)
    found = []
    for levels in columns:
        sizes, shared = levels.sizes, levels.one_armed & (levels.sizes > 1)
        arms = levels.treated_sizes[shared] > 0
        # A rule such as age > 40 also gives levels of one arm, but not in turns.
        in_turns = np.count_nonzero(np.diff(arms)) >= _FEWEST_UNITS or levels.kind in (
            "identifier",
            "label",
        )
        if (
            min(arms.sum(), (~arms).sum()) >= _FEWEST_UNITS
            and in_turns
            and thinning * (sizes * (sizes - 1.0))[shared].sum()
            > _NEGLIGIBLE_REPEATS * len(treated)
            and levels.mixed_as_share_of_chance(share) < _NEARLY_NONE
            and levels.evidence(constant(share, len(levels.code))) > bar
        ):
            found.append(levels)
    if not found:
        return None
    # Users may lie within stores. The coarsest unit that has a name is the one assigned.
    unit = min(found, key=lambda levels: (not is_discrete(checked, levels), len(levels.sizes)))
    if is_discrete(checked, unit):
        fix = f"If each {unit.name!r} was assigned as a whole, pass cluster={unit.as_stratum}."
    else:
        fix = (
            "Name the column of the unit that was assigned as the cluster. If the frame has none, "
            f"pass cluster={unit.name!r}."
        )
    text = (
        f"Rows are not independent: those with the same {unit.name!r} share their arm far beyond "
        f"chance, so the intervals are too narrow. {fix}"
    )
    return Alarm("units", text, withholds=True)


def is_discrete(checked: CheckedRows, levels: Levels) -> bool:
    dtypes = {covariate.name: covariate.dtype for covariate in checked.covariates}
    return (
        levels.kind != "number" or dtypes[levels.name].is_integer() or is_named_as_id(levels.name)
    )


def units_in_both_arms(checked: CheckedRows) -> Alarm | None:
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
    name = checked.fitted.options["cluster"]
    some = "At least " * (len(rows) < checked.fitted.counts.total)
    text = (
        f"{some}{mixed:,} of {len(units.sizes):,} units of cluster={as_code(name)} are seen in "
        "both arms, where nearly all others are in one. If they crossed over, give each the arm "
        "that it was first assigned, or filter them out."
    )
    return Alarm("crossed", text)
