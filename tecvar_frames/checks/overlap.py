"""The check for rows of an observational study that have no counterpart in the other arm."""

import numpy as np

from tecvar_frames.checks.checked_rows import Alarm, CheckedRows
from tecvar_frames.checks.levels import Levels
from tecvar_frames.core.arrays import Bools, Floats, Ints

# Chance leaves an arm empty where it expects this many rows once in three million times.
_CLEARLY_EXPECTED = 15
# Where the propensity knows of the absence, a smaller share only draws the warning on overlap.
_NOTABLE_SHARE = 0.05


def absent_arm(checked: CheckedRows, columns: list[Levels], some: Ints) -> Alarm | None:
    """A level, or either end of a number, in which nobody is in one of the arms."""
    treated, propensity = checked.rows.treated[some], checked.scores.propensity[some]
    numbers = [item for item in checked.covariates if not item.categorical]
    for arm, label in ((True, "treated"), (False, "in control")):
        seen, chance = treated == arm, propensity if arm else 1 - propensity
        if not seen.any():
            continue
        for covariate in numbers:
            values = checked.rows.numbers(covariate.key)[some]
            known = values[seen & ~np.isnan(values)]
            ends = {"lowest": values < known.min(initial=np.inf)}
            ends["highest"] = values > known.max(initial=-np.inf)
            for end, rows in ends.items():
                if _is_telling(rows, seen, chance):
                    return _alarm(rows, f"with the {end} values of {covariate.name!r}", label)
        for levels in (item for item in columns if item.kind != "identifier"):
            empty = np.bincount(levels.code[seen], minlength=len(levels.sizes)) == 0
            rows = (empty & (levels.sizes * seen.mean() >= _CLEARLY_EXPECTED))[levels.code]
            if _is_telling(rows, seen, chance):
                return _alarm(rows, f"with some values of {levels.name!r}", label)
    return None


def _is_telling(rows: Bools, seen: Bools, chance: Floats) -> bool:
    large = rows.mean() >= _NOTABLE_SHARE and rows.sum() * seen.mean() >= _CLEARLY_EXPECTED
    return bool(large or chance[rows].sum() >= _CLEARLY_EXPECTED)


def _alarm(rows: Bools, which: str, label: str) -> Alarm:
    text = (
        f"No overlap: of the {rows.mean():.0%} of rows {which}, none is {label}, so their effect "
        "would be a guess. If an answer about the other rows will do, filter those out, or pass "
        "trim=0.1 to compare only the rows that could have been in either arm."
    )
    return Alarm("absent", text, withholds=True)
