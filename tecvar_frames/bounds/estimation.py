"""From curves' φ to their estimates, with the errors and limits that they share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from tecvar_frames.bounds.curve import Curve, ungrouped
from tecvar_frames.bounds.scored_rows import ScoredRows
from tecvar_frames.core.arrays import Floats, Ints
from tecvar_frames.core.parts import Parts
from tecvar_frames.crossfit.scores import Scores
from tecvar_frames.inference.design import ArmWeights, DesignTerms, design_weights
from tecvar_frames.inference.estimates import Estimates, average, from_sums, sparse_if_large
from tecvar_frames.inference.intervals import Maxima, variance_growth
from tecvar_frames.inference.skew import Skew, from_design, power_sums
from tecvar_frames.inference.sums import Phi, Sums, joined, phi_values, sum_phi

# Averaging splits removes part of the error. The spread of the averaged φ claims too much of it,
# as rows then rank each other, so this share of the saving is given back.
_SAVING_RETURNED = 1 / 3
_CREDIT_VALUES, _FEWEST_CREDIT_ROWS = 2_000_000, 2_000

Estimated = tuple[Maxima, tuple[float, float]]


def estimate_curves(
    repeats: Sequence[ScoredRows],
    curves_of: Callable[[ScoredRows], list[Curve]],
    levels: int,
    *,
    variances: bool = False,
    relative: bool = False,
    percent: bool = False,
) -> list[Estimated]:
    """Each curve with the range it must lie in. All share one joint set of estimates."""
    splits = [
        _Split.of(scored, curves_of(scored), levels, variances, relative, percent)
        for scored in repeats
    ]
    first, found = splits[0], [split.estimate() for split in splits]
    raw, matrix = average([estimates for estimates, _ in found]), first.matrix
    joint = raw.contrast(matrix)
    joint = replace(joint, skew=_skew([sums for _, sums in found], joint, repeats[0]))
    if len(splits) > 1:
        joint = joint.narrowed(_repeat_credit(splits, [matrix @ own.mean for own, _ in found]))
    offsets, growths = _offsets_and_growths(first, raw, levels)
    joint, scale = joint.shifted(np.concatenate([offset.ravel() for offset in offsets])), 1.0
    if percent:
        joint, scale = joint.as_percent(), 100 / joint.mean[-1]
    starts = np.cumsum([0, *(offset.size for offset in offsets)])
    results: list[Estimated] = []
    for curve, start, offset, growth in zip(first.curves, starts, offsets, growths, strict=False):
        maxima = Maxima(joint, start + np.arange(offset.size).reshape(offset.shape), growth * scale)
        low, high = (-np.inf, np.inf) if relative else curve.limits
        results.append((maxima, (low * scale, high * scale)))
    return results[: len(results) - percent]


def control_curve(scored: ScoredRows) -> Curve:
    """The control mean, in the outcome's own units."""
    sign, origin = scored.sign, scored.origin - scored.ate
    return Curve(
        lambda scores: ungrouped([sign * scores.control_score + origin]),
        branches=lambda _: (np.ones((1, 1, 1)), np.zeros((1, 1))),
        residuals=lambda _: [],
    )


@dataclass(frozen=True)
class _Split:
    """One split's curves. matrices[curve] takes its estimands to its branches, laid end to end."""

    scored: ScoredRows
    curves: list[Curve]
    matrices: list[Floats]
    variances: bool

    @classmethod
    def of(
        cls,
        scored: ScoredRows,
        curves: list[Curve],
        levels: int,
        variances: bool,
        relative: bool,
        percent: bool,
    ) -> "_Split":
        matrices = []
        for curve in curves:
            loadings = _branches(curve, np.zeros(2), levels)[0]
            matrices.append(loadings.reshape(-1, loadings.shape[2]))
            matrices[-1][:, -1] -= relative  # A curve's last estimand is the ATE.
        if percent:
            curves, matrices = [*curves, control_curve(scored)], [*matrices, np.ones((1, 1))]
        return cls(scored, curves, matrices, variances)

    @property
    def matrix(self) -> Floats:
        whole = np.zeros(np.sum([matrix.shape for matrix in self.matrices], axis=0))
        row = column = 0
        for matrix in self.matrices:
            whole[row : row + len(matrix), column : column + matrix.shape[1]] = matrix
            row, column = row + len(matrix), column + matrix.shape[1]
        return whole

    def estimate(self) -> tuple[Estimates, dict[str, Floats]]:
        """The estimands, and the sums that their branches' limits need, from one pass."""
        scored, curves, clusters = self.scored, self.curves, self.scored.clusters
        by_design, arms = scored.binary or not scored.is_even, scored.arm_weights
        matrices = [sparse_if_large(matrix) for matrix in self.matrices]

        def total(scores: Scores) -> tuple[Sums, Floats]:
            phis = [curve.phi(scores) for curve in curves]
            parts = zip(curves, phis, matrices, strict=True)
            skews = [_skew_sums(*part, scores, by_design, arms) for part in parts]
            sums = sum_phi(reduce(joined, phis), scores.weight, scores.cluster, clusters)
            return sums, np.hstack(skews)

        sums, skews = scored.parts(self.variances).reduce(
            total, lambda left, right: (left[0] + right[0], left[1] + right[1]), "Summing"
        )
        estimates = from_sums(sums).restored(scored.ate * curves[0].is_effect)
        weight = sums.total[-1]
        return estimates, {
            name: row / weight**power
            for (name, power), row in zip(_POWERS.items(), skews, strict=True)
        }


_POWERS = {"second": 2, "third": 3, "seen": 2, "unit": 2, "own_second": 2, "own_third": 3}


def _skew_sums(
    curve: Curve, phi: Phi, matrix: Any, scores: Scores, by_design: bool, arms: ArmWeights | None
) -> Floats:
    """A row for each of `_POWERS`, and a column per branch."""

    def loadings(features: slice) -> Callable[[Ints], Floats]:
        def of(cells: Ints) -> Floats:
            own = phi.coefficients(cells)[:, features]
            flat = (matrix @ own.reshape(-1, own.shape[2]).T).T
            return np.asarray(flat).reshape(*own.shape[:2], matrix.shape[0])

        return of

    sums: dict[str, Floats] = {}
    if by_design and (residuals := curve.residuals(scores)):
        weights = design_weights(scores.weight, scores.propensity, scores.treated, arms)._asdict()
        wanted = {name: (_POWERS[name] * (name != "unit"), own) for name, own in weights.items()}
        sums |= power_sums(phi.cell, residuals, loadings(slice(1, 1 + len(residuals))), wanted)
    if count := curve.skewed_features:
        wanted = {"own_second": (2, scores.weight**2), "own_third": (3, scores.weight**3)}
        sums |= power_sums(phi.cell, phi.features[-count:], loadings(slice(-count, None)), wanted)
    return np.array([sums.get(name, np.zeros(matrix.shape[0])) for name in _POWERS])


def _skew(splits: list[dict[str, Floats]], joint: Estimates, scored: ScoredRows) -> Skew:
    sums = {name: np.mean([split[name] for split in splits], axis=0) for name in _POWERS}
    design = DesignTerms(*(sums[name] for name in DesignTerms._fields))
    skew = from_design(design, 1.0, float(scored.binary), joint.se if scored.clusters else None)
    size = np.maximum(sums["own_second"], 0) ** 1.5
    own = np.divide(sums["own_third"], size, out=np.zeros(len(size)), where=size > 0)
    return replace(skew, own_skew=own)


def _branches(curve: Curve, means: Floats, levels: int) -> tuple[Floats, Floats]:
    """loadings[branch, α, estimand] and offsets[branch, α]. Most curves have one branch."""
    if curve.branches is None:
        return np.eye(levels, levels + curve.is_effect)[None], np.zeros((1, levels))
    return curve.branches(means)


def _offsets_and_growths(
    split: _Split, raw: Estimates, levels: int
) -> tuple[list[Floats], list[Floats]]:
    growths: list[Floats] = []
    offsets, start = [], 0
    for curve in split.curves:
        loadings, offset = _branches(curve, raw.mean[start:], levels)
        growth = curve.counts_events * variance_growth(raw.mean[start], raw.se[start])
        offsets.append(offset)
        growths.append(growth * np.abs(loadings[:, :, 0]))
        start += loadings.shape[2]
    return offsets, growths


def across_splits(parts: Sequence[Parts[Scores]]) -> Parts[list[Scores]]:
    together = parts[0].map(lambda scores: [scores])
    for other in parts[1:]:
        together = together.zip(other, lambda earlier, scores: [*earlier, scores])
    return together


def same_rows(first: Scores, other: Scores) -> Ints:
    """Where each row of `first` lies in `other`, which has them in other folds."""
    assert first.place is not None
    assert other.place is not None
    position = np.empty(other.place.max(initial=0) + 1, np.intp)
    position[other.place] = np.arange(len(other))
    return position[first.place]


def _repeat_credit(splits: list[_Split], means: list[Floats]) -> Floats:
    """Estimate, per branch, the error of the splits' mean as a share of one split's error."""
    scored, matrix = splits[0].scored, sparse_if_large(splits[0].matrix)
    step = 1 + scored.rows // max(_CREDIT_VALUES // sum(matrix.shape), _FEWEST_CREDIT_ROWS)
    step = min(step, 1 + scored.clusters // 100) if scored.clusters else step
    units, curves = scored.clusters // step + 1, [split.curves for split in splits]

    def total(each: list[Scores]) -> Floats:
        """Sums of squares, or with clusters their sums: of each split's φ, and last of the mean."""
        first, cluster = each[0], each[0].cluster
        rows = (
            np.arange(0, len(first), step)
            if cluster is None
            else np.flatnonzero(cluster % step == 0)
        )
        found: list[Floats] = []
        for scores, own, mean in zip(each, curves, means, strict=True):
            at = same_rows(first, scores)[rows]
            values = (
                np.hstack([phi_values(curve.phi(scores), at) for curve in own])
                + origins[len(found)]
            )
            found.append(((matrix @ values.T).T - mean) * first.weight[rows, None])
        found.append(np.mean(found, axis=0))
        if cluster is None:
            return np.array([(deviations**2).sum(axis=0) for deviations in found])
        sums = np.zeros((units, len(found), matrix.shape[0]))
        np.add.at(sums, cluster[rows] // step, np.stack(found, axis=1))
        return sums

    origins = [split.scored.ate * split.curves[0].is_effect for split in splits]
    parts = across_splits([split.scored.parts(split.variances) for split in splits])
    squares = parts.reduce(total, add, "Summing")
    squares = (squares**2).sum(axis=0) if scored.clusters else squares
    single = squares[:-1].mean(axis=0)
    ratio = np.divide(squares[-1], single, out=np.ones(len(single)), where=single > 0)
    return np.asarray(np.sqrt(ratio + _SAVING_RETURNED * (1 - ratio)))
