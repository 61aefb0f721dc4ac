"""The check for a censored time that was passed as an ordinary outcome."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from tecvar_frames.checks.censoring import censoring_scores
from tecvar_frames.checks.checked_rows import CheckedRows
from tecvar_frames.checks.findings import Finding, Fix, Reading, passing
from tecvar_frames.columns.events import EVENT
from tecvar_frames.columns.telling_names import (
    may_be_a_time,
    names_a_time,
    names_an_event,
    names_no_event,
)
from tecvar_frames.core.arrays import Bools
from tecvar_frames.core.parts import LocalParts
from tecvar_frames.crossfit.censoring import Censoring
from tecvar_frames.parsing.identifiers import names_a_design
from tecvar_frames.parsing.text import is_text

_FEWEST_PER_FLAG_VALUE = 10
_UNEQUAL_Z = 3.0


def check_event_flag(checked: CheckedRows) -> Finding | None:
    """Look for an event flag by its name, and withhold only if its values support that.

    They do if the flag differs between the arms, or goes with an outcome that is named as a time.
    """
    fitted, outcome = checked.fitted, checked.fitted.outcome_name
    times = checked.rows.outcome + fitted.offset
    is_time = names_a_time(outcome)
    if fitted.binary or checked.is_censored or not len(times) or times.min() < 0:
        return None
    if fitted.is_ratio or not may_be_a_time(outcome):
        return None
    for name, code, ended in _flags(checked):
        # If all rows were followed equally long, the time is right as it stands.
        cut_short = np.count_nonzero(~ended & (times < times.max()))
        if min(cut_short, np.count_nonzero(ended)) < _FEWEST_PER_FLAG_VALUE:
            continue
        is_covariate = any(covariate.name == name for covariate in checked.covariates)
        is_moved = not _is_balanced(checked, ended)
        if is_covariate and checked.roles.covariates_named and not is_moved:
            continue  # The call says that it came before treatment, and the data agree.
        # A bare `status` is as often a tier, which may well go with any outcome.
        is_tied = is_time and name.lower() != "status" and _goes_with(checked, ended)
        # An effect on the outcome alone makes the follow-up look unequal, whatever the flag is.
        unequal = (is_moved or is_tied) and _follow_up_differs(checked, ended)
        if not (is_time or unequal):
            continue
        if checked.roles.outcomes_listed:
            code = f"{{{outcome!r}: {code}}}"
        readings = [
            Reading("censored", passing(event=code)),
            Reading("not_censored", Fix(drop=[name])),
        ]
        withholds = unequal or (is_covariate and (is_moved or is_tied))
        return Finding("undeclared_censoring", [name], {"outcome": outcome}, readings, withholds)
    return None


def check_follow_up_time(checked: CheckedRows, names: Sequence[str]) -> Finding | None:
    """Look for the time of an event outcome among the imbalanced covariates in `names`."""
    roles, flag = checked.roles, checked.fitted.outcome_name
    times = [name for name in names if names_a_time(name) and not names_a_design(name, pl.Int64())]
    if not (times and checked.fitted.binary and names_an_event(flag)):
        return None
    dtype = next(ref.dtype for ref in roles.outcomes if ref.name == flag)
    fix = passing(outcome=repr(times[0]), event=_event_code(flag, dtype))
    if roles.covariates_named:
        fix |= checked.without(times[:1])
    if not checked.fitted.options["higher_is_better"]:
        fix |= passing(higher_is_better="True")
    readings = [Reading("censored", fix), Reading("lost_rows")]
    return Finding("unequal_follow_up", times[:1], {"outcome": flag}, readings, withholds=True)


def _flags(checked: CheckedRows) -> Iterator[tuple[str, str, Bools]]:
    """Yield each possible event flag, the code for `event=`, and the rows that had the event."""
    dtypes = {ref.name: ref.dtype for ref in checked.watched}
    dtypes |= {covariate.name: covariate.dtype for covariate in checked.covariates}
    for name, dtype in dtypes.items():
        if not names_an_event(name):
            continue
        column = checked.column(name)
        labels = column.drop_nulls().unique().sort().to_list()
        if dtype.is_temporal():
            yield name, f"pl.col({name!r}).is_not_null()", column.is_not_null().to_numpy()
        elif labels == [0, 1]:
            ended = (column.cast(pl.Float64) == (not names_no_event(name))).fill_null(False)
            yield name, _event_code(name, dtype), ended.to_numpy()
        elif len(labels) == 2 and (label := _event_label(name, labels)):
            yield name, f"pl.col({name!r}) == {label!r}", column.eq_missing(label).to_numpy()


def _event_code(name: str, dtype: pl.DataType) -> str:
    """Return the code for `event=`, for a column that is read as 0 and 1."""
    if not names_no_event(name):
        return repr(name)
    if is_text(dtype):
        return f"pl.col({name!r}).cast(pl.String).str.contains('(?i)^(no|false|0)')"
    return f"~pl.col({name!r})" if dtype == pl.Boolean else f"pl.col({name!r}) == 0"


def _event_label(name: str, labels: list[object]) -> str | None:
    texts = [label for label in labels if isinstance(label, str)]
    answer = "no" if names_no_event(name) else "yes"
    events = [
        text
        for text in texts
        if text.lower() == answer or (names_an_event(text) and not names_no_event(text))
    ]
    return events[0] if len(events) == 1 else None


def _is_balanced(checked: CheckedRows, ended: Bools) -> bool:
    scores = checked.scores.weight * checked.scores.signed_weight * (ended - ended.mean())
    return bool(abs(scores.sum()) < _UNEQUAL_Z * np.linalg.norm(scores))


def _goes_with(checked: CheckedRows, ended: Bools) -> bool:
    """Return whether the flag and the outcome's rank are correlated beyond chance."""
    ranks = pl.Series(checked.rows.outcome).rank().to_numpy()
    scores = (ranks - ranks.mean()) * (ended - ended.mean())
    return bool(abs(scores.sum()) > _UNEQUAL_Z * np.linalg.norm(scores))


def _follow_up_differs(checked: CheckedRows, ended: Bools) -> bool:
    """Compare the arms' censoring times with a log-rank test."""
    rows = replace(checked.rows, weight=checked.scores.weight, given={EVENT: ended * 1.0})
    # Both arms are compared with the censoring curve of all rows.
    pooled = [replace(rows, treated=np.full(len(rows), arm)) for arm in (False, True)]
    parts = replace(LocalParts.of(rows), loaders=[lambda: pooled[0], lambda: pooled[1]])
    score, spread = censoring_scores(Censoring.of(parts), rows)
    surprise = rows.treated - checked.scores.propensity
    return bool(abs(score @ surprise) > _UNEQUAL_Z * np.linalg.norm(spread * surprise))
