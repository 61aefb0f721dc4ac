"""The check for an outcome such as churn, where the call did not say which direction is better."""

import re
from collections.abc import Mapping

from tecvar_frames.checks.findings import Finding, Reading, passing
from tecvar_frames.columns.resolver import ColumnRef
from tecvar_frames.columns.roles import Roles
from tecvar_frames.columns.telling_names import names_a_harm

# In an expression's text, these may turn the column around while it keeps the column's name.
_REVERSING_OPERATIONS = re.compile(r"not\(|negate|is_null|replace|when|[=!]=|[-</]")


def check_direction(roles: Roles, stated: bool | Mapping[str, bool] | None) -> Finding | None:
    """Go by the outcomes' names. `stated` is the `higher_is_better` that was passed, if any was."""
    if isinstance(stated, bool):
        return None
    stated = stated or {}
    # With an event, the outcome is the time before it, and a longer one is better.
    unstated = (ref for ref in roles.outcomes if ref.name not in stated and not roles.event(ref))
    if not (names := [ref.name for ref in unstated if _is_a_harm(ref)]):
        return None

    def stating(direction: bool) -> Reading:
        flags = {**stated, **dict.fromkeys(names, direction)}
        fix = passing(higher_is_better=repr(direction if len(roles.outcomes) == 1 else flags))
        return Reading("higher_is_better" if direction else "lower_is_better", fix)

    return Finding("unstated_direction", names, readings=[stating(False), stating(True)])


def _is_a_harm(outcome: ColumnRef) -> bool:
    if not names_a_harm(outcome.name):
        return False
    # An alias is the user's own name for the result.
    if outcome.expression is None or outcome.name not in outcome.reads:
        return True
    operations = re.sub(r'"[^"]*"', "", str(outcome.expression))
    return not _REVERSING_OPERATIONS.search(operations)
