"""Searches all the rows for a segment in which a score is far from 0.

Sums by cell nominate a few segments cheaply. The caller tests each of them exactly, against a
limit that pays for every segment of its kind.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain

import numpy as np

from tecvar_frames.checks.cells import Cells, condition_at
from tecvar_frames.checks.contrasts import Assignment, Contrast, RowScores
from tecvar_frames.core.arrays import Floats, added_pairwise, sums_by
from tecvar_frames.core.threads import threaded
from tecvar_frames.features.rows import Rows
from tecvar_frames.inference.intervals import critical
from tecvar_frames.rules.condition import Segment
from tecvar_frames.search.tables import joinable, joined_codes

# A sound study draws the warning of one search with at most this chance.
SEARCH_CHANCE = 1e-4
_CHANCE_OF_PAIRS = 0.25
# A fault in a pair of conditions shows faintly in each. Below this, no pair is tried.
_PROMISING_Z = 2.5
# Rows in batches are dear to read again, so there it takes a z that chance gives only this often.
_PROMISING_BY_CHANCE = 0.1
_NOMINEES = 3
# Covariates are summed together in tables of up to so many cells, if the rows are plenty for them.
_JOINED_CELLS, _ROWS_PER_CELL = 8_192, 20

RowValues = Callable[[Rows], list[Floats]]
# From each condition's sums of the values, and the sums over all rows, to a rough z.
Rating = Callable[[Floats, Floats], Floats]


@dataclass(frozen=True)
class Scan:
    """The sums of each condition, among the rows of `within`. They have a row per value."""

    cells: Sequence[Cells]
    within: Segment
    sums: Floats
    totals: Floats
    z: Floats
    limit: float

    def segment(self, index: int) -> Segment:
        return (*self.within, condition_at(self.cells, index))

    def nominees(self) -> list[Segment]:
        size = np.abs(self.z)
        best = np.argsort(-size, kind="stable")[:_NOMINEES]
        return [self.segment(int(index)) for index in best if size[index] > self.limit]


def scans(
    assignment: Assignment, cells: Sequence[Cells], values: RowValues, rate: Rating, chance: float
) -> Iterator[Scan]:
    """Single conditions, and then the pairs that extend the lowest and the highest."""
    if not (count := sum(len(own.rules) for own in cells)):
        return
    sums, totals = _sums(assignment, cells, values)
    limit = critical((1 - _CHANCE_OF_PAIRS) * chance / (2 * count), np.inf)
    singles = Scan(cells, (), sums, totals, rate(sums, totals), limit)
    yield singles
    limit = critical(_CHANCE_OF_PAIRS * chance / count**2, np.inf)
    promising = _PROMISING_Z
    if not assignment.rows.whole:
        promising = max(promising, critical(_PROMISING_BY_CHANCE / count, np.inf))
    # A flag's two values are equally far off, and either may hold the fault.
    for index in (int(singles.z.argmin()), int(singles.z.argmax())):
        if len(cells) > 1 and abs(singles.z[index]) > promising:
            first = singles.segment(index)
            sums, _ = _sums(assignment.within(first), cells, values)
            yield Scan(cells, first, sums, totals, rate(sums, totals), limit)


def contrast_scans(
    assignment: Assignment, cells: Sequence[Cells], scores: RowScores, chance: float
) -> Iterator[Scan]:
    return scans(assignment, cells, partial(_with_variance, scores), _against_the_rest, chance)


def odd_segment(
    assignment: Assignment, cells: Sequence[Cells], scores: RowScores, chance: float = SEARCH_CHANCE
) -> tuple[Segment, Contrast] | None:
    """One whose score differs from that of the other rows beyond chance."""
    for scan in contrast_scans(assignment, cells, scores, chance):
        for segment in scan.nominees():
            if abs((contrast := assignment.contrast(segment, scores)).z) > scan.limit:
                return segment, contrast
    return None


def _with_variance(scores: RowScores, rows: Rows) -> list[Floats]:
    score, spread = scores(rows)
    return [score, spread**2]


def _against_the_rest(sums: Floats, totals: Floats) -> Floats:
    (score, variance), (all_scores, all_variance) = sums, totals
    if not all_variance:
        return np.zeros(len(score))
    part = variance / all_variance
    return rough_z(score - part * all_scores, variance * (1 - part))


def rough_z(score: Floats, variance: Floats) -> Floats:
    """A little more variance keeps a handful of rows from crowding out the other nominees."""
    return np.asarray(score / np.sqrt(np.maximum(variance, 0) + 0.25))


def _sums(
    assignment: Assignment, cells: Sequence[Cells], values: RowValues
) -> tuple[Floats, Floats]:
    def tally(rows: Rows) -> list[Floats]:
        columns, most = values(rows), min(len(rows) // _ROWS_PER_CELL, _JOINED_CELLS)
        groups = joinable([own.size for own in cells], range(len(cells)), most)

        def tables_of(group: list[int]) -> list[Floats]:
            return _tables([cells[at] for at in group], rows, columns)

        return list(chain.from_iterable(threaded(tables_of, groups, len(rows))))

    tables = assignment.rows.reduce(tally, added_pairwise, "Checking")
    sums = np.hstack([own.by_rule(table) for own, table in zip(cells, tables, strict=True)])
    return sums, tables[0].sum(axis=1)


def _tables(group: Sequence[Cells], rows: Rows, columns: list[Floats]) -> list[Floats]:
    """sums[value, cell] for each of the group. They are the margins of one table over them all."""
    sizes = [own.size for own in group]
    code = joined_codes([own.codes(rows) for own in group], sizes).astype(np.intp)
    table = np.stack([sums_by(code, column, math.prod(sizes)) for column in columns], axis=1)
    table = table.reshape(*sizes, len(columns))
    axes = range(len(group))
    return [table.sum(tuple(axis for axis in axes if axis != kept)).T for kept in axes]
