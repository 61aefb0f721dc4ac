"""Asks each comparison a question, and stacks the answers with their warnings."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from tecvar_frames.checks.run import check_percent
from tecvar_frames.columns.results import Schema, stack
from tecvar_frames.comparison.fitted import FittedComparison
from tecvar_frames.comparison.thin_tails import thin_tails
from tecvar_frames.core.arrays import Floats
from tecvar_frames.core.errors import TooSmallError, listing
from tecvar_frames.inference.scale import Scale
from tecvar_frames.questions import curves
from tecvar_frames.questions.effect_units import EffectUnit, remember
from tecvar_frames.questions.query import Query
from tecvar_frames.questions.row_scores import SCORES, row_scores
from tecvar_frames.study.fitting import with_joint_advice
from tecvar_frames.study.messages import Messages, fit_warnings, too_small_finding
from tecvar_frames.study.study import Comparison, Study

COUNT = {"n": pl.Int64}
RESULT = curves.CVAR_BOUNDS | COUNT

Table = Callable[[FittedComparison | None, Comparison], pl.DataFrame]
# A caveat is a warning that depends on what was asked, such as a share that holds too few rows.
Caveat = Callable[[FittedComparison], str | None]
Answer = tuple[pl.DataFrame, list[str]]


def thin_at(alphas: Floats, *, ranked: bool = True) -> Caveat:
    def warning(fitted: FittedComparison) -> str | None:
        thin = thin_tails(fitted, alphas, lowest=ranked)
        named = listing((f"{alpha:g}" for alpha in alphas[thin.where]), 20, quote=False)
        return thin.sentence(f"at alpha = {named}") if thin.where.any() else None

    return warning


def thin_between(cuts: Floats) -> Caveat:
    def warning(fitted: FittedComparison) -> str | None:
        thin = thin_tails(fitted, np.diff(cuts), lowest=False)
        spans = (f"{cuts[i]:g} to {cuts[i + 1]:g}" for i in np.flatnonzero(thin.where))
        return thin.sentence(f"from {listing(spans, quote=False)}") if thin.lacking else None

    return warning


def tabulate(
    study: Study,
    comparisons: Iterable[Comparison],
    columns: Schema,
    table: Table,
    caveats: Sequence[Caveat] = (),
    *,
    scale: Scale | None = None,
    breakdown_level: float | None = None,
    first_time: bool = False,
) -> Answer:
    """Stack every comparison's table in one frame. `first_time` adds the fit's own warnings.

    A table that can be plotted has a `scale`, which is remembered for the plot's axis.
    """
    percent = scale is not None and scale.uses_overall_mean
    keys, tables, messages, checked = [], [], Messages(), []
    for comparison in comparisons:
        fitted, label = comparison.fitted, comparison.label
        checked.append(replace(comparison, fitted=None))
        try:
            if percent and fitted and (finding := check_percent(fitted)):
                messages.add_findings(label, [finding])
                fitted = None
            found = table(fitted, comparison)
            for number, caveat in enumerate(caveats):
                if fitted and (text := caveat(fitted)):
                    messages.add(label, f"caveat {number}", text)
        except TooSmallError as error:
            messages.add_findings(label, [too_small_finding(study, comparison, error)])
            found = table(None, comparison)
        if "n" in columns and ("n" not in found.columns or fitted is None):
            found = found.with_columns(n=pl.lit(comparison.rows, pl.Int64))
        if scale and fitted:
            remember(found, _unit(fitted, comparison, scale, breakdown_level))
        keys.append(comparison.keys)
        tables.append(found)
    warnings = fit_warnings(study, with_joint_advice(checked)) if first_time else []
    return stack(study.schema(columns), keys, tables), warnings + messages.texts()


def _unit(
    fitted: FittedComparison, comparison: Comparison, scale: Scale, breakdown_level: float | None
) -> EffectUnit:
    # An expression such as the logarithm of a column has that column's name, but not its unit.
    name = comparison.outcome.name if comparison.outcome.expression is None else None
    higher_is_better = bool(fitted.options["higher_is_better"])
    return EffectUnit(scale, name, fitted.binary, higher_is_better, breakdown_level)


def check_outcomes(study: Study, query: Query) -> None:
    for ref in study.roles.plain_outcomes:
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
        scale=query.scale,
        first_time=first_time,
    )


def scores_table(study: Study, comparisons: Sequence[Comparison], repeat: int) -> Any:
    """Return the scores in the caller's kind of frame, with a block for each outcome and arm."""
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
    """Group the comparisons by outcome and arm. Those of one block share no rows."""
    blocks: dict[tuple[Any, ...], list[Comparison]] = {}
    for comparison in comparisons:
        blocks.setdefault(comparison.keys[len(comparison.group) :], []).append(comparison)
    return blocks


def with_index(result: Any, index: Any, blocks: int) -> Any:
    result.index = index.append([index] * (blocks - 1)) if blocks > 1 else index
    return result
