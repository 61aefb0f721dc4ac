"""The scores that the checks hand to the search, and the limits that they hold its results to.

A scan gives an approximate z for every segment, as it ignores clusters. The few segments that pass
the limit are then put to an exact score test.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from tecvar_frames.checks.score_test import Assignment, RowScores, ScoreTest, allocation_scores
from tecvar_frames.core.arrays import Floats, Ints, constant, is_constant, times
from tecvar_frames.core.parts import Parts
from tecvar_frames.core.shared_work import UNSHARED, SharedWork
from tecvar_frames.features.rows import Rows
from tecvar_frames.inference.intervals import critical
from tecvar_frames.rules.condition import Segment, members
from tecvar_frames.search.candidates import Candidates
from tecvar_frames.search.grid import Grid
from tecvar_frames.search.scan import EVERYONE, Scan, SegmentScore, scan_stepwise
from tecvar_frames.search.sums import CellSums, RowTerms

# The chance that one search raises a false alarm in a sound study, and the pairs' share of it.
_FALSE_ALARM_RATE, _SHARE_OF_PAIRS = 1e-4, 0.25
# A fault in a pair of conditions shows faintly in each. Below this z, no pair is tried.
_PROMISING_Z = 2.5
# Rows in batches are slow to read again, so there the z must also be this unlikely.
_PROMISING_P_VALUE = 0.1
_SUSPECTED_SEGMENTS = 3
# Two sums of the same rows agree to within this part of their size.
_ROUNDING = 1e-11


class ByArm(NamedTuple):
    """Stands for a column that is multiplied by one factor in each arm."""

    column: Floats
    control: float
    treated: float


Values = Callable[[Rows], Sequence[Floats | ByArm]]


@dataclass(frozen=True)
class CheckScan(Scan):
    """An approximate z for each single condition, among the rows of `parent`."""

    parent: Segment
    # sums[value, condition], and the same sums over all rows of the comparison.
    sums: Floats
    totals: Floats
    z: Floats
    # The limit for |z|, with a Bonferroni correction for all single conditions or for all pairs.
    limit: float

    def segment(self, place: int) -> Segment:
        return (*self.parent, *super().segment(place))

    def suspects(self) -> list[Segment]:
        """Return the few segments that pass the limit most clearly."""
        size = np.abs(self.z)
        clearest = np.argsort(-size, kind="stable")[:_SUSPECTED_SEGMENTS]
        return [self.segment(int(place)) for place in clearest if size[place] > self.limit]


@dataclass(frozen=True)
class CheckScore(SegmentScore[CheckScan]):
    """A score that is near zero in every segment of a sound study."""

    assignment: Assignment
    values: Values
    # From sums[value, condition] and the sums over all rows to each condition's z.
    statistic: Callable[[Floats, Floats], Floats]
    false_alarm_rate: float = _FALSE_ALARM_RATE
    # Scores on the same rows and the same axes may bin the rows only once, through this.
    binned: SharedWork = UNSHARED
    # Where only the rows of one segment count: that segment, and the sums over all rows.
    parent: Segment = ()
    totals: Floats | None = None

    @classmethod
    def against_the_rest(
        cls, assignment: Assignment, scores: RowScores, binned: SharedWork = UNSHARED
    ) -> Self:
        """Compare the mean of `scores` in each segment with that of the other rows."""
        return cls(assignment, partial(_with_variance, scores), _difference_z, binned=binned)

    @property
    def shared(self) -> SharedWork:
        return self.binned

    def scans(self, axes: Sequence[Candidates]) -> Iterator[CheckScan]:
        if not axes:
            return
        steps = scan_stepwise(self, Grid(axes, [], "checks"))
        yield (singles := next(steps))
        leaders = self.leaders(singles)
        if len(leaders) < 2 or not singles.grid.are_opposites(*leaders):
            yield from steps
            return
        # The second leader holds all the other rows, so its sums need no pass over them.
        yield (first := next(steps))
        is_empty = np.isclose(singles.sums, first.sums, rtol=_ROUNDING, atol=0)
        rest = np.where(is_empty, 0, singles.sums - first.sums)
        yield self.within(singles, leaders[1])._scan(first.grid, first.index, rest, singles.totals)

    def terms(self) -> Parts[RowTerms]:
        return self.assignment.rows.map(partial(_terms, self.values, self.parent))

    def read(self, grid: Grid, index: Ints, cells: CellSums) -> CheckScan:
        selected = grid.select(cells.by_cell)
        totals = selected[EVERYONE] if self.totals is None else self.totals
        return self._scan(grid, index, selected[:EVERYONE].T, totals)

    def _scan(self, grid: Grid, index: Ints, sums: Floats, totals: Floats) -> CheckScan:
        count = len(index)
        share = _SHARE_OF_PAIRS / count**2 if self.parent else (1 - _SHARE_OF_PAIRS) / (2 * count)
        limit = critical(share * self.false_alarm_rate, np.inf)
        z = self.statistic(sums, totals)
        return CheckScan(grid, index, self.parent, sums, totals, z, limit)

    def leaders(self, singles: CheckScan) -> list[int]:
        if len(singles.grid.axes) < 2:
            return []
        promising = _PROMISING_Z
        if not self.assignment.rows.whole:
            promising = max(promising, critical(_PROMISING_P_VALUE / len(singles.z), np.inf))
        # The two values of a flag are equally far off, and the fault may lie in either.
        ends = int(singles.z.argmin()), int(singles.z.argmax())
        return [place for place in ends if abs(singles.z[place]) > promising]

    def within(self, scan: CheckScan, place: int) -> Self:
        return replace(self, parent=scan.segment(place), totals=scan.totals)


def _terms(values: Values, parent: Segment, rows: Rows) -> RowTerms:
    """The kinds of row are the control, the treated, and those outside the parent."""
    own = [item if isinstance(item, ByArm) else ByArm(item, 1, 1) for item in values(rows)]
    kind = rows.treated.astype(np.uint16)
    if parent:
        kind |= np.uint16(2) * ~members(parent, rows)
    factors = np.zeros((4 if parent else 2, len(own)))
    factors[:2] = np.transpose([(item.control, item.treated) for item in own])
    return RowTerms(rows, [item.column for item in own], kind=kind, factors=factors)


def deviating_segment(
    assignment: Assignment,
    axes: Sequence[Candidates],
    scores: RowScores,
    false_alarm_rate: float = _FALSE_ALARM_RATE,
    binned: SharedWork = UNSHARED,
) -> tuple[Segment, ScoreTest] | None:
    """Return a segment whose mean score differs from that of the other rows beyond chance."""
    score = CheckScore.against_the_rest(assignment, scores, binned)
    for scan in replace(score, false_alarm_rate=false_alarm_rate).scans(axes):
        for segment in scan.suspects():
            if abs((test := assignment.score_test(segment, scores)).z) > scan.limit:
                return segment, test
    return None


def approximate_z(total: Floats, variance: Floats) -> Floats:
    """Standardise with a little extra variance, so that a handful of rows cannot rank first."""
    return np.asarray(total / np.sqrt(np.maximum(variance, 0) + 0.25))


def allocation_values(rows: Rows, *factors: Floats) -> tuple[list[Floats | ByArm], ...]:
    """Return the allocation score times each of the factors, and the same for its variance."""
    weight, chance = rows.weight, rows.given["propensity"]
    if not (is_constant(weight) and is_constant(chance)):
        score, spread = allocation_scores(rows)
        return tuple([times(own, item) for own in factors] for item in (score, spread**2))
    control, treated = -weight[0] * chance[0], weight[0] * (1 - chance[0])
    variance = -control * treated
    return tuple(
        [ByArm(own, *pair) for own in factors]
        for pair in ((control, treated), (variance, variance))
    )


def _with_variance(scores: RowScores, rows: Rows) -> Sequence[Floats | ByArm]:
    if scores is allocation_scores:
        [score], [variance] = allocation_values(rows, constant(1, len(rows)))
        return [score, variance]
    own, spread = scores(rows)
    return [own, times(spread, spread)]


def _difference_z(sums: Floats, totals: Floats) -> Floats:
    (score, variance), (all_scores, all_variance) = sums, totals
    if not all_variance:
        return np.zeros(len(score))
    part = variance / all_variance
    return approximate_z(score - part * all_scores, variance * (1 - part))
