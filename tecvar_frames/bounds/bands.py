"""Bands of ranks within strata, and the search for those where the treated fall furthest.

With q the u-quantile of an arm, the mean of h = u q − (q − z)₊ is the integral of its quantile
function up to u. So a band's effect is a difference of such means, and each row has a score.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tecvar_frames.bounds.distribution import Distribution
from tecvar_frames.bounds.partition import (
    Layout,
    Partition,
    fold_slices,
    halves,
    make_partition,
    pattern_layouts,
)
from tecvar_frames.core.arrays import (
    Bools,
    Floats,
    Ints,
    constant,
    count_below,
    effective_count,
    retied,
    sums_by,
    value_codes,
)
from tecvar_frames.core.threads import threaded
from tecvar_frames.crossfit.folds import training_folds
from tecvar_frames.crossfit.scores import Scores

# Coarser and coarser. A band's integral is biased unless the smaller arm has enough rows in it.
_EDGES = [
    np.array([0, 0.02, 0.05, 0.1, 0.17, 0.25, 0.35, 0.5, 0.65, 0.75, 0.83, 0.9, 0.95, 0.98, 1]),
    np.array([0, 0.05, 0.1, 0.17, 0.25, 0.35, 0.5, 0.65, 0.75, 0.83, 0.9, 0.95, 1]),
    np.array([0, 0.1, 0.25, 0.5, 0.75, 0.9, 1]),
    np.array([0, 0.25, 0.5, 0.75, 1]),
]
_ROWS_PER_BAND = 19
# The effect on a count or a rating jumps between ranks, which only narrow bands can follow.
_MOST_DISCRETE_VALUES, _ROWS_PER_NARROW_BAND, _MOST_NARROW_BANDS = 50, 100, 400
_MOST_SEARCHED_ROWS = 100_000
# The knots' bias falls as one over their rows, and the standard error as one over the root of all.
_KNOT_ROWS_PER_ROOT = 320
_JUDGED_ALPHAS = np.array([0.1, 0.25, 0.5])


@dataclass(frozen=True)
class Bands:
    """The last stratum holds the rows that a policy leaves untreated, whose effect is 0."""

    partition: Partition
    edges: Floats
    # None: z is the outcome less its predicted mean. Else the outcome less this.
    origin: float | None
    # By [stratum, arm, edge]: the quantile of z, which is 0 at both ends, and the mean of h.
    knots: Floats
    means: Floats

    @property
    def strata(self) -> int:
        return self.partition.size + 1

    def locate(self, scores: Scores) -> tuple[Ints, Floats]:
        """Each row's stratum and z."""
        z = scores.outcome - (scores.pooled_mean if self.origin is None else self.origin)
        stratum = np.where(scores.policy > 0, self.partition(scores), self.strata - 1)
        return stratum, z * scores.policy

    def band_of(self, group: Ints, z: Floats) -> Ints:
        return count_below(self.knots.reshape(2 * self.strata, -1)[:, 1:-1], group, z)

    @cached_property
    def lines(self) -> tuple[Floats, Floats]:
        """The intercept and slope in z of h, by [stratum, arm, the row's band, edge]."""
        count = len(self.edges)
        slope = np.triu(np.ones((count - 1, count)), 1)
        intercept = self.knots[:, :, None] * (self.edges - slope)
        return intercept, np.broadcast_to(slope, intercept.shape)

    def fitted_to(self, sample: Scores) -> "Bands":
        """An error in a knot costs only its square, so all folds share the knots."""
        stratum, z = self.locate(sample)
        group, weight = 2 * stratum + sample.treated, sample.weight / sample.arm_chance
        knots, means = np.zeros((2, 2 * self.strata, len(self.edges)))
        order = np.argsort(group.astype(np.int16), kind="stable")
        for number, rows in enumerate(np.split(order, np.cumsum(np.bincount(group))[:-1])):
            if len(rows):
                own = weight[rows]
                found = Distribution.of(z[rows], own if np.ptp(own) else constant(1, len(own)))
                knots[number, 1:-1] = found.cut(self.edges[1:-1])[0]
                mass, total = np.cumsum(found.weights), np.cumsum(found.weights * found.values)
                means[number] = (
                    np.interp(self.edges * mass[-1], np.append(0, mass), np.append(0, total))
                    / mass[-1]
                )
        shape = self.strata, 2, len(self.edges)
        return replace(self, knots=knots.reshape(shape), means=means.reshape(shape))


@dataclass(frozen=True)
class Choice:
    """What one fold's training folds make of one set of bands."""

    bands: int
    # effects[stratum, band], and the order in which to fill a tail with those cells.
    effects: Floats
    order: Ints
    # From halves of the training rows, each judged on the other: (share, share × mean effect).
    shape_curves: list[tuple[Floats, Floats]]
    # The same for the ranking, fold by fold, and the standard error of its mean over everyone.
    ranking_curves: list[tuple[Floats, Floats]]
    ranking_se: float

    def shape_value(self, alphas: Floats) -> Floats:
        return _tail_means(self.shape_curves, alphas)

    def beats_ranking(self, alphas: Floats) -> Bools:
        clearly = _tail_means(self.ranking_curves, alphas) - self.ranking_se / np.sqrt(alphas)
        return (self.shape_value(alphas) < clearly) & (alphas < 1)


@dataclass(frozen=True)
class ShapeSearch:
    bands: list[Bands]
    choices: list[Choice]


def _tail_means(curves: list[tuple[Floats, Floats]], alphas: Floats) -> Floats:
    return np.asarray(np.mean([np.interp(alphas, *curve) for curve in curves], axis=0) / alphas)


def search_shapes(
    sample: Scores, rows: int, folds: int, *, observational: bool
) -> ShapeSearch | None:
    """`sample` is drawn from so many `rows`. None where it is too small for any bands."""
    some = sample.thinned(_MOST_SEARCHED_ROWS)
    unfitted = _candidates(some, folds, observational)
    candidates = threaded(lambda bands: bands.fitted_to(some), unfitted, len(sample))
    if not candidates or folds < 2:
        return None
    sums = threaded(lambda bands: _band_sums(bands, some, folds), candidates, len(sample))
    rankings = [_ranking_curve(some.take(own)) for own in fold_slices(some, folds)]
    choices = []
    for fold in range(folds):
        training = training_folds(fold, folds, "ring" if folds > 2 else "kfold")
        se = some.dr_score.std() / np.sqrt(max(len(some) * len(training) / folds, 1))
        ranking = [rankings[other] for other in training], float(se)
        found = [
            Choice(number, *_fill_order(bands, own[training].sum(axis=0)), *ranking)
            for number, (bands, own) in enumerate(zip(candidates, sums, strict=True))
        ]
        choices.append(
            min(found, key=lambda item: item.shape_value(_JUDGED_ALPHAS) @ _JUDGED_ALPHAS)
        )
    used = sorted({choice.bands for choice in choices})
    more = sample.thinned(int(_KNOT_ROWS_PER_ROOT * math.sqrt(rows)))
    kept = [candidates[number] for number in used]
    if some is not sample:
        kept = threaded(lambda bands: bands.fitted_to(more), kept, len(sample))
    return ShapeSearch(
        kept, [replace(choice, bands=used.index(choice.bands)) for choice in choices]
    )


def _candidates(sample: Scores, folds: int, observational: bool) -> Iterator[Bands]:
    weight = sample.policy * sample.weight / sample.arm_chance
    smaller_arm = min(effective_count(weight[sample.treated == arm]) for arm in (False, True))
    # An estimated propensity is never quite right. Comparing like with like makes up for it.
    alike: Layout = (("propensity", 5),) if observational else ()
    centered: list[Layout] = [alike, (*alike, ("effect", 3)), (*alike, ("effect", 11))]
    raw: list[Layout] = [] if observational else [(), (("mean", 5),)]
    origin = float(np.quantile(sample.outcome, 0.5, method="lower"))
    origins = [None] * len(centered) + [origin] * (len(raw) + 1)
    discrete = len(np.unique(sample.thinned(2_000).outcome)) <= _MOST_DISCRETE_VALUES
    for layout, own in zip(centered + raw + pattern_layouts(sample), origins, strict=False):
        strata = math.prod(bins for _, bins in layout)
        edges = _edges(smaller_arm / strata, strata, narrow=discrete and own is not None)
        if edges is not None:
            yield Bands(make_partition(sample, folds, layout), edges, own, np.zeros(0), np.zeros(0))


def _edges(rows: float, strata: int, *, narrow: bool) -> Floats | None:
    """The finest that a stratum's smaller arm has the rows for."""
    for count in (200, 100, 50) if narrow else ():
        if rows >= count * _ROWS_PER_NARROW_BAND and count * strata <= _MOST_NARROW_BANDS:
            return np.linspace(0, 1, count + 1)
    return next((edges for edges in _EDGES if rows * edges[1] >= _ROWS_PER_BAND), None)


def _band_sums(bands: Bands, sample: Scores, folds: int) -> Floats:
    """sums[fold, half, stratum, arm, band, :] of W, W z, W z², W² and w, where W = w/P."""
    stratum, z = bands.locate(sample)
    group, weight = 2 * stratum + sample.treated, sample.weight / sample.arm_chance
    shape = folds, 2, 2 * bands.strata, len(bands.edges) - 1
    cell = np.ravel_multi_index(
        (sample.fold, halves(sample), group, bands.band_of(group, z)), shape
    )
    columns = weight, weight * z, weight * z * z, weight * weight, sample.weight
    sums = np.stack([sums_by(cell, column, math.prod(shape)) for column in columns], axis=-1)
    return sums.reshape(folds, 2, bands.strata, 2, shape[-1], len(columns))


def _band_effects(bands: Bands, sums: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the mean effect, its standard error and the share of people, by [stratum, band]."""
    intercept, slope = (np.diff(line, axis=3) / np.diff(bands.edges) for line in bands.lines)
    mass, first, second, square, weight = np.moveaxis(sums, -1, 0)[..., None]
    total = np.maximum(mass.sum(axis=2), 1e-300)
    mean = (intercept * mass + slope * first).sum(axis=2) / total
    squares = intercept**2 * mass + 2 * intercept * slope * first + slope**2 * second
    raw = squares.sum(axis=2) / total
    variance = np.maximum(raw - mean**2, 0) * (square.sum(axis=2) / total) / total
    shares = weight.sum(axis=(1, 2)) / max(weight.sum(), 1e-300) * np.diff(bands.edges)
    # A stratum that lacks an arm says nothing, so it comes last. The policy's needs no data.
    known = (mass.sum(axis=2) > 0).all(axis=1)
    known[-1] = True
    se = np.where(known, np.sqrt(variance.sum(axis=1)), np.inf)
    return np.where(known, mean[:, 1] - mean[:, 0], 0), se, shares


def _fill_order(bands: Bands, sums: Floats) -> tuple[Floats, Ints, list[tuple[Floats, Floats]]]:
    def order(effects: Floats, se: Floats, _: Floats) -> Ints:
        return np.argsort(retied((effects + se).clip(max=1e300)), axis=None, kind="stable")

    each, curves = [_band_effects(bands, half) for half in sums], []
    for chooser, (effects, _, shares) in zip(each, each[::-1], strict=True):
        filled = order(*chooser)
        curves.append(_running(shares.flat[filled], (shares * effects).flat[filled]))
    whole = _band_effects(bands, sums.sum(axis=0))
    return whole[0], order(*whole), curves


def _ranking_curve(fold: Scores) -> tuple[Floats, Floats]:
    place = value_codes(fold.effect)[0]
    weight = fold.weight / (fold.weight.sum() or 1)
    return _running(sums_by(place, weight), sums_by(place, weight * fold.dr_score))


def _running(shares: Floats, totals: Floats) -> tuple[Floats, Floats]:
    return np.append(0, np.cumsum(shares)), np.append(0, np.cumsum(totals))
