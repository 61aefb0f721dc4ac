"""The usual subgroup table, with the effect in each level or quartile of each covariate."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from operator import add

import numpy as np
import polars as pl

from tecvar_frames.columns.plan import Covariate
from tecvar_frames.comparison.fitted import FittedComparison
from tecvar_frames.comparison.thin_tails import FEWEST_ROWS_PER_ARM
from tecvar_frames.core.arrays import Floats, Ints
from tecvar_frames.core.options import orientation
from tecvar_frames.crossfit.scores import Scores, in_score_order
from tecvar_frames.features.encoding import MISSING, OTHER
from tecvar_frames.features.rows import Rows
from tecvar_frames.inference.effects import ABOVE, BELOW
from tecvar_frames.inference.intervals import critical
from tecvar_frames.inference.scale import Scale
from tecvar_frames.questions.interaction import interaction_p_value
from tecvar_frames.questions.interval_columns import INTERVAL
from tecvar_frames.rules.condition import Condition, RuleColumn, Segment, rule_columns
from tecvar_frames.rules.segment_text import segment_text
from tecvar_frames.rules.words import words
from tecvar_frames.search.binning import Binning
from tecvar_frames.search.candidates import (
    Candidates,
    count_levels,
    rows_for_cuts,
    search_covariates,
)
from tecvar_frames.search.cuts import Quantiles
from tecvar_frames.search.effect_sums import effect_terms
from tecvar_frames.search.grid import Grid
from tecvar_frames.search.means import group_means
from tecvar_frames.search.sums import sum_cells

BREAKDOWN = {
    **dict.fromkeys(("covariate", "level", "segment"), pl.String),
    **dict.fromkeys(("n_control", "n_treated"), pl.Int64),
    **dict.fromkeys(("control_mean", "treated_mean"), pl.Float64),
    **INTERVAL,
    "p_interaction": pl.Float64,
}
# A number with no more values than this gets a row for each.
_MOST_LISTED_VALUES = 8
# A category with up to the first number of levels lists them all. A larger one lists up to the
# second number of those that have enough rows.
_ALWAYS_LISTED_LEVELS, MOST_LISTED_LEVELS = 30, 200
_FEWEST_PER_ARM = 2


@dataclass(frozen=True)
class _Subgroups:
    """Holds one covariate's rows of the table, as a label and a segment for each bin."""

    binning: Binning
    labels: list[str]
    segments: list[Segment]


def breakdown(
    fitted: FittedComparison | None, names: Sequence[str] | None, level: float, scale: Scale
) -> pl.DataFrame:
    if fitted is None:
        return pl.DataFrame([[None]] * len(BREAKDOWN), BREAKDOWN, orient="col")
    covariates = search_covariates(fitted, names)
    if names:
        covariates.sort(key=lambda covariate: list(names).index(covariate.name))
    if not covariates:
        return pl.DataFrame(schema=BREAKDOWN)
    parts = _subgroups(fitted, covariates)
    grid = Grid([Candidates.of(part.binning) for part in parts], [])
    cells, layout = sum_cells(effect_terms(fitted), grid), grid.layout
    means = group_means(fitted, cells, lambda sums: np.vstack([sums, sums[layout.cells(0)].sum(0)]))
    counts = _count_arms(fitted, grid)
    shown = np.flatnonzero(counts.sum(axis=1))
    # Without rows of both arms, an estimate would be the models' guess.
    known = np.where(counts.min(axis=1) >= _FEWEST_PER_ARM, 1, np.nan)[shown]

    effects, z = means.effects(scale)[shown], critical((1 - level) / 2, np.inf)
    control = means.control_mean[shown]
    arm_means = np.array(
        [control, control + orientation(fitted.options) * means.plain.effect[shown]]
    )
    p_values = [
        interaction_p_value(means, cells, np.arange(start, stop), scale)
        for start, stop in pairwise(layout.starts)
    ]
    axis = np.searchsorted(layout.starts, shown, "right") - 1
    labels = [label for part in parts for label in part.labels]
    segments = [segment for part in parts for segment in part.segments]
    columns = [
        [covariates[number].name for number in axis],
        [labels[cell] for cell in shown],
        [segment_text(segments[cell]) for cell in shown],
        *counts[shown].T,
        *known * (arm_means.clip(0, 1) if fitted.binary else arm_means),
        known * effects.estimate,
        known * effects.se,
        *(known * effects.limit(side, z, searched=False) for side in (BELOW, ABOVE)),
        np.array(p_values)[axis],
    ]
    return pl.DataFrame(dict(zip(BREAKDOWN, columns, strict=True)), BREAKDOWN, nan_to_null=True)


def _count_arms(fitted: FittedComparison, grid: Grid) -> Ints:
    """Return counts[cell, arm]."""

    def count(rows: Rows, scores: Scores) -> Floats:
        arms = [1.0 - scores.treated, 1.0 * scores.treated]
        return grid.layout.add_up(grid.codes(in_score_order(rows, scores)), arms)

    split = fitted.splits[0]
    counts = split.rows.zip(split.scores, count).reduce(lambda sums: sums, add, "Counting")
    return np.asarray(counts, np.int64)


def _subgroups(fitted: FittedComparison, covariates: Sequence[Covariate]) -> list[_Subgroups]:
    split, categories = fitted.splits[0], [item for item in covariates if item.categorical]
    sample = rows_for_cuts(split, len(covariates))
    counted = dict(zip(categories, count_levels(split.rows, categories), strict=True))
    return [
        _by_level(column, _shown_levels(column, counted[column.covariate]))
        if column.covariate.categorical
        else _by_value(Quantiles.of(column, sample))
        for column in rule_columns(split.rows, covariates)
    ]


def _shown_levels(column: RuleColumn, counted: pl.DataFrame) -> list[str]:
    """Return the levels in their declared order if they have one, or else the commonest first."""
    if counted.height > _ALWAYS_LISTED_LEVELS:
        counted = counted.filter(pl.col("rows") >= 2 * FEWEST_ROWS_PER_ARM).head(MOST_LISTED_LEVELS)
    levels: list[str] = counted["level"].to_list()
    if isinstance(dtype := column.covariate.dtype, pl.Enum):
        place = {level: number for number, level in enumerate(dtype.categories)}
        levels.sort(key=lambda level: place.get(level, len(place)))
    return levels


def _by_level(column: RuleColumn, levels: Sequence[str | float]) -> _Subgroups:
    binning = Binning.of_levels(column, levels)
    others = tuple(Condition(column, "is not", level) for level in levels)
    segments = [*((condition,) for condition in binning.conditions), others]
    labels = [
        level if isinstance(level, str) else _label((Condition(column, "is", level),))
        for level in levels
    ]
    return _with_missing(binning, [*labels, OTHER], segments)


def _by_value(quantiles: Quantiles) -> _Subgroups:
    column, values = quantiles.column, quantiles.values
    is_few = len(values) <= _MOST_LISTED_VALUES
    is_whole = column.seconds_per_unit is None and (values == np.rint(values)).all()
    if is_few and is_whole and np.abs(values).max(initial=0) < 2**53:
        return _by_level(column, values.tolist())
    cuts = quantiles.every_cut([]) if is_few else quantiles.quartiles()
    above, at_most = (
        [Condition(column, side, cut) for cut in cuts] for side in ("above", "at most")
    )
    ends = zip([None, *above], [*at_most, None], strict=True)
    segments = [tuple(filter(None, pair)) for pair in ends]
    labels = [_label(segment) if segment else OTHER for segment in segments]
    return _with_missing(Binning.of(column, at_most), labels, segments)


def _with_missing(binning: Binning, labels: list[str], segments: list[Segment]) -> _Subgroups:
    column = binning.column
    segments = [segment or (Condition(column, "present"),) for segment in segments]
    if not column.has_gaps:
        return _Subgroups(binning, labels, segments)
    return _Subgroups(binning, [*labels, MISSING], [*segments, (Condition(column, "missing"),)])


def _label(segment: Segment) -> str:
    """Describe the segment without the covariate's name, as in "above 25 and at most 40"."""
    name = segment[0].column.covariate.name
    return " and ".join(words((item,)).removeprefix(f"{name} is ") for item in segment)
