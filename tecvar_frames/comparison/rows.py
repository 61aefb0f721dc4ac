"""The rows of a comparison that is not fitted yet."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from tecvar_frames.columns.plan import DecodingPlan
from tecvar_frames.columns.reading import GroupKey
from tecvar_frames.columns.resolver import ColumnRef
from tecvar_frames.core.parts import Parts
from tecvar_frames.crossfit.arm_counts import ArmCounts
from tecvar_frames.features.rows import Rows, every_row, select_rows


@dataclass(frozen=True)
class ComparisonRows:
    """One group's decoded batches, and the outcome and the arm that are compared in them."""

    batches: Parts[pl.DataFrame]
    group: GroupKey
    outcome: ColumnRef
    arm: int
    # These count the rows that have an outcome.
    counts: ArmCounts
    has_missing_outcomes: bool
    # These are the group's rows that have a label, but not that of either arm.
    other_arms: int
    # These rows were dropped for lack of an outcome or a label.
    dropped: int
    # If no row is left out, a pass over rows on disk need not read the outcome to select them.
    uses_every_row: bool = False

    def observed(self, plan: DecodingPlan) -> Parts[Rows]:
        """Return the rows of both arms that have an outcome."""
        select = every_row if self.uses_every_row else select_rows
        return self.batches.map(partial(select, plan=plan, outcome=self.outcome, arm=self.arm))

    def assigned(self, plan: DecodingPlan) -> Parts[Rows]:
        """Return all rows of both arms, with an outcome of 1 where the real one is missing."""
        return self.batches.map(partial(_assigned, plan=plan, outcome=self.outcome, arm=self.arm))


def _assigned(batch: pl.DataFrame, plan: DecodingPlan, outcome: ColumnRef, arm: int) -> Rows:
    missing = batch.get_column(outcome.key).fill_nan(None).is_null().cast(pl.Float64)
    rows = select_rows(batch.with_columns(missing), plan, outcome, arm)
    # The values of the other roles were checked only where there is an outcome.
    usable = np.isfinite(rows.weight)
    if (propensity := rows.given.get("propensity")) is not None:
        usable &= (propensity > 0) & (propensity < 1)
    return rows if usable.all() else rows.take(np.flatnonzero(usable))
