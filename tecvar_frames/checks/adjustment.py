"""The check that adjusting for the covariates moves a randomized estimate only by chance."""

from dataclasses import dataclass, replace
from operator import add
from typing import Any

import numpy as np

from tecvar_frames.checks.checked_rows import CheckedRows
from tecvar_frames.checks.findings import Finding, Fix, Kind, Reading, passing
from tecvar_frames.checks.moved_covariates import leave_out_moved
from tecvar_frames.checks.prediction_balance import scan_predictions
from tecvar_frames.comparison.fitted import FittedComparison
from tecvar_frames.comparison.unadjusted import (
    adjusts_for_unnamed_columns,
    looks_randomized,
    unadjusted,
)
from tecvar_frames.core.arrays import Floats
from tecvar_frames.core.options import estimates_propensity
from tecvar_frames.crossfit.scores import Scores
from tecvar_frames.inference.estimates import Estimates, from_sums
from tecvar_frames.inference.intervals import p_beyond
from tecvar_frames.inference.sums import Sums, sum_values

# The chance of a false alarm in one comparison, and in all of a study's comparisons together.
_P_VALUE, _P_VALUE_OF_ALL = 0.02, 0.025
# The same chance for all segments of a study together. It is lower, as their finding withholds.
_P_VALUE_OF_SEGMENTS = 1e-3
# A segment is named only if its difference exceeds that of all rows by this many standard errors.
_STANDS_OUT_Z = 2.5


def check_adjustment(checked: CheckedRows) -> Finding | None:
    """Compare the adjusted average with the unadjusted one, which estimates the same effect."""
    fitted = checked.fitted
    if not (adjusts_for_unnamed_columns(fitted) and looks_randomized(fitted)):
        return None
    overall = _Averages.of(fitted, trusts_strata=True)
    if finding := _in_a_segment(checked, overall):
        return finding
    if not overall.differ(min(_P_VALUE, _P_VALUE_OF_ALL / checked.comparisons)):
        return None
    return _finding("adjustment_moves_estimate", checked, checked, overall.evidence)


@dataclass(frozen=True)
class _Averages:
    adjusted: float
    adjusted_se: float
    plain: float
    # These are the standard error and the p-value of the two averages' difference.
    se: float
    p_value: float

    @classmethod
    def of(cls, fitted: FittedComparison, *, trusts_strata: bool) -> "_Averages":
        """With `trusts_strata`, the smaller error that strata give is taken as it is observed."""
        both = _both_averages(fitted)
        difference = both.contrast(np.array([[1.0, -1.0, 0.0]]))
        is_observed = trusts_strata and fitted.options["strata"] is not None
        # A rare arm may lack the largest clusters or values, so the observed error is too small.
        se = max(difference.se[0], 0 if is_observed else both.se[2], 1e-300)
        adjusted, plain, _ = both.mean.tolist()
        p_value = 2 * p_beyond(abs(difference.mean[0]) / se, both.freedom)
        return cls(adjusted, both.se[0], plain, se, p_value)

    @property
    def gap(self) -> float:
        return self.adjusted - self.plain

    @property
    def evidence(self) -> dict[str, Any]:
        return {"adjusted": self.adjusted, "unadjusted": self.plain, "p_value": self.p_value}

    def differ(self, p_value: float) -> bool:
        return bool(self.p_value < p_value and abs(self.gap) > self.adjusted_se)


def _in_a_segment(checked: CheckedRows, overall: _Averages) -> Finding | None:
    """Look for a segment whose loss the adjustment hides, which the average may barely show."""
    scan = scan_predictions(checked, _P_VALUE_OF_SEGMENTS / checked.comparisons)
    if scan is None:
        return None
    for segment in scan.suspects():
        if (inside := checked.within(segment)) is None:
            continue
        # A segment may hold so few clusters that their observed error cannot be trusted.
        own = _Averages.of(inside.fitted, trusts_strata=False)
        if not own.differ(2 * p_beyond(scan.limit, np.inf)):
            continue
        # A large segment shows a shift of all rows too, and should not be named for it.
        share = inside.fitted.counts.total / checked.fitted.counts.total
        if abs(own.gap) - abs(overall.gap) < _STANDS_OUT_Z * own.se * np.sqrt(1 - share):
            continue
        evidence = own.evidence | {"segment": segment}
        finding = _finding("adjustment_moves_segment", checked, inside, evidence)
        return replace(finding, withholds=not estimates_propensity(checked.fitted.options))
    return None


def _finding(
    kind: Kind, checked: CheckedRows, seen_in: CheckedRows, evidence: dict[str, Any]
) -> Finding:
    """Name the suspects of the rows that the difference was `seen_in`, and those of all rows."""
    names, moved = leave_out_moved(seen_in, [])
    if seen_in is not checked or not names:
        # If no straight line shows which columns carry the difference, any of them may.
        every = [covariate.name for covariate in checked.covariates if not covariate.hidden]
        names, moved = leave_out_moved(checked, names or every)
    readings = [moved, Reading("chance")]
    if estimates_propensity(checked.fitted.options):
        fix = (moved.fix or Fix()) | passing(randomized="True")
        readings = [replace(moved, cause="assigned_at_random", fix=fix), Reading("confounded")]
    return Finding(kind, names, checked.effect_evidence | evidence, readings)


def _both_averages(fitted: FittedComparison) -> Estimates:
    """Estimate both averages, and a mean with the error that the design gives their difference."""
    clusters = fitted.clusters

    def sums(adjusted: Scores, plain: Scores) -> Sums:
        def values(rows: slice) -> Floats:
            first, second = adjusted.take(rows), plain.take(rows)
            gap, chance = first.policy * (first.pooled_mean - second.pooled_mean), second.propensity
            return np.array([first.dr_score, second.dr_score, gap / np.sqrt(chance * (1 - chance))])

        return sum_values(values, adjusted.weight, adjusted.cluster, clusters)

    parts = fitted.scored[0].scores.zip(unadjusted(fitted).scored[0].scores, sums)
    return from_sums(parts.reduce(lambda part: part, add, "Checking"))
