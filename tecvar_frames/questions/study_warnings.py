"""Warnings about how a study was run, as sentences."""

from dataclasses import replace

import numpy as np

from tecvar_frames.core.arrays import Bools
from tecvar_frames.core.errors import listing
from tecvar_frames.core.parts import LocalParts
from tecvar_frames.inference.estimates import Estimates
from tecvar_frames.inference.intervals import critical
from tecvar_frames.questions.comparison import FittedComparison
from tecvar_frames.questions.design_checks import Assigned, balance, overlap, sample_ratio

# The chance that a sound experiment draws a warning about balance, or about its sample ratio.
FAR_BEYOND_CHANCE = 1e-5
_BALANCE_ROWS, _BALANCE_VALUES = 30_000, 5_000_000


def beyond_chance(estimates: Estimates) -> Bools:
    tail = FAR_BEYOND_CHANCE / (2 * max(len(estimates.mean), 1))
    return np.abs(estimates.mean) > critical(tail, estimates.freedom) * estimates.se


def study_warnings(fitted: FittedComparison) -> dict[str, str]:
    options, warnings = fitted.options, {}
    if options["randomized"] and (names := _unbalanced(fitted)):
        warnings["balance"] = (
            f"The arms differ in {listing(names)} far beyond chance for a randomized study. "
            "A covariate that was measured after treatment biases the result: leave it out. "
            "If assignment depended on it, pass propensity= or randomized=False."
        )
    given = options["propensity"] is not None
    if (given or not options["randomized"]) and (found := overlap(fitted)).is_poor:
        warnings["overlap"] = (
            f"Poor overlap: {found.extreme:,} of {found.rows:,} rows have a propensity near 0 or 1"
            f"{'' if given else ', which was clipped'}, so they have few counterparts in the other "
            "arm. Filter to rows that could have been in either arm, and leave out any covariate "
            "that reveals the treatment."
        )
    if given and beyond_chance(ratio := sample_ratio(fitted))[0]:
        share = fitted.counts.treated_share
        warnings["ratio"] = (
            f"Sample-ratio mismatch: {share:.1%} of rows are treated, where the given propensity "
            f"implies {share - ratio.mean[0]:.1%}. Check the propensity, and for lost rows."
        )
    return warnings


def _unbalanced(fitted: FittedComparison) -> list[str]:
    encoder = fitted.splits[0].encoder.pooled
    if not encoder.width:
        return []
    folded, scores = fitted.splits[0].load_sample()
    most = min(_BALANCE_ROWS, _BALANCE_VALUES // encoder.width)
    some = np.flatnonzero(folded.draw < most / len(scores))
    cluster = None if scores.cluster is None else scores.cluster[some]
    rows = replace(folded.rows.take(some).compact(), weight=scores.weight[some])
    part = Assigned(rows, scores.propensity[some], cluster)
    flagged = beyond_chance(balance(LocalParts.of(part), encoder, fitted.clusters))
    return sorted({encoder.terms[index][0] for index in np.flatnonzero(flagged)})
