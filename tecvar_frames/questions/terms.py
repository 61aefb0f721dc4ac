"""Presents the covariates as terms of a table, in the user's own units."""

from collections.abc import Callable, Iterator

import numpy as np
import polars as pl

from tecvar_frames.core.arrays import Floats, chunks
from tecvar_frames.core.parts import Parts
from tecvar_frames.crossfit.scores import Scores, in_score_order
from tecvar_frames.crossfit.split import FittedSplit
from tecvar_frames.features.encoding import Encoder
from tecvar_frames.features.rows import Rows

TERM = {"covariate": pl.String, "level": pl.String}
_CHUNK_VALUES = 4_000_000


def rows_with_scores(split: FittedSplit) -> Parts[tuple[Rows, Scores]]:
    return split.rows.zip(split.scores, lambda rows, scores: (in_score_order(rows, scores), scores))


def standardiser(encoder: Encoder) -> tuple[Callable[[Rows], Floats], Floats, Floats]:
    """Return a function that standardises the terms without clipping, and its centre and scale."""
    center, scale = np.zeros(encoder.width), np.ones(encoder.width)
    for index, numeric in enumerate(encoder.numerics):
        center[index], scale[index] = numeric.center, numeric.scale

    def terms(rows: Rows) -> Floats:
        return np.clip((encoder.untrimmed(rows) - center[:, None]) / scale[:, None], -1e70, 1e70)

    return terms, center, scale


def row_chunks(rows: Rows, width: int) -> Iterator[slice]:
    return chunks(len(rows), _CHUNK_VALUES // (width + 1))


def term_columns(terms: list[tuple[str, str | None]]) -> dict[str, list[str | None]]:
    return {"covariate": [name for name, _ in terms], "level": [level for _, level in terms]}
