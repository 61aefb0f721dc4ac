"""Scores each row with the models that never saw it."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from tecvar_frames.columns.ratio import DENOMINATOR
from tecvar_frames.core.arrays import (
    Floats,
    bin_edges,
    bin_of,
    constant,
    in_pieces,
    is_constant,
    retied,
)
from tecvar_frames.core.shared_work import UNSHARED, SharedWork
from tecvar_frames.crossfit.folds import FoldedRows, FoldSplitter
from tecvar_frames.crossfit.models import FoldModels, predict_folds
from tecvar_frames.crossfit.regression import Design, effective_weights
from tecvar_frames.crossfit.sample import Blocks
from tecvar_frames.crossfit.scores import Scores, dr_score
from tecvar_frames.features.encoding import Features
from tecvar_frames.learners.boosting import binned

T = TypeVar("T")

_RANK_BINS = 4_096


def clip_limits(treated_share: float) -> tuple[float, float]:
    """1% and 99%, widened where an arm is so rare that 1% would be a typical propensity."""
    return min(0.01, treated_share / 10), 1 - min(0.01, (1 - treated_share) / 10)


@dataclass(frozen=True)
class ScoringContext:
    """What one comparison's scoring needs besides its models."""

    splitter: FoldSplitter
    study_rows: int
    treated_share: float
    mean_weight: float
    binary: bool
    one_ranking: bool
    trees: bool


@dataclass
class Predictor:
    """One batch's predictions, in the outcome's own direction, each made at most once."""

    context: ScoringContext
    folded: FoldedRows
    models: FoldModels
    shared: SharedWork = UNSHARED
    # This is the number of the batch, or None for the training sample.
    part: int | None = None
    known: dict[str, Floats] = field(default_factory=dict)
    _features: dict[bool, Features] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.blocks = Blocks.of(
            self.folded.fold, self.folded.rows.treated, self.context.splitter.count
        )
        self.known |= self.folded.rows.given

    def features(self, *, for_effect: bool = False) -> Features:
        encoder = self.models.encoder.for_effect() if for_effect else self.models.encoder
        narrowed, rows = encoder is not self.models.encoder, self.folded.rows

        def encode() -> tuple[Any, ...]:
            features = encoder.encode(rows)
            bins = binned(features).bins if self.context.trees else None
            return features.numbers, features.codes, features.large_codes, bins

        if narrowed not in self._features:
            numbers, codes, large, bins = self._once(("features", narrowed), encode)
            self._features[narrowed] = Features(numbers, codes, large, encoder, rows, bins)
        return self._features[narrowed]

    def _once(self, key: Hashable, work: Callable[[], T]) -> T:
        return self.shared.once_stored((key, self.part), work)

    def __getitem__(self, name: str) -> Floats:
        if name not in self.known:
            predict = partial(self._predict, name)
            # A constant propensity would come back from the disk as a full column.
            is_shared = name == "propensity" and name in self.models
            self.known[name] = self._once(name, predict) if is_shared else predict()
        return self.known[name]

    def _predict(self, name: str) -> Floats:
        if name == "propensity" and name not in self.models:
            return constant(self.context.treated_share, len(self.folded.rows))
        if name in self.models:
            features = self.features(for_effect=name == "cate")
            values = predict_folds(self.models.by_name[name], features, self.blocks)
        else:
            arm = int(name == "mu1")
            pooled, chance, cate = self["pooled"], self["propensity"], self["cate"]
            values = in_pieces(lambda at: pooled[at] + (arm - chance[at]) * cate[at], len(cate))
        if name == "propensity":
            return np.clip(values, *clip_limits(self.context.treated_share), out=values)
        if name == "cate":
            return retied(values)
        return np.clip(values, 0, 1, out=values) if self.context.binary else values

    def design(self, *, for_effect: bool = False) -> Design:
        features = self.features(for_effect=for_effect)
        grams: dict[int, Floats] = self.shared.once(
            ("grams", features.encoder is self.models.encoder, self.part), dict
        )
        weight = effective_weights(self.folded.rows.weight)
        share = len(self.folded.rows) / self.context.study_rows
        return Design(self.folded, self.blocks, features, weight, share, grams)

    def scores(self) -> Scores:
        rows, context = self.folded.rows, self.context
        propensity, cate = self["propensity"], self["cate"]
        outcome, mu0, mu1 = rows.outcome, self["mu0"], self["mu1"]
        self.known.pop("pooled", None)
        if context.splitter.sign < 0:
            best = float(context.binary)
            outcome, mu0, mu1, cate = best - outcome, best - mu0, best - mu1, -cate
        score = dr_score(rows.treated, outcome, propensity, mu0, mu1)
        policy = rows.given.get("policy")
        effect = cate if policy is None else policy * cate
        unweighted, is_ratio = is_constant(rows.weight), DENOMINATOR in rows.given
        return Scores(
            place=rows.place,
            fold=self.folded.fold,
            ranking=np.zeros(len(rows), np.int8) if context.one_ranking else self.folded.fold,
            cluster=context.splitter.cluster_numbers(rows),
            treated=rows.treated,
            outcome=outcome,
            weight=rows.weight if unweighted else rows.weight / context.mean_weight,
            policy=constant(1, len(rows)) if policy is None else policy,
            propensity=propensity,
            mu0=mu0,
            mu1=mu1,
            cate=cate,
            effect=effect,
            rank=effect,
            dr_score=score if policy is None else policy * score,
            residual_variance=rows.given.get("residual_variance"),
            var0=rows.given.get("var0"),
            var1=rows.given.get("var1"),
            pattern=self.features().patterns() if self.models.encoder.patterns else None,
            denominator=rows.given.get(DENOMINATOR),
            denominator0=self["denominator0"] if is_ratio else None,
            denominator1=self["denominator1"] if is_ratio else None,
        )


def rank_grids(sample: Scores, rankings: int) -> list[Floats]:
    """Return each ranking's grid, which batches round down to. A few distinct values are kept."""
    found = [sample.effect[sample.ranking == number] for number in range(rankings)]
    return [
        bin_edges(values if len(values) else sample.effect, _RANK_BINS, _RANK_BINS)
        for values in found
    ]


def coarsen(scores: Scores, grids: list[Floats]) -> Scores:
    rank = np.empty(len(scores))
    edges = np.searchsorted(scores.ranking, np.arange(len(grids) + 1))
    for grid, start, stop in zip(grids, edges, edges[1:], strict=False):
        rank[start:stop] = grid[bin_of(scores.effect[start:stop], grid)]
    return replace(scores, rank=rank)
