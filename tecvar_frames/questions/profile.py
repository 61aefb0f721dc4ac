"""Describes the covariates of the rows that the model ranks lowest."""

from operator import add

import numpy as np
import polars as pl

from tecvar_frames.bounds.scored_rows import ScoredRows
from tecvar_frames.bounds.tail import find_tail
from tecvar_frames.comparison.fitted import FittedComparison
from tecvar_frames.core.arrays import Floats
from tecvar_frames.crossfit.scores import Scores
from tecvar_frames.crossfit.split import FittedSplit
from tecvar_frames.features.rows import Rows
from tecvar_frames.questions.terms import (
    TERM,
    row_chunks,
    rows_with_scores,
    standardiser,
    term_columns,
)

PROFILE = TERM | dict.fromkeys(("worst", "rest", "difference", "std_difference"), pl.Float64)


def profile(fitted: FittedComparison | None, alpha: float) -> pl.DataFrame:
    if fitted is None:
        return pl.DataFrame([[None]] * len(PROFILE), PROFILE, orient="col")
    encoder = fitted.splits[0].encoder.pooled
    terms, center, scale = standardiser(encoder)

    def totals(split: FittedSplit, scored: ScoredRows) -> Floats:
        tail = find_tail(scored.ranks, np.array([alpha]))

        def total(pair: tuple[Rows, Scores]) -> Floats:
            rows, scores = pair
            share = tail.share(tail.cells(scores))[:, 0]
            weights = np.column_stack([share, 1 - share]) * scores.weight[:, None]
            sums = np.zeros((3, encoder.width, 2))
            for piece in row_chunks(rows, encoder.width):
                values = terms(rows.take(piece))
                known, values = ~np.isnan(values), np.nan_to_num(values)
                sums += [item @ weights[piece] for item in (known, values, values**2)]
            return sums

        return rows_with_scores(split).reduce(total, add, "Profiling")

    weight, first, second = np.sum(list(map(totals, fitted.splits, fitted.scored)), axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        worst, rest = (first / weight).T
        variance = second.sum(1) / weight.sum(1) - (first.sum(1) / weight.sum(1)) ** 2
        standardised = np.where(variance > 0, (worst - rest) / np.sqrt(variance), 0)
    columns = {
        "worst": center + scale * worst,
        "rest": center + scale * rest,
        "difference": scale * (worst - rest),
        "std_difference": standardised,
    }
    table = pl.DataFrame(term_columns(encoder.terms) | columns, PROFILE).fill_nan(None)
    return table.filter(second.sum(1) > 0).sort(
        -pl.col("std_difference").abs().round(9), "covariate", "level", nulls_last=True
    )
