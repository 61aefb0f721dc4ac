"""Tests whether the rows that share a value of one column also share their arm, beyond chance."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from tecvar_frames.core.arrays import Bools, Floats, Ints, sums_by
from tecvar_frames.core.option_checks import CERTAIN
from tecvar_frames.inference.sums import compacted

# A Bayes factor this large, times the number of columns, is far beyond chance.
DECISIVE = 2_000
# Under the alternatives, each level's log-odds of treatment is off by one of these amounts.
_SHIFTS = np.array([0, *np.outer([0.1, 0.2, 0.4, 0.8, 1.6, 3.2, 8], [1, -1]).ravel()])
# In the first priors, most levels are off by about a given size. In the last, only a few are off.
_PRIORS = [
    np.exp(-0.5 * (np.log((np.abs(_SHIFTS) + 0.02) / size) / 0.8) ** 2)
    for size in (0.15, 0.5, 2, 8)
]
_PRIORS.append(np.where(_SHIFTS == 0, 200.0, 1.0))
_MOST_INSPECTED_LEVELS, _FEWEST_EXPECTED_ROWS = 20, 20


@dataclass(frozen=True)
class Levels:
    """Holds one column's values as codes, in rising order where the values are numbers."""

    name: str
    code: Ints
    treated: Bools
    kind: Literal["identifier", "label", "date", "timestamp", "number", "period"]
    # This is the code that passes the levels as `strata` or `cluster`, if any is known to work.
    as_label: str | None = None
    # Measurements are not discrete, although some of them may be tied.
    is_discrete: bool = True
    # Periods of time may be those of each value of these other columns.
    within: Sequence[str] = ()

    @cached_property
    def sizes(self) -> Ints:
        return np.bincount(self.code)

    @cached_property
    def treated_sizes(self) -> Ints:
        return np.bincount(self.code[self.treated], minlength=len(self.sizes))

    @cached_property
    def one_armed(self) -> Bools:
        return np.asarray((self.treated_sizes == 0) | (self.treated_sizes == self.sizes))

    @cached_property
    def reveals_arm(self) -> bool:
        """Whether many rows lie where one arm is absent, while few levels hold both arms."""
        if self.kind in ("date", "timestamp"):
            return False
        sizes, treated = self.sizes, self.treated_sizes
        if len(sizes) <= _MOST_INSPECTED_LEVELS:
            parts = [treated == 0, treated == sizes] if (~self.one_armed).sum() <= 2 else []
        # This finds a column such as a dose, which is 0 without treatment.
        else:
            parts = [np.arange(len(sizes)) != sizes.argmax()]
        shares = np.array([1 - self.treated.mean(), self.treated.mean()])
        for part in parts:
            seen = np.array([(sizes - treated)[part].sum(), treated[part].sum()])
            expected = seen.sum() * shares
            if ((expected >= _FEWEST_EXPECTED_ROWS) & (seen <= 0.01 * expected)).any():
                return True
        return False

    def take(self, index: Ints) -> "Levels":
        return replace(self, code=compacted(self.code[index])[1], treated=self.treated[index])

    def evidence(self, propensity: Floats) -> float:
        """Return the log of a Bayes factor against this propensity.

        If the propensity is right, the factor exceeds K with a chance under 1/K, however small the
        levels are and however rare an arm is.
        """
        shared = self.sizes > 1
        if shared.sum() < 1 + (len(self.sizes) < 2):
            return 0.0
        growth = np.expm1(_SHIFTS)[:, None]
        if np.ptp(propensity) == 0:
            costs = np.log1p(growth * propensity[0]) * self.sizes[shared]
        else:
            # Rounding the propensity allows a lookup table, and changes the factor very little.
            steps, step = compacted(
                np.rint(20 * np.log(propensity / (1 - propensity))).astype(np.intp) + 600
            )
            means = sums_by(step, propensity) / np.bincount(step, minlength=len(steps))
            costs = np.array(
                [sums_by(self.code, cost[step])[shared] for cost in np.log1p(growth * means)]
            )
        ratios = _SHIFTS[:, None] * self.treated_sizes[shared] - costs
        top = ratios.max(axis=0)
        scaled = np.exp(ratios - top)
        factors = [(top + np.log(prior / prior.sum() @ scaled + 1e-300)).sum() for prior in _PRIORS]
        return float(np.logaddexp.reduce(factors) - np.log(len(_PRIORS)))

    def centered_evidence(self, propensity: Floats) -> float:
        """Like `evidence`, but forgive a treated share that is off in all rows alike."""
        return self.evidence(_centered(propensity, float(self.treated.mean())))

    def mixing(self, share: float) -> float:
        """Return how often two rows of one level differ in their arm, as a share of chance.

        It is about one minus the intraclass correlation of the treatment.
        """
        shared = self.sizes > 1
        sizes, treated = self.sizes[shared], self.treated_sizes[shared]
        expected = sizes.sum() * share * (1 - share)
        return (
            float((treated * (sizes - treated) / (sizes - 1)).sum() / expected) if expected else 1
        )


def misfits(columns: list[Levels], propensity: Floats, bar: float) -> list[Levels]:
    """Return the columns whose levels the propensity does not fit, with the clearest first."""
    if not columns or columns[0].treated.all() or not columns[0].treated.any():
        return []
    # A treated share that is off in all rows alike is left to the check of the sample ratio.
    centered = _centered(propensity, float(columns[0].treated.mean()))
    evidence = np.array([levels.evidence(centered) for levels in columns])
    return [
        columns[index] for index in np.argsort(-evidence, kind="stable") if evidence[index] > bar
    ]


def _centered(propensity: Floats, share: float) -> Floats:
    """Multiply the odds of treatment so that the propensity averages `share`."""
    odds = propensity / (1 - propensity)
    for _ in range(8):
        mean = (odds / (1 + odds)).mean()
        odds = odds * (share / (1 - share)) / (mean / (1 - mean))
    return np.asarray((odds / (1 + odds)).clip(CERTAIN, 1 - CERTAIN))
