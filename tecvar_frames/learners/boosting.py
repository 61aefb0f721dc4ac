"""Gradient-boosted trees from scikit-learn, sized to the data."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from tecvar_frames.columns.encoding import Features
from tecvar_frames.core.arrays import Bools, Floats, bin_edges, bin_of, chunks
from tecvar_frames.core.threads import thread_pools
from tecvar_frames.learners.ridge import Linear

_THREADED_FROM_CELLS = 200_000
_PREDICT_ROWS = 65_536


@contextmanager
def _quick_sklearn(cells: int) -> Iterator[None]:
    """Skips checks that the encoder has made. On little data, threads cost more than they save."""
    import sklearn.ensemble

    with (
        sklearn.config_context(assume_finite=True, skip_parameter_validation=True),
        thread_pools("openmp").limit(limits=1 if cells < _THREADED_FROM_CELLS else None),
    ):
        yield


def _matrix(features: Features, guide: Linear) -> Floats:
    """Categories enter as their linear effects, which puts like levels side by side."""
    return np.vstack([features.numbers, *guide.level_effects(features)], dtype=np.float64).T


def _snap(matrix: Floats, bins: int) -> Floats:
    """Round each column to a few of its quantiles, in place.

    scikit-learn would bin it much the same way, but twenty times slower once there are weights.
    """
    for column in matrix.T:
        grid = bin_edges(column[:: max(1, len(column) // 5_000)], bins, bins)
        column[:] = grid[bin_of(column, np.append(-np.inf, (grid[1:] + grid[:-1]) / 2))]
    return matrix


@dataclass(frozen=True)
class Trees:
    booster: Any
    guide: Linear
    scale: float

    def __call__(self, features: Features) -> Floats:
        prediction = np.empty(len(features))
        with _quick_sklearn(len(features) * features.encoder.width):
            for rows in chunks(len(features), _PREDICT_ROWS):
                matrix = np.ascontiguousarray(_matrix(features.take(rows), self.guide))
                prediction[rows] = self.booster.predict(matrix)
        return prediction * self.scale


def fit_trees(
    features: Features,
    target: Floats,
    weight: Floats | None,
    held_out: Bools,
    guide: Linear,
    seed: int,
    *,
    gentle: bool,
) -> Trees:
    """Adds trees until the held-out rows stop improving. `gentle` suits a faint signal."""
    from sklearn.ensemble import HistGradientBoostingRegressor

    train = ~held_out
    count = int(train.sum())
    bins = 64 if count < 20_000 else 128
    matrix = _snap(_matrix(features, guide), bins)
    scale = float(target.std()) or 1.0
    booster = HistGradientBoostingRegressor(
        learning_rate=0.15 if gentle else 0.25,
        max_iter=100,
        max_leaf_nodes=int(np.clip(np.sqrt(count) / (9 if gentle else 6), 4, 31)),
        min_samples_leaf=int(np.clip(count // 50, 5, 50 if gentle else 20)),
        max_bins=bins,
        early_stopping=True,
        n_iter_no_change=4,
        tol=1e-5 if gentle else 1e-4,
        random_state=seed,
    )
    with _quick_sklearn(count * matrix.shape[1]):
        booster.fit(
            matrix[train],
            target[train] / scale,
            None if weight is None else weight[train],
            X_val=matrix[held_out],
            y_val=target[held_out] / scale,
            sample_weight_val=None if weight is None else weight[held_out],
        )
    return Trees(booster, guide, scale)
