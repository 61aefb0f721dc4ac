"""Restricts a fitted comparison to some of its rows, and keeps the models of all the rows."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import cache, partial
from operator import add

import numpy as np

from tecvar_frames.comparison.fitted import FittedComparison
from tecvar_frames.core.arrays import Bools, Floats
from tecvar_frames.core.errors import TooSmallError
from tecvar_frames.core.shared_work import UNSHARED, SharedWork
from tecvar_frames.crossfit.folds import FoldedRows
from tecvar_frames.crossfit.scores import Scores, in_score_order
from tecvar_frames.crossfit.split import FittedSplit
from tecvar_frames.features.rows import Rows
from tecvar_frames.rules.condition import Segment, members

Keep = Callable[[Rows], Bools]


def within(fitted: FittedComparison, segment: Segment) -> FittedComparison | None:
    return _subset(fitted, partial(members, segment))


def outside(
    fitted: FittedComparison, segments: Sequence[Segment], *, for_all_outcomes: bool = False
) -> FittedComparison | None:
    """Where all outcomes lose the same segments, they go on sharing their work."""
    key = ("outside", *segments) if for_all_outcomes else None
    return _subset(fitted, lambda rows: ~in_any(segments, rows), key)


def in_any(segments: Sequence[Segment], rows: Rows) -> Bools:
    return np.asarray(np.any([members(segment, rows) for segment in segments], axis=0))


def _subset(fitted: FittedComparison, keep: Keep, key: Hashable = None) -> FittedComparison | None:
    """Return a subset that can be searched but not refitted, or None if an arm is too small."""
    splits = [
        _kept(split, keep, split.shared.branch(key) if key else UNSHARED) for split in fitted.splits
    ]

    def count(scores: Scores) -> Floats:
        return np.array(
            [np.bincount(scores.treated, weight, 2) for weight in (None, scores.weight)]
        )

    rows, kept_weight = splits[0].scores.reduce(count, add, "Counting")
    # The scores' weights are scaled, and the counts' are not.
    weight = (
        fitted.counts.weight
        * kept_weight
        / fitted.splits[0].scores.reduce(count, add, "Counting")[1]
    )
    samples = (split.sample_scores() for split in splits)
    if any(np.bincount(own.treated[own.is_counted], minlength=2).min() < 2 for own in samples):
        return None
    counts = replace(fitted.counts, rows=rows.astype(np.int64), weight=weight)
    lost, (control, treated) = fitted.left_out, rows / fitted.counts.rows
    left_out = replace(
        lost,
        censored_control=round(control * lost.censored_control),
        censored_treated=round(treated * lost.censored_treated),
    )
    subset = replace(fitted, splits=splits, counts=counts, left_out=left_out, _extended={})
    try:
        _ = subset.scored  # A ratio is linearised here, which fails if its denominator is too rare.
    except TooSmallError:
        return None
    return subset


def _kept(split: FittedSplit, keep: Keep, shared: SharedWork) -> FittedSplit:
    def kept_scores(part: tuple[Rows, Scores], number: int) -> Scores:
        def kept() -> Bools:
            return keep(in_score_order(*part))

        return part[1].take(np.flatnonzero(shared.once_stored(("kept", number), kept)))

    in_sample = shared.once("kept sample", lambda: keep(split.sample_rows().rows))

    def sample_rows() -> FoldedRows:
        return split.sample_rows().take(np.flatnonzero(in_sample))

    def sample_scores() -> Scores:
        return split.sample_scores().take(np.flatnonzero(in_sample))

    # Rows on disk are filtered as they are read, so that they take no more memory and no more disk.
    rows, sample = (
        (sample_rows, sample_scores)
        if split.store.spilling
        else (cache(sample_rows), cache(sample_scores))
    )
    if split.sample_is_all:
        scores = split.scores.map(lambda _: sample())
    else:
        scores = split.rows.zip(split.scores, lambda *part: part).numbered(kept_scores)
    return replace(
        split, scores=scores, sample_rows=rows, sample_scores=sample, shared=shared, _variances=None
    )
