"""Prepares the rows of a ratio metric for its models, and linearises its scores.

The models are fitted to Y = (N − R D) / D̄ and to D / D̄, where R and D̄ are the ratio and the mean
denominator of all rows. Separate models of N and D would add errors that the ratio does not have.
Any group's ratio is R plus the ratio of those two new columns, so R serves as the outcome's offset.
"""

from dataclasses import dataclass, replace
from functools import partial
from operator import add

import numpy as np
import polars as pl

from tecvar_frames.columns.ratio import DENOMINATOR
from tecvar_frames.columns.value_checks import is_a_count
from tecvar_frames.core.arrays import Floats, sums_by
from tecvar_frames.core.errors import TooSmallError
from tecvar_frames.core.option_checks import HUGE
from tecvar_frames.core.parts import Parts
from tecvar_frames.crossfit.scores import Scores
from tecvar_frames.features.rows import Rows

# A numerator that is this close to R D differs from it only by rounding.
_ROUNDING = 1e-12


def centred_on_ratio(rows: Parts[Rows], name: str, denominator: str) -> tuple[Parts[Rows], float]:
    """Return the rows with the two new columns, and R. The names are for an error."""
    weights, numerators, denominators = rows.reduce(_arm_totals, add, "Summing")
    for arm, mean in zip(("control", "treated"), denominators / weights, strict=True):
        if mean < 1 / HUGE:
            raise TooSmallError(
                f"The denominator {denominator!r} of {name!r} sums to 0 in the {arm} arm, so that "
                "arm has no ratio. Check that the column is logged in both arms. If it is, pass "
                f"{denominator!r} itself as an outcome."
            )
    ratio, mean = float(numerators.sum() / denominators.sum()), denominators.sum() / weights.sum()
    return rows.map(partial(_centred, ratio, float(mean))), ratio


def count_rate_events(rows: Parts[Rows], numerator: pl.DataType) -> int | None:
    """Return the fewest rows of an arm with an event or a non-event, or None if it is no rate."""

    def count(rows: Rows) -> Floats:
        above, below, arm = rows.outcome, rows.given[DENOMINATOR], rows.treated.astype(np.intp)
        is_other = (above < 0) | (above > below) | (above % 1 != 0) | (below % 1 != 0)
        return np.array(
            [sums_by(arm, 1.0 * own, 2) for own in (is_other, above > 0, above < below)]
        )

    counts = rows.reduce(count, add, "Counting")
    # A numerator that is 0 in every row counts events only if its type says so.
    is_count = counts[1].any() or is_a_count(numerator)
    return None if counts[0].any() or not is_count else int(counts[1:].min())


def _arm_totals(rows: Rows) -> Floats:
    arm, columns = rows.treated.astype(np.intp), (1.0, rows.outcome, rows.given[DENOMINATOR])
    return np.array([sums_by(arm, rows.weight * column, 2) for column in columns])


def _centred(ratio: float, mean: float, rows: Rows) -> Rows:
    denominator = rows.given[DENOMINATOR]
    excess = rows.outcome - ratio * denominator
    excess[np.abs(excess) <= _ROUNDING * np.abs(rows.outcome)] = 0
    given = rows.given | {DENOMINATOR: denominator / mean}
    return replace(rows, outcome=excess / mean, given=given)


def part_scores(scores: Scores) -> list[Floats]:
    """Return the scores of the numerator and the denominator under control, and then treatment."""
    parts = scores, scores.of_denominator()
    return [*(part.control_score for part in parts), *(part.treated_score for part in parts)]


@dataclass(frozen=True)
class Linearisation:
    """Holds each arm's ratio and mean denominator, with control first.

    Applied to the rows that it was made from, it gives scores whose mean is the difference between
    the ratios, and whose standard error is that of the delta method. They serve only for that
    average, as every smaller group has ratios of its own.
    """

    ratio: Floats
    denominator: Floats

    @classmethod
    def of(cls, parts: Parts[Scores], name: str) -> "Linearisation":
        def totals(scores: Scores) -> Floats:
            return np.array(
                [scores.weight.sum(), *(scores.weight @ own for own in part_scores(scores))]
            )

        sums = parts.reduce(totals, add, "Summing")
        numerator, denominator = (sums[1:] / sums[0]).reshape(2, 2).T
        if denominator.min() <= 0:
            raise TooSmallError(
                f"Too few rows of one arm have a denominator above 0 to estimate {name!r} with "
                "these covariates. Use more data, or pass covariates=[]."
            )
        return cls(numerator / denominator, denominator)

    def __call__(self, scores: Scores) -> Scores:
        def linear(arm: int, numerator: Floats, denominator: Floats) -> Floats:
            ratio = self.ratio[arm]
            return np.asarray(ratio + (numerator - ratio * denominator) / self.denominator[arm])

        below, parts = scores.of_denominator(), part_scores(scores)
        if_control, if_treated = (linear(arm, scores.outcome, below.outcome) for arm in (0, 1))
        return replace(
            scores,
            outcome=np.where(scores.treated, if_treated, if_control),
            mu0=linear(0, scores.mu0, below.mu0),
            mu1=linear(1, scores.mu1, below.mu1),
            dr_score=linear(1, *parts[2:]) - linear(0, *parts[:2]),
        )
