"""Matches `event` and `horizon` to the outcomes that are censored times."""

from collections.abc import Mapping, Sequence
from typing import Any

from tecvar_frames.columns.by_outcome import by_outcome
from tecvar_frames.columns.resolver import ColumnRef, ColumnResolver
from tecvar_frames.core.errors import TecvarError

# The role's name, and the key of an outcome's own event among a comparison's given columns.
EVENT = "event"


def event_role(outcome: ColumnRef) -> str:
    return f"{EVENT} for {outcome.name!r}"


def is_event_role(role: str) -> bool:
    return role.startswith(EVENT)


def event_columns(
    resolver: ColumnResolver, outcomes: Sequence[ColumnRef], event: Any
) -> dict[ColumnRef, ColumnRef]:
    """Each outcome that is a time, with its event."""
    if event is None:
        return {}
    if len(outcomes) > 1 and not isinstance(event, Mapping):
        raise TecvarError(
            "There are several outcomes, so say which of them are times: pass event= a mapping "
            "from the name of each time to its event column."
        )
    asked = by_outcome("event", event, outcomes)
    return {outcome: resolver.one(EVENT, column) for outcome, column in asked.items()}


def given_horizons(times: Sequence[ColumnRef], horizon: Any) -> dict[str, float]:
    """Return the horizons that the user passed, by the outcome's key."""
    if horizon is None:
        return {}
    if not times:
        raise TecvarError(
            "horizon applies only to a censored time. Pass event= too: the column that is 1 where "
            "the time ended in the event, and 0 where it was censored."
        )
    asked = by_outcome("horizon", horizon, times, "outcomes that have an event")
    return {ref.key: float(time) for ref, time in asked.items()}
