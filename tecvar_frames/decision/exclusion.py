"""Says which harmed groups a launch can exclude, and joins their rules."""

import math
from collections.abc import Iterable

import polars as pl

from tecvar_frames.columns.telling_names import names_a_date_of_birth
from tecvar_frames.harm.group import Group
from tecvar_frames.harm.level_sets import set_of_levels
from tecvar_frames.rules.condition import Condition, Relation, Segment, lies_within

MOST_RULES, MOST_EXCLUDED = 3, 0.5
_SECONDS_PER_DAY = 86_400


def joined_rules(segments: Iterable[Segment]) -> list[Segment]:
    """Return the same rows, with a covariate's levels, or its overlapping ranges, as one rule."""
    rules: list[Segment] = []
    for segment in segments:
        for place, rule in enumerate(rules):
            if union := _union(rule, segment):
                rules[place] = union
                break
        else:
            rules.append(segment)
    return rules


def _union(first: Segment, second: Segment) -> Segment:
    """Return one segment that holds the rows of both, or an empty one if there is none."""
    both = (*first, *second)
    if len({condition.column.covariate.key for condition in both}) > 1:
        return ()
    column = both[0].column
    if len(both) == 2 and all(condition.relation == "is" for condition in both):
        return (set_of_levels(column, [*both[0].values, *both[1].values]),)
    if not all(condition.is_cut for condition in both):
        return ()
    lows, highs = zip(_ends(first), _ends(second), strict=True)
    if max(lows) > min(highs):
        return ()
    cuts = Condition(column, "above", min(lows)), Condition(column, "at most", max(highs))
    return tuple(cut for cut in cuts if cut.value not in (-math.inf, math.inf))


def _ends(segment: Segment) -> tuple[float, float]:
    """Return the range that the cuts on one number leave."""

    def cuts(relation: Relation) -> list[float]:
        return [float(item.values[0]) for item in segment if item.relation == relation]

    return max(cuts("above"), default=-math.inf), min(cuts("at most"), default=math.inf)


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
        return f"{harm} shows in the average, so more rows would not change the decision."
    if group.evidence == "shape":
        return f"{harm} is related to no covariate, so more rows would not change the decision."
    return f"{harm} fits no simple rule, and more rows would help only if they showed one."
