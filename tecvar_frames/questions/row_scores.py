"""Puts each row's predictions back in the input's order."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from tecvar_frames.comparison.fitted import FittedComparison
from tecvar_frames.core.arrays import Ints
from tecvar_frames.core.parts import collect
from tecvar_frames.crossfit.scores import Scores, in_score_order
from tecvar_frames.features.rows import Rows

_NUMBERS = ("propensity", "mu0", "mu1", "cate", "dr_score")
SCORES = {"fold": pl.Int64} | dict.fromkeys(_NUMBERS, pl.Float64)


def _columns(rows: Rows, scores: Scores) -> tuple[Ints, list[np.ndarray]]:
    values = [
        scores.fold,
        scores.propensity,
        scores.mu0,
        scores.mu1,
        scores.effect,
        scores.dr_score,
    ]
    return in_score_order(rows, scores).input_positions(), values


def row_scores(
    comparisons: Sequence[FittedComparison], height: int, repeat: int, fold_labels: Sequence[str]
) -> pl.DataFrame:
    """Return a row per input row, which is null if unused. The comparisons share no rows."""
    table = np.full((len(SCORES), height), np.nan)
    numbered = all(label.removeprefix("-").isdigit() and len(label) < 16 for label in fold_labels)
    labels = np.array(fold_labels, dtype=np.int64) if numbered else np.arange(len(fold_labels))
    for fitted in comparisons:
        split = fitted.splits[repeat]
        given = split.context.splitter.given_folds
        for positions, values in collect(split.rows.zip(split.scores, _columns), "Collecting"):
            fold, propensity, mu0, mu1, *effects = values
            means = [fitted.in_own_units(mean) for mean in (mu0, mu1)]
            fold = fold if given is None else labels[given[fold]]
            for row, column in zip(table, [fold, propensity, *means, *effects], strict=True):
                row[positions] = column
    # With nan_to_null, Polars would start a pool, which fails once the main thread has ended.
    frame = pl.DataFrame(dict(zip(SCORES, table, strict=True))).fill_nan(None)
    return frame.cast({"fold": pl.Int64})
