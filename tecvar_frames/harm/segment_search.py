"""Searches the segments for harm, with limits that hold for all of them at once.

Single conditions and sets of levels are one class, and pairs and ranges are another. Each class has
its own share of the error rate, which is divided among its segments by their weights.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from tecvar_frames.comparison.fitted import FittedComparison
from tecvar_frames.core.arrays import Bools, Floats, Ints
from tecvar_frames.core.caching import cached_property
from tecvar_frames.harm import dependence
from tecvar_frames.harm.criteria import Criteria
from tecvar_frames.harm.group import Group
from tecvar_frames.harm.level_sets import promising_sets, weight_of_sets
from tecvar_frames.harm.ranges import promising_ranges, weight_of_ranges
from tecvar_frames.inference.effects import ABOVE, BELOW, Effects
from tecvar_frames.inference.scale import OUTCOME_UNITS
from tecvar_frames.search.candidates import find_candidates, search_covariates, some_rows
from tecvar_frames.search.effect_score import EffectScan, EffectScore
from tecvar_frames.search.grid import Grid
from tecvar_frames.search.pairing import fine_grid
from tecvar_frames.search.runs import BinScan, run_grid
from tecvar_frames.search.scan import EVERYONE, scan_segments

# This is the chance that the lenient search names a group although no group is harmed.
LENIENT_ERROR = 0.2


class ByDepth(NamedTuple):
    single: float
    pair: float


@dataclass(frozen=True)
class SegmentSearch:
    """Holds the result of a search. Each array has a value per segment of `scan`."""

    fitted: FittedComparison
    scan: EffectScan
    # These are finer bins, in which ranges are sought both for harm and for the floor.
    bins: BinScan
    criteria: Criteria
    # These are each class's total weight, and a segment's chance of a miss per unit of its weight.
    class_weight: ByDepth
    tail_per_weight: ByDepth
    # This counts all rows of the study, even where only some of them are searched.
    study_rows: int

    @property
    def score(self) -> EffectScore:
        return EffectScore(self.fitted, self.criteria.scale)

    @property
    def effects(self) -> Effects:
        return self.scan.effects

    @cached_property
    def z(self) -> Floats:
        single, pair = self.tail_per_weight
        tail = _error_weights(self.scan) * np.where(self.scan.is_pair, pair, single)
        return self.criteria.harm_quantile(tail, self.study_rows)

    @cached_property
    def ci_high(self) -> Floats:
        """The upper limit of each effect, which is infinite for a segment with too few rows."""
        limit = self.effects.limit(ABOVE, self.z, searched=True)
        return np.where(self.scan.searchable, limit, np.inf)

    @cached_property
    def is_harmed(self) -> Bools:
        return self.ci_high < -self.criteria.margin

    @cached_property
    def shortfall(self) -> Floats:
        """How many standard errors each segment's effect lies below that of the other rows."""
        return self.scan.shortfall(np.arange(len(self.z)))

    @cached_property
    def has_smaller_effect(self) -> Bools:
        """Whether that shortfall is significant, with the same correction as for harm."""
        return self.scan.searchable & (self.shortfall > self.effects.reach(self.z))

    @cached_property
    def lenient(self) -> "SegmentSearch":
        """The search of the single conditions alone, with a high chance of a false alarm."""
        strict = _error_of_singles(self.criteria, self.class_weight.pair)
        factor = LENIENT_ERROR / self.criteria.comparisons / strict
        return replace(self, tail_per_weight=ByDepth(self.tail_per_weight.single * factor, 0.0))

    def on(self, fitted: FittedComparison) -> "SegmentSearch":
        """Repeat the scan with the same segments and quantiles, on more splits or on fewer rows."""
        score = replace(self.score, fitted=fitted)
        scan = scan_segments(score, self.scan.grid, self.scan.index)
        return replace(self, fitted=fitted, scan=scan, bins=replace(self.bins, score=score))

    def group(self, place: int) -> Group:
        means, effects, z = self.scan.means, self.effects[np.array([place])], self.z[place]
        low, high = (float(effects.limit(side, z, searched=True)[0]) for side in (BELOW, ABOVE))
        return Group(
            "segment",
            float(means.share[place]),
            float(effects.estimate[0]),
            float(effects.se[0]),
            low,
            high,
            self.scan.segment(place),
            float(means.control_mean[place]),
            int(means.rows[place]),
        )

    def nearest_to_harm(self) -> Group | None:
        with np.errstate(divide="ignore", invalid="ignore"):
            distance = (self.ci_high + self.criteria.margin) / self.effects.se
        known = np.flatnonzero(np.isfinite(distance))
        return self.group(known[distance[known].argmin()]) if len(known) else None


def search_segments(fitted: FittedComparison, criteria: Criteria) -> SegmentSearch | None:
    """Run the search, or return None if no covariate varies."""
    covariates = search_covariates(fitted, criteria.among)
    key = "candidates", *(item.key for item in covariates)
    axes = fitted.shared.once(key, lambda: find_candidates(fitted, covariates))
    if not axes:
        return None
    score = EffectScore(fitted, criteria.scale)
    scan = scan_segments(score, fine_grid(score, Grid(axes, [], key)))
    if not scan.is_proper.any():
        return None
    # The quantiles depend on the outcome only through which segments can be searched.
    searched = key, tuple(scan.grid.paired), scan.searchable.tobytes()
    class_weight, tails = fitted.shared.once(
        (searched, replace(criteria, margin=0, min_share=1, scale=OUTCOME_UNITS)),
        lambda: _share_out_error(fitted, scan, criteria),
    )
    bins = BinScan(score, run_grid(scan.grid, fitted.pools))

    def quantile(tail_per_weight: float, error_weight: Floats) -> Floats:
        return criteria.harm_quantile(error_weight * tail_per_weight, fitted.enrolled)

    # Most studies have none of these, and so need no second scan.
    chosen = [
        *promising_sets(scan, criteria.margin, partial(quantile, tails.single)),
        *promising_ranges(bins, criteria.margin, partial(quantile, tails.pair)),
    ]
    if chosen:
        scan = scan_segments(score, Grid([*axes, *chosen], scan.grid.paired))
    return SegmentSearch(fitted, scan, bins, criteria, class_weight, tails, fitted.enrolled)


def _share_out_error(
    fitted: FittedComparison, scan: EffectScan, criteria: Criteria
) -> tuple[ByDepth, ByDepth]:
    """Return `class_weight` and `tail_per_weight`."""
    rng = np.random.default_rng(fitted.options["seed"])
    (single_weight, singles), (pair_weight, pairs) = (
        _draw_singles(scan, rng),
        _draw_pairs(scan, rng),
    )
    sample, rows = some_rows(fitted.splits[0], dependence.SAMPLE_ROWS), fitted.enrolled

    def tail_per_weight(error: float, class_weight: float, drawn: Ints, chosen: float) -> float:
        """`chosen` is the weight of the sets or ranges, which get no credit for dependence."""
        if not class_weight:
            return 0.0

        def quantile(error_weight: Floats) -> Floats:
            # Bonferroni's limits are higher than the final ones. Segments pass them together less
            # often, so using them here is conservative.
            return criteria.harm_quantile(error_weight * error / class_weight, rows)

        share = dependence.distinct_share(scan.grid, drawn[0], drawn[1], sample, quantile, rng)
        return error / (class_weight * share + chosen)

    single_error = _error_of_singles(criteria, pair_weight)
    tails = ByDepth(
        tail_per_weight(single_error, single_weight, singles, weight_of_sets(scan.grid)),
        tail_per_weight(
            criteria.error_rate("pairs"), pair_weight, pairs, weight_of_ranges(scan.grid)
        ),
    )
    return ByDepth(single_weight, pair_weight), tails


def _error_of_singles(criteria: Criteria, pair_weight: float) -> float:
    """Where there are no pairs, the single conditions get their share of the error rate too."""
    return criteria.error_rate("singles") + (0 if pair_weight else criteria.error_rate("pairs"))


def _error_weights(scan: EffectScan) -> Floats:
    error_weight = scan.grid.error_weight
    error_weights = error_weight[scan.first] * np.where(scan.is_pair, error_weight[scan.second], 1)
    if any(axis.are_ends for axis in scan.grid.axes):
        is_end = np.array([axis.are_ends for axis in scan.grid.axes])[scan.grid.axis_of[scan.first]]
        error_weights[is_end] = (error_weight[scan.first] * scan.is_pair)[is_end]
    error_weights[EVERYONE] = 0
    return np.asarray(error_weights)


def _draw_singles(scan: EffectScan, rng: np.random.Generator) -> tuple[float, Ints]:
    return _draw(scan, scan.searchable & ~scan.is_pair, rng)


def _draw_pairs(scan: EffectScan, rng: np.random.Generator) -> tuple[float, Ints]:
    """Draw pairs by their weights, and return them after the total weight of their class.

    Where only some covariates were paired, the class is still that of all pairs. The limit then
    holds for any pair, however it was reached.
    """
    grid = scan.grid
    if not is_wide(grid):
        return _draw(scan, scan.searchable & scan.is_pair, rng)
    error_weight = grid.error_weight * np.array([axis.may_pair for axis in grid.axes])[grid.axis_of]
    first, second = rng.choice(
        len(error_weight), (2, 2 * dependence.DRAWS), p=error_weight / error_weight.sum()
    )
    return float(error_weight.sum() ** 2 / 2), np.array([first, second])[:, first != second][
        :, : dependence.DRAWS
    ]


def _draw(scan: EffectScan, in_class: Bools, rng: np.random.Generator) -> tuple[float, Ints]:
    """Return the class's total weight, and the conditions of segments drawn by weight."""
    cumulative = np.cumsum(_error_weights(scan) * in_class)
    evenly = (np.arange(dependence.DRAWS) + rng.random()) / dependence.DRAWS
    places = np.searchsorted(cumulative, evenly * cumulative[-1])
    return float(cumulative[-1]), np.array([scan.first[places], scan.second[places]])


def is_wide(grid: Grid) -> bool:
    return len(grid.paired) < len(grid.pairable)
