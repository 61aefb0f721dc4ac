"""Score tests of one segment against the other rows, with the user's clusters as the units."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from operator import add, sub

import numpy as np

from tecvar_frames.core.arrays import Floats, constant, is_constant, sums_by, times
from tecvar_frames.core.options import StudyOptions
from tecvar_frames.core.parts import Parts
from tecvar_frames.crossfit.arm_counts import MAX_CLUSTERS, ArmCounts
from tecvar_frames.features.rows import Rows
from tecvar_frames.rules.condition import Segment, members

# This gives each row a score whose mean is 0 in a sound study, and its standard deviation there.
RowScores = Callable[[Rows], tuple[Floats, Floats]]


@dataclass(frozen=True)
class ScoreTotals:
    """Holds the sum of a score over a set of rows, with its variance and the rows' weights."""

    total: float
    variance: float
    weight: float
    treated_weight: float

    def __add__(self, other: "ScoreTotals") -> "ScoreTotals":
        return ScoreTotals(*map(add, vars(self).values(), vars(other).values()))

    def __sub__(self, other: "ScoreTotals") -> "ScoreTotals":
        return ScoreTotals(*map(sub, vars(self).values(), vars(other).values()))

    @property
    def z(self) -> float:
        return _standardised(self.total, self.variance)

    @property
    def treated_share(self) -> float:
        return self.treated_weight / self.weight

    def z_at(self, share: float) -> float:
        """Return the z of the treated share, if `share` were the planned one."""
        return _standardised(self.treated_weight - share * self.weight, self.variance)


@dataclass(frozen=True)
class ScoreTest:
    inside: ScoreTotals
    outside: ScoreTotals

    @property
    def everyone(self) -> ScoreTotals:
        return self.inside + self.outside

    @property
    def z(self) -> float:
        """The z of the two sides' difference, in which a deviation of all rows cancels."""
        inside, outside = self.inside, self.outside
        part = inside.weight / self.everyone.weight
        return _standardised(
            (1 - part) * inside.total - part * outside.total,
            (1 - part) ** 2 * inside.variance + part**2 * outside.variance,
        )


@dataclass(frozen=True)
class Assignment:
    """Holds a comparison's rows, each with a propensity, and with weights scaled to average 1."""

    rows: Parts[Rows]
    clustered: bool

    @classmethod
    def of(cls, rows: Parts[Rows], counts: ArmCounts, options: StudyOptions) -> "Assignment":
        scale = counts.total / float(counts.weight.sum())
        prepared = partial(_prepared, share=counts.treated_share, scale=scale)
        return cls(rows.map(prepared), options["cluster"] is not None)

    def within(self, segment: Segment) -> "Assignment":
        return replace(
            self, rows=self.rows.map(lambda rows: rows.take(np.flatnonzero(members(segment, rows))))
        )

    def score_test(self, segment: Segment, scores: RowScores) -> ScoreTest:
        """Sum the scores inside and outside the segment. An empty segment holds all rows."""
        tally = partial(_tally, segment=segment, scores=scores, clustered=self.clustered)
        sums = self.rows.reduce(tally, add, "Checking")
        return ScoreTest(*(_score(side, clustered=self.clustered) for side in sums))


def allocation_scores(rows: Rows) -> tuple[Floats, Floats]:
    weight, chance = rows.weight, rows.given["propensity"]
    if is_constant(weight) and is_constant(chance):
        spread = constant(weight[0] * np.sqrt(chance[0] * (1 - chance[0])), len(rows))
    else:
        spread = weight * np.sqrt(chance * (1 - chance))
    return times(weight, rows.treated - chance), spread


def _prepared(rows: Rows, share: float, scale: float) -> Rows:
    weight = rows.weight if is_constant(rows.weight) else rows.weight * scale
    given = {"propensity": constant(share, len(rows))} | rows.given
    return replace(rows, weight=weight, given=given)


def _tally(rows: Rows, segment: Segment, scores: RowScores, clustered: bool) -> Floats:
    """Return sums[side, value, cluster]. Without clusters, two sums of squares follow."""
    inside = members(segment, rows) if segment else np.ones(len(rows), bool)
    score, spread = scores(rows)
    values = [score, spread, rows.weight, rows.weight * rows.treated]
    if clustered:
        # Small strata may serve as clusters for the standard errors, but they were not assigned as
        # units.
        unit = rows.given.get("unit", rows.given["cluster"]) % MAX_CLUSTERS
        cell, units = unit.astype(np.intp) + MAX_CLUSTERS * ~inside, MAX_CLUSTERS
    else:
        cell, units = (~inside).astype(np.intp), 1
        values += [score**2, spread**2]
    sums = [sums_by(cell, value, 2 * units).reshape(2, units) for value in values]
    return np.stack(sums, axis=1)


def _score(sums: Floats, *, clustered: bool) -> ScoreTotals:
    """Use the larger of the observed and expected variance, as each is too small in one tail."""
    total, _, weight, treated_weight = sums[:4].sum(axis=1).tolist()
    variances = (sums[:2] ** 2 if clustered else sums[4:]).sum(axis=1)
    return ScoreTotals(total, float(variances.max()), weight, treated_weight)


def _standardised(total: float, variance: float) -> float:
    return float(total / np.sqrt(variance)) if variance > 0 else 0.0
