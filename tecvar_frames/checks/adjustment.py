"""The check that adjusting for the covariates moves a randomized estimate only by chance."""

from dataclasses import replace
from operator import add

import numpy as np

from tecvar_frames.checks.checked_rows import CheckedRows
from tecvar_frames.checks.findings import Finding, Fix, Reading, passing
from tecvar_frames.checks.moved_covariates import leave_out_moved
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


def check_adjustment(checked: CheckedRows) -> Finding | None:
    """Compare the adjusted average with the unadjusted one, which estimates the same effect."""
    fitted = checked.fitted
    if not (adjusts_for_unnamed_columns(fitted) and looks_randomized(fitted)):
        return None
    both = _both_averages(fitted)
    difference = both.contrast(np.array([[1.0, -1.0, 0.0]]))
    # A rare arm may lack the largest clusters or values, so that the observed error is too small.
    se = max(difference.se[0], both.se[2] * (fitted.options["strata"] is None), 1e-300)
    adjusted, plain, _ = both.mean.tolist()
    p_value = 2 * p_beyond(abs(difference.mean[0]) / se, both.freedom)
    limit = min(_P_VALUE, _P_VALUE_OF_ALL / checked.comparisons)
    if not (p_value < limit and abs(adjusted - plain) > both.se[0]):
        return None
    names, moved = leave_out_moved(checked, [])
    if not names:
        # No straight line shows which columns carry the difference, so any of them may.
        names = [covariate.name for covariate in checked.covariates if not covariate.hidden]
        moved = Reading("post_treatment", checked.without(names), plain)
    readings = [moved, Reading("chance")]
    if estimates_propensity(fitted.options):
        fix = (moved.fix or Fix()) | passing(randomized="True")
        readings = [replace(moved, cause="assigned_at_random", fix=fix), Reading("confounded")]
    evidence = checked.effect_evidence | {"unadjusted": plain, "p_value": p_value}
    return Finding("adjustment_moves_estimate", names, evidence, readings)


def _both_averages(fitted: FittedComparison) -> Estimates:
    """Estimate both averages, and a mean with the error that the design gives their difference."""
    clusters = fitted.clusters

    def sums(adjusted: Scores, plain: Scores) -> Sums:
        def values(rows: slice) -> Floats:
            first, second = adjusted.take(rows), plain.take(rows)
            gap, chance = first.policy * (first.pooled_mean - second.pooled_mean), second.propensity
            return np.array([first.dr_score, second.dr_score, gap / np.sqrt(chance * (1 - chance))])

        return sum_values(values, adjusted.weight, adjusted.cluster, clusters)

    parts = fitted.splits[0].scores.zip(unadjusted(fitted).splits[0].scores, sums)
    return from_sums(parts.reduce(lambda part: part, add, "Checking"))
