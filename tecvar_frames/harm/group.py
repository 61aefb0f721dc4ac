"""A group of people that a search has found."""

from dataclasses import dataclass
from typing import Literal

from tecvar_frames.rules.condition import Segment
from tecvar_frames.rules.segment_text import segment_text

Evidence = Literal["segment", "ranking", "shape"]


@dataclass(frozen=True)
class Group:
    """Holds a group's average effect, with limits that are corrected for multiple comparisons."""

    evidence: Evidence
    share: float
    estimate: float
    se: float
    ci_low: float
    ci_high: float
    # Only a segment has all of the following.
    conditions: Segment = ()
    control_mean: float | None = None
    rows: int | None = None

    @property
    def segment(self) -> str | None:
        return segment_text(self.conditions) if self.conditions else None
