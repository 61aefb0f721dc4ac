"""Strata of the covariates, cut along what the models predict."""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

import numpy as np

from tecvar_frames.core.arrays import Floats, Ints, count_cuts_below, retied
from tecvar_frames.crossfit.scores import Scores

Feature = Literal["mean", "effect", "spread", "propensity", "pattern"]
# How many bins each feature is cut into. `pattern` keeps its own.
Layout = tuple[tuple[Feature, int], ...]


def _values(scores: Scores, feature: Feature) -> Floats:
    if feature == "spread":
        assert scores.var0 is not None
        assert scores.var1 is not None
        return retied(scores.var0 + scores.var1)
    if feature == "mean":
        return retied(scores.pooled_mean)
    return scores.cate if feature == "effect" else retied(scores.propensity + 0.0)


def fold_slices(scores: Scores, folds: int) -> list[slice]:
    edges = np.searchsorted(scores.fold, np.arange(folds + 1, dtype=scores.fold.dtype)).tolist()
    return [slice(start, stop) for start, stop in pairwise(edges)]


def rank_cuts(values: Floats, shares: Floats) -> Floats:
    """Below each share, the largest value whose ties mostly lie there, so that ties stay whole."""
    ordered = np.sort(values)
    starts = np.flatnonzero(np.append(True, ordered[1:] != ordered[:-1])[: len(values)])
    distinct, counts = ordered[starts], np.diff(starts, append=len(values))
    middles = (np.cumsum(counts) - counts / 2) / max(len(values), 1)
    return np.append(-np.inf, distinct)[np.searchsorted(middles, shares)]


@dataclass(frozen=True)
class Partition:
    """Each fold has its own models, so a stratum is a range of ranks within the fold."""

    layout: Layout
    # Per feature, cuts[fold, :].
    cuts: list[Floats]

    @property
    def size(self) -> int:
        return math.prod(bins for _, bins in self.layout)

    def __call__(self, scores: Scores) -> Ints:
        stratum = np.zeros(len(scores), np.intp)
        for (feature, bins), cuts in zip(self.layout, self.cuts, strict=True):
            stratum *= bins
            if feature == "pattern":
                assert scores.pattern is not None
                stratum += np.minimum(scores.pattern, bins - 1)
            else:
                values = _values(scores, feature)
                for own, rows in zip(cuts, fold_slices(scores, len(cuts)), strict=True):
                    stratum[rows] += count_cuts_below(values[rows], own, if_missing=0)
        return stratum


def make_partition(sample: Scores, folds: int, layout: Layout) -> Partition:
    cuts = []
    for feature, bins in layout:
        values = np.zeros(len(sample)) if feature == "pattern" else _values(sample, feature)
        shares = np.arange(1, bins) / bins
        cuts.append(
            np.array([rank_cuts(values[rows], shares) for rows in fold_slices(sample, folds)])
        )
    return Partition(layout, cuts)


def pattern_layouts(sample: Scores) -> list[Layout]:
    return [] if sample.pattern is None else [(("pattern", int(sample.pattern.max()) + 1),)]


def halves(sample: Scores) -> Ints:
    """Splits the rows in two at random, keeping clusters whole."""
    return np.arange(len(sample)) % 2 if sample.cluster is None else sample.cluster % 2
