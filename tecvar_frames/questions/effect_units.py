"""Remembers the unit of recent results, which their tables have no column for.

A row is known by its two confidence limits. So the unit survives a filter or a conversion to
pandas, and is unknown once the numbers have been changed or are read in another process.
"""

import math
from dataclasses import dataclass, fields
from functools import lru_cache

import polars as pl

from tecvar_frames.inference.scale import Scale

_MOST_REMEMBERED_ROWS = 20_000


@dataclass(frozen=True)
class EffectUnit:
    """Says what a table's estimates measure. A field is None where that is not known."""

    scale: Scale | None = None
    outcome: str | None = None
    binary: bool | None = None
    higher_is_better: bool | None = None
    # This is the confidence level, which only a breakdown records.
    breakdown_level: float | None = None


def remember(table: pl.DataFrame, unit: EffectUnit) -> None:
    for limits in _telling_limits(table):
        _units_of(limits).add(unit)


def recall(table: pl.DataFrame) -> EffectUnit:
    """Return what is certain of all the rows. Two outcomes may have given the same numbers."""
    by_row = [_units_of(limits) for limits in _telling_limits(table)]
    possible = set.intersection(*by_row) if by_row else set()
    values = ({getattr(unit, field.name) for unit in possible} for field in fields(EffectUnit))
    return EffectUnit(*(own.pop() if len(own) == 1 else None for own in values))


@lru_cache(maxsize=_MOST_REMEMBERED_ROWS)
def _units_of(limits: tuple[float, float]) -> set[EffectUnit]:
    """Return the units that a row was given in. The cache is the record, and bounds its size."""
    return set()


def _telling_limits(table: pl.DataFrame) -> list[tuple[float, float]]:
    """Return the rows' limits, without those such as (0, 0) or (−1, 1) that any result may hold."""
    if "ci_low" not in table.columns:
        return []
    return [
        (low, high)
        for low, high in table.select("ci_low", "ci_high").drop_nulls().rows()
        if any(math.isfinite(limit) and not limit.is_integer() for limit in (low, high))
    ]
