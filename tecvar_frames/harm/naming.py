"""Chooses the simplest segment that describes the harm, among those that are shown to have it.

The limits hold for all segments at once, so any of them may be chosen.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from tecvar_frames.core.arrays import Bools, Floats, Ints, retied
from tecvar_frames.harm.group import Group
from tecvar_frames.harm.level_sets import log_choices
from tecvar_frames.harm.segment_search import ByDepth, SegmentSearch
from tecvar_frames.inference.effects import Effects
from tecvar_frames.inference.intervals import critical
from tecvar_frames.rules.condition import Condition, RuleColumn
from tecvar_frames.search.binning import Binning
from tecvar_frames.search.candidates import Candidates
from tecvar_frames.search.cuts import REFINED_PIECES
from tecvar_frames.search.grid import Grid
from tecvar_frames.search.scan import EVERYONE, scan_segments

# This is the chance of keeping a second condition that makes no difference to the effect.
_NEEDLESS = 0.01
# A finer cut must raise `_strength`, which is on the scale of a chi-square, by this much.
_FINER_CUT_GAIN = 6.0
# A group that is fewer standard errors below the rest than this only repeats the average.
_STANDS_OUT = 1.645
# The levels of a set were chosen for looking low, so a part of it needs this many to seem harmed.
_HARMED_ITSELF = 3.0


@dataclass(frozen=True)
class Named:
    """Identifies a segment by its place in a search."""

    search: SegmentSearch
    place: int

    @property
    def group(self) -> Group:
        return self.search.group(self.place)

    @property
    def effects(self) -> Effects:
        return self.search.effects[np.array([self.place])]


def name_harmed(
    search: SegmentSearch,
    *,
    everyone_is_harmed: bool,
    allowed: Bools | bool = True,
    smallest: float = 0,
) -> Named | None:
    """Name a harmed segment. If everyone is harmed, it must also fare worse than the rest."""

    def is_shown(search: SegmentSearch) -> Bools:
        shown = search.is_harmed & search.scan.holds_at_least(smallest)
        return shown & search.has_smaller_effect if everyone_is_harmed and shown.any() else shown

    return _name(search, is_shown, allowed, harmed=True)


def name_smaller_effect(
    search: SegmentSearch, smallest: float, allowed: Bools | bool = True
) -> Named | None:
    """Name a segment that is shown to have a smaller effect than the other rows."""

    def is_shown(search: SegmentSearch) -> Bools:
        return search.has_smaller_effect & search.scan.holds_at_least(smallest)

    return _name(search, is_shown, allowed, harmed=False)


def name_suspected(search: SegmentSearch) -> Named | None:
    """Name a single condition that stands out, and that the lenient search finds harmed."""
    stands_out = ~search.scan.is_pair & (search.shortfall > _STANDS_OUT)
    return name_harmed(search.lenient, everyone_is_harmed=False, allowed=stands_out)


def name_exception(search: SegmentSearch) -> Named | None:
    """Name the single condition whose effect most clearly differs from the rest, in either way."""
    scan, distance = search.scan, np.abs(search.shortfall)
    differs = scan.searchable & ~scan.is_pair & (distance > search.effects.reach(search.z))
    # Of a condition and its complement, the smaller one reads as the exception.
    minority = differs & (scan.means.share <= 0.5)
    if not len(places := np.flatnonzero(minority if minority.any() else differs)):
        return None
    return Named(search, int(places[retied(distance[places]).argmax()]))


def _name(
    search: SegmentSearch,
    is_shown: Callable[[SegmentSearch], Bools],
    allowed: Bools | bool,
    *,
    harmed: bool,
) -> Named | None:
    shown = is_shown(search) & allowed
    if not len(places := np.flatnonzero(shown)):
        return None
    scan = search.scan
    if harmed:
        diluted = _diluted(search, shown)
        places = places[~diluted[scan.first[places]] & ~diluted[scan.second[places]]]
    for parent in (scan.first, scan.second):
        # A pair is dropped for either of its conditions alone, unless the other one adds something.
        may_yield = scan.is_pair[places] & shown[parent[places]]
        places = places[~may_yield | adds_to(search, places, parent[places])]
    # As in Schwarz's criterion, a second condition or a set of levels is penalised for how many
    # there were to choose from.
    of_pairs, of_sets = np.log(len(scan.grid.conditions)), log_choices(scan.grid)

    def strongest(places: Ints, noise: float | None) -> int:
        price = 2 * np.where(scan.is_pair[places], of_pairs, of_sets[scan.first[places]])
        strength = _strength(search, places, harmed, noise) - price
        return int(places[retied(strength).argmax()])

    # Each segment's own variance shows which covariates matter. But it also grows where the models
    # fit badly, as at the edge of a strong effect, so the cuts are then placed with one variance
    # for all.
    best, axis_of = strongest(places, None), scan.grid.axis_of
    own = search.effects[np.array([best])]
    variance = own.cautious_variance_at(-search.criteria.margin)[0]
    noise = float(variance * scan.means.share[best] / own.size[0])
    axes = axis_of[[scan.first[best], scan.second[best]]]
    alike = np.isin(axis_of[scan.first[places]], axes) & np.isin(axis_of[scan.second[places]], axes)
    best = strongest(places[alike], noise)
    return _refined(search, best, is_shown, harmed, noise) or Named(search, best)


def _diluted(search: SegmentSearch, shown: Bools) -> Bools:
    """Return which sets and complements hold harmed levels beside others that seem unharmed."""
    conditions = search.scan.grid.conditions
    diluted, named = np.zeros(len(conditions), bool), dict[RuleColumn, list[int]]()
    for number in np.flatnonzero(shown[: len(conditions)]).tolist():
        if conditions[number].relation == "is":
            named.setdefault(conditions[number].column, []).append(number)
    for number, whole in enumerate(conditions):
        if whole.relation == "is not" or len(whole.values) > 1:
            harmed = named.get(whole.column, [])
            if parts := [part for part in harmed if _is_part(conditions[part], whole)]:
                diluted[number] = _is_diluted_by(search, np.array(parts), np.array([number])).any()
    return diluted


def _is_part(part: Condition, whole: Condition) -> bool:
    if whole.relation == "is not":
        return whole.value not in part.values
    return set(part.values) < set(whole.values)


def _is_diluted_by(search: SegmentSearch, parts: Ints, whole: Ints) -> Bools:
    """Return whether the rest of `whole` fares better than each part, and shows no harm itself."""

    def totals(places: Ints) -> Floats:
        effects, share = search.effects[places], search.scan.means.share[places]
        level = -search.criteria.margin
        return np.array([share * effects.excess(level), share**2 * effects.variance_at(level)])

    excess, variance = totals(whole) - totals(parts)
    return adds_to(search, parts, whole) & (_z(-excess, variance) < _HARMED_ITSELF)


def adds_to(search: SegmentSearch, parts: Ints, parents: Ints) -> Bools:
    """Return whether each part has a clearly smaller effect than the rest of its parent's rows."""
    beyond_chance = critical(_NEEDLESS / len(search.scan.grid.conditions), np.inf)
    return search.scan.shortfall(parts, parents) > beyond_chance


def _strength(search: SegmentSearch, places: Ints, harmed: bool, noise: float | None) -> Floats:
    """Rate how well each segment describes the harm, or the smaller effect.

    The contrast with the other rows places a cut best. On its own it would follow a smooth effect
    out to a group that is barely harmed, so for harm the distance below the margin counts too.

    `noise` is a common variance per unit of share. Without it, each segment uses its own variance.
    """
    effects, level = search.effects[places], -search.criteria.margin
    if noise is None:
        shortfall, variance = search.shortfall[places], effects.cautious_variance_at(level)
    else:
        share, overall = search.scan.means.share[places], search.effects.estimate[EVERYONE]
        variance, others = noise * effects.size / share, 1 - share * effects.size
        shortfall = _z(-effects.excess(np.nan_to_num(overall)), variance * others)
    return np.asarray(
        shortfall.clip(min=0) * (_z(-effects.excess(level), variance) if harmed else shortfall)
    )


def _z(distance: Floats, variance: Floats) -> Floats:
    return np.asarray((distance / np.sqrt(variance.clip(min=1e-200))).clip(-1e9, 1e9))


def _refined(
    search: SegmentSearch,
    place: int,
    is_shown: Callable[[SegmentSearch], Bools],
    harmed: bool,
    noise: float,
) -> Named | None:
    """Try finer cuts near the segment's own, with limits that are corrected for all such cuts."""
    scan = search.scan
    numbers = list(dict.fromkeys((int(scan.first[place]), int(scan.second[place]))))
    axes = [_nearby(scan.grid, number) for number in numbers]
    if all(len(axis.error_weight) == 1 for axis in axes):
        return None
    local = scan_segments(search.score, Grid(axes, [0, 1] if len(axes) == 2 else []))
    error = search.criteria.error_rate("refined cuts") / 2
    tails = ByDepth(
        *(error / error_weight if error_weight else 0.0 for error_weight in search.class_weight)
    )
    finer = replace(search, scan=local, tail_per_weight=tails)
    axis_of = local.grid.axis_of
    same_depth = axis_of[local.second] - axis_of[local.first] == len(axes) - 1
    if not len(places := np.flatnonzero(same_depth & is_shown(finer))):
        return None
    strength = _strength(finer, places, harmed, noise)
    before = _strength(search, np.array([place]), harmed, noise)[0]
    if strength.max() < before + _FINER_CUT_GAIN:
        return None
    return Named(finer, int(places[retied(strength).argmax()]))


def _nearby(grid: Grid, number: int) -> Candidates:
    condition, axis = grid.conditions[number], grid.axes[grid.axis_of[number]]
    conditions, error_weight = [condition], grid.error_weight[number]
    if axis.quantiles and axis.has_finer_cuts and condition.is_cut:
        assert isinstance(condition.value, float)
        cuts = axis.quantiles.cuts_around(condition.value, axis.cuts)
        conditions = [replace(condition, value=cut) for cut in cuts]
        error_weight /= 2 * REFINED_PIECES - 1
    return Candidates.of(Binning.of(condition.column, conditions), error_weight)
