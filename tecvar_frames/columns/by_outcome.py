"""Options that take one value for all outcomes, or a mapping from their names."""

from collections.abc import Mapping, Sequence
from typing import Any

from tecvar_frames.columns.resolver import ColumnRef, loose
from tecvar_frames.core.errors import TecvarError, nearest


def by_outcome(
    option: str, asked: Any, outcomes: Sequence[ColumnRef], which: str = "outcomes"
) -> dict[ColumnRef, Any]:
    """Return an option's value by outcome, omitting those that a mapping omits or sets to None."""
    if not isinstance(asked, Mapping):
        return dict.fromkeys(outcomes, asked)
    rule = f"The keys of {option} are names of {which}"
    matched = {find_outcome(rule, name, outcomes): value for name, value in asked.items()}
    return {outcome: value for outcome, value in matched.items() if value is not None}


def find_outcome(rule: str, name: Any, outcomes: Sequence[ColumnRef]) -> ColumnRef:
    """`rule` opens the error."""
    known = {loose(ref.name): ref for ref in outcomes} | {ref.name: ref for ref in outcomes}
    if outcome := known.get(str(name)) or known.get(loose(str(name))):
        return outcome
    hint = nearest(name, (ref.name for ref in outcomes))
    raise TecvarError(f"{rule}, and {name!r} is not one. {hint}")
