"""The scores of one split into folds, and the passes over them that all bounds share."""

from collections.abc import Callable
from dataclasses import dataclass
from operator import add

import numpy as np

from tecvar_frames.bounds.bands import ShapeSearch, search_shapes
from tecvar_frames.bounds.curve import ungrouped
from tecvar_frames.bounds.distribution import Distribution, merge_distributions, strata
from tecvar_frames.bounds.outcome_model import OutcomeModel, fit_outcome_model
from tecvar_frames.core.arrays import Floats
from tecvar_frames.core.caching import cached_property
from tecvar_frames.core.parts import Parts
from tecvar_frames.crossfit.scores import Scores
from tecvar_frames.inference.design import ArmWeights, find_arm_weights
from tecvar_frames.inference.estimates import Estimates, from_sums
from tecvar_frames.inference.sums import Phi, sum_phi

_NEARLY_EVEN = 0.01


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
    folds: int
    binary: bool
    # Whether the propensity is estimated, and whether variances are given or can be fitted.
    observational: bool
    has_variances: bool
    # The outcome in its own units is origin + sign × `Scores.outcome`.
    origin: float
    sign: int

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
    def ate_se(self) -> float:
        return float(self.estimate(lambda scores: ungrouped([scores.dr_score])).se[0])

    @cached_property
    def ranks(self) -> dict[tuple[int, int], Distribution]:
        """The distribution of the rank, by ranking and by what the policy does."""

        def describe(scores: Scores) -> dict[tuple[int, int], Distribution]:
            return {
                key: Distribution.of(scores.rank[rows], scores.weight[rows])
                for key, rows in strata(scores)
            }

        return self.scores.reduce(describe, merge_distributions, "Ranking")

    @cached_property
    def outcome_model(self) -> OutcomeModel:
        sample = self.with_variances()[1] if self.has_variances else self.sample()
        return fit_outcome_model(sample, self.folds)

    @cached_property
    def shape_search(self) -> ShapeSearch | None:
        return search_shapes(self.sample(), self.rows, self.folds, observational=self.observational)

    @cached_property
    def is_even(self) -> bool:
        """Whether every row had an even chance, so that the two arms' skews cancel."""
        even = np.abs(self.sample().propensity - 0.5).max() < _NEARLY_EVEN
        return bool(even and self.arm_weights is None)

    @cached_property
    def arm_weights(self) -> ArmWeights | None:
        sample = self.sample().thinned(200_000)
        return find_arm_weights(sample.weight, sample.propensity, sample.treated)

    @cached_property
    def may_predict_harm(self) -> bool:
        """Without events the models predict no harm, but the data do not rule it out either."""
        outcome = self.sample().outcome
        return bool(
            outcome.min() == outcome.max() or any(own.values[0] < 0 for own in self.ranks.values())
        )

    @property
    def model_needs_variances(self) -> bool:
        return self.has_variances and not self.binary

    def parts(self, variances: bool) -> Parts[Scores]:
        return self.with_variances()[0] if variances else self.scores

    def estimate(self, phi: Callable[[Scores], Phi]) -> Estimates:
        clusters = self.clusters
        sums = self.scores.reduce(
            lambda scores: sum_phi(phi(scores), scores.weight, scores.cluster, clusters),
            add,
            "Summing",
        )
        return from_sums(sums)
