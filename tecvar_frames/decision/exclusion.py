"""Says which harmed groups a launch can exclude, and joins their rules."""

from collections.abc import Iterable

import polars as pl

from tecvar_frames.columns.telling_names import names_a_date_of_birth
from tecvar_frames.harm.group import Group
from tecvar_frames.harm.level_sets import set_of_levels
from tecvar_frames.rules.condition import Condition, Segment, lies_within

MOST_RULES, MOST_EXCLUDED = 3, 0.5
_SECONDS_PER_DAY = 86_400


def joined_rules(segments: Iterable[Segment]) -> list[Segment]:
    """Return the same rows, with all rules that name levels of one covariate made into one."""
    rules: list[Segment] = []
    for segment in segments:
        key = _covariate_of(segment)
        earlier = [at for at, rule in enumerate(rules) if key and _covariate_of(rule) == key]
        if not earlier:
            rules.append(segment)
            continue
        [first], [second] = rules[earlier[0]], segment
        rules[earlier[0]] = (set_of_levels(first.column, [*first.values, *second.values]),)
    return rules


def _covariate_of(segment: Segment) -> str | None:
    """Return the key of the covariate whose levels are all that the segment names, if any."""
    first, *others = segment
    return first.column.covariate.key if first.relation == "is" and not others else None


def widens(later: Group, earlier: Group) -> bool:
    return bool(later.conditions) and lies_within(earlier.conditions, later.conditions)


def latest_dates(segment: Segment) -> str | None:
    """Return the name of a column of dates whose latest values the segment takes in."""
    ends = {item.column.covariate.key for item in segment if item.relation == "at most"}
    for condition in segment:
        covariate = condition.column.covariate
        if condition.relation == "above" and covariate.key not in ends and _dates_rows(condition):
            return covariate.name
    return None


def _dates_rows(condition: Condition) -> bool:
    """Return whether the column may say when a row arrived. A date of birth gives an age."""
    covariate = condition.column.covariate
    is_date = condition.column.seconds_per_unit == _SECONDS_PER_DAY
    return is_date and covariate.dtype != pl.Duration and not names_a_date_of_birth(covariate.name)


def why_no_rule(group: Group, outcome: str, *, in_the_rest: bool) -> str | None:
    """Return why this harm cannot be excluded, or None if a rule names it."""
    if group.conditions:
        return None
    harm = f"The harm to {outcome!r}" + " in the other rows" * in_the_rest
    if group.share == 1:
        return f"{harm} shows in the average, so more rows would not clear it."
    if group.evidence == "shape":
        return f"{harm} goes with no covariate, so more rows would not clear it."
    return f"{harm} has no simple rule, and more rows would help only by showing one."
