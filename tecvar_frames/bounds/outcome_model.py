"""The outcome's distribution given the covariates, as each arm's quantiles in a few cells.

It only guides choices that any bound survives, so being wrong loosens a bound and no more.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tecvar_frames.bounds.partition import (
    Layout,
    Partition,
    fold_slices,
    halves,
    make_partition,
    pattern_layouts,
    rank_cuts,
)
from tecvar_frames.core.arrays import Bools, Floats, Ints, argsort, sums_by
from tecvar_frames.core.errors import TooSmallError
from tecvar_frames.crossfit.scores import Scores

# The model's ranks, finer in the tails and symmetric about one half.
_QUANTILE_LEVELS = np.sin(np.linspace(0, np.pi / 2, 201)) ** 2
RANKS, RANK_WIDTHS = (_QUANTILE_LEVELS[1:] + _QUANTILE_LEVELS[:-1]) / 2, np.diff(_QUANTILE_LEVELS)
_JUDGED_RANKS = np.array([0.005, 0.03, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.97, 0.995])
_MOST_MODELLED_ROWS, _MOST_JUDGED_ROWS = 200_000, 30_000
_FEWEST_MODELLED_ROWS = 10


@dataclass(frozen=True)
class Form:
    """Within a stratum, z is one noise distribution per arm, moved by ± half the CATE if `shifted`.

    z is the outcome less its predicted mean if `centered`, which suits continuous outcomes. Else
    it is the outcome itself, which keeps zeros, counts and ratings on their values.
    """

    layout: Layout
    centered: bool = False
    shifted: bool = False
    # Whether both arms have the same noise.
    shared: bool = False

    def z(self, scores: Scores, origin: float) -> Floats:
        if self.shifted:
            return scores.residual + (scores.treated - 0.5) * scores.cate
        return scores.outcome - (scores.pooled_mean if self.centered else origin)

    def noise(self, scores: Scores, origin: float) -> Floats:
        return scores.residual if self.shifted else self.z(scores, origin)


@dataclass(frozen=True)
class FoldModel:
    """What the other folds say of one fold's cells: strata, each cut by the CATE if shifted."""

    form: Form
    partition: Partition
    effect_cuts: Floats
    # quantiles[cell, arm, rank] of z, and rows[cell, arm] that they rest on.
    quantiles: Floats
    rows: Floats
    # Of the fold's weight. What is missing from 1 is the rows that a policy leaves untreated.
    shares: Floats

    def cells(self, scores: Scores) -> Ints:
        effect_bin = np.searchsorted(self.effect_cuts, scores.cate) if self.form.shifted else 0
        return self.partition(scores) * (len(self.effect_cuts) + 1) + effect_bin


@dataclass(frozen=True)
class OutcomeModel:
    folds: list[FoldModel]
    origin: float

    @cached_property
    def quantiles(self) -> Floats:
        """Over all folds' cells, laid end to end."""
        return np.concatenate([fold.quantiles for fold in self.folds])

    def locate(self, scores: Scores) -> tuple[Ints, Floats]:
        """Each row's cell among all folds' cells, and its z."""
        cell, z, start = np.empty(len(scores), np.intp), np.empty(len(scores)), 0
        for model, rows in zip(self.folds, fold_slices(scores, len(self.folds)), strict=True):
            own = scores.take(rows)
            cell[rows], z[rows] = start + model.cells(own), model.form.z(own, self.origin)
            start += len(model.quantiles)
        return cell, z


def fit_outcome_model(sample: Scores, folds: int) -> OutcomeModel:
    if folds < 2:
        raise TooSmallError(
            "Too few folds: the outcome's distribution must be fitted on other folds, but the "
            "folds column has only one value. Give it more values, or pass a number as folds."
        )
    sample = sample.thinned(_MOST_MODELLED_ROWS)
    origin = float(np.quantile(sample.outcome, 0.5, method="lower"))
    judged = sample.thinned(_MOST_JUDGED_ROWS)
    forms = _forms(sample)
    partitions = {form.layout: make_partition(judged, folds, form.layout) for form in forms}
    losses = np.array(
        [_losses(_Noise(judged, form, partitions[form.layout], origin), folds) for form in forms]
    )
    # A later form is less plain, so it must win by more than rounding.
    handicap = 1 + 1e-9 * np.arange(len(forms))[:, None]
    others = (losses.sum(axis=1, keepdims=True) - losses) * handicap
    chosen = [forms[index] for index in others.argmin(axis=0)]
    noises = {form: _Noise(sample, form, partitions[form.layout], origin) for form in set(chosen)}
    rows = fold_slices(sample, folds)
    return OutcomeModel(
        [_fold_model(noises[form], fold, rows[fold]) for fold, form in enumerate(chosen)], origin
    )


def _forms(sample: Scores) -> list[Form]:
    """Odd numbers of bins keep a cut from falling on the middle of an evenly split covariate."""
    raw: list[Layout] = [(), (("mean", 3),), (("mean", 13),), (("mean", 7), ("effect", 3))]
    shifted: list[Layout] = [(), (("mean", 5),)]
    if sample.var0 is not None:
        raw += [(("mean", 5), ("effect", 3), ("spread", 3))]
        shifted += [(("spread", 3),), (("spread", 7),)]
    return [
        *(Form(layout) for layout in raw + pattern_layouts(sample)),
        *(Form(layout, True, True, shared) for layout in shifted for shared in (True, False)),
        Form((), centered=True),
    ]


class _Noise:
    """The sample's noise, sorted once within each stratum and arm."""

    def __init__(self, sample: Scores, form: Form, partition: Partition, origin: float) -> None:
        self.sample, self.form, self.partition = sample, form, partition
        self.values = form.noise(sample, origin)
        self.arm = sample.treated * (not form.shared)
        self.group = 2 * partition(sample) + self.arm
        self.weight = sample.policy * sample.weight / (1 if form.shared else sample.arm_chance)
        self._by_value = argsort(self.values)
        self._by_group = self._by_value[
            np.argsort(self.group[self._by_value].astype(np.int16), kind="stable")
        ]

    def quantiles(self, used: Bools, ranks: Floats) -> tuple[Floats, Floats]:
        """quantiles[stratum, arm, rank] from the rows `used`, and how many each rests on."""
        used = used & (self.weight > 0)
        found, rows = self._within(self.group, 2 * self.partition.size, self._by_group, used, ranks)
        found, rows = found.reshape(-1, 2, len(ranks)), rows.reshape(-1, 2)
        if self.form.shared:
            found[:, 1], rows[:, 1] = found[:, 0], rows[:, 0]
        if (scarce := rows < _FEWEST_MODELLED_ROWS).any():
            by_arm = self._by_value[np.argsort(self.arm[self._by_value], kind="stable")]
            overall, _ = self._within(self.arm, 2, by_arm, used, ranks)
            found = np.where(scarce[:, :, None], overall[[0, int(not self.form.shared)]], found)
        return found, rows

    def _within(
        self, group: NDArray[Any], groups: int, order: Ints, used: Bools, ranks: Floats
    ) -> tuple[Floats, Floats]:
        order = order[used[order]]
        rows = np.bincount(group[order], minlength=groups)
        if not len(order):
            return np.zeros((groups, len(ranks))), rows * 1.0
        cumulative, stops = np.append(0, np.cumsum(self.weight[order])), np.cumsum(rows)[:, None]
        starts = stops - rows[:, None]
        wanted = cumulative[starts] + ranks * (1 - 1e-7) * (cumulative[stops] - cumulative[starts])
        at = np.clip(np.searchsorted(cumulative, wanted) - 1, starts, stops - 1)
        return self.values[order[at]], rows * 1.0


def _losses(noise: _Noise, folds: int) -> Floats:
    """Return each fold's pinball loss on quantiles from the other half of the sample."""
    sample, half = noise.sample, halves(noise.sample)
    tables = np.array([noise.quantiles(half != side, _JUDGED_RANKS)[0] for side in (0, 1)])
    place = half * (2 * noise.partition.size) + noise.group
    gap = noise.values[:, None] - tables.reshape(-1, len(_JUDGED_RANKS)).take(place, axis=0)
    loss = gap @ _JUDGED_RANKS - np.minimum(gap, 0) @ np.ones(len(_JUDGED_RANKS))
    return sums_by(sample.fold, loss * sample.policy * sample.weight / sample.arm_chance, folds)


def _fold_model(noise: _Noise, fold: int, rows: slice) -> FoldModel:
    """The fold's own rows lend only their predictions, never their outcomes."""
    form, strata, own = noise.form, noise.partition.size, noise.sample.take(rows)
    quantiles, counts = noise.quantiles(noise.sample.fold != fold, RANKS)
    bins = (24 if strata <= 3 else 12) if form.shifted else 1
    cuts = rank_cuts(own.cate, np.sin(np.arange(1, bins) * np.pi / (2 * bins)) ** 2)
    model = FoldModel(
        form, noise.partition, cuts, quantiles.repeat(bins, 0), counts.repeat(bins, 0), np.zeros(0)
    )
    cell, weight = model.cells(own), own.policy * own.weight
    mass = np.bincount(cell, weight, strata * bins)
    effect = np.bincount(cell, weight * own.cate, strata * bins) / np.where(mass > 0, mass, 1)
    shift = form.shifted * effect[:, None, None] * np.array([-0.5, 0.5])[:, None]
    return replace(model, quantiles=model.quantiles + shift, shares=mass / (own.weight.sum() or 1))
