"""Builds the tables over α, which hold the bounds and the quantities derived from them."""

from dataclasses import replace

import numpy as np
import polars as pl

from tecvar_frames.bounds import outcome
from tecvar_frames.bounds.confounding import upper_confounded
from tecvar_frames.bounds.curve import Curve
from tecvar_frames.bounds.estimation import estimate_curves
from tecvar_frames.bounds.ranked import tail_mean
from tecvar_frames.bounds.registry import estimate_bounds
from tecvar_frames.bounds.share_harmed import shares_harmed
from tecvar_frames.comparison.fitted import FittedComparison
from tecvar_frames.core.arrays import Floats
from tecvar_frames.inference.estimates import Estimates, average
from tecvar_frames.inference.intervals import (
    Intervals,
    Maxima,
    between,
    critical,
    score_margin,
    variance_growth,
)
from tecvar_frames.questions.interval_columns import INTERVAL, interval_columns
from tecvar_frames.questions.query import Query

CVAR_BOUNDS = {"alpha": pl.Float64, "bound": pl.String, "parameter": pl.Float64, **INTERVAL}
ITE_INTERVAL = dict.fromkeys(("alpha", "ci_low", "ci_high"), pl.Float64)
INTERQUANTILE = {"alpha_low": pl.Float64, "alpha_high": pl.Float64, **INTERVAL}
FRACTION_HARMED = {"bound": pl.String, **INTERVAL}
SENSITIVITY = {"alpha": pl.Float64, "odds_ratio": pl.Float64, **INTERVAL}
OUTCOME_CVAR = {"alpha": pl.Float64, "term": pl.String, **INTERVAL}


def cvar_bounds(fitted: FittedComparison | None, query: Query, *, binary: bool) -> pl.DataFrame:
    count, bounds = len(query.alphas), query.bounds(binary=binary)
    curves = []
    for name, parameter in bounds:
        found = None if fitted is None else _curve(fitted, query, name, parameter)
        columns = {"alpha": query.alphas, "bound": [name] * count, "parameter": [parameter] * count}
        curves.append(pl.DataFrame(columns | interval_columns(found, count), CVAR_BOUNDS))
    return pl.concat(curves).sort("alpha", maintain_order=True)


def _curve(fitted: FittedComparison, query: Query, name: str, parameter: float | None) -> Intervals:
    [(maxima, limits)] = estimate_bounds(
        fitted.scored,
        [(name, parameter)],
        query.alphas,
        relative=query.relative,
        percent=query.percent,
    )
    band_seed = fitted.options["seed"] if query.simultaneous else None
    found = maxima.intervals(query.level, band_seed).clipped(*limits)
    return found.rearranged() if query.monotone else found


def ite_interval(fitted: FittedComparison | None, query: Query, *, binary: bool) -> pl.DataFrame:
    """Return the interval between two bounds. `query` names the upper one and then the lower."""
    low = high = np.full(len(query.alphas), np.nan)
    if fitted is not None:
        bounds = query.bounds(binary=binary)
        (upper, _), (lower, _) = estimate_bounds(
            fitted.scored, bounds, query.alphas, percent=query.percent
        )
        low, high = between(lower, upper, query.level)
        if binary:
            most = 100 / fitted.control_mean.mean[0] if query.percent else 1
            low, high = np.clip([low, high], -most, most)
    columns = {"alpha": query.alphas, "ci_low": low + 0.0, "ci_high": high + 0.0}
    return pl.DataFrame(columns).fill_nan(None)


def upper_estimates(
    fitted: FittedComparison, alphas: Floats, *, relative: bool = False, percent: bool = False
) -> Estimates:
    bounds = [("upper", None)]
    [(maxima, _)] = estimate_bounds(
        fitted.scored, bounds, alphas, relative=relative, percent=percent
    )
    return maxima.estimates


def combined_upper(
    fitted: FittedComparison, alphas: Floats, weights: Floats, *, percent: bool
) -> Maxima:
    """Return the linear combinations weights[:, α] of the bound `upper`."""

    def branches(_: Floats) -> tuple[Floats, Floats]:
        return np.pad(weights, ((0, 0), (0, 1)))[None], np.zeros((1, len(weights)))

    [(maxima, _)] = estimate_curves(
        fitted.scored,
        lambda scored: [Curve(tail_mean(scored, alphas), branches=branches)],
        len(weights),
        percent=percent,
    )
    return maxima


def interquantile(
    fitted: FittedComparison | None, edges: Floats, level: float, *, percent: bool
) -> pl.DataFrame:
    found = None
    if fitted is not None:
        inner = edges > 0
        weights = (np.diff(np.diag(edges), axis=0) / np.diff(edges)[:, None])[:, inner]
        found = combined_upper(fitted, edges[inner], weights, percent=percent).intervals(level)
    columns = {"alpha_low": edges[:-1], "alpha_high": edges[1:]}
    return pl.DataFrame(columns | interval_columns(found, len(edges) - 1))


def fraction_harmed(fitted: FittedComparison | None, margin: float, level: float) -> pl.DataFrame:
    found = None
    if fitted is not None:
        variances = fitted.scored[0].model_needs_variances
        [(maxima, _)] = estimate_curves(
            fitted.scored, lambda scored: [shares_harmed(scored, margin)], 2, variances=variances
        )
        shares = replace(maxima.estimates, mean=np.clip(maxima.estimates.mean, 0, 1))
        found = Maxima.plain(shares).intervals(level)
        # Where few are seen to be at risk, the error seen is too small as well.
        growth = variance_growth(shares.mean[1], shares.se[1])
        reach = score_margin(critical((1 - level) / 2, shares.freedom), shares.se[1], growth)
        unseen = 0 if fitted.binary else 1 - ((1 - level) / 2) ** (1 / fitted.counts.rows.min())
        found.ci_high[1] = max(found.ci_high[1], shares.mean[1] + max(reach, unseen))
        found = found.clipped(0, 1)
    return pl.DataFrame({"bound": ["lower", "upper"], **interval_columns(found, 2)})


def sensitivity(
    fitted: FittedComparison | None, query: Query, odds_ratios: list[float]
) -> pl.DataFrame:
    count, tables = len(query.alphas), []
    for ratio in odds_ratios:
        found = None if fitted is None else _confounded(fitted, query, ratio)
        columns = {"alpha": query.alphas, "odds_ratio": np.full(count, ratio)}
        tables.append(pl.DataFrame(columns | interval_columns(found, count)))
    return pl.concat(tables).sort("alpha", maintain_order=True)


def _confounded(fitted: FittedComparison, query: Query, odds_ratio: float) -> Intervals:
    [(maxima, _)] = estimate_curves(
        fitted.scored,
        lambda scored: [upper_confounded(scored, query.alphas, odds_ratio)],
        len(query.alphas),
        variances=odds_ratio > 1 and fitted.scored[0].model_needs_variances,
        percent=query.percent,
    )
    return maxima.intervals(query.level)


def outcome_cvar(fitted: FittedComparison | None, alphas: Floats, level: float) -> pl.DataFrame:
    count, found = len(alphas), None
    if fitted is not None:
        arms = average([outcome.outcome_cvar(scored, alphas) for scored in fitted.scored])
        terms = arms.contrast(np.kron([[1, 0], [0, 1], [-1, 1]], np.eye(count)))
        # Each arm is given in the outcome's own units; the difference stays a benefit.
        mean = np.append(fitted.in_own_units(terms.mean[: 2 * count]), terms.mean[2 * count :])
        found = Maxima.plain(replace(terms, mean=mean)).intervals(level)
    columns = {
        "alpha": np.tile(alphas, 3),
        "term": np.repeat(["control", "treated", "difference"], count),
    }
    table = pl.DataFrame(columns | interval_columns(found, 3 * count))
    return table.sort("alpha", maintain_order=True)
