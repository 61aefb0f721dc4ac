"""The comparison of the arms' plain means, which no covariate can bias in a randomized study."""

from dataclasses import dataclass, replace

import numpy as np

from tecvar_frames.columns.plan import STRATUM
from tecvar_frames.comparison.fitted import FittedComparison
from tecvar_frames.core.arrays import CACHED_ROWS, Floats, Ints, chunks, constant, sums_by, times
from tecvar_frames.core.options import estimates_propensity
from tecvar_frames.core.shared_work import UNSHARED
from tecvar_frames.crossfit.scores import Scores, dr_score, in_score_order
from tecvar_frames.features.rows import Rows

# A propensity model is nearly constant if it explains less of the treatment's variance than this.
_NEARLY_CONSTANT = 0.01
# So is one whose middle half lies in this range, if the arms are equally large within this z.
_NARROW_RANGE, _EVEN_Z = 0.05, 3.0
# The mean of a smaller stratum would absorb much of its own rows' noise.
_FEWEST_ROWS_FOR_A_MEAN = 20


def adjusts_for_unnamed_columns(fitted: FittedComparison) -> bool:
    """Return whether the models use columns that nobody has said were measured before treatment."""
    options, covariates = fitted.options, fitted.splits[0].encoder.covariates
    is_default = options["covariates"] is None and options["mu0"] is None
    return is_default and any(not covariate.hidden for covariate in covariates)


def looks_randomized(fitted: FittedComparison) -> bool:
    """Return whether the propensity is known, or was estimated and is nearly constant."""
    if not estimates_propensity(fitted.options):
        return True
    scores, share = fitted.splits[0].sample_scores(), fitted.counts.treated_share
    left, whole = (
        scores.weight @ (scores.treated - chance) ** 2 for chance in (scores.propensity, share)
    )
    if left > (1 - _NEARLY_CONSTANT) * whole:
        return True
    # A flag that treatment moved, such as a visit, changes the propensity of a minority of rows.
    low, high = np.quantile(scores.propensity, [0.25, 0.75])
    is_even = abs(share - 0.5) < _EVEN_Z * 0.5 / np.sqrt(fitted.counts.total)
    return bool(is_even and high - low < _NARROW_RANGE)


def unadjusted(fitted: FittedComparison) -> FittedComparison:
    """Return the comparison with no covariates but the strata. It serves only for the average."""
    split = fitted.splits[0]
    folded, sample = split.load_sample()
    means = _PlainMeans.of(fitted, folded.rows, sample)
    sample = means.scores(folded.rows, sample)
    if split.sample_is_all:
        scores = split.scores.map(lambda _: sample)
    elif means.strata is None:
        scores = split.scores.map(lambda part: means.scores(None, part))
    else:
        scores = split.rows.zip(split.scores, means.scores)
    plain = replace(
        split, scores=scores, sample_scores=lambda: sample, shared=UNSHARED, _variances=None
    )
    return replace(fitted, splits=[plain], _extended={})


@dataclass(frozen=True)
class _PlainMeans:
    """Holds each arm's mean, and each large stratum's distance from it, as seen in the sample."""

    by_arm: Floats
    # This replaces an estimated propensity.
    treated_share: float | None
    strata: Ints | None = None
    by_stratum: Floats | None = None
    # A ratio has the same means for its denominator.
    denominator: "_PlainMeans | None" = None

    @classmethod
    def of(cls, fitted: FittedComparison, rows: Rows, sample: Scores) -> "_PlainMeans":
        below = cls._of_outcome(fitted, rows, sample.of_denominator()) if fitted.is_ratio else None
        return replace(cls._of_outcome(fitted, rows, sample), denominator=below)

    @classmethod
    def _of_outcome(cls, fitted: FittedComparison, rows: Rows, sample: Scores) -> "_PlainMeans":
        share = fitted.counts.treated_share if estimates_propensity(fitted.options) else None

        def weight_of(some: Scores) -> Floats:
            return some.weight / some.arm_chance if share is None else some.weight

        mass, total = np.zeros((2, 2))
        for own in map(sample.take, chunks(len(sample), CACHED_ROWS)):
            in_arms = weight_of(own) * np.array([~own.treated, own.treated])
            mass, total = mass + in_arms.sum(axis=1), total + in_arms @ own.outcome
        by_arm = total / np.maximum(mass, 1e-300)
        if fitted.options["strata"] is None:
            return cls(by_arm, share)
        weight = weight_of(sample)
        strata, code, sizes = np.unique(
            _strata(rows, sample), return_inverse=True, return_counts=True
        )
        error = sample.outcome - np.where(sample.treated, by_arm[1], by_arm[0])
        distances = sums_by(code, weight * error) / sums_by(code, weight)
        return cls(by_arm, share, strata, distances * (sizes >= _FEWEST_ROWS_FOR_A_MEAN))

    def _means(self, rows: Rows | None, scores: Scores) -> tuple[Floats, Floats]:
        mu0, mu1 = (constant(mean, len(scores)) for mean in self.by_arm)
        if rows is not None and self.strata is not None and self.by_stratum is not None:
            strata = _strata(rows, scores)
            place = np.searchsorted(self.strata, strata).clip(max=len(self.strata) - 1)
            distance = np.where(self.strata[place] == strata, self.by_stratum[place], 0)
            mu0, mu1 = mu0 + distance, mu1 + distance
        return mu0, mu1

    def scores(self, rows: Rows | None, scores: Scores) -> Scores:
        count, (mu0, mu1) = len(scores), self._means(rows, scores)
        if self.denominator is not None:
            below0, below1 = self.denominator._means(rows, scores)
            scores = replace(scores, denominator0=below0, denominator1=below1)
        share, cate = self.treated_share, constant(self.by_arm[1] - self.by_arm[0], count)
        propensity = scores.propensity if share is None else constant(share, count)
        effect = times(scores.policy, cate)
        return replace(
            scores,
            propensity=propensity,
            mu0=mu0,
            mu1=mu1,
            cate=cate,
            effect=effect,
            rank=effect,
            dr_score=times(
                scores.policy, dr_score(scores.treated, scores.outcome, propensity, mu0, mu1)
            ),
            pattern=None,
        )


def _strata(rows: Rows, scores: Scores) -> Ints:
    return in_score_order(rows, scores).column(STRATUM).fill_null(0).to_numpy()
