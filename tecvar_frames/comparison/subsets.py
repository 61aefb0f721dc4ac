"""Restricts a fitted comparison to some of its rows, and keeps the models of all the rows."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from operator import add

import numpy as np

from tecvar_frames.comparison.fitted import FittedComparison
from tecvar_frames.core.arrays import Bools, Floats
from tecvar_frames.core.errors import TooSmallError
from tecvar_frames.core.shared_work import UNSHARED
from tecvar_frames.crossfit.scores import Scores, in_score_order
from tecvar_frames.crossfit.split import FittedSplit
from tecvar_frames.features.rows import Rows
from tecvar_frames.rules.condition import Segment, members

Keep = Callable[[Rows], Bools]


def within(fitted: FittedComparison, segment: Segment) -> FittedComparison | None:
    return _subset(fitted, partial(members, segment))


def outside(fitted: FittedComparison, segments: Sequence[Segment]) -> FittedComparison | None:
    return _subset(fitted, lambda rows: ~in_any(segments, rows))


def in_any(segments: Sequence[Segment], rows: Rows) -> Bools:
    return np.asarray(np.any([members(segment, rows) for segment in segments], axis=0))


def _subset(fitted: FittedComparison, keep: Keep) -> FittedComparison | None:
    """Return a subset that can be searched but not refitted, or None if an arm is too small."""
    splits = [_kept(split, keep) for split in fitted.splits]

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


def _kept(split: FittedSplit, keep: Keep) -> FittedSplit:
    def kept_scores(rows: Rows, scores: Scores) -> Scores:
        return scores.take(np.flatnonzero(keep(in_score_order(rows, scores))))

    folded, sample = split.load_sample()
    index = np.flatnonzero(keep(folded.rows))
    folded, sample = folded.take(index), sample.take(index)
    # Batches are filtered as they are read, so that nothing more goes to the temporary file.
    scores = (
        split.scores.map(lambda _: sample)
        if split.sample_is_all
        else split.rows.zip(split.scores, kept_scores)
    )
    return replace(
        split,
        scores=scores,
        sample_rows=lambda: folded,
        sample_scores=lambda: sample,
        shared=UNSHARED,
        _variances=None,
    )
