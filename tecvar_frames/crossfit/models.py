"""Fitted models, one per fold. They hold no rows, so they can be sent, saved and reused."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import add

import numpy as np

from tecvar_frames.core.arrays import Floats, retied
from tecvar_frames.core.threads import threaded
from tecvar_frames.crossfit.sample import Blocks
from tecvar_frames.features.encoding import Encoder, Features
from tecvar_frames.features.rows import Rows
from tecvar_frames.learners.boosting import binned
from tecvar_frames.learners.task import Model


@dataclass(frozen=True)
class FoldModels:
    encoder: Encoder
    # Those of propensity, mu0, mu1, pooled (one mean for both arms) and cate that were fitted.
    # A ratio also has denominator0 and denominator1.
    by_name: Mapping[str, list[Model]] = field(default_factory=dict)

    def adding(self, **models: list[Model]) -> "FoldModels":
        return replace(self, by_name={**self.by_name, **models})

    def __contains__(self, name: str) -> bool:
        return name in self.by_name


def predict_folds(models: Sequence[Model], features: Features, blocks: Blocks) -> Floats:
    """Each fold's rows through that fold's model."""
    prediction = np.empty(len(features))

    def fill(fold: int) -> None:
        rows = blocks.fold(fold)
        if rows.stop > rows.start:
            prediction[rows] = models[fold](features.take(rows))

    threaded(fill, range(len(models)), len(features))
    return prediction


@dataclass(frozen=True)
class EffectModel:
    """The CATE models of all folds and repeats, for rows that none of them has seen."""

    splits: list[FoldModels]
    # Turns treated minus control into a benefit.
    sign: int
    trees: bool

    def each(self, rows: Rows) -> Iterator[Floats]:
        for split in self.splits:
            features = split.encoder.encode(rows)
            features = binned(features) if self.trees else features
            for model in split.by_name["cate"]:
                yield self.sign * model(features)

    def __call__(self, rows: Rows) -> Floats:
        count = sum(len(split.by_name["cate"]) for split in self.splits)
        return retied(reduce(add, self.each(rows)) / count)
