"""What a learner is given, and the simplest models that it gives back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from tecvar_frames.core.arrays import Floats, Ints
from tecvar_frames.features.encoding import Features
from tecvar_frames.features.extremes import Extremes
from tecvar_frames.learners.ridge import GramSums

Model = Callable[[Features], Floats]
Role = Literal["outcome", "propensity", "cate", "variance"]
ROLES: tuple[Role, ...] = ("outcome", "propensity", "cate", "variance")


@dataclass(frozen=True)
class Examples:
    features: Features
    target: Floats
    weight: Floats | None
    # Learners that validate hold out one slice at a time. No cluster is in two.
    slice: Ints

    def take(self, index: Ints) -> "Examples":
        weight = None if self.weight is None else self.weight[index]
        return Examples(self.features.take(index), self.target[index], weight, self.slice[index])


@dataclass(frozen=True)
class Task:
    """One model to fit. Its rows are fetched on demand, as a linear model needs only their sums."""

    role: Role
    binary: bool
    # Near the target's mean. The sums are of the target less this.
    center: float
    # None where the sums do not hold all that a linear model needs.
    gram_sums: Callable[[], GramSums] | None
    # Given a number, a random sample of about that many rows at most.
    examples: Callable[[int | None], Examples]
    # This is the number of rows that the model trains on.
    count: int
    # The training sample's share of all the study's rows.
    share_of_study: float
    # The model may extrapolate to these clipped values.
    extremes: Sequence[Extremes]
    # Given some rows of the training sample, those of them that this model trains on.
    examples_among: Callable[[Ints], Examples]


@dataclass(frozen=True)
class Constant:
    value: float

    def __call__(self, features: Features) -> Floats:
        return np.full(len(features), self.value)


@dataclass(frozen=True)
class Blend:
    """A weighted sum of models."""

    members: Sequence[tuple[float, Model]]

    def __call__(self, features: Features) -> Floats:
        total = np.zeros(len(features))
        for share, model in self.members:
            total += share * model(features)
        return total


def blend(members: Sequence[tuple[float, Model]]) -> Blend:
    return Blend([(share, model) for share, model in members if share])
