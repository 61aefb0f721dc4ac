"""Defines the four columns in which every table gives an estimate and its interval."""

import numpy as np
import polars as pl

from tecvar_frames.inference.intervals import Intervals

INTERVAL = dict.fromkeys(("estimate", "se", "ci_low", "ci_high"), pl.Float64)


def interval_columns(found: Intervals | None, count: int) -> dict[str, pl.Series]:
    """Return the columns, which are null for a comparison that was too small to analyse."""
    return {
        name: pl.Series(
            np.full(count, np.nan) if found is None else getattr(found, name) + 0.0,
            nan_to_null=True,
        )
        for name in INTERVAL
    }
