"""Tests whether a covariate's levels all have the same effect."""

import numpy as np

from tecvar_frames.core.arrays import Floats, Ints
from tecvar_frames.search.effect_score import EffectScore
from tecvar_frames.search.means import GroupMeans
from tecvar_frames.search.sums import CellSums


def interaction_p_value(
    score: EffectScore, means: GroupMeans, cells: CellSums, levels: Ints
) -> float:
    """Return the p-value of Welch's test over the levels with enough rows, or NaN for under two.

    A cluster may span levels, so with clusters the levels' errors are correlated.
    """
    from scipy.special import fdtrc

    scale = score.scale
    effects = means.effects(scale.for_interactions())
    common = effects.estimate[-1]
    variance = effects.cautious_variance_at(common)
    levels = levels[(means.searchable & (variance > 0) & (effects.unit > 0))[levels]]
    if (count := len(levels)) < 2:
        return np.nan
    se = np.sqrt(variance[levels])
    z, loading = effects.excess(common)[levels] / se, effects.unit[levels] / se
    # These are z and `loading` times the inverse of the levels' correlations.
    weighted_z, weighted_loading, shrinkage = z, loading, 1.0
    if cells.by_pool is not None:
        pools = cells.by_pool.shape[1]
        if 2 * count > pools:
            return np.nan
        slope = common / 100 * np.sign(means.control_mean[levels]) * scale.uses_own_means
        effect, control = score.pool_errors(cells.by_pool[levels])
        precision = np.linalg.pinv(_correlation(effect - slope[:, None] * control), hermitian=True)
        weighted_z, weighted_loading = precision @ z, precision @ loading
        # As in Hotelling's test, estimated correlations inflate the statistic.
        shrinkage = (pools - count + 1) / (pools - 1)
    chi_square = z @ weighted_z - (loading @ weighted_z) ** 2 / (loading @ weighted_loading)
    weight = loading**2 / (loading**2).sum()
    noise = ((1 - weight) ** 2 / effects.freedom[levels]).sum() / (count**2 - 1)
    statistic = shrinkage * max(float(chi_square), 0) / (count - 1) / (1 + 2 * (count - 2) * noise)
    return float(fdtrc(count - 1, 1 / (3 * noise), statistic))


def _correlation(errors: Floats) -> Floats:
    """Return the correlations between the levels, given errors[level, pool]."""
    scaled = errors / np.linalg.norm(errors, axis=1, keepdims=True).clip(min=1e-300)
    return np.asarray(scaled @ scaled.T)
