"""The bounds by name, and the step from a bound's φ to its estimates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from tecvar_frames.bounds import binary, ranked, slack, variance
from tecvar_frames.bounds.curve import Curve
from tecvar_frames.bounds.scored_rows import ScoredRows
from tecvar_frames.core.arrays import Floats
from tecvar_frames.crossfit.scores import Scores
from tecvar_frames.inference.estimates import Estimates, average
from tecvar_frames.inference.intervals import Maxima, variance_growth
from tecvar_frames.inference.sums import Phi, joined


@dataclass(frozen=True)
class Bound:
    curve: Callable[[ScoredRows, Floats, float], Curve]
    # The query option that holds its parameter, and what else it cannot do without.
    parameter: str | None = None
    needs: str | None = None
    variances: bool = False


BOUNDS = {
    "upper": Bound(ranked.upper),
    "upper_binary": Bound(binary.upper_binary, needs="binary"),
    "lower_binary": Bound(binary.lower_binary, needs="binary"),
    "lower_variance": Bound(variance.lower_variance, "rho", variances=True),
    "lower_given_variance": Bound(variance.lower_given_variance, needs="residual_variance"),
    "lower_range": Bound(ranked.lower_range, "residual_range"),
    "lower_one_sided": Bound(ranked.lower_one_sided, "residual_range"),
    "lower_sd": Bound(slack.lower_sd, "rho", variances=True),
    "lower_rmse": Bound(slack.lower_rmse),
    "plug_in": Bound(ranked.plug_in),
}


def estimate_bounds(
    repeats: Sequence[ScoredRows],
    bounds: Sequence[tuple[str, float | None]],
    alphas: Floats,
    *,
    relative: bool = False,
) -> list[tuple[Maxima, tuple[float, float]]]:
    """Each bound with the range it must lie in. All share one joint set of estimates."""
    variances = any(BOUNDS[name].variances for name, _ in bounds)
    found = []
    for scored in repeats:
        curves = [BOUNDS[name].curve(scored, alphas, value or 0.0) for name, value in bounds]
        estimates = scored.estimate(_joint_phi(curves), variances=variances)
        found.append(estimates.restored(scored.ate))
    maxima = _as_maxima(average(found), curves, len(alphas), relative)
    ranges = [(-np.inf, np.inf) if relative else curve.limits for curve in curves]
    return list(zip(maxima, ranges, strict=True))


def _joint_phi(curves: Sequence[Curve]) -> Callable[[Scores], Phi]:
    phis = [curve.phi for curve in curves]
    return lambda scores: reduce(joined, (phi(scores) for phi in phis))


def _as_maxima(
    estimates: Estimates, curves: Sequence[Curve], levels: int, relative: bool
) -> list[Maxima]:
    """From the curves' estimands, laid end to end, to their branches, laid end to end."""
    matrices, offsets, places, growths = [], [], [], []
    start = rows = 0
    for curve in curves:
        loadings, offset = _branches(curve, estimates.mean[start:], levels)
        matrices.append(_placed(loadings, start, len(estimates.mean), relative))
        offsets.append(offset.ravel())
        places.append(rows + np.arange(offset.size).reshape(offset.shape))
        growth = curve.counts_events * variance_growth(estimates.mean[start], estimates.se[start])
        growths.append(growth * np.abs(loadings[:, :, 0]))
        start, rows = start + loadings.shape[2], rows + offset.size
    joint = estimates.contrast(np.vstack(matrices)).shifted(np.concatenate(offsets))
    return [Maxima(joint, place, growth) for place, growth in zip(places, growths, strict=True)]


def _branches(curve: Curve, means: Floats, levels: int) -> tuple[Floats, Floats]:
    """loadings[branch, α, estimand] and offsets[branch, α]. Most curves have one branch."""
    if curve.branches is None:
        return np.eye(levels, levels + 1)[None], np.zeros((1, levels))
    return curve.branches(means)


def _placed(loadings: Floats, start: int, width: int, relative: bool) -> Floats:
    """matrix[branch × α, width], with one curve's loadings in the columns from `start` on."""
    stop = start + loadings.shape[2]
    matrix = np.zeros((loadings[:, :, 0].size, width))
    matrix[:, start:stop] = loadings.reshape(len(matrix), -1)
    matrix[:, stop - 1] -= relative  # A curve's last estimand is the ATE.
    return matrix
