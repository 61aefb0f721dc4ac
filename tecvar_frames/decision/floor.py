"""The floor, which is a lower confidence limit for the effect in every large group.

It covers a coarse class of segments, as each further one gives the minimum another chance to be low
by luck. A finer segment joins them only if it is shown to have a smaller effect than the other
rows.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tecvar_frames.comparison.fitted import FittedComparison
from tecvar_frames.comparison.thin_tails import thin_tails
from tecvar_frames.core.arrays import Floats, Ints
from tecvar_frames.harm.criteria import Criteria
from tecvar_frames.harm.segment_search import SegmentSearch, is_wide
from tecvar_frames.harm.tails import needs_no_events
from tecvar_frames.inference.effects import BELOW, Effects
from tecvar_frames.inference.intervals import critical
from tecvar_frames.search.binning import Binning
from tecvar_frames.search.candidates import Candidates
from tecvar_frames.search.cuts import Quantiles
from tecvar_frames.search.effect_score import EffectScan
from tecvar_frames.search.grid import Grid
from tecvar_frames.search.pairing import coarse_grid, has_coarse_pairs
from tecvar_frames.search.scan import scan_segments

# A cut is placed on a sample, so it aims at this fraction of the share that it must not exceed.
_SURELY_INSIDE = 0.95
# This is the chance that some end of a number joins the floor although the effect is constant.
_NEEDLESS_ENDS = 0.05


@dataclass(frozen=True)
class CoarseSegments:
    """Holds the segments that the floor covers, as `places` in `scan`."""

    scan: EffectScan
    places: Ints
    effects: Effects
    paired: bool


def coarse_segments(search: SegmentSearch) -> CoarseSegments | None:
    scan, criteria = search.scan, search.criteria
    paired = has_coarse_pairs(scan.grid.axes)
    if paired and is_wide(scan.grid) and scan.grid.coarse.any():
        scan = scan_segments(search.score, coarse_grid(scan.grid.axes))
    singles = ~scan.is_pair & scan.holds_at_least(search.least_large_share)
    pairs = paired & scan.holds_at_least(criteria.min_share)
    if not len(places := np.flatnonzero(scan.is_coarse & (singles | pairs))):
        return None
    return CoarseSegments(scan, places, scan.effects[places], paired)


def far_ends(search: SegmentSearch) -> Effects | None:
    """Return the effects in the outermost `min_share` at each end of a number that fares worse.

    A round cut takes in some better-off rows, which could lift a group at the margin above it.
    """
    scan, criteria = search.scan, search.criteria
    end_share = _SURELY_INSIDE * criteria.min_share
    ends = list(_ends_of_numbers(scan, end_share))
    if not ends:
        return None
    # This only adds caution, so it is not corrected for the other searches or for interim analyses.
    clearly = critical(_NEEDLESS_ENDS / sum(len(places) for _, places in ends), np.inf)
    axes = []
    for quantiles, places in ends:
        if search.shortfall[places].max() > clearly:
            outermost = places[scan.means.share[places].argmin()]
            condition = scan.grid.conditions[outermost]
            assert isinstance(condition.value, float)
            part = end_share / scan.means.share[outermost]
            cut = quantiles.cut_within(condition.value, part, above=condition.relation == "above")
            binning = Binning.of(condition.column, [replace(condition, value=cut)])
            axes.append(Candidates.of(binning))
    if not axes:
        return None
    found = scan_segments(search.score, Grid(axes, []))
    proper = np.flatnonzero(found.is_proper)
    return found.effects[proper] if len(proper) else None


def _ends_of_numbers(scan: EffectScan, least_share: float) -> Iterator[tuple[Quantiles, Ints]]:
    """Yield the places of the large coarse conditions on each side of each number."""
    usable = scan.is_coarse & scan.holds_at_least(least_share)
    for axis, start in zip(scan.grid.axes, scan.grid.starts, strict=False):
        for side in ("at most", "above"):
            numbered = enumerate(axis.binning.conditions, start)
            places = [place for place, item in numbered if item.relation == side and usable[place]]
            if axis.quantiles and places:
                yield axis.quantiles, np.array(places)


def low_limits(fitted: FittedComparison, effects: Effects, criteria: Criteria) -> Floats:
    """Return pointwise lower limits, whose minimum misses only if the worst group's does."""
    limits = effects.limit(BELOW, criteria.safety_quantile(fitted.enrolled), searched=False)
    if fitted.binary and fitted.options["higher_is_better"]:
        return limits.clip(min=-criteria.scale.largest_loss)
    return limits


def find_floor(
    fitted: FittedComparison, groups: Sequence[Effects], criteria: Criteria
) -> tuple[float | None, float]:
    """Return the floor, or None if rows are too few, and the standard error of the group at it."""
    if not needs_no_events(fitted) and thin_tails(fitted, np.ones(1)).where[0]:
        return None, np.nan
    limits = np.concatenate([low_limits(fitted, effects, criteria) for effects in groups])
    se = np.concatenate([effects.se for effects in groups])
    return float(limits.min()), float(se[limits.argmin()])
