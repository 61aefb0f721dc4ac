"""Checks that every row has counterparts in the other arm."""

from dataclasses import dataclass

import numpy as np

from tecvar_frames.checks.checked_rows import CheckedRows
from tecvar_frames.checks.findings import Finding, Reading, passing
from tecvar_frames.checks.levels import Levels
from tecvar_frames.comparison.fitted import FittedComparison
from tecvar_frames.core.arrays import Bools, Floats, Ints, constant
from tecvar_frames.core.options import estimates_propensity
from tecvar_frames.crossfit.scores import Scores
from tecvar_frames.crossfit.scoring import clip_limits

# Where an arm expects this many rows, chance leaves it empty once in three million times.
_CLEARLY_EXPECTED = 15
# If the propensity already predicts the absence, a smaller share draws only the warning on overlap.
_NOTABLE_SHARE = 0.05
# Extreme propensities in the first share of the rows draw a warning. In the second they withhold.
_POOR_OVERLAP_SHARE, _NO_OVERLAP_SHARE = 0.02, 0.1
_TRIM = Reading("eligibility", passing(trim="0.1"))


@dataclass(frozen=True)
class Overlap:
    lowest: float
    highest: float
    extreme: int
    rows: int

    def __add__(self, other: "Overlap") -> "Overlap":
        lowest, highest = min(self.lowest, other.lowest), max(self.highest, other.highest)
        return Overlap(lowest, highest, self.extreme + other.extreme, self.rows + other.rows)

    @property
    def is_poor(self) -> bool:
        return self.extreme > _POOR_OVERLAP_SHARE * self.rows


def overlap(fitted: FittedComparison) -> Overlap:
    low, high = clip_limits(fitted.counts.treated_share)

    def describe(scores: Scores) -> Overlap:
        chance = scores.propensity
        extreme = int(np.count_nonzero((chance <= low) | (chance >= high)))
        return Overlap(chance.min(initial=1), chance.max(initial=0), extreme, len(scores))

    return fitted.splits[0].scores.reduce(describe, Overlap.__add__, "Checking overlap")


def check_overlap(checked: CheckedRows, uneven: list[Levels]) -> Finding | None:
    """Look for propensities near 0 or 1. The treated share varies with the columns in `uneven`."""
    options = checked.fitted.options
    estimated = estimates_propensity(options)
    if not (estimated or options["propensity"] is not None):
        return None
    if not (found := overlap(checked.fitted)).is_poor:
        return None
    evidence = {"extreme": found.extreme, "rows": found.rows}
    if not estimated:
        return Finding("extreme_given_propensity", evidence=evidence, readings=[_TRIM])
    for levels in uneven:
        if levels.kind != "identifier" and levels.reveals_arm:
            readings = _readings_of_column(checked, levels)
            return Finding(
                "poor_overlap_from_column", [levels.name], evidence, readings, withholds=True
            )
    names = _most_unlike(checked)
    readings = [Reading("post_treatment"), _TRIM] if names else []
    withholds = found.extreme > _NO_OVERLAP_SHARE * found.rows
    return Finding("poor_overlap", names, evidence, readings, withholds)


def _readings_of_column(checked: CheckedRows, levels: Levels) -> list[Reading]:
    """Put `post_treatment` first if the column marks rows that are all treated."""
    post_treatment = Reading("post_treatment", checked.without([levels.name]))
    all_treated = (levels.treated_sizes == levels.sizes) @ levels.sizes
    none_treated = (levels.treated_sizes == 0) @ levels.sizes
    return [_TRIM, post_treatment] if all_treated < none_treated else [post_treatment, _TRIM]


def _most_unlike(checked: CheckedRows) -> list[str]:
    encoder = checked.fitted.splits[0].encoder.pooled
    share = constant(checked.fitted.counts.treated_share, len(checked.rows))
    gaps = np.abs(checked.balance(share, clustered=False).mean)
    names = (
        encoder.terms[index][0] for index in np.argsort(-gaps) if gaps[index] >= gaps.max() / 2
    )
    return list(dict.fromkeys(names))[:3]


def check_absent_arm(checked: CheckedRows, columns: list[Levels], some: Ints) -> Finding | None:
    """Look for a level, or either end of a number, in which one arm has no rows."""
    treated, propensity = checked.rows.treated[some], checked.scores.propensity[some]
    numbers = [item for item in checked.covariates if not item.categorical]
    for arm in (True, False):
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
                    return _no_overlap(rows, covariate.name, end, arm)
        for levels in (item for item in columns if item.kind != "identifier"):
            empty = np.bincount(levels.code[seen], minlength=len(levels.sizes)) == 0
            rows = (empty & (levels.sizes * seen.mean() >= _CLEARLY_EXPECTED))[levels.code]
            if _is_telling(rows, seen, chance):
                return _no_overlap(rows, levels.name, None, arm)
    return None


def _is_telling(rows: Bools, seen: Bools, chance: Floats) -> bool:
    large = rows.mean() >= _NOTABLE_SHARE and rows.sum() * seen.mean() >= _CLEARLY_EXPECTED
    return bool(large or chance[rows].sum() >= _CLEARLY_EXPECTED)


def _no_overlap(rows: Bools, name: str, end: str | None, lacks_treated: bool) -> Finding:
    evidence = {"share": rows.mean(), "end": end, "lacks_treated": lacks_treated}
    return Finding("no_overlap", [name], evidence, [_TRIM], withholds=True)
