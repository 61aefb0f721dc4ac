"""The check for a covariate that leaks the outcome.

An earlier value of the outcome predicts it well, and is welcome. Only one that all but
determines it is taken for a copy, as it leaves treatment nothing to act on.
"""

import numpy as np
import polars as pl

from tecvar_frames.checks.checked_rows import CheckedRows
from tecvar_frames.checks.findings import Finding
from tecvar_frames.checks.moved_covariates import leave_out_moved
from tecvar_frames.columns.plan import Covariate
from tecvar_frames.core.arrays import Bools, Floats, Ints, sums_by, value_codes
from tecvar_frames.features.encoding import Features
from tecvar_frames.features.rows import Rows
from tecvar_frames.learners.linear import fit_linear
from tecvar_frames.learners.task import Examples

_FEWEST_LEAKED_EVENTS = 20
# These are shares of the rarer outcome's count, and of the outcome's variance.
_FEW_ERRORS, _UNEXPLAINED = 0.01, 5e-4
_SUSPECTS, _MOST_TABULATED_LEVELS = 5, 50
_MOVED_Z = 2.8


def check_leaks(checked: CheckedRows) -> Finding | None:
    if not (names := _leaking_covariates(checked)):
        return None
    moved, reading = leave_out_moved(checked, names)
    evidence = checked.effect_evidence | {"moved": moved}
    return Finding("outcome_leak", names, evidence, [reading], withholds=True)


def _leaking_covariates(checked: CheckedRows) -> list[str]:
    encoder, outcome = checked.fitted.splits[0].encoder.pooled, checked.scores.outcome
    if (
        not encoder.width
        or len(outcome) < 2 * _FEWEST_LEAKED_EVENTS
        or outcome.min() == outcome.max()
    ):
        return []
    code, counts = value_codes(outcome)
    event, ranks = code != counts.argmax(), _mid_ranks(code, counts)
    suspects = _suspects(checked.features, ranks)
    names = [item.name for item in suspects if _determines(item, checked.rows, event, ranks)]
    if not names and len(counts) > 2 and _leaves_nothing(checked):
        names = _explaining(checked)
    return list(dict.fromkeys(names + _later_steps(checked, event)))


def _mid_ranks(code: Ints, counts: Ints) -> Floats:
    return np.asarray((np.cumsum(counts) - counts / 2)[code])


def _suspects(features: Features, ranks: Floats) -> list[Covariate]:
    """Return every category with few levels, and the numbers most correlated with the outcome."""
    encoder, numbers = features.encoder, features.numbers
    centered = ((ranks - ranks.mean()) / ranks.std()).astype(np.float32)
    closeness = np.abs(numbers @ centered) / np.maximum(numbers.std(axis=1) * len(ranks), 1e-9)
    closest = [index for index in np.argsort(-closeness)[:_SUSPECTS] if closeness[index] > 0.2]
    names = {encoder.terms[index][0] for index in closest}
    names |= {
        item.covariate.name for item in encoder.categories if item.size <= _MOST_TABULATED_LEVELS
    }
    return [covariate for covariate in encoder.covariates if covariate.name in names]


def _determines(covariate: Covariate, rows: Rows, event: Bools, ranks: Floats) -> bool:
    """Return whether the covariate separates the outcome's commonest value, or has its ranks."""
    if covariate.categorical:
        values = rows.column(covariate.key).cast(pl.String).fill_null("").rank("dense").to_numpy()
    else:
        values = rows.numbers(covariate.key)
    code, counts = value_codes(values)
    events = np.bincount(code[event], minlength=len(counts))
    rarer = min(event.sum(), (~event).sum())
    errors = np.minimum(events, counts - events)
    if len(counts) > _MOST_TABULATED_LEVELS:
        # Try the best cut, with missing values on either side, and the covariate's own commonest
        # value.
        gap = int(np.isnan(values).any())
        balance = np.cumsum((2 * events - counts)[: len(counts) - gap])
        known = counts[: len(counts) - gap].sum(), events[: len(counts) - gap].sum()
        cut = min(balance.min(initial=0) + known[0] - known[1], known[1] - balance.max(initial=0))
        apart = ((code != counts.argmax()) != event).sum()
        errors = np.array([min(cut + gap * errors[-1], apart)])
    if rarer >= _FEWEST_LEAKED_EVENTS and errors.sum() <= _FEW_ERRORS * rarer:
        return True
    if covariate.categorical or len(counts) < 2 or event.sum() < _FEWEST_LEAKED_EVENTS:
        return False
    return bool(1 - np.corrcoef(_mid_ranks(code, counts), ranks)[0, 1] ** 2 < _UNEXPLAINED)


def _later_steps(checked: CheckedRows, event: Bools) -> list[str]:
    """Return the numbers that vary only where the event happened, as a purchase needs a visit.

    An earlier state that cannot be left has the same pattern, but treatment does not move it.
    """
    numbers, scores, quiet = checked.features.numbers, checked.scores, np.flatnonzero(~event)
    if len(quiet) < event.sum():
        return []
    names, moved = [], False
    for index in np.flatnonzero(np.ptp(numbers[:, quiet[:500]], axis=1) == 0):
        varies = numbers[index] != numbers[index, quiet[0]]
        if varies.sum() >= _FEWEST_LEAKED_EVENTS and not varies[quiet].any():
            names.append(checked.features.encoder.terms[index][0])
            sums = scores.weight * scores.signed_weight * varies
            sums = sums if scores.cluster is None else sums_by(scores.cluster, sums)
            moved |= bool(abs(sums.sum()) > _MOVED_Z * np.linalg.norm(sums))
    return names if moved else []


def _leaves_nothing(checked: CheckedRows) -> bool:
    """Return whether the covariates together predict the outcome exactly, without the arm."""
    scores = checked.scores
    fitted = checked.fitted.options["mu0"] is None
    return fitted and bool(
        (scores.outcome - scores.pooled_mean).var() < _UNEXPLAINED / 5 * scores.outcome.var()
    )


def _explaining(checked: CheckedRows) -> list[str]:
    encoder, outcome = checked.fitted.splits[0].encoder.pooled, checked.scores.outcome
    features = checked.features
    slopes = np.abs(
        fit_linear(
            Examples(features, outcome, None, np.zeros(len(outcome), np.int8)), outcome.mean()
        ).coefficients[1:]
    )
    return list(
        dict.fromkeys(
            encoder.terms[index][0] for index in np.flatnonzero(slopes > slopes.max() / 20)
        )
    )
