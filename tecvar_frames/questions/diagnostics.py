"""Builds the table of checks on one comparison's design and models."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import polars as pl

from tecvar_frames.bounds.distribution import rankings
from tecvar_frames.checks.balance import balance_of_all_rows
from tecvar_frames.checks.checked_rows import beyond_chance
from tecvar_frames.checks.overlap import overlap
from tecvar_frames.checks.pooling import pooled_shares
from tecvar_frames.checks.sample_ratio import SAMPLE_RATIO_P_VALUE, sample_ratio
from tecvar_frames.comparison.fitted import FittedComparison
from tecvar_frames.core.arrays import Floats
from tecvar_frames.core.options import estimates_propensity
from tecvar_frames.crossfit.scoring import clip_limits
from tecvar_frames.inference.intervals import p_values
from tecvar_frames.questions.curves import upper_estimates

DIAGNOSTICS = {
    "check": pl.String,
    "term": pl.String,
    "value": pl.Float64,
    "p_value": pl.Float64,
    "flag": pl.Boolean,
    "note": pl.String,
}
_SIGNAL_ALPHAS = np.array([0.1, 0.25, 0.5, 0.75])
_NOTABLE_IMBALANCE = 0.1


class _Row(NamedTuple):
    check: str
    term: str
    value: float | None
    p_value: float | None
    flag: bool
    note: str


def diagnostics(fitted: FittedComparison | None) -> pl.DataFrame:
    if fitted is None:
        rows = [_Row("size", "rows", None, None, True, "Too small to analyse")]
    else:
        checks = (_size, _covariates, _overlap, _sample_ratio, _balance, _model_fit, _cate_signal)
        rows = [row for check in checks for row in check(fitted)]
    # Polars 1.37 may fail on a NumPy boolean in a row.
    plain = [tuple(row._replace(flag=bool(row.flag))) for row in rows]
    return pl.DataFrame(plain, DIAGNOSTICS, orient="row")


def _size(fitted: FittedComparison) -> Iterator[_Row]:
    for arm, count in zip(("control", "treated"), fitted.counts.rows, strict=True):
        yield _Row("size", arm, float(count), None, False, "Rows analysed")
    if fitted.clusters:
        note = "Random pools of clusters" if fitted.counts.pooled else "Clusters analysed"
        yield _Row("size", "clusters", float(fitted.clusters), None, False, note)


def _covariates(fitted: FittedComparison) -> Iterator[_Row]:
    for name, share in pooled_shares(fitted).items():
        yield _Row(
            "pooled",
            name,
            share,
            None,
            False,
            "Share of rows whose levels are too rare to tell apart",
        )
    encoder = fitted.splits[0].encoder.pooled
    used = {name for name, _ in encoder.terms}
    for name in (covariate.name for covariate in encoder.covariates if covariate.name not in used):
        yield _Row(
            "ignored", name, None, None, False, "Constant, empty, or with no value that repeats"
        )


def _overlap(fitted: FittedComparison) -> Iterator[_Row]:
    found, options = overlap(fitted), fitted.options
    yield _Row("overlap", "min_propensity", found.lowest, None, False, "Lowest propensity")
    yield _Row("overlap", "max_propensity", found.highest, None, False, "Highest propensity")
    limits = "{:.2g} or {:.4g}".format(*clip_limits(fitted.counts.treated_share))
    estimated = estimates_propensity(options)
    note = f"Rows whose estimated propensity was clipped to {limits}"
    clipped = float(found.extreme * estimated)
    yield _Row("overlap", "clipped", clipped, None, estimated and found.is_poor, note)
    if found.extreme and not estimated:
        note = f"Rows whose given propensity lies beyond {limits}"
        yield _Row("overlap", "extreme", float(found.extreme), None, found.is_poor, note)


def _sample_ratio(fitted: FittedComparison) -> Iterator[_Row]:
    if (found := sample_ratio(fitted)) is None:
        return
    is_given = fitted.options["propensity"] is not None
    plan = "the given propensity implies" if is_given else "the nearest usual split has"
    note = f"Treated share, where {plan} {found.planned_share:.4g}"
    flag = found.p_value < SAMPLE_RATIO_P_VALUE
    yield _Row("sample_ratio", "treated_share", found.treated_share, found.p_value, flag, note)


def _balance(fitted: FittedComparison) -> Iterator[_Row]:
    split = fitted.splits[0]
    if not split.encoder.pooled.width:
        return
    found = balance_of_all_rows(fitted)
    p_value = p_values(found)
    notable = (np.abs(found.mean) > _NOTABLE_IMBALANCE) & (p_value * len(p_value) < 0.01)
    flags = notable | beyond_chance(found)
    note = "Treated minus control, weighted by the propensity, in standard deviations"
    for index in np.argsort(-np.abs(found.mean), kind="stable"):
        name, level = split.encoder.pooled.terms[index]
        if level is None or found.mean[index]:
            term = name if level is None else f"{name} = {level}"
            yield _Row("balance", term, found.mean[index], p_value[index], flags[index], note)


def _r_squared(target: Floats, prediction: Floats, weight: Floats) -> float | None:
    spread = np.average((target - np.average(target, weights=weight)) ** 2, weights=weight)
    if target.min() == target.max():
        return None
    return float(1 - np.average((target - prediction) ** 2, weights=weight) / spread)


def _model_fit(fitted: FittedComparison) -> Iterator[_Row]:
    split = fitted.splits[0]
    has_variances = split.can_fit and not fitted.is_ratio
    scores = split.with_variances()[1] if has_variances else split.sample_scores()
    everyone = np.ones(len(scores), dtype=bool)
    models = {
        "propensity": (scores.treated * 1.0, scores.propensity, everyone),
        "mu0": (scores.outcome, scores.mu0, ~scores.treated),
        "mu1": (scores.outcome, scores.mu1, scores.treated),
        "cate": (scores.dr_score, scores.effect, everyone),
        "var0": (scores.residual**2, scores.var0, ~scores.treated),
        "var1": (scores.residual**2, scores.var1, scores.treated),
    }
    if scores.denominator is not None:
        del models["cate"]
        models["denominator0"] = scores.denominator, scores.denominator0, ~scores.treated
        models["denominator1"] = scores.denominator, scores.denominator1, scores.treated
    for name, (target, prediction, rows) in models.items():
        if prediction is not None and rows.any():
            value = _r_squared(target[rows], prediction[rows], scores.weight[rows])
            in_sample = name == "cate" and fitted.options["cross_fit"] == "none"
            note = "In-sample R²" if in_sample else "Out-of-fold R²"
            note += " against the noisy doubly robust score" * (name == "cate")
            yield _Row("fit", name, value, None, value is not None and value < -0.25, note)


def _cate_signal(fitted: FittedComparison) -> Iterator[_Row]:
    if fitted.is_ratio:
        return
    gaps = upper_estimates(fitted, _SIGNAL_ALPHAS, relative=True)
    gap = gaps.contrast(-_SIGNAL_ALPHAS[None] / _SIGNAL_ALPHAS.sum())
    half = float(p_values(gap)[0]) / 2
    p_value = half if gap.mean[0] > 0 else 1 - half
    note = (
        "How far the lowest-ranked rows fall below the ATE; flagged if the ranking shows no signal"
    )
    yield _Row("cate_signal", "ranking_gap", gap.mean[0], p_value, p_value > 0.05, note)

    scores = fitted.scored[0].sample()
    centered = scores.effect.copy()
    for _, rows in rankings(scores):
        varies = centered[rows].min() < centered[rows].max()
        centered[rows] -= np.average(centered[rows], weights=scores.weight[rows])
        centered[rows] *= varies
    weighted = scores.weight * centered
    slope = float(weighted @ scores.dr_score / (weighted @ centered)) if centered.any() else None
    note = "Slope of the score on the predicted CATE: 1 if calibrated, 0 if noise"
    yield _Row("cate_signal", "calibration_slope", slope, None, False, note)
