"""Lists the segments that fare worst, leaving out near copies of each other."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from tecvar_frames.comparison.subsets import outside
from tecvar_frames.core.arrays import Bools, Floats, Ints, chunks, retied
from tecvar_frames.harm.group import Group
from tecvar_frames.harm.naming import adds_to, name_harmed, name_smaller_effect
from tecvar_frames.harm.segment_search import SegmentSearch
from tecvar_frames.harm.tails import AVERAGES_PART
from tecvar_frames.inference.effects import ABOVE
from tecvar_frames.questions.interval_columns import INTERVAL
from tecvar_frames.rules.condition import members
from tecvar_frames.search.candidates import some_rows
from tecvar_frames.search.grid import SampleMembers
from tecvar_frames.search.scan import EVERYONE

SEGMENTS = {
    "segment": pl.String,
    "share": pl.Float64,
    "control_mean": pl.Float64,
    **INTERVAL,
    "n": pl.Int64,
}
# Two segments are near copies if they share more than this part of their union.
_NEAR_COPY = 0.5
_ROWS_FOR_NEAR_COPIES, _BATCH = 5_000, 256


def segments_table(
    search: SegmentSearch | None, top: int, min_share: float, is_strict: bool = False
) -> pl.DataFrame:
    """Return the table, with the lowest `ci_high` first.

    A segment under `min_share` is listed only if it is shown to be harmed, and with `is_strict` not
    even then.
    """
    if search is None:
        return pl.DataFrame(schema=SEGMENTS)
    groups, rest = _named_groups(search, top, min_share, min_share * is_strict)
    if len(groups) < top:
        groups += map(search.group, _fillers(search, rest, groups, min_share, top - len(groups)))
    rows = [
        (
            item.segment,
            item.share,
            item.control_mean,
            item.estimate,
            item.se,
            item.ci_low,
            item.ci_high,
            item.rows,
        )
        for item in sorted(groups, key=lambda group: group.ci_high)
    ]
    return pl.DataFrame(rows, SEGMENTS, orient="row").fill_nan(None)


def _named_groups(
    search: SegmentSearch, top: int, min_share: float, smallest: float
) -> tuple[list[Group], SegmentSearch]:
    """Name segments with harm or a smaller effect, each judged on its rows outside earlier ones.

    The search of the rows outside all of them is returned too.
    """
    groups: list[Group] = []
    rest, rows = search, search.scan.means.rows
    while True:
        shared, taken = rows - rest.scan.means.rows, rows[EVERYONE] - rest.scan.means.rows[EVERYONE]
        allowed = (shared <= _NEAR_COPY * (rows + taken - shared)) & search.scan.holds_at_least(
            smallest
        )
        large = search.scan.holds_at_least(min_share)
        # Such a segment would read as harmed only through the rows of an earlier one.
        borrows_harm = (shared > 0) & (search.ci_high < 0)
        # A refined rule is measured on the remaining rows, so its share is relative to those.
        left = rest.fitted.counts.weight.sum() / search.fitted.counts.weight.sum()
        named = name_harmed(
            rest,
            everyone_is_harmed=_everyone_is_harmed(rest),
            allowed=allowed & (large | search.is_harmed),
            smallest=smallest / left,
        ) or name_smaller_effect(rest, min_share / left, allowed & large & ~borrows_harm)
        if named is None:
            return groups, rest
        if named.search is rest:
            groups.append(search.group(named.place))
        else:
            whole = named.search if rest is search else named.search.on(search.fitted)
            groups.append(whole.group(named.place))
        others = len(groups) < top and outside(search.fitted, [item.conditions for item in groups])
        if not others:
            return groups, rest
        rest = search.on(others)


def _everyone_is_harmed(search: SegmentSearch) -> bool:
    criteria = search.criteria
    z = criteria.harm_quantile(criteria.error_rate("ranking") * AVERAGES_PART, search.study_rows)
    [limit] = search.effects[np.array([EVERYONE])].limit(ABOVE, z, searched=True)
    return bool(limit < -criteria.margin)


def _fillers(
    search: SegmentSearch,
    rest: SegmentSearch,
    named_groups: list[Group],
    min_share: float,
    count: int,
) -> list[int]:
    """Choose `count` more segments to fill the table, none of them a near copy of a listed one."""
    scan, sample = search.scan, some_rows(search.fitted.splits[0], _ROWS_FOR_NEAR_COPIES)
    in_sample = SampleMembers(scan.grid, sample)
    listed = [members(group.conditions, sample).astype(np.float32) for group in named_groups]
    found, chosen = {group.conditions for group in named_groups}, list[int]()
    for places in _in_line(search, rest, named_groups, min_share):
        inside = in_sample.of(scan.first[places], scan.second[places])
        distinct = np.ones(len(places), bool)
        for other in listed:
            distinct &= _is_distinct(inside, other)
        for at, place in enumerate(places):
            if distinct[at] and scan.segment(place) not in found:
                chosen.append(int(place))
                if len(chosen) == count:
                    return chosen
                listed.append(inside[at].copy())
                distinct &= _is_distinct(inside, listed[-1])
    return chosen


def _is_distinct(inside: Floats, other: Floats) -> Bools:
    """Return whether each segment of inside[segment, row] is no near copy of other[row]."""
    shared = inside @ other
    return np.asarray(shared <= _NEAR_COPY * (inside.sum(axis=1) + other.sum() - shared))


def _in_line(
    search: SegmentSearch, rest: SegmentSearch, named_groups: list[Group], min_share: float
) -> Iterator[Ints]:
    """Yield the segments in batches, ordered by their limits outside the named groups.

    Pairs with a needless condition come after the others, and diluted copies of a named group come
    last. Such a copy is left out if it would read as harmed.
    """
    scan = search.scan
    places = np.flatnonzero(scan.searchable & scan.holds_at_least(min_share))
    first, second = scan.first[places], scan.second[places]
    needless = scan.is_pair[places] & ~(
        adds_to(rest, places, first) & adds_to(rest, places, second)
    )
    used = {
        condition.column.covariate.key for group in named_groups for condition in group.conditions
    }
    is_used = np.array([axis.covariate.key in used for axis in scan.grid.axes])
    related = is_used[scan.grid.axis_of[first]] | is_used[scan.grid.axis_of[second]]
    kept = rest.scan.means.rows[places] / scan.means.rows[places]
    diluted = (related & (kept < 1)) | (kept < _NEAR_COPY)
    limit = np.where(diluted, search.ci_high[places], rest.ci_high[places])
    # Where the effect keeps falling within a named group, its far end does not count as a copy.
    lowest = min((group.estimate for group in named_groups), default=-np.inf)
    diluted &= ~(search.ci_high[places] < lowest)
    # These would read as harmed, though what sets them apart has nothing to do with the harm.
    rules_out = np.array([condition.relation == "is not" for condition in scan.grid.conditions])
    is_idle = (rules_out[first] | rules_out[second]) & ~rest.has_smaller_effect[places]
    misleading = (search.ci_high[places] < 0) & (is_idle | (related & diluted))
    order = np.lexsort((retied(limit.clip(-1e300, 1e300)), needless, diluted))
    listed = places[order[~misleading[order]]]
    return (listed[some] for some in chunks(len(listed), _BATCH))
