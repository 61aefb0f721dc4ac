"""Checks of the treated share of all rows, for a sample ratio mismatch."""

import numpy as np

from tecvar_frames.bounds.curve import ungrouped
from tecvar_frames.checks.allocation import count_controls, nearest_usual, uses_observed_share
from tecvar_frames.checks.checked_rows import beyond_chance
from tecvar_frames.checks.findings import Finding, Reading
from tecvar_frames.comparison.fitted import FittedComparison
from tecvar_frames.inference.estimates import Estimates
from tecvar_frames.inference.intervals import critical

# This finding only adds a sentence to the summary, so it needs less evidence than a warning does.
_UNUSUAL_P_VALUE = 1e-3


def sample_ratio(fitted: FittedComparison) -> Estimates:
    """Estimate the treated share less the mean propensity."""
    return fitted.scored[0].estimate(lambda scores: ungrouped([scores.treated - scores.propensity]))


def check_sample_ratio(fitted: FittedComparison) -> Finding | None:
    """Compare the treated share with the propensity, if one was given."""
    if fitted.options["propensity"] is None or not beyond_chance(excess := sample_ratio(fitted))[0]:
        return None
    share = fitted.counts.treated_share
    evidence = {"treated_share": share, "planned_share": share - excess.mean[0]}
    readings = [Reading("lost_rows"), Reading("wrong_option")]
    if fitted.options["treated"] is not None or count_controls(fitted.options) > 1:
        readings.append(Reading("several_arms"))
    return Finding("sample_ratio_mismatch", [], evidence, readings, withholds=True)


def check_usual_ratio(fitted: FittedComparison) -> Finding | None:
    """Compare the treated share with the nearest one that is commonly planned, such as 50%."""
    # Sampling weights may be there to undo an uneven allocation.
    if not uses_observed_share(fitted.options) or fitted.options["weights"] is not None:
        return None
    share, units = float(fitted.enrolled_by_arm[1] / fitted.enrolled), float(fitted.enrolled)
    if (clusters := fitted.counts.clusters) is not None:
        sizes = clusters["size"].to_numpy().astype(float)
        units = sizes.sum() ** 2 / (sizes @ sizes)
    usual = nearest_usual(share, fitted.options)
    allowed = critical(_UNUSUAL_P_VALUE / 2, np.inf) * np.sqrt(usual * (1 - usual) / units)
    if abs(share - usual) <= allowed:
        return None
    evidence = {"treated_share": share, "planned_share": usual}
    return Finding("unusual_sample_ratio", evidence=evidence)
