"""Gradient-boosted trees on binned covariates, sized to the data."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from tecvar_frames.core.arrays import Bools, Floats, chunks
from tecvar_frames.core.errors import TecvarError
from tecvar_frames.core.threads import threaded
from tecvar_frames.features.encoding import Features
from tecvar_frames.learners.ridge import Linear
from tecvar_frames.learners.task import Examples

_MOST_TREES = 100
# Boosting stops once this many trees in a row have not improved the held-out loss.
_PATIENCE = 4
# A set of leaves must fit the 32 bits of a mask.
_FEWEST_LEAVES, _MOST_LEAVES = 4, 31
# On few rows a leaf may be as small as a fiftieth of them, down to five rows.
_LEAF_SHARE_DIVISOR, _FEWEST_LEAF_ROWS = 50, 5
_BINNING_ROWS = 65_536
# From so many training rows the steps grow, up to this multiple.
_PLENTY_ROWS, _BOLDEST = 30_000, 1.6


@dataclass(frozen=True)
class TreeSettings:
    # A tree has √rows over this many leaves, so that leaves grow in number and in rows alike.
    leaves_divisor: int
    # The rows that a leaf needs, once the training rows are plenty.
    leaf_rows: int
    # On few rows.
    least_learning_rate: float
    # The least fall in held-out loss that counts, as a share of the target's variance.
    tolerance: float

    def leaves(self, rows: int) -> int:
        return int(np.clip(np.sqrt(rows) / self.leaves_divisor, _FEWEST_LEAVES, _MOST_LEAVES))

    def learning_rate(self, rows: int) -> float:
        """Leaves with more rows are less noisy, so fewer and bolder trees fit as well."""
        return self.least_learning_rate * float(np.clip(np.sqrt(rows / _PLENTY_ROWS), 1, _BOLDEST))

    def least_leaf_weight(self, rows: int) -> float:
        """Just under a whole number of rows, so that rounding cannot refuse that many."""
        return int(np.clip(rows // _LEAF_SHARE_DIVISOR, _FEWEST_LEAF_ROWS, self.leaf_rows)) - 1e-6


# Outcomes, propensities and variances only take out noise, so a few bold trees will do.
STRONG_SIGNAL = TreeSettings(
    leaves_divisor=6, leaf_rows=20, least_learning_rate=0.25, tolerance=2e-4
)
# An effect explains little of its score's variance: small trees and steps fit less of the noise,
# and a small gain is still worth having.
FAINT_SIGNAL = TreeSettings(
    leaves_divisor=9, leaf_rows=50, least_learning_rate=0.15, tolerance=2e-5
)


def binned(features: Features) -> Features:
    """Add each number's bin to the features, once for all the trees that will read it."""
    if features.bins is not None:
        return features
    from tecvar_frames.learners import tree_kernels

    numbers = np.ascontiguousarray(features.numbers)
    edges, bins = features.encoder.bin_edges, np.empty(numbers.shape[::-1], np.uint8)

    def fill(rows: slice) -> None:
        tree_kernels.find_bins(numbers, edges, rows.start, bins[rows])

    threaded(fill, chunks(len(features), _BINNING_ROWS), len(features))
    return replace(features, bins=bins)


def _level_bins(features: Features, guide: Linear, bins: int) -> list[NDArray[np.uint8]]:
    """Categories enter in the order of their linear effects, which puts like levels together."""
    tables = []
    for effects in guide.level_tables(features):
        distinct, place = np.unique(effects, return_inverse=True)
        tables.append((place * min(1, bins / len(distinct))).astype(np.uint8))
    return tables


def _matrix(features: Features, level_bins: list[NDArray[np.uint8]]) -> NDArray[np.uint8]:
    """bins[row, column]: the numbers, and then the categories."""
    numbers = binned(features).bins
    assert numbers is not None
    levels = [table[codes] for table, codes in zip(level_bins, features.all_codes, strict=True)]
    return np.ascontiguousarray(np.column_stack([numbers, *levels]) if levels else numbers)


@dataclass(frozen=True)
class Trees:
    # splits[tree, split, slot], with the slots of `tree_kernels`. An unused split is all zeros.
    splits: NDArray[np.int64]
    # values[tree, leaf]
    values: Floats
    level_bins: list[NDArray[np.uint8]]

    def __call__(self, features: Features) -> Floats:
        from tecvar_frames.learners import tree_kernels

        matrix, prediction = _matrix(features, self.level_bins), np.empty(len(features))
        self._check(matrix.shape[1])
        # Fresh arrays have one type, so the kernel is compiled once, wherever these came from.
        splits, values = np.array(self.splits, np.int64), np.array(self.values, np.float64)
        tree_kernels.predict(matrix, splits, values, prediction)
        return prediction

    def _check(self, width: int) -> None:
        """The compiled loop trusts its indices, and these may have come from a file."""
        from tecvar_frames.learners.tree_kernels import COLUMN

        trees, leaves = self.values.shape
        shaped = leaves <= _MOST_LEAVES and self.splits.shape == (trees, leaves - 1, 4)
        if not (shaped and self.splits.min() >= 0 and self.splits[:, :, COLUMN].max() < width):
            raise TecvarError("The fit's trees are damaged. Fit and save it again.")


def fit_trees(
    examples: Examples, error: Floats, held_out: Bools, guide: Linear, settings: TreeSettings
) -> tuple[Trees, Floats]:
    """Adds trees until the held-out rows stop improving, and gives its predictions for those."""
    from tecvar_frames.learners.tree_kernels import grow_tree, make_workspace

    features, bins = examples.features, examples.features.encoder.bins
    order = np.argsort(held_out, kind="stable")
    training = len(order) - int(held_out.sum())
    level_bins = _level_bins(features, guide, bins)
    matrix = _matrix(features, level_bins).take(order, axis=0)
    weight = np.ones(len(order)) if examples.weight is None else examples.weight[order]
    weight = weight / weight.mean()
    scale = float(error.std()) or 1.0
    residual = error[order] / scale

    leaves = settings.leaves(training)
    grow = partial(
        grow_tree,
        matrix,
        np.ascontiguousarray(matrix.T),
        residual,
        weight,
        training,
        settings.least_leaf_weight(training),
        settings.learning_rate(training),
        make_workspace(len(order), matrix.shape[1], bins, leaves),
    )
    splits = np.zeros((_MOST_TREES, leaves - 1, 4), np.int64)
    values = np.zeros((_MOST_TREES, leaves))
    held_weight = weight[training:].sum()
    losses = [float((weight[training:] * residual[training:] ** 2).sum() / held_weight)]
    for tree in range(_MOST_TREES):
        losses.append(grow(splits[tree], values[tree]) / held_weight)
        if _has_stalled(losses, settings.tolerance):
            break
    trees = Trees(splits[: tree + 1].copy(), values[: tree + 1] * scale, level_bins)
    return trees, error[held_out] - residual[training:] * scale


def _has_stalled(losses: list[float], tolerance: float) -> bool:
    return len(losses) > _PATIENCE and min(losses[-_PATIENCE:]) > losses[-_PATIENCE - 1] - tolerance
