"""Rows in parts. Every estimator is a map over parts and a sum, wherever the parts live."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic, TypeVar

from tecvar_frames.core.progress import Progress
from tecvar_frames.core.spill import SpillStore
from tecvar_frames.core.threads import side_by_side

T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)
U = TypeVar("U")
V = TypeVar("V")


class Parts(ABC, Generic[T_co]):
    @property
    @abstractmethod
    def whole(self) -> bool:
        """Whether all the rows are in one part, in this process."""

    @abstractmethod
    def numbered(self, function: Callable[[T_co, int], U]) -> "Parts[U]":
        """A view that applies `function` to a part and its number each time it is read."""

    def map(self, function: Callable[[T_co], U]) -> "Parts[U]":
        return self.numbered(lambda part, _: function(part))

    @abstractmethod
    def zip(self, other: "Parts[V]", function: Callable[[T_co, V], U]) -> "Parts[U]":
        """Like `map`, with the matching part of `other`."""

    @abstractmethod
    def keep(self, stage: str) -> "Parts[T_co]":
        """Compute every part once and store it."""

    @abstractmethod
    def reduce(self, function: Callable[[T_co], U], merge: Callable[[U, U], U], stage: str) -> U:
        """Summarise each part and merge the summaries, always in the same order."""


def collect(parts: Parts[T], stage: str) -> list[T]:
    return parts.reduce(lambda part: [part], lambda left, right: left + right, stage)


@dataclass(frozen=True)
class LocalParts(Parts[T]):
    """Parts that this process reads a few at a time."""

    loaders: Sequence[Callable[[], T]]
    store: SpillStore
    progress: Progress
    # False where a user's learner reads the parts, as it may not be safe on threads.
    concurrent: bool = True

    @classmethod
    def of(cls, item: T) -> "LocalParts[T]":
        return cls([lambda: item], SpillStore(), Progress(False))

    @property
    def whole(self) -> bool:
        return len(self.loaders) == 1

    def numbered(self, function: Callable[[T, int], U]) -> "LocalParts[U]":
        def load(number: int) -> U:
            return function(self.loaders[number](), number)

        loaders = [partial(load, number) for number in range(len(self.loaders))]
        return LocalParts(loaders, self.store, self.progress, self.concurrent)

    def zip(self, other: Parts[V], function: Callable[[T, V], U]) -> "LocalParts[U]":
        assert isinstance(other, LocalParts)
        return self.numbered(lambda part, number: function(part, other.loaders[number]()))

    def keep(self, stage: str) -> "LocalParts[T]":
        return replace(self, loaders=list(self._each(self.store.put, stage)))

    def _each(self, function: Callable[[T], U], stage: str) -> Iterator[U]:
        size = math.inf if self.concurrent and not self.whole else 0
        results = side_by_side(lambda load: function(load()), self.loaders, size)
        return self.progress.track(results, stage, len(self.loaders))

    def reduce(self, function: Callable[[T], U], merge: Callable[[U, U], U], stage: str) -> U:
        summaries = self._each(function, stage)
        total = next(summaries)
        for summary in summaries:
            total = merge(total, summary)
        return total
