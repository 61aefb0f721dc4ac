"""One regression, posed once and solved for each fold's training rows."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from operator import add

import numpy as np

from tecvar_frames.core.arrays import Floats, Ints
from tecvar_frames.core.threads import threaded
from tecvar_frames.crossfit.folds import FoldedRows
from tecvar_frames.crossfit.sample import Blocks
from tecvar_frames.features.encoding import Features
from tecvar_frames.features.extremes import Extremes
from tecvar_frames.learners.linear import fits_from_sums
from tecvar_frames.learners.ridge import GramSums, gram_sums
from tecvar_frames.learners.task import Examples, Role, Task

_CACHE_CELLS = 10_000_000


@dataclass(frozen=True)
class Design:
    """The training sample as the models see it. Its Gram matrices serve every target."""

    folded: FoldedRows
    blocks: Blocks
    features: Features
    weight: Floats | None
    share_of_study: float
    grams: dict[int, Floats] = field(default_factory=dict)

    def reweighted(self, factor: Floats) -> "Design":
        weight = factor if self.weight is None else factor * self.weight
        return replace(self, weight=effective_weights(weight), grams={})


def effective_weights(weight: Floats) -> Floats | None:
    """Weights that add up to the effective number of rows, or None if they are all alike."""
    if weight.min() == weight.max():
        return None
    weight = weight / weight.max()
    return np.asarray(weight * float(weight.sum() / (weight**2).sum()))


@dataclass
class Regression:
    role: Role
    design: Design
    target: Floats
    binary: bool = False
    # A built-in learner may extrapolate to these clipped values.
    extremes: Sequence[Extremes] = ()
    _sums: dict[int, GramSums] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.center = float(self.target.mean())

    def task(self, blocks: Sequence[int]) -> Task:
        sums, examples = partial(self.gram_sums, blocks), partial(self.examples, blocks)
        return Task(
            self.role,
            self.binary,
            self.center,
            sums if fits_from_sums(self.design.features) else None,
            examples,
            sum(np.diff(self.design.blocks.edges)[list(blocks)].tolist()),
            self.design.share_of_study,
            self.extremes,
            partial(self._examples_among, blocks),
        )

    def prepare(self) -> None:
        """Sum each block now, so that folds fitted side by side do not each do it."""
        if fits_from_sums(self.design.features) and self.role != "propensity":
            self.gram_sums(range(2 * self.design.blocks.folds))

    def gram_sums(self, blocks: Sequence[int]) -> GramSums:
        """Sum the target minus `center`, which keeps a large offset out of the squares."""
        rows = len(self.target) * any(block not in self._sums for block in blocks)
        return reduce(add, threaded(self._block_sums, blocks, rows))

    def _block_sums(self, block: int) -> GramSums:
        if block in self._sums:
            return self._sums[block]
        design, rows = self.design, self.design.blocks.block(block)
        weight = None if design.weight is None else design.weight[rows]
        target = self.target[rows] - self.center
        sums = gram_sums(design.features.take(rows), target, weight, design.grams.get(block))
        if sums.gram.size * len(design.blocks.edges) < _CACHE_CELLS:
            self._sums[block], design.grams[block] = sums, sums.gram
        return sums

    def examples(self, blocks: Sequence[int], most: int | None = None) -> Examples:
        """The blocks' rows, or a random `most` of them."""
        design, index = self.design, self.design.blocks.index(blocks)
        if most is not None and len(index) > most:
            index = index[design.folded.draw[index] < most / len(index)]
        # Neighbouring blocks need no copy, but a user's learner, which takes all, may write to it.
        if most is not None and len(index) and (np.diff(index) == 1).all():
            return self._examples_at(slice(index[0], index[-1] + 1))
        return self._examples_at(index)

    def _examples_among(self, blocks: Sequence[int], index: Ints) -> Examples:
        block = np.searchsorted(self.design.blocks.edges, index, side="right") - 1
        return self._examples_at(index[np.isin(block, blocks)])

    def _examples_at(self, index: Ints | slice) -> Examples:
        design = self.design
        return Examples(
            design.features.take(index),
            self.target[index],
            None if design.weight is None else design.weight[index],
            design.folded.slice[index],
        )

    def only_value(self, blocks: Sequence[int]) -> float | None:
        """The target's value, if it is the same in all these blocks."""
        pieces = [self.target[self.design.blocks.block(block)] for block in blocks]
        first = next(piece[0] for piece in pieces if len(piece))
        return float(first) if all((piece == first).all() for piece in pieces) else None
