"""The check for an outcome that has one value in every row."""

import numpy as np

from tecvar_frames.checks.checked_rows import CheckedRows
from tecvar_frames.checks.findings import Cause, Finding, Reading
from tecvar_frames.columns.resolver import ColumnRef
from tecvar_frames.columns.value_checks import is_a_count


def check_constant_outcome(checked: CheckedRows, outcome: ColumnRef) -> Finding | None:
    """Withhold only for an amount, as a count or a flag may truly have no events."""
    fitted = checked.fitted
    split = fitted.splits[0]
    sample = split.sample_scores().outcome
    value = sample[0]
    if (sample != value).any() or split.scores.reduce(
        lambda scores: bool((scores.outcome != value).any()), max, "Checking"
    ):
        return None
    counted = (
        fitted.has_rare_events if fitted.is_ratio else fitted.binary or is_a_count(outcome.dtype)
    )
    cause: Cause = (
        "censored" if checked.is_censored else "events_not_logged" if counted else "capped"
    )
    evidence = {"value": fitted.in_own_units(np.array([value]))[0]}
    return Finding(
        "constant_outcome", [outcome.name], evidence, [Reading(cause)], withholds=not counted
    )
