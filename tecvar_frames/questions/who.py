"""Who is affected: the worst-affected group's covariates, and the effect's linear projection."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from operator import add

import numpy as np
import polars as pl

from tecvar_frames.bounds.scored_rows import ScoredRows
from tecvar_frames.bounds.tail import find_tail
from tecvar_frames.columns.encoding import Encoder
from tecvar_frames.columns.rows import Rows
from tecvar_frames.core.arrays import Bools, Floats, chunks
from tecvar_frames.core.errors import TooSmallError
from tecvar_frames.core.parts import Parts
from tecvar_frames.crossfit.scores import Scores, in_score_order
from tecvar_frames.crossfit.split import FittedSplit
from tecvar_frames.inference.estimates import Estimates, average, from_sums
from tecvar_frames.inference.intervals import Intervals, critical
from tecvar_frames.inference.sums import Sums, sum_values
from tecvar_frames.questions.comparison import INTERVAL, FittedComparison, interval_columns

_TERM = {"covariate": pl.String, "level": pl.String}
PROFILE = _TERM | dict.fromkeys(("worst", "rest", "difference", "std_difference"), pl.Float64)
EFFECT_MODIFIERS = _TERM | INTERVAL
INTERCEPT = "(average)"

_CHUNK_VALUES = 4_000_000
# A level with fewer rows has no trustworthy standard error of its own.
_FEWEST_ROWS_PER_LEVEL = 30
# A slope that rests on fewer rows or clusters than this gets no interval.
_FEWEST_UNITS = 4.5
_COLLINEAR = 1e-9


def _paired(split: FittedSplit) -> Parts[tuple[Rows, Scores]]:
    return split.rows.zip(split.scores, lambda rows, scores: (in_score_order(rows, scores), scores))


def _standardiser(encoder: Encoder) -> tuple[Callable[[Rows], Floats], Floats, Floats]:
    """Terms near unit scale with outliers left as they are, and the way back."""
    center, scale = np.zeros(encoder.width), np.ones(encoder.width)
    for index, numeric in enumerate(encoder.numerics):
        center[index], scale[index] = numeric.center, numeric.scale

    def terms(rows: Rows) -> Floats:
        return np.clip((encoder.untrimmed(rows) - center[:, None]) / scale[:, None], -1e70, 1e70)

    return terms, center, scale


def _pieces(rows: Rows, width: int) -> Iterator[slice]:
    return chunks(len(rows), _CHUNK_VALUES // (width + 1))


def _term_columns(terms: list[tuple[str, str | None]]) -> dict[str, list[str | None]]:
    return {"covariate": [name for name, _ in terms], "level": [level for _, level in terms]}


def profile(fitted: FittedComparison | None, alpha: float) -> pl.DataFrame:
    if fitted is None:
        return pl.DataFrame([[None]] * len(PROFILE), PROFILE, orient="col")
    encoder = fitted.splits[0].encoder.pooled
    terms, center, scale = _standardiser(encoder)

    def totals(split: FittedSplit, scored: ScoredRows) -> Floats:
        tail = find_tail(scored.ranks, np.array([alpha]))

        def total(pair: tuple[Rows, Scores]) -> Floats:
            rows, scores = pair
            share = tail.share(tail.cells(scores))[:, 0]
            weights = np.column_stack([share, 1 - share]) * scores.weight[:, None]
            sums = np.zeros((3, encoder.width, 2))
            for piece in _pieces(rows, encoder.width):
                values = terms(rows.take(piece))
                known, values = ~np.isnan(values), np.nan_to_num(values)
                sums += [item @ weights[piece] for item in (known, values, values**2)]
            return sums

        return _paired(split).reduce(total, add, "Profiling")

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
    table = pl.DataFrame(_term_columns(encoder.terms) | columns, PROFILE, nan_to_null=True)
    return table.filter(second.sum(1) > 0).sort(
        -pl.col("std_difference").abs().round(9), "covariate", "level", nulls_last=True
    )


def effect_modifiers(fitted: FittedComparison | None, level: float) -> pl.DataFrame:
    if fitted is None:
        return pl.DataFrame(
            _term_columns([(INTERCEPT, None)]) | interval_columns(None, 1), EFFECT_MODIFIERS
        )
    encoder = (
        fitted.splits[0].encoder.pooled.for_effect().without_rare_levels(_FEWEST_ROWS_PER_LEVEL)
    )
    standard, _, scale = _standardiser(encoder)
    start = encoder.width - sum(category.size for category in encoder.categories)
    baselines = start + np.cumsum([0, *(category.size for category in encoder.categories)])[:-1]
    place = {covariate.name: index for index, covariate in enumerate(encoder.covariates)}
    shown = sorted(
        set(range(encoder.width)) - set(baselines), key=lambda i: (place[encoder.terms[i][0]], i)
    )

    def design(rows: Rows) -> Floats:
        return np.vstack([np.ones(len(rows)), np.nan_to_num(standard(rows)[shown])])

    projections = [_project(split, design, len(shown) + 1, fitted) for split in fitted.splits]
    slopes = average([projection.slopes for projection in projections])
    slopes = slopes.contrast(np.diag(1 / np.append(1, scale[shown])))
    terms = [(INTERCEPT, None), *(encoder.terms[index] for index in shown)]
    found = interval_columns(_slope_intervals(slopes, projections[0], level), len(terms))
    table = pl.DataFrame(_term_columns(terms) | found, EFFECT_MODIFIERS)
    return table.filter(projections[0].occurs)


@dataclass(frozen=True)
class _Projection:
    slopes: Estimates
    identified: Bools
    occurs: Bools
    # How many equally telling rows or clusters each slope rests on.
    units: Floats


def _slope_intervals(slopes: Estimates, projection: _Projection, level: float) -> Intervals:
    """The fit passes close to a rare term's few rows, so their residuals say little about its
    error. Student's t on their number allows for that, down to a handful."""
    freedom = np.where(projection.units >= _FEWEST_UNITS, projection.units - 1, np.nan)
    freedom[0] = slopes.freedom
    estimate = np.where(projection.identified, slopes.mean, np.nan)
    se = np.where(np.isnan(freedom), np.nan, slopes.se)
    reach = se * [critical((1 - level) / 2, each) for each in freedom]
    return Intervals(estimate, se, estimate - reach, estimate + reach)


def _project(
    split: FittedSplit, design: Callable[[Rows], Floats], width: int, fitted: FittedComparison
) -> _Projection:
    """Least squares of the score on centred terms, with the sandwich covariance."""

    def normal_equations(pair: tuple[Rows, Scores]) -> Floats:
        rows, scores = pair
        total = np.zeros((width, width + 1))
        for piece in _pieces(rows, width):
            values = design(rows.take(piece))
            total += (values * scores.weight[piece]) @ np.vstack([values, scores.dr_score[piece]]).T
        return total

    total = _paired(split).reduce(normal_equations, add, "Projecting")
    gram, cross = total[:, :-1] / total[0, 0], total[:, -1] / total[0, 0]
    kept = _independent(gram)
    clusters, count = fitted.clusters, fitted.counts.total
    if 2 * kept.sum() > count:
        raise TooSmallError(
            f"Too few rows: {count:,}, for {kept.sum():,} effect modifiers. "
            "Choose fewer with effect_covariates=[...]."
        )
    inverse, size = np.zeros((width, width)), np.sqrt(np.diag(gram)[kept])
    scaling = np.outer(size, size)
    inverse[np.ix_(kept, kept)] = np.linalg.inv(gram[np.ix_(kept, kept)] / scaling) / scaling
    coefficients = inverse @ cross

    def influence(pair: tuple[Rows, Scores]) -> Sums:
        rows, scores = pair

        def values(piece: slice) -> Floats:
            terms, score = design(rows.take(piece)), scores.dr_score[piece]
            lever = inverse @ terms
            # A row pulls the fit towards itself by its leverage, which shrinks its residual.
            leverage = (lever * terms).sum(axis=0) * scores.weight[piece] / total[0, 0]
            result = lever * (
                (score - coefficients @ terms) / np.sqrt(np.maximum(1 - leverage, 0.01))
            )
            result[0] = score - cross[0]
            return np.asarray(result)

        return sum_values(values, scores.weight, scores.cluster, clusters)

    def pull(pair: tuple[Rows, Scores]) -> Sums:
        """Each row's share of a slope's variance, were all scores equally noisy."""
        rows, scores = pair

        def values(piece: slice) -> Floats:
            return np.asarray((inverse @ design(rows.take(piece))) ** 2 * scores.weight[piece])

        return sum_values(values, scores.weight, scores.cluster, clusters)

    pulls = _paired(split).reduce(pull, add, "Projecting")
    squares = (pulls.spread**2).sum(axis=0) if clusters else np.diag(pulls.spread)
    units = np.divide(pulls.total[:-1] ** 2, squares[:-1], out=np.zeros(width), where=kept)
    spread = from_sums(_paired(split).reduce(influence, add, "Projecting"))
    mean = np.append(cross[0], coefficients[1:])
    return _Projection(replace(spread, mean=mean), kept, np.diag(gram) > 0, units)


def _independent(gram: Floats) -> Bools:
    """Which terms are not combinations of earlier ones."""
    left, kept = gram.copy(), np.zeros(len(gram), dtype=bool)
    for index in range(len(gram)):
        kept[index] = left[index, index] > _COLLINEAR * gram[index, index]
        if kept[index]:
            column = left[index:, index].copy()
            left[index:, index:] -= np.outer(column, column / column[0])
    return kept
