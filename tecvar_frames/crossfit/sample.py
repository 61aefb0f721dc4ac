"""The bounded random sample that the models train on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl

from tecvar_frames.core.arrays import Bools, Ints
from tecvar_frames.core.parts import Parts, collect
from tecvar_frames.core.shared_work import UNSHARED, SharedWork
from tecvar_frames.crossfit.folds import FoldedRows
from tecvar_frames.features.rows import concat_rows

# Keeps a sample of wide rows to a few hundred megabytes.
_MOST_CELLS = 25_000_000
_ALWAYS_ALLOWED_ROWS = 20_000


def sample_size(max_train_rows: int, covariates: int) -> int:
    return min(max_train_rows, max(_ALWAYS_ALLOWED_ROWS, _MOST_CELLS // max(covariates, 1)))


def draw_sample(
    parts: Parts[FoldedRows], total: int, size: int, shared: SharedWork = UNSHARED
) -> FoldedRows:
    """The same share of each arm in each part, so no order in the source can bias it."""
    picked = parts.map(partial(_picked, share=size / total))
    joined = collect(picked, "Sampling")[0] if parts.whole else _joined(picked, shared)
    if parts.whole and len(joined.rows) <= size:
        return joined

    def in_blocks() -> Ints:
        drawn = np.argsort(joined.draw, kind="stable")[:size]
        order = drawn[np.lexsort((joined.rows.treated[drawn], joined.fold[drawn]))]
        # Every outcome stores these places twice.
        return order.astype(np.int32 if len(joined.rows) < 2**31 else np.int64)

    return joined.take(shared.once_stored("sample order", in_blocks))


def _picked(folded: FoldedRows, share: float) -> FoldedRows:
    if share >= 1:
        return folded
    folded = folded.take(np.flatnonzero(folded.draw < share))
    # Smaller samples are drawn from this one, so its draws must span (0, 1) again.
    return replace(folded, draw=folded.draw / share)


def _joined(picked: Parts[FoldedRows], shared: SharedWork) -> FoldedRows:
    """Join the parts. Their covariates are gathered apart, as they serve every outcome."""

    def covariates() -> pl.DataFrame:
        frames = collect(picked.map(lambda folded: folded.rows.compact().frame), "Sampling")
        return pl.concat(frames, how="vertical_relaxed", rechunk=False)

    def bare(folded: FoldedRows) -> FoldedRows:
        return replace(folded, rows=replace(folded.rows, frame=pl.DataFrame(), place=None))

    parts = collect(picked.map(bare), "Sampling")
    joined = FoldedRows(
        concat_rows([folded.rows for folded in parts]),
        np.concatenate([folded.fold for folded in parts]),
        np.concatenate([folded.draw for folded in parts]),
        np.concatenate([folded.slice for folded in parts]),
    )
    return joined.with_frame(shared.once_stored("sample", covariates))


@dataclass(frozen=True)
class Blocks:
    """Where folded rows lie: block 2k is fold k's control rows, and 2k + 1 its treated ones."""

    edges: list[int]

    @classmethod
    def of(cls, fold: Ints, treated: Bools, folds: int) -> "Blocks":
        block = fold.astype(np.int16) * 2 + treated
        return cls(np.searchsorted(block, np.arange(2 * folds + 1, dtype=np.int16)).tolist())

    @property
    def folds(self) -> int:
        return len(self.edges) // 2

    def block(self, number: int) -> slice:
        return slice(self.edges[number], self.edges[number + 1])

    def fold(self, number: int) -> slice:
        return slice(self.edges[2 * number], self.edges[2 * number + 2])

    def index(self, numbers: Sequence[int]) -> Ints:
        return np.concatenate([np.arange(*self.edges[n : n + 2]) for n in numbers])
