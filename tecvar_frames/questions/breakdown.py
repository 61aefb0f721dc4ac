"""Builds the subgroup table, with the effect in each covariate's levels and in named groups."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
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
from tecvar_frames.parsing.spellings import NUMBER
from tecvar_frames.questions.interaction import interaction_p_value
from tecvar_frames.questions.interval_columns import INTERVAL
from tecvar_frames.questions.named_groups import GroupBinning, NamedGroups, on_own_columns
from tecvar_frames.rules.condition import Condition, RuleColumn, Segment, rule_columns
from tecvar_frames.rules.segment_text import any_segment_text, segment_text
from tecvar_frames.rules.stored import EXACT_INTEGERS, as_microseconds, is_short
from tecvar_frames.rules.words import words_by_column
from tecvar_frames.search.binning import Binning
from tecvar_frames.search.candidates import (
    Candidates,
    count_levels,
    rows_for_cuts,
    search_covariates,
)
from tecvar_frames.search.cuts import Quantiles
from tecvar_frames.search.effect_score import EffectScore
from tecvar_frames.search.grid import Grid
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
    """Holds the rows of the table for one covariate or one rule, as a label and a text per bin.

    A rule has no `covariate`, and only its first bin is shown, even if that bin is empty.
    """

    covariate: str | None
    binning: Binning
    labels: list[str]
    texts: list[str]

    def shown(self, rows_by_bin: Ints) -> list[int]:
        return [0] if self.covariate is None else np.flatnonzero(rows_by_bin).tolist()


def breakdown(
    fitted: FittedComparison | None,
    names: Sequence[str] | None,
    groups: NamedGroups,
    level: float,
    scale: Scale,
) -> pl.DataFrame:
    """Tabulate the covariates in `names`, or the effect covariates for None, and then `groups`."""
    if fitted is None:
        rows = [{"level": name, "segment": any_segment_text(own)} for name, own in groups.items()]
        return pl.DataFrame([{}, *rows] if names or not rows else rows, BREAKDOWN)
    covariates = search_covariates(fitted, names)
    if names:
        covariates.sort(key=lambda covariate: list(names).index(covariate.name))
    parts = _subgroups(fitted, covariates) if covariates else []
    parts += [
        _Subgroups(None, GroupBinning.of_group(segments), [name], [any_segment_text(segments)])
        for name, segments in on_own_columns(groups, fitted.splits[0]).items()
    ]
    if not parts:
        return pl.DataFrame(schema=BREAKDOWN)
    return _table(fitted, parts, level, scale)


def _table(
    fitted: FittedComparison, parts: Sequence[_Subgroups], level: float, scale: Scale
) -> pl.DataFrame:
    grid = Grid([Candidates.of(part.binning) for part in parts], [])
    score = EffectScore(fitted, scale)
    cells, layout = sum_cells(score.terms(), grid), grid.layout
    means = score.means(cells, lambda sums: np.vstack([sums, sums[layout.cells(0)].sum(0)]))
    counts = _count_arms(fitted, grid)
    places = [
        (axis, own)
        for axis, part in enumerate(parts)
        for own in part.shown(counts[layout.cells(axis)].sum(axis=1))
    ]
    shown = np.array([layout.starts[axis] + own for axis, own in places])
    # Without rows of both arms, an estimate would be the models' guess.
    has_estimate = (counts.min(axis=1)[shown] >= _FEWEST_PER_ARM) & (means.plain.size[shown] > 0)
    known = np.where(has_estimate, 1, np.nan)

    effects, z = means.effects(scale)[shown], critical((1 - level) / 2, np.inf)
    control = means.control_mean[shown]
    arm_means = np.array(
        [control, control + orientation(fitted.options) * means.plain.estimate[shown]]
    )
    p_values = [
        interaction_p_value(score, means, cells, np.arange(start, stop))
        for start, stop in pairwise(layout.starts)
    ]
    columns = [
        [parts[axis].covariate for axis, _ in places],
        [parts[axis].labels[own] for axis, own in places],
        [parts[axis].texts[own] for axis, own in places],
        *counts[shown].T,
        *known * (arm_means.clip(0, 1) if fitted.binary else arm_means),
        known * effects.estimate,
        known * effects.se,
        *(known * effects.limit(side, z, searched=False) for side in (BELOW, ABOVE)),
        np.array([p_values[axis] for axis, _ in places]),
    ]
    return pl.DataFrame(dict(zip(BREAKDOWN, columns, strict=True)), BREAKDOWN).fill_nan(None)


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

    def subgroups(column: RuleColumn) -> _Subgroups:
        if column.covariate.categorical:
            return _by_level(column, _shown_levels(column, counted[column.covariate]))
        # The quantiles come from a sample, and leave out infinite values.
        is_finite = not np.isinf(sample.numbers(column.covariate.key)).any()
        saw_all_rows = is_finite and len(sample) == fitted.counts.total
        return _by_value(Quantiles.of(column, sample), saw_all_rows=saw_all_rows)

    return list(map(subgroups, rule_columns(split.rows, covariates)))


def _shown_levels(column: RuleColumn, counted: pl.DataFrame) -> list[str]:
    """Return the levels in their declared order if they have one, or else the most common first."""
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
    return _with_missing(binning, [*_level_labels(binning.conditions), OTHER], segments)


def _level_labels(conditions: Sequence[Condition]) -> list[str]:
    labels = []
    for condition in conditions:
        [level] = condition.values
        label = level if isinstance(level, str) else _label((condition,))
        labels.append(repr(label) if label in (MISSING, OTHER) else label)
    # Timestamps that all fall on midnight are dates, as pandas holds them.
    are_dates = all(re.fullmatch(r"[-\d]{10} 00:00", label) for label in labels)
    is_time = bool(conditions and conditions[0].column.seconds_per_unit)
    return [label.removesuffix(" 00:00") for label in labels] if are_dates and is_time else labels


def _by_value(quantiles: Quantiles, *, saw_all_rows: bool) -> _Subgroups:
    """Give each value a row if they are few, and otherwise each quartile."""
    column, values = quantiles.column, quantiles.values.tolist()
    is_few = len(values) <= _MOST_LISTED_VALUES or _may_be_versions(column)
    if is_few and all(_can_be_named(column, value) for value in values):
        return _by_level(column, values)
    cuts = quantiles.every_cut([]) if is_few else quantiles.quartiles()
    above, at_most = (
        [Condition(column, side, cut) for cut in cuts] for side in ("above", "at most")
    )
    ends = zip([None, *above], [*at_most, None], strict=True)
    segments = [tuple(filter(None, pair)) or (Condition(column, "present"),) for pair in ends]
    bins = np.split(quantiles.values, np.searchsorted(values, column.as_compared(cuts), "right"))
    for place, inside in enumerate(bins):
        if saw_all_rows and len(inside) == 1 and _can_be_named(column, float(inside[0])):
            segments[place] = (Condition(column, "is", float(inside[0])),)
    return _with_missing(Binning.of(column, at_most), list(map(_label, segments)), segments)


def _may_be_versions(column: RuleColumn) -> bool:
    spellings = column.covariate.spellings
    is_listed = column.covariate.layout == NUMBER and spellings is not None
    return is_listed and all("." in label for label in spellings or ())


def _can_be_named(column: RuleColumn, value: float) -> bool:
    """Return whether a short literal selects exactly the rows that hold this value."""
    if column.covariate.spellings is not None:
        return True
    if unit := column.seconds_per_unit:
        return as_microseconds(value, unit) % 10**6 == 0
    number = float(str(np.float32(value))) if column.is_single else value
    return abs(number) < EXACT_INTEGERS and (number.is_integer() or is_short(number))


def _with_missing(binning: Binning, labels: list[str], segments: list[Segment]) -> _Subgroups:
    column = binning.column
    segments = [segment or (Condition(column, "present"),) for segment in segments]
    if column.has_gaps:
        labels, segments = [*labels, MISSING], [*segments, (Condition(column, "missing"),)]
    return _Subgroups(column.covariate.name, binning, labels, list(map(segment_text, segments)))


def _label(segment: Segment) -> str:
    """Describe the segment without the covariate's name, as in "above 25 and at most 40"."""
    # A quartile of numbers that are held as text reads better as a range than as a list.
    column = replace(segment[0].column, listed_values=())
    [label] = words_by_column(tuple(replace(item, column=column) for item in segment)).values()
    return label
