"""Asks each comparison a question, and stacks the answers with their warnings."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import polars as pl

from tecvar_frames.checks.checked_rows import Alarm
from tecvar_frames.columns.results import Schema, stack
from tecvar_frames.comparison.fitted import FittedComparison
from tecvar_frames.comparison.thin_tails import thin_tails
from tecvar_frames.core.arrays import Floats
from tecvar_frames.core.errors import TooSmallError, listing
from tecvar_frames.questions import curves
from tecvar_frames.questions.query import Query
from tecvar_frames.questions.row_scores import SCORES, row_scores
from tecvar_frames.study.messages import gather, too_small_alarm
from tecvar_frames.study.study import Comparison, Study

COUNT = {"n": pl.Int64}
RESULT = curves.CVAR_BOUNDS | COUNT

Table = Callable[[FittedComparison | None, Comparison], pl.DataFrame]
Check = Callable[[FittedComparison], str | None]
Answer = tuple[pl.DataFrame, list[str]]


def thin_at(alphas: Floats, *, ranked: bool = True) -> Check:
    def warning(fitted: FittedComparison) -> str | None:
        thin = thin_tails(fitted, alphas, lowest=ranked)
        named = listing((f"{alpha:g}" for alpha in alphas[thin.where]), 20, quote=False)
        return thin.sentence(f"at alpha = {named}") if thin.where.any() else None

    return warning


def thin_between(cuts: Floats) -> Check:
    def warning(fitted: FittedComparison) -> str | None:
        thin = thin_tails(fitted, np.diff(cuts), lowest=False)
        spans = (f"{cuts[i]:g} to {cuts[i + 1]:g}" for i in np.flatnonzero(thin.where))
        return thin.sentence(f"from {listing(spans, quote=False)}") if thin.lacking else None

    return warning


def no_percent(fitted: FittedComparison) -> Alarm | None:
    if fitted.has_percent:
        return None
    mean = fitted.control_mean
    text = (
        f"The control mean of {fitted.outcome_name!r} is {mean.mean[0]:.3g} (standard error "
        f"{mean.se[0]:.2g}), which is not clearly positive, so percentages of it are null. "
        "Leave out percent=True."
    )
    return Alarm("percent", text, withholds=True)


def tabulate(
    study: Study,
    comparisons: Iterable[Comparison],
    columns: Schema,
    table: Table,
    checks: Sequence[Check] = (),
    *,
    percent: bool = False,
    first_time: bool = False,
) -> Answer:
    """Every comparison's table in one frame. `first_time` adds the warnings of the fit itself."""
    keys, tables, warnings = [], [], []
    for comparison in comparisons:
        fitted, own = comparison.fitted, comparison.alarms * first_time
        try:
            if percent and fitted and (alarm := no_percent(fitted)):
                fitted, own = None, [*own, alarm]
            found = table(fitted, comparison)
            texts = [check(fitted) for check in checks] if fitted else []
            own += [Alarm(f"check {number}", text) for number, text in enumerate(texts) if text]
        except TooSmallError as error:
            found, own = table(None, comparison), [*own, too_small_alarm(study, comparison, error)]
        if "n" in columns and ("n" not in found.columns or fitted is None):
            found = found.with_columns(n=pl.lit(comparison.rows, pl.Int64))
        keys.append(comparison.keys)
        tables.append(found)
        warnings.append((comparison.label, own))
    messages = study.warnings * first_time + gather(warnings)
    return stack(study.schema(columns), keys, tables), messages


def check_outcomes(study: Study, query: Query) -> None:
    for ref in study.roles.outcomes:
        query.check_outcome(ref.name, binary=study.binary[ref.key])


def bounds_table(
    study: Study, comparisons: Iterable[Comparison], query: Query, *, first_time: bool = False
) -> Answer:
    check_outcomes(study, query)
    return tabulate(
        study,
        comparisons,
        RESULT,
        lambda fitted, comparison: curves.cvar_bounds(fitted, query, binary=comparison.binary),
        [thin_at(query.alphas)],
        percent=query.percent,
        first_time=first_time,
    )


def scores_table(study: Study, comparisons: Sequence[Comparison], repeat: int) -> Any:
    """In the caller's kind of frame, with a block of rows for each outcome and arm."""
    blocks = by_block(comparisons)
    tables = [
        row_scores(
            [item.fitted for item in block if item.fitted],
            study.height,
            repeat,
            study.plan.fold_labels,
        )
        for block in blocks.values()
    ]
    columns = list(study.schema(SCORES).items())[len(study.roles.by) :]
    result = study.export(stack(pl.Schema(columns), list(blocks), tables))
    return result if study.index is None else with_index(result, study.index(), len(tables))


def by_block(comparisons: Sequence[Comparison]) -> dict[tuple[Any, ...], list[Comparison]]:
    """By their outcome and arm. Those of one block share no rows."""
    blocks: dict[tuple[Any, ...], list[Comparison]] = {}
    for comparison in comparisons:
        blocks.setdefault(comparison.keys[len(comparison.group) :], []).append(comparison)
    return blocks


def with_index(result: Any, index: Any, blocks: int) -> Any:
    result.index = index.append([index] * (blocks - 1)) if blocks > 1 else index
    return result
