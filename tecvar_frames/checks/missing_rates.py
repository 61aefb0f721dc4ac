"""Searches for segments in which outcomes are missing more often in one arm than in the other."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from operator import add

import numpy as np

from tecvar_frames.checks.check_score import CheckScore, approximate_z
from tecvar_frames.checks.score_test import Assignment, allocation_scores
from tecvar_frames.core.arrays import Floats
from tecvar_frames.features.rows import Rows
from tecvar_frames.rules.condition import Segment
from tecvar_frames.search.candidates import Candidates

_SEGMENT_FALSE_ALARM_RATE = 2e-4


@dataclass(frozen=True)
class MissingRates:
    """Holds each arm's weight, and the weight of its missing outcomes, with control first."""

    segment: Segment
    weight: Floats
    missing: Floats

    @classmethod
    def of(cls, assignment: Assignment, segment: Segment = ()) -> "MissingRates":
        rows = (assignment.within(segment) if segment else assignment).rows
        sums = rows.reduce(lambda part: np.sum(_by_arm(part), axis=1), add, "Checking")
        return cls(segment, sums[:2], sums[2:])

    @property
    def missing_shares(self) -> Floats:
        return np.asarray(self.missing / np.maximum(self.weight, 1e-300))

    @property
    def fuller_is_treated(self) -> bool:
        return bool(self.missing_shares[1] < self.missing_shares[0])

    @property
    def surplus(self) -> float:
        """The share of the fuller arm's outcomes that have no counterpart in the other arm."""
        kept = 1 - self.missing_shares
        return float(1 - kept.min() / kept.max()) if kept.max() > 0 else 0.0

    def z(self, assignment: Assignment) -> float:
        scores = partial(_scores, missing_share=self.missing.sum() / max(self.weight.sum(), 1e-300))
        return assignment.score_test(self.segment, scores).inside.z


def search_missing_rates(
    assignment: Assignment, axes: Sequence[Candidates]
) -> tuple[MissingRates | None, list[MissingRates]]:
    """Return the clearest segment with unequal missing rates, and all suspected ones."""
    clearest, uneven = None, []
    for scan in CheckScore(assignment, _values, _rate, _SEGMENT_FALSE_ALARM_RATE).scans(axes):
        for segment in scan.suspects():
            if (
                clearest is None
                and abs((rates := MissingRates.of(assignment, segment)).z(assignment)) > scan.limit
            ):
                clearest = rates
        beyond = np.flatnonzero(np.abs(scan.z) > scan.limit)
        uneven += [
            MissingRates((), scan.sums[:2, index], scan.sums[2:4, index]) for index in beyond
        ]
    return clearest, uneven


def _by_arm(rows: Rows) -> list[Floats]:
    control, treated = rows.weight * ~rows.treated, rows.weight * rows.treated
    return [control, treated, control * rows.outcome, treated * rows.outcome]


def _values(rows: Rows) -> list[Floats]:
    score, spread = allocation_scores(rows)
    return [*_by_arm(rows), score, score * rows.outcome, spread**2]


def _rate(sums: Floats, _: Floats) -> Floats:
    score, missing_score, variance = sums[4:]
    missing_share = sums[2:4].sum(axis=0) / np.maximum(sums[:2].sum(axis=0), 1e-9)
    return approximate_z(
        missing_score - missing_share * score, variance * missing_share * (1 - missing_share)
    )


def _scores(rows: Rows, missing_share: float) -> tuple[Floats, Floats]:
    score, spread = allocation_scores(rows)
    return score * (rows.outcome - missing_share), spread * (rows.outcome - missing_share)
