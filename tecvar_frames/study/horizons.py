"""Chooses the horizon of a censored time, where the call gives none."""

from collections.abc import Sequence
from dataclasses import replace

from tecvar_frames.columns.plan import DecodingPlan
from tecvar_frames.columns.resolver import ColumnRef
from tecvar_frames.comparison.rows import ComparisonRows
from tecvar_frames.core.errors import TecvarError
from tecvar_frames.crossfit.censoring import Censoring, round_down
from tecvar_frames.study.study import Pending, Study

# A group with fewer rows in an arm does not shorten the horizon of the others.
_ROWS_THAT_COUNT = 100


def with_horizons(study: Study, pending: Sequence[Pending], *, warn: bool) -> Study:
    """Choose one horizon per outcome, so that its groups and arms can be compared.

    `warn` is for a call whose result has no other place to state it.
    """
    roles, warnings = study.roles, list(study.warnings)
    horizons = dict(roles.horizons)
    for outcome in roles.outcomes:
        if roles.event(outcome) is None or outcome.key in horizons:
            continue
        own = [item.rows for item in pending if item.rows.outcome.key == outcome.key]
        horizon = horizons[outcome.key] = _default_horizon(study.plan, outcome, own)
        if warn:
            warnings.append(
                f"The effects on {outcome.name!r} count time only up to a horizon of {horizon:g}, "
                "which follow-up reaches in every arm. To keep the same horizon as the data grow, "
                f"pass horizon={horizon:g}."
            )
    plan = replace(study.plan, roles=replace(roles, horizons=horizons))
    return replace(study, plan=plan, warnings=warnings)


def _default_horizon(
    plan: DecodingPlan, outcome: ColumnRef, groups: Sequence[ComparisonRows]
) -> float:
    fewest = min(_ROWS_THAT_COUNT, max(item.counts.rows.min() for item in groups))
    followed = [
        Censoring.of(item.observed(plan))
        for item in groups
        if item.counts.rows.min() >= max(fewest, 1)
    ]
    reached = min((censoring.well_reached() for censoring in followed), default=0.0)
    # A study that ends for everyone at one time has its own round number.
    ends_there = all(arm.latest[-1] == reached for item in followed for arm in item.arms)
    reached += float(plan.offsets.get(outcome.key, 0))
    if reached <= 0:
        raise TecvarError(
            f"Hardly any row of one arm has a time above 0 in {outcome.name!r}, so there is no "
            "horizon that both arms reach. Check that it is the time until the event."
        )
    return reached if ends_there else round_down(reached)
