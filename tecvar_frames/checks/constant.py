"""The check for an outcome that has one value in every row."""

import numpy as np
import polars as pl

from tecvar_frames.checks.checked_rows import Alarm, CheckedRows
from tecvar_frames.columns.resolver import ColumnRef


def constant_alarm(checked: CheckedRows, outcome: ColumnRef) -> Alarm | None:
    """A count or a flag may truly show no event. An amount that never varies is a slip."""
    fitted = checked.fitted
    split = fitted.splits[0]
    sample = split.load_sample()[1].outcome
    value = sample[0]
    if (sample != value).any() or split.scores.reduce(
        lambda scores: bool((scores.outcome != value).any()), max, "Checking"
    ):
        return None
    counted = fitted.binary or outcome.dtype == pl.Boolean or outcome.dtype.is_integer()
    if checked.is_censored:
        cause = "Check the column, and that some events come before the horizon."
    elif counted:
        cause = "Check that it is the right column, and that its events were logged."
    else:
        cause = (
            "Check that it is the right column, and that no cap or rounding flattened it: where "
            "under 1% buy, the 99th percentile of revenue is 0."
        )
    shown = fitted.in_own_units(np.array([value]))[0]
    text = f"{outcome.name!r} is {shown:g} in every row, so it can show no effect. {cause}"
    return Alarm("constant", text, withholds=not counted)
