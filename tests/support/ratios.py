"""A plain estimator of the difference between two ratios of sums, and a small shop to use it on."""

import numpy as np
import polars as pl

import tecvar_frames
from benchmarks.ratios import COVARIATES, ORDER_VALUE, TABLET, Shop
from tecvar_frames.decision.metric import each_metric
from tecvar_frames.decision.study_criteria import study_criteria

QUICK = {"covariates": COVARIATES, "randomized": True, "learner": "linear"}
TABLETS = "\"device\" = 'tablet'"


def shop(rows=6_000, seed=0, tablets=1.0, **design):
    """Treatment adds 30% to everyone's orders, and multiplies the tablets' values by `tablets`."""
    change = pl.when(TABLET).then(tablets).otherwise(1.0)
    return Shop(rows, **design).draw(np.random.default_rng(seed), change)


def fit_ratio(frame, outcome=ORDER_VALUE, **options):
    return tecvar_frames.fit(frame, "a", outcome, **QUICK | options)


def delta_method(frame, weights=None, cluster=None):
    """Return the control ratio, the effect and its standard error, with no covariates."""
    weight = np.ones(frame.height) if weights is None else frame[weights].to_numpy()
    treated, above, below = (frame[name].to_numpy() for name in ("a", "revenue", "orders"))
    ratios, errors = [], np.zeros(frame.height)
    for sign, arm in ((-1, ~treated), (1, treated)):
        total = (weight * below)[arm].sum()
        ratios.append((weight * above)[arm].sum() / total)
        errors[arm] = sign * (weight * (above - ratios[-1] * below))[arm] / total
    if cluster is not None:
        errors = np.bincount(frame[cluster].to_numpy(), errors)
    return ratios[0], ratios[1] - ratios[0], np.sqrt((errors**2).sum())


def average(fit, margin=0):
    """Return the average effect's limits, as the decision uses them."""
    [metric] = each_metric(*fit._fit, study_criteria(*fit._fit, margin, {}))
    return metric.searched.average
