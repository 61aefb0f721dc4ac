"""The scores of one split into folds, and the passes over them that all bounds share."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from operator import add

import numpy as np

from tecvar_frames.bounds.distribution import Distribution, merge_distributions, strata
from tecvar_frames.core.arrays import Floats
from tecvar_frames.core.parts import Parts
from tecvar_frames.crossfit.scores import Scores
from tecvar_frames.inference.estimates import Estimates, from_sums
from tecvar_frames.inference.sums import Phi, sum_phi


@dataclass(frozen=True)
class ScoredRows:
    """All that a bound may look at: scores, but no covariates and no models."""

    scores: Parts[Scores]
    # The scores of a bounded random sample of the rows.
    sample: Callable[[], Scores]
    # The same two with var0 and var1. Calling it may fit the variance models.
    with_variances: Callable[[], tuple[Parts[Scores], Scores]]
    rows: int
    clusters: int

    def means(self, columns: Callable[[Scores], list[Floats]]) -> Floats:
        def total(scores: Scores) -> Floats:
            sums = [(scores.weight * column).sum() for column in columns(scores)]
            return np.array([*sums, scores.weight.sum()])

        totals = self.scores.reduce(total, add, "Summing")
        return np.asarray(totals[:-1] / float(totals[-1]))

    @cached_property
    def ate(self) -> float:
        return float(self.means(lambda scores: [scores.dr_score])[0])

    @cached_property
    def ranks(self) -> dict[tuple[int, int], Distribution]:
        """The distribution of the rank, by ranking and by what the policy does."""

        def describe(scores: Scores) -> dict[tuple[int, int], Distribution]:
            return {
                key: Distribution.of(scores.rank[rows], scores.weight[rows])
                for key, rows in strata(scores)
            }

        return self.scores.reduce(describe, merge_distributions, "Ranking")

    def estimate(self, phi: Callable[[Scores], Phi], *, variances: bool = False) -> Estimates:
        clusters = self.clusters
        parts = self.with_variances()[0] if variances else self.scores
        sums = parts.reduce(
            lambda scores: sum_phi(phi(scores), scores.weight, scores.cluster, clusters),
            add,
            "Summing",
        )
        return from_sums(sums)
