"""Tables over α: the bounds, and the quantities derived from them."""

from dataclasses import replace

import numpy as np
import polars as pl

from tecvar_frames.bounds import binary, outcome
from tecvar_frames.bounds.curve import ungrouped
from tecvar_frames.bounds.registry import estimate_bounds
from tecvar_frames.core.arrays import Floats
from tecvar_frames.crossfit.scores import Scores
from tecvar_frames.inference.estimates import Estimates, average
from tecvar_frames.inference.intervals import (
    Intervals,
    Maxima,
    between,
    critical,
    score_margin,
    variance_growth,
)
from tecvar_frames.inference.sums import Phi
from tecvar_frames.questions.comparison import INTERVAL, FittedComparison, interval_columns
from tecvar_frames.questions.query import Query

CVAR_BOUNDS = {"alpha": pl.Float64, "bound": pl.String, "parameter": pl.Float64, **INTERVAL}
ITE_INTERVAL = dict.fromkeys(("alpha", "ci_low", "ci_high"), pl.Float64)
INTERQUANTILE = {"alpha_low": pl.Float64, "alpha_high": pl.Float64, **INTERVAL}
FRACTION_HARMED = {"bound": pl.String, **INTERVAL}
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
        fitted.scored, [(name, parameter)], query.alphas, relative=query.relative
    )
    band_seed = fitted.options["seed"] if query.simultaneous else None
    found = maxima.intervals(query.level, band_seed).clipped(*limits)
    return found.rearranged() if query.monotone else found


def ite_interval(fitted: FittedComparison | None, query: Query, *, binary: bool) -> pl.DataFrame:
    """`query` names the upper bound and then the lower."""
    low = high = np.full(len(query.alphas), np.nan)
    if fitted is not None:
        bounds = query.bounds(binary=binary)
        (upper, _), (lower, _) = estimate_bounds(fitted.scored, bounds, query.alphas)
        low, high = between(lower, upper, query.level)
        if binary:
            low, high = np.clip([low, high], -1, 1)
    columns = {"alpha": query.alphas, "ci_low": low + 0.0, "ci_high": high + 0.0}
    return pl.DataFrame(columns, nan_to_null=True)


def upper_estimates(
    fitted: FittedComparison, alphas: Floats, *, relative: bool = False
) -> Estimates:
    [(maxima, _)] = estimate_bounds(fitted.scored, [("upper", None)], alphas, relative=relative)
    return maxima.estimates


def interquantile(fitted: FittedComparison | None, edges: Floats, level: float) -> pl.DataFrame:
    found = None
    if fitted is not None:
        inner = edges > 0
        weights = (np.diff(np.diag(edges), axis=0) / np.diff(edges)[:, None])[:, inner]
        slices = upper_estimates(fitted, edges[inner]).contrast(weights)
        found = Maxima.plain(slices).intervals(level)
    columns = {"alpha_low": edges[:-1], "alpha_high": edges[1:]}
    return pl.DataFrame(columns | interval_columns(found, len(edges) - 1))


def _shares_harmed(scores: Scores) -> Phi:
    return ungrouped([binary.fewest_harmed(scores), binary.most_harmed(scores)])


def fraction_harmed(fitted: FittedComparison | None, level: float) -> pl.DataFrame:
    found = None
    if fitted is not None:
        shares = average([scored.estimate(_shares_harmed) for scored in fitted.scored])
        shares = replace(shares, mean=np.clip(shares.mean, 0, 1))
        growth = np.array([0, variance_growth(shares.mean[1], shares.se[1])])
        margin = score_margin(critical((1 - level) / 2, shares.freedom), shares.se, growth)
        found = replace(Maxima.plain(shares).intervals(level), ci_high=shares.mean + margin)
        found = found.clipped(0, 1)
    return pl.DataFrame({"bound": ["lower", "upper"], **interval_columns(found, 2)})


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
