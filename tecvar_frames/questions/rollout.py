"""Estimates what is gained by excluding the share that the model ranks lowest."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from tecvar_frames.bounds.distribution import Distribution
from tecvar_frames.comparison.fitted import FittedComparison
from tecvar_frames.core.arrays import Floats, retied, sums_by, value_codes
from tecvar_frames.core.errors import listing
from tecvar_frames.crossfit.scores import Scores
from tecvar_frames.questions.curves import combined_upper
from tecvar_frames.questions.interval_columns import INTERVAL, interval_columns
from tecvar_frames.questions.query import Query

ROLLOUT = {"alpha": pl.Float64, "threshold": pl.Float64, **INTERVAL}
_MOST_THRESHOLD_ROWS = 50_000


@dataclass(frozen=True)
class _Predictions:
    """Holds a sample's predictions by all folds' models together, as in `predict`, and by each."""

    together: Floats
    each: Floats
    sample: Scores

    def thresholds(self, alphas: Floats) -> Floats:
        return Distribution.of(self.together, self.sample.weight).cut(alphas)[0]


def _predictions(fitted: FittedComparison) -> _Predictions:
    folded, sample = fitted.splits[0].load_sample()
    some = np.flatnonzero(folded.draw < _MOST_THRESHOLD_ROWS / len(sample))
    sample = sample.take(some)
    if fitted.options["cate"] is not None:
        return _Predictions(sample.effect, sample.effect[None], sample)
    model, rows = fitted.effect_model, folded.rows.take(some).compact()
    each = np.array(list(model.each(rows)))
    return _Predictions(sample.policy * retied(each.mean(axis=0)), sample.policy * each, sample)


def rollout(fitted: FittedComparison | None, query: Query) -> pl.DataFrame:
    alphas, found = query.alphas, None
    thresholds: Floats = np.full(len(alphas), np.nan)
    if fitted is not None:
        predictions = _predictions(fitted)
        thresholds = predictions.thresholds(alphas)
        found = combined_upper(fitted, alphas, -np.diag(alphas), percent=query.percent).intervals(
            query.level
        )
        scale = 100 / fitted.control_mean.mean[0] if query.percent else 1.0
        found = replace(found, ci_high=found.ci_high + scale * _advantage(predictions, alphas))
    columns = {"alpha": alphas, "threshold": pl.Series(thresholds, nan_to_null=True)}
    return pl.DataFrame(columns | interval_columns(found, len(alphas)))


def _advantage(predictions: _Predictions, alphas: Floats) -> Floats:
    """Return how much more the average of the folds' models may gain than one of them.

    The estimate is for one fold's model, but their average ranks better. It is taken as the truth.
    """
    weight = predictions.sample.weight / predictions.sample.weight.sum()

    def gain(ranking: Floats) -> Floats:
        place = value_codes(ranking)[0]
        shares, totals = (
            np.append(0, np.cumsum(sums_by(place, weight * item)))
            for item in (1, predictions.together)
        )
        return np.asarray(-np.interp(alphas, shares, totals))

    alone = np.mean([gain(ranking) for ranking in predictions.each[:10]], axis=0)
    return np.asarray(np.maximum(gain(predictions.together) - alone, 0))


def tie_warning(fitted: FittedComparison, alphas: Floats) -> str | None:
    predictions = _predictions(fitted)
    weight = predictions.sample.weight / predictions.sample.weight.sum()
    order = np.argsort(predictions.together)
    reached = np.searchsorted(predictions.together[order], predictions.thresholds(alphas), "right")
    excluded = np.cumsum(weight[order])[reached - 1]
    off = excluded > 1.25 * alphas + 2 * weight.max()
    if not off.any():
        return None
    pairs = (
        f"{share:.0%} for alpha = {alpha:g}"
        for alpha, share in zip(alphas[off], excluded[off], strict=True)
    )
    return (
        f"Many rows share a prediction, so cate <= threshold excludes "
        f"{listing(pairs, 4, quote=False)}. Ask for those shares instead, or exclude only a random "
        "part of the rows at the threshold."
    )
