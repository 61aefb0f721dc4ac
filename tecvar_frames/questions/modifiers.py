"""Estimates the effect's best linear projection on the covariates."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from operator import add

import numpy as np
import polars as pl

from tecvar_frames.comparison.fitted import FittedComparison
from tecvar_frames.core.arrays import Bools, Floats
from tecvar_frames.core.errors import TooSmallError
from tecvar_frames.core.options import orientation
from tecvar_frames.crossfit.scores import Scores
from tecvar_frames.crossfit.split import FittedSplit
from tecvar_frames.features.rows import Rows
from tecvar_frames.inference.estimates import Estimates, average, from_sums
from tecvar_frames.inference.intervals import Intervals, Maxima, critical
from tecvar_frames.inference.sums import Sums, sum_values
from tecvar_frames.questions.curves import upper_estimates
from tecvar_frames.questions.interval_columns import INTERVAL, interval_columns
from tecvar_frames.questions.terms import (
    TERM,
    row_chunks,
    rows_with_scores,
    standardiser,
    term_columns,
)

EFFECT_MODIFIERS = TERM | INTERVAL
INTERCEPT = "(average)"

# A level with fewer rows has no trustworthy standard error of its own.
_FEWEST_ROWS_PER_LEVEL = 30
# A slope that rests on fewer rows or clusters than this gets no interval.
_FEWEST_UNITS = 4.5
_COLLINEAR = 1e-9


def effect_modifiers(
    fitted: FittedComparison | None, level: float, *, percent: bool
) -> pl.DataFrame:
    if fitted is None:
        return pl.DataFrame(
            term_columns([(INTERCEPT, None)]) | interval_columns(None, 1), EFFECT_MODIFIERS
        )
    encoder = (
        fitted.splits[0].encoder.pooled.for_effect().without_rare_levels(_FEWEST_ROWS_PER_LEVEL)
    )
    standard, _, scale = standardiser(encoder)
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
    slopes = slopes.contrast(np.diag(1 / np.concatenate([[1], scale[shown], [1]])))
    slopes = slopes.as_percent() if percent else slopes.select(np.arange(len(shown) + 1))
    terms = [(INTERCEPT, None), *(encoder.terms[index] for index in shown)]
    intervals = _slope_intervals(slopes, projections[0], level)
    # The average is the same row in every table, with the limits that allow for skew.
    ate = Maxima.plain(upper_estimates(fitted, np.ones(1), percent=percent)).intervals(level)
    for column, value in zip(vars(intervals).values(), vars(ate).values(), strict=True):
        column[0] = value[0]
    found = interval_columns(intervals, len(terms))
    table = pl.DataFrame(term_columns(terms) | found, EFFECT_MODIFIERS)
    return table.filter(projections[0].occurs)


@dataclass(frozen=True)
class _Projection:
    # These are the ATE, the slopes, and last the control mean.
    slopes: Estimates
    identified: Bools
    occurs: Bools
    # This is each slope's effective number of rows or clusters.
    units: Floats


def _slope_intervals(slopes: Estimates, projection: _Projection, level: float) -> Intervals:
    """Return intervals from Student's t, on each slope's effective number of rows or clusters.

    The fit passes close to a rare term's few rows, so their residuals say little about its error.
    """
    freedom = np.where(projection.units >= _FEWEST_UNITS, projection.units - 1, np.nan)
    freedom[0] = slopes.freedom
    estimate = np.where(projection.identified, slopes.mean, np.nan)
    se = np.where(np.isnan(freedom), np.nan, slopes.se)
    reach = se * [critical((1 - level) / 2, each) for each in freedom]
    return Intervals(estimate, se, estimate - reach, estimate + reach)


def _project(
    split: FittedSplit, design: Callable[[Rows], Floats], width: int, fitted: FittedComparison
) -> _Projection:
    """Regress the score on centred terms, with the sandwich covariance."""

    def normal_equations(pair: tuple[Rows, Scores]) -> Floats:
        rows, scores = pair
        total = np.zeros((width, width + 1))
        for piece in row_chunks(rows, width):
            values = design(rows.take(piece))
            total += (values * scores.weight[piece]) @ np.vstack([values, scores.dr_score[piece]]).T
        return total

    total = rows_with_scores(split).reduce(normal_equations, add, "Projecting")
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
    coefficients, sign = inverse @ cross, orientation(fitted.options)

    def influence(pair: tuple[Rows, Scores]) -> Sums:
        rows, scores = pair
        control = scores.control_score

        def values(piece: slice) -> Floats:
            terms, score = design(rows.take(piece)), scores.dr_score[piece]
            lever = inverse @ terms
            # A row pulls the fit towards itself by its leverage, which shrinks its residual.
            leverage = (lever * terms).sum(axis=0) * scores.weight[piece] / total[0, 0]
            result = lever * (
                (score - coefficients @ terms) / np.sqrt(np.maximum(1 - leverage, 0.01))
            )
            result[0] = score - cross[0]
            return np.vstack([result, sign * control[piece]])

        return sum_values(values, scores.weight, scores.cluster, clusters)

    def pull(pair: tuple[Rows, Scores]) -> Sums:
        """Sum each row's share of a slope's variance, as if all scores were equally noisy."""
        rows, scores = pair

        def values(piece: slice) -> Floats:
            return np.asarray((inverse @ design(rows.take(piece))) ** 2 * scores.weight[piece])

        return sum_values(values, scores.weight, scores.cluster, clusters)

    pulls = rows_with_scores(split).reduce(pull, add, "Projecting")
    squares = (pulls.spread**2).sum(axis=0) if clusters else np.diag(pulls.spread)
    units = np.divide(pulls.total[:-1] ** 2, squares[:-1], out=np.zeros(width), where=kept)
    spread = from_sums(rows_with_scores(split).reduce(influence, add, "Projecting"))
    mean = np.concatenate([cross[:1], coefficients[1:], fitted.control_mean.mean])
    return _Projection(replace(spread, mean=mean), kept, np.diag(gram) > 0, units)


def _independent(gram: Floats) -> Bools:
    """Return which terms are not combinations of earlier ones."""
    left, kept = gram.copy(), np.zeros(len(gram), dtype=bool)
    for index in range(len(gram)):
        kept[index] = left[index, index] > _COLLINEAR * gram[index, index]
        if kept[index]:
            column = left[index:, index].copy()
            left[index:, index:] -= np.outer(column, column / column[0])
    return kept
