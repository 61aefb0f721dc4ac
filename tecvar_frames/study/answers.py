"""Answers that the one-step call, the fit and the report share, with their warnings."""

from collections.abc import Callable, Iterable

import polars as pl

from tecvar_frames.core.arrays import Floats
from tecvar_frames.core.errors import listing
from tecvar_frames.questions import curves
from tecvar_frames.questions.comparison import FittedComparison
from tecvar_frames.questions.query import Query
from tecvar_frames.questions.thin_tails import thin_tails
from tecvar_frames.study.study import Comparison, Study

COUNT = {"n": pl.Int64}
RESULT = curves.CVAR_BOUNDS | COUNT


def thin_at(alphas: Floats, *, ranked: bool = True) -> Callable[[FittedComparison], str | None]:
    def warning(fitted: FittedComparison) -> str | None:
        thin = thin_tails(fitted, alphas, lowest=ranked)
        named = listing((f"{alpha:g}" for alpha in alphas[thin.where]), 20, quote=False)
        return thin.sentence(f"at alpha = {named}") if thin.where.any() else None

    return warning


def check_outcomes(study: Study, query: Query) -> None:
    for ref, binary in study.binary.items():
        query.check_outcome(ref.name, binary=binary)


def bounds_table(
    study: Study, comparisons: Iterable[Comparison], query: Query, *, first_time: bool = False
) -> tuple[pl.DataFrame, list[str]]:
    check_outcomes(study, query)
    return study.tabulate(
        comparisons,
        RESULT,
        lambda fitted, comparison: curves.cvar_bounds(fitted, query, binary=comparison.binary),
        thin_at(query.alphas),
        first_time=first_time,
    )
