"""Chooses the conditions on each covariate that are searched for harm, without seeing outcomes."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import polars as pl

from tecvar_frames.columns.plan import Covariate
from tecvar_frames.comparison.fitted import FittedComparison
from tecvar_frames.comparison.thin_tails import FEWEST_ROWS_PER_ARM
from tecvar_frames.core.arrays import Bools, Floats
from tecvar_frames.core.parts import Parts
from tecvar_frames.crossfit.split import FittedSplit
from tecvar_frames.features.rows import Rows
from tecvar_frames.rules.condition import Condition, RuleColumn, rule_columns
from tecvar_frames.search.binning import Binning
from tecvar_frames.search.cuts import Quantiles

# A number with no more values than this is cut between all of them, and each value is a level too.
_FEW_VALUES = 12
# This many of a category's levels are paired with other conditions. Rarer ones are searched alone.
_PAIRED_LEVELS = 40
MOST_SEARCHED_LEVELS = 20_000
# Levels are counted in bounded memory, so only this many of the commonest are kept from each batch.
_COUNTED_LEVELS = 10 * MOST_SEARCHED_LEVELS
# A level with this share of the rows is coarse. The complement of a rarer one is nearly everyone,
# so it is not searched.
_COMMON_SHARE = 0.04
# No cut leaves a smaller share of rows on one side, though refining a cut may halve it a few times.
_RAREST_CUT = 0.001
# These conditions get less of their covariate's error rate. Harm to a majority also shows in the
# average and the ranking, and a whole number is more often a measurement than a code.
_MAJORITY_WEIGHT, _VALUES_WEIGHT = 0.3, 0.25


@dataclass(frozen=True)
class Candidates:
    """Holds some conditions on one covariate. Each array has a value per condition."""

    binning: Binning
    # This is each condition's share of its covariate's error rate.
    error_weight: Floats
    # The floor covers the coarse conditions.
    coarse: Bools
    quantiles: Quantiles | None = None
    # These conditions are only the ends of ranges, each of which has their `error_weight`.
    are_ends: bool = False

    @classmethod
    def of(cls, binning: Binning, error_weight: float = 1.0) -> "Candidates":
        """Give all conditions the same share of the error rate, and call none of them coarse."""
        count = len(binning.conditions)
        return cls(binning, np.full(count, error_weight), np.zeros(count, bool))

    @property
    def covariate(self) -> Covariate:
        return self.binning.column.covariate

    @property
    def are_sets(self) -> bool:
        """Whether the conditions each name several levels. Such conditions are never mixed."""
        return any(len(item.values) > 1 for item in self.binning.conditions[:1])

    @property
    def may_pair(self) -> bool:
        return self.binning.masks is not None and not (self.are_sets or self.are_ends)

    @property
    def has_finer_cuts(self) -> bool:
        return self.quantiles is not None and len(self.quantiles.values) > _FEW_VALUES

    @property
    def cuts(self) -> list[Any]:
        return [item.value for item in self.binning.conditions if item.relation == "at most"]

    def only(self, keep: Bools) -> "Candidates":
        binning = Binning.of(self.binning.column, list(compress(self.binning.conditions, keep)))
        return Candidates(binning, self.error_weight[keep], self.coarse[keep], self.quantiles)


def search_covariates(fitted: FittedComparison, among: Sequence[str] | None) -> list[Covariate]:
    shown = fitted.splits[0].encoder.pooled.covariates
    return [item for item in shown if (item.in_effect if among is None else item.name in among)]


def some_rows(split: FittedSplit, most: int) -> Rows:
    folded = split.sample_rows()
    return folded.rows.take(np.flatnonzero(folded.draw < most / len(folded.rows))).compact()


def rows_for_cuts(split: FittedSplit, covariates: int) -> Rows:
    return some_rows(split, 50_000 if covariates <= 100 else 5_000)


def find_candidates(fitted: FittedComparison, covariates: Sequence[Covariate]) -> list[Candidates]:
    split = fitted.splits[0]
    sample = rows_for_cuts(split, len(covariates))
    # A segment of this share has just enough rows in the smaller arm.
    enough = FEWEST_ROWS_PER_ARM / max(fitted.counts.rows.min(), 1)
    categories = [item for item in covariates if item.categorical]
    levels = dict(zip(categories, count_levels(split.rows, categories), strict=True))
    found = []
    for column in rule_columns(split.rows, covariates):
        if column.covariate.categorical:
            found += _on_a_category(column, levels[column.covariate], enough)
        else:
            found += _on_a_number(Quantiles.of(column, sample), enough)
    return [candidates for candidates in found if len(candidates.error_weight)]


def count_levels(parts: Parts[Rows], categories: Sequence[Covariate]) -> list[pl.DataFrame]:
    """Return each category's `level`, `rows` and weighted `share`, with the commonest first."""
    if not categories:
        return []

    def summed(table: pl.DataFrame) -> pl.DataFrame:
        counted = table.group_by("level").agg(pl.col("rows", "share").sum())
        if counted.height <= _COUNTED_LEVELS:
            return counted
        return counted.sort(-pl.col("rows"), "level").head(_COUNTED_LEVELS)

    def count(rows: Rows) -> tuple[list[pl.DataFrame], float]:
        each = pl.DataFrame({"rows": np.ones(len(rows), np.int64), "share": np.array(rows.weight)})
        labels = (rows.column(item.key).cast(pl.String).alias("level") for item in categories)
        return [summed(each.with_columns(column)) for column in labels], float(rows.weight.sum())

    def merge(left: Any, right: Any) -> tuple[list[pl.DataFrame], float]:
        pairs = zip(left[0], right[0], strict=True)
        return [summed(pl.concat(pair)) for pair in pairs], left[1] + right[1]

    tables, weight = parts.reduce(count, merge, "Searching")
    share = (pl.col("share") / weight).round(12)
    return [
        table.drop_nulls().with_columns(share).sort(-pl.col("share"), "level") for table in tables
    ]


@dataclass(frozen=True)
class _Candidate:
    condition: Condition
    is_majority: bool
    coarse: bool


def _gathered(
    column: RuleColumn, found: list[_Candidate], error_weight: float, **more: Any
) -> Candidates:
    if column.has_gaps:
        gaps = [Condition(column, "missing"), Condition(column, "present")]
        found = [*found, *(_Candidate(item, is_majority=False, coarse=True) for item in gaps)]
    weights = np.array([_MAJORITY_WEIGHT if item.is_majority else 1.0 for item in found])
    binning = Binning.of(column, [item.condition for item in found])
    coarse = np.array([item.coarse for item in found], bool)
    return Candidates(binning, error_weight * weights / (weights.sum() or 1), coarse, **more)


def _alone(column: RuleColumn, levels: list[Any], error_weight: float) -> Candidates:
    return Candidates.of(Binning.of_levels(column, levels), error_weight / max(len(levels), 1))


def _on_a_category(column: RuleColumn, counted: pl.DataFrame, enough: float) -> list[Candidates]:
    if counted.height < 2:
        return [_gathered(column, [], 1.0)]
    coarse = pl.col("share") >= _COMMON_SHARE
    # Half as many rows may be enough where the propensity varies, so the scan makes the final
    # choice.
    has_rows = pl.col("rows") >= enough / 2 * pl.col("rows").sum()
    levels = (
        counted.filter(coarse | has_rows).head(MOST_SEARCHED_LEVELS).with_columns(coarse=coarse)
    )
    common, rare = levels.head(_PAIRED_LEVELS), levels.slice(_PAIRED_LEVELS)
    # With only two levels, each is already the other's complement.
    complemented = not counted.height == levels.height == 2
    found = []
    for level, share, is_coarse in common.select("level", "share", "coarse").rows():
        found.append(_Candidate(Condition(column, "is", level), share > 0.5, is_coarse))
        if complemented and is_coarse:
            found.append(_Candidate(Condition(column, "is not", level), share < 0.5, is_coarse))
    rare_weight = rare.height / max(rare.height + len(found), 1)
    return [
        _gathered(column, found, 1 - rare_weight),
        _alone(column, rare["level"].to_list(), rare_weight),
    ]


def _on_a_number(quantiles: Quantiles, enough: float) -> list[Candidates]:
    column, values, coarse = quantiles.column, quantiles.values, quantiles.coarse_cuts()
    is_few = len(values) <= _FEW_VALUES
    cuts = (
        quantiles.every_cut(coarse)
        if is_few
        else quantiles.fine_cuts(coarse, max(enough, _RAREST_CUT))
    )
    found = []
    for cut, below in zip(cuts, quantiles.share_below(cuts), strict=True):
        found.append(_Candidate(Condition(column, "at most", cut), below > 0.55, cut in coarse))
        found.append(_Candidate(Condition(column, "above", cut), below < 0.45, cut in coarse))
    # Whole numbers may be codes, such as a store's. The lowest and the highest already have their
    # cuts.
    may_be_codes = column.seconds_per_unit is None and (values == np.rint(values)).all()
    inner, shares = values[1:-1], quantiles.shares[1:-1]
    has_rows = may_be_codes & (shares >= enough / 2) & (np.abs(inner) < 2**53)
    if not is_few:
        levels = inner[has_rows][:MOST_SEARCHED_LEVELS].tolist()
        error_weight = _VALUES_WEIGHT if levels else 0.0
        return [
            _gathered(column, found, 1 - error_weight, quantiles=quantiles),
            _alone(column, levels, error_weight),
        ]
    for value, share in zip(inner[has_rows].tolist(), shares[has_rows], strict=True):
        found.append(_Candidate(Condition(column, "is", value), share > 0.5, coarse=False))
        if share >= _COMMON_SHARE:
            found.append(_Candidate(Condition(column, "is not", value), share < 0.5, coarse=False))
    return [_gathered(column, found, 1.0, quantiles=quantiles)]
