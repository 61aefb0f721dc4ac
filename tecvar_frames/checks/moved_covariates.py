"""Finds the covariates that treatment may have moved, so that one fix can leave out all of them.

A fix names the remaining covariates, which is taken as the user's word that they came before
treatment. So it must not leave in a second metric that carries the same bias as the first.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from tecvar_frames.checks.balance import balance_of_all_rows
from tecvar_frames.checks.checked_rows import CheckedRows
from tecvar_frames.checks.findings import Reading
from tecvar_frames.comparison.unadjusted import looks_randomized, unadjusted
from tecvar_frames.core.arrays import Floats
from tecvar_frames.inference.estimates import Estimates
from tecvar_frames.inference.intervals import critical

# A sound covariate is left out for its imbalance alone with this chance: among all terms, or with
# several outcomes for each term.
_IMBALANCED_P_VALUE = 0.02
# The remaining covariates may move the estimate by this many standard errors of that move, or by
# this part of the estimate's own standard error.
_CHANCE_Z, _NEGLIGIBLE = 1.5, 0.25
# A covariate may be left out next if it moves the estimate this much of what the strongest does.
_NOTABLE_PART = 0.25
_MOST_STEPS = 50
# This keeps the levels of a category, which add up to one, from making the regression singular.
_RIDGE = 1e-6


def leave_out_moved(checked: CheckedRows, known: Collection[str]) -> tuple[list[str], Reading]:
    """Return `known` and the other suspects, and the reading in which treatment moved them all."""
    moved = list(dict.fromkeys([*known, *checked.leaks]))
    if not (looks_randomized(checked.fitted) and checked.features.width):
        return moved, Reading("post_treatment", checked.without(moved))
    adjustment = _LinearAdjustment.of(checked)
    is_shared = len(checked.roles.outcomes) > 1
    moved += [name for name in adjustment.imbalanced(is_shared=is_shared) if name not in moved]
    direction = float(np.sign(checked.fitted.scored[0].ate - adjustment.unadjusted))
    for _ in range(_MOST_STEPS):
        if (name := adjustment.next_suspect(moved, direction)) is None:
            break
        moved.append(name)
    # A policy's effect is an average over other rows than those that the regression describes.
    shift = adjustment.shift(adjustment.slopes(moved)) * (checked.fitted.options["policy"] is None)
    return moved, Reading("post_treatment", checked.without(moved), adjustment.unadjusted + shift)


@dataclass(frozen=True)
class _LinearAdjustment:
    """Approximates the average for any subset of the covariates, by least squares.

    Each array has a value per term of the models, and the terms are standardised.
    """

    names: np.ndarray
    imbalance: Estimates
    correlation: Floats
    # This is each term's covariance with the outcome, within the arms.
    covariance: Floats
    unadjusted: float
    adjusted_se: float

    @classmethod
    def of(cls, checked: CheckedRows) -> "_LinearAdjustment":
        fitted, scores, terms = checked.fitted, checked.scores, checked.features.dense()
        weight, outcome = scores.weight / scores.weight.sum(), scores.outcome.copy()
        for arm in (scores.treated, ~scores.treated):
            if arm.any():
                outcome[arm] -= np.average(outcome[arm], weights=weight[arm])
        terms -= (terms @ weight)[:, None]
        spread = np.sqrt(np.square(terms) @ weight)
        terms /= np.where(spread > 1e-6, spread, np.inf)[:, None]
        plain, weighted = unadjusted(fitted), terms * weight
        return cls(
            np.array([name for name, _ in checked.features.encoder.terms], object),
            balance_of_all_rows(plain),
            weighted @ terms.T,
            weighted @ outcome,
            plain.scored[0].ate,
            fitted.scored[0].ate_se,
        )

    def imbalanced(self, *, is_shared: bool) -> list[str]:
        """Return the covariates whose means differ between the arms, with the clearest first.

        Covariates that other outcomes share may bias those unseen, so they are held more strictly.
        """
        size = np.abs(self.imbalance.mean / self.imbalance.se)
        p_value = _IMBALANCED_P_VALUE / (1 if is_shared else len(size))
        limit = critical(p_value / 2, self.imbalance.freedom)
        clearest = np.argsort(-size, kind="stable")
        return list(dict.fromkeys(self.names[clearest[size[clearest] > limit]]))

    def slopes(self, left_out: Collection[str]) -> Floats:
        kept = np.flatnonzero([name not in left_out for name in self.names])
        gram = self.correlation[np.ix_(kept, kept)] + _RIDGE * np.eye(len(kept))
        slopes = np.zeros(len(self.names))
        slopes[kept] = np.linalg.solve(gram, self.covariance[kept])
        return slopes

    def shift(self, slopes: Floats) -> float:
        """Return how far adjusting with these slopes moves the average."""
        return -float(slopes @ self.imbalance.mean)

    def next_suspect(self, left_out: Collection[str], direction: float) -> str | None:
        """Name one of the other covariates, if together they still move the average that way."""
        slopes = self.slopes(left_out)
        if (
            direction * self.shift(slopes) <= _NEGLIGIBLE * self.adjusted_se
            or direction * self._z(slopes) <= _CHANCE_Z
        ):
            return None
        own = {name: slopes * (self.names == name) for name in self.names[slopes != 0]}
        shifts = {name: direction * self.shift(part) for name, part in own.items()}
        least = _NOTABLE_PART * float(max(shifts.values()))
        notable = [name for name, shift in shifts.items() if shift >= least]
        z = {name: direction * self._z(own[name]) for name in notable}
        return str(max(z, key=z.__getitem__))

    def _z(self, slopes: Floats) -> float:
        """Return the shift in standard errors of what randomization alone would give."""
        used = np.flatnonzero(slopes)
        errors = (slopes * self.imbalance.se)[used]
        variance = errors @ self.correlation[np.ix_(used, used)] @ errors
        return self.shift(slopes) / math.sqrt(max(float(variance), 1e-300))
