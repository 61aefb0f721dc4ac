"""The table of scores: each row's data beside its out-of-fold predictions."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tecvar_frames.core.arrays import Bools, Floats, Ints, in_pieces, is_constant, take
from tecvar_frames.features.rows import Rows


def dr_score(
    treated: Bools, outcome: Floats, propensity: Floats, mu0: Floats, mu1: Floats
) -> Floats:
    def score(rows: slice) -> Floats:
        error = outcome[rows] - np.where(treated[rows], mu1[rows], mu0[rows])
        # H is 1/e for a treated row and -1/(1 - e) for a control.
        return error / (propensity[rows] - ~treated[rows]) + (mu1[rows] - mu0[rows])

    return in_pieces(score, len(treated))


@dataclass(frozen=True)
class Scores:
    """Oriented so that higher is better. `effect` and `dr_score` have the policy applied."""

    place: Ints | None
    fold: Ints
    # The rows that are ranked together: a fold, or all rows when there is one ranking.
    ranking: Ints
    cluster: Ints | None
    treated: Bools
    outcome: Floats
    weight: Floats
    policy: Floats
    propensity: Floats
    mu0: Floats
    mu1: Floats
    cate: Floats
    effect: Floats
    # `effect`, coarsened to a few thousand values when the rows come in batches.
    rank: Floats
    dr_score: Floats
    residual_variance: Floats | None
    var0: Floats | None
    var1: Floats | None
    # Where all covariates are discrete and have few combinations, each row's combination.
    pattern: Ints | None
    # Only a ratio has these: each row's denominator, and its predicted means in the two arms.
    denominator: Floats | None = None
    denominator0: Floats | None = None
    denominator1: Floats | None = None

    def __len__(self) -> int:
        return len(self.treated)

    def __sizeof__(self) -> int:
        """Dask workers weigh what they hold by this, to decide what to spill."""
        held = {id(column): column for column in vars(self).values() if column is not None}
        return sum(column.nbytes for column in held.values() if not is_constant(column))

    def __reduce__(self) -> tuple[Any, ...]:
        """Constant columns stay one value on disk and between workers."""
        columns = vars(self).values()
        return _unpack, tuple(column[0] if is_constant(column) else column for column in columns)

    @property
    def arm_chance(self) -> Floats:
        """The chance of the arm that each row was in."""
        return np.abs(self.propensity - ~self.treated)

    @property
    def error(self) -> Floats:
        return self.outcome - np.where(self.treated, self.mu1, self.mu0)

    @property
    def signed_weight(self) -> Floats:
        """H: 1/e for a treated row and −1/(1 − e) for a control."""
        return 1 / (self.propensity - ~self.treated)

    @property
    def pooled_mean(self) -> Floats:
        mu0, mu1, chance = self.mu0, self.mu1, self.propensity
        return in_pieces(lambda at: mu0[at] + chance[at] * (mu1[at] - mu0[at]), len(self))

    @property
    def control_score(self) -> Floats:
        """This score's mean is the mean outcome if no one were treated."""

        def score(rows: slice) -> Floats:
            error = self.outcome[rows] - self.mu0[rows]
            return self.mu0[rows] + ~self.treated[rows] * error / (1 - self.propensity[rows])

        return in_pieces(score, len(self))

    @property
    def treated_score(self) -> Floats:
        """This score's mean is the mean outcome if everyone whom the policy allows were treated."""
        score = self.mu1 + self.treated * (self.outcome - self.mu1) / self.propensity
        if is_constant(self.policy) and self.policy[0]:
            return score
        return np.where(self.policy > 0, score, self.control_score)

    def of_denominator(self) -> "Scores":
        """Return a ratio's rows with the denominator and its means in place of the outcome's."""
        value, mu0, mu1 = self.denominator, self.denominator0, self.denominator1
        assert value is not None
        assert mu0 is not None
        assert mu1 is not None
        return replace(self, outcome=value, mu0=mu0, mu1=mu1)

    @property
    def is_counted(self) -> Bools:
        """Whether each row adds to the denominator. For a plain outcome, every row does."""
        return np.broadcast_to(self.denominator is None or self.denominator > 0, len(self))

    def take(self, index: Ints | slice) -> "Scores":
        """A column that serves in several roles is taken once."""
        distinct = {id(column): column for column in vars(self).values() if column is not None}
        taken = {key: take(column, index) for key, column in distinct.items()}
        columns: list[Any] = [taken.get(id(column)) for column in vars(self).values()]
        return Scores(*columns)

    def thinned(self, most: int) -> "Scores":
        """Return at most `most` evenly spaced rows. Their order is random within a fold and arm."""
        return self if len(self) <= most else self.take(slice(None, None, -(-len(self) // most)))

    @property
    def residual(self) -> Floats:
        """The residual about two means that differ by exactly the CATE."""
        return self.outcome - self.pooled_mean - (self.treated - self.propensity) * self.cate


def in_score_order(rows: Rows, scores: Scores) -> Rows:
    """A part's covariates in the order of its scores."""
    return Rows(rows.frame, scores.place, scores.treated, scores.outcome, scores.weight, {})


def _unpack(*columns: Any) -> Scores:
    count = next(len(column) for column in columns if isinstance(column, np.ndarray))
    full: list[Any] = [
        np.broadcast_to(column, count) if isinstance(column, np.generic) else column
        for column in columns
    ]
    return Scores(*full)
