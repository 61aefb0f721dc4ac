"""Checks of the treated share of all rows, for a sample ratio mismatch."""

from typing import NamedTuple

import numpy as np

from tecvar_frames.bounds.curve import ungrouped
from tecvar_frames.checks.allocation import count_controls, equal_arms_share
from tecvar_frames.checks.checked_rows import FAR_BEYOND_CHANCE
from tecvar_frames.checks.findings import Finding, Reading, passing
from tecvar_frames.checks.strata import unequal_strata_shares
from tecvar_frames.comparison.fitted import FittedComparison
from tecvar_frames.core.option_checks import is_number
from tecvar_frames.inference.intervals import p_beyond, p_values

# A planned share and a usual one have the same limit, so that passing the usual one as the plan
# turns the warning into a withheld verdict.
SAMPLE_RATIO_P_VALUE = 1e-3
_SMALL_ARMS = (0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 1 / 3, 0.4)
_USUAL_SHARES = (0.5, *_SMALL_ARMS, *(1 - share for share in _SMALL_ARMS))
# Among more than two arms, each is usually planned as one of these shares of all rows.
_USUAL_ARMS = (0.01, 0.02, *(np.arange(1, 20) / 20).tolist())


class SampleRatio(NamedTuple):
    treated_share: float
    # This is implied by the given propensity, or else it is the nearest that is commonly planned.
    planned_share: float
    p_value: float


def sample_ratio(fitted: FittedComparison) -> SampleRatio | None:
    """Test the treated share against the plan, or return None if no plan is known or usual."""
    if fitted.options["propensity"] is not None:
        excess = fitted.scored[0].estimate(lambda own: ungrouped([own.treated - own.propensity]))
        share = fitted.counts.treated_share
        return SampleRatio(share, share - excess.mean[0], p_values(excess)[0])
    # Strata whose shares differ need not add up to any usual one.
    if not fitted.options["randomized"] or unequal_strata_shares(fitted):
        return None
    share, units = float(fitted.enrolled_by_arm[1] / fitted.enrolled), float(fitted.enrolled)
    if (clusters := fitted.counts.clusters) is not None:
        sizes = clusters["size"].to_numpy().astype(float)
        units = sizes.sum() ** 2 / (sizes @ sizes)
    usual = min(_usual_shares(fitted), key=lambda usual: abs(usual - share))
    # Sampling weights may undo an uneven allocation, and rows that need them have no round share.
    is_undone = abs(fitted.counts.treated_share - share) > abs(share - usual) / 2
    if fitted.options["weights"] is not None and (
        is_undone or usual != equal_arms_share(fitted.options)
    ):
        return None
    z = abs(share - usual) / np.sqrt(usual * (1 - usual) / units)
    return SampleRatio(share, usual, 2 * float(p_beyond(z, np.inf)))


def check_sample_ratio(fitted: FittedComparison, tests: int = 1) -> Finding | None:
    """Look for a mismatch, in one of so many `tests`. It withholds only if the plan was given."""
    propensity = fitted.options["propensity"]
    # A column of propensities may come from a model, which need not match the share exactly.
    limit = (
        SAMPLE_RATIO_P_VALUE if propensity is None or is_number(propensity) else FAR_BEYOND_CHANCE
    )
    if (found := sample_ratio(fitted)) is None or not found.p_value < limit / tests:
        return None
    # Units that were assigned whole move the share too, and their column may not have been read.
    as_units = [Reading("assigned_in_groups")] * (fitted.options["cluster"] is None)
    if propensity is None:
        readings = [
            Reading("lost_rows", passing(propensity=f"{found.planned_share:.4g}")),
            Reading("designed"),
        ]
        return Finding("unusual_sample_ratio", [], found._asdict(), readings + as_units)
    readings = [Reading("lost_rows"), Reading("wrong_option"), *as_units]
    if fitted.options["treated"] is not None or count_controls(fitted.options) > 1:
        readings.append(Reading("several_arms"))
    return Finding("sample_ratio_mismatch", [], found._asdict(), readings, withholds=True)


def _usual_shares(fitted: FittedComparison) -> list[float]:
    shares = [*_USUAL_SHARES, equal_arms_share(fitted.options)]
    if others := fitted.left_out.other_arms:
        control, treated = (
            min(_USUAL_ARMS, key=lambda usual: abs(usual - rows / (fitted.enrolled + others)))
            for rows in fitted.enrolled_by_arm.tolist()
        )
        shares.append(treated / (control + treated))
    return shares
