"""One fitted comparison: one outcome and one treated arm, in one group."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from tecvar_frames.bounds.scored_rows import ScoredRows
from tecvar_frames.core.options import StudyOptions
from tecvar_frames.crossfit.arm_counts import ArmCounts
from tecvar_frames.crossfit.split import FittedSplit
from tecvar_frames.inference.intervals import Intervals

INTERVAL = dict.fromkeys(("estimate", "se", "ci_low", "ci_high"), pl.Float64)


@dataclass(frozen=True)
class FittedComparison:
    """A fitted split per repeat."""

    splits: list[FittedSplit]
    counts: ArmCounts
    options: StudyOptions
    binary: bool
    # What was subtracted from the outcome to keep its precision.
    offset: float

    @property
    def clusters(self) -> int:
        return 0 if self.counts.clusters is None else self.counts.clusters.height

    @cached_property
    def scored(self) -> list[ScoredRows]:
        """One per repeat."""
        return [self._scored(split) for split in self.splits]

    def _scored(self, split: FittedSplit) -> ScoredRows:
        return ScoredRows(
            split.scores,
            lambda: split.load_sample()[1],
            split.with_variances,
            self.counts.total,
            self.clusters,
        )

    def in_own_units(self, outcome: np.ndarray) -> np.ndarray:
        """Undo the orientation and the offset of a level of the outcome."""
        level = outcome if self.options["higher_is_better"] else float(self.binary) - outcome
        return np.asarray(level + self.offset)


def interval_columns(found: Intervals | None, count: int) -> dict[str, pl.Series]:
    """Null for a comparison that was too small to analyse."""
    return {
        name: pl.Series(
            np.full(count, np.nan) if found is None else getattr(found, name) + 0.0,
            nan_to_null=True,
        )
        for name in INTERVAL
    }
