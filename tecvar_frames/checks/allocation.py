"""Describes the allocation to the arms in a segment, and the fixes for one that is off."""

from dataclasses import dataclass
from typing import Any

from tecvar_frames.checks.findings import Fix, Reading, passing
from tecvar_frames.checks.score_test import ScoreTest, ScoreTotals
from tecvar_frames.columns.arms import label_list
from tecvar_frames.core.errors import as_code
from tecvar_frames.core.options import StudyOptions
from tecvar_frames.parsing.text import is_text
from tecvar_frames.rules.condition import Condition, Segment
from tecvar_frames.rules.segment_text import segment_text

EVEN = 0.5
_SMALL_ARMS = (0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 1 / 3, 0.4)
_USUAL_SHARES = (EVEN, *_SMALL_ARMS, *(1 - share for share in _SMALL_ARMS))
# An uneven allocation is planned less often, so it must fit better by this many squared errors.
_UNEVEN_PENALTY = 4.0


def count_controls(options: StudyOptions) -> int:
    return len(label_list(options["control"]) or [None])


def equal_arms_share(options: StudyOptions) -> float:
    """Return the treated share if all arms are equally large, counting each pooled control."""
    return 1 / (1 + count_controls(options))


def nearest_usual(share: float, options: StudyOptions) -> float:
    """Return the nearest commonly planned share. Arms of equal size are among those plans."""
    equal_arms = 1 / (1 + count_controls(options))
    return min((*_USUAL_SHARES, equal_arms), key=lambda usual: abs(usual - share))


def uses_observed_share(options: StudyOptions) -> bool:
    return options["randomized"] and options["propensity"] is None and options["strata"] is None


def misfit(score: ScoreTotals, options: StudyOptions) -> float:
    """Return the squared z of the treated share against the design, or against any usual share."""
    if not uses_observed_share(options):
        return score.z**2
    usual = nearest_usual(score.treated_share, options)
    return min(score.z_at(EVEN) ** 2, score.z_at(usual) ** 2 + _UNEVEN_PENALTY)


def with_planned_share(fix: Fix, score: ScoreTotals, options: StudyOptions) -> Fix:
    """Add the planned share to a fix, so that a mismatch which it leaves still withholds."""
    if not uses_observed_share(options) or not fix.options:
        return fix
    even = score.z_at(EVEN) ** 2 <= misfit(score, options)
    usual = EVEN if even else nearest_usual(score.treated_share, options)
    return fix | passing(propensity=f"{usual:.4g}")


def strata_fix(options: StudyOptions, column: str) -> Fix:
    """Return the fix that adds a column, given as code, to the strata."""
    if (already := options["strata"]) is None:
        return passing(strata=column)
    # A loaded fit knows its strata only as text.
    return passing(strata=f"[{as_code(already).removeprefix('[').removesuffix(']')}, {column}]")


@dataclass(frozen=True)
class SegmentAllocation:
    segment: Segment
    test: ScoreTest
    options: StudyOptions

    @property
    def planned_share(self) -> float:
        inside = self.test.inside
        if uses_observed_share(self.options):
            return self.test.outside.treated_share
        return inside.treated_share - inside.total / inside.weight

    @property
    def evidence(self) -> dict[str, Any]:
        return {
            "segment": self.segment,
            "treated_share": self.test.inside.treated_share,
            "planned_share": self.planned_share,
            "is_declared": not uses_observed_share(self.options),
        }

    def as_lost_in_segment(self) -> Reading:
        """Offer to judge the other rows alone, which is right whatever happened in the segment."""
        if self.options["weights"] is not None or not all(map(_reads_as_sql, self.segment)):
            return Reading("lost_rows_in_segment")
        fix = passing(weights=_outside(self.segment))
        return Reading(
            "lost_rows_in_segment", with_planned_share(fix, self.test.outside, self.options)
        )

    def as_designed(self) -> Reading:
        """Offer strata, if the segment is a level of one column or a cell of two."""
        names = [condition.column.covariate.name for condition in self.segment]
        are_levels = all(condition.relation == "is" for condition in self.segment)
        if not are_levels or (len(names) > 1 and self.options["strata"] is not None):
            return Reading("designed")
        column = as_code(names[0] if len(names) == 1 else names)
        return Reading("designed", strata_fix(self.options, column))


def _outside(segment: Segment) -> str:
    """Return the code of a Polars expression for the rows outside the segment."""
    (first, *others), covariate = segment, segment[0].column.covariate
    if not others and first.relation == "is" and is_text(covariate.dtype) and not covariate.respelt:
        return f"pl.col({covariate.name!r}).ne_missing({first.value!r})"
    return f"~pl.sql_expr({segment_text(segment)!r}).fill_null(False)"


def _reads_as_sql(condition: Condition) -> bool:
    """Return whether the condition's text selects the same rows in the user's own frame."""
    covariate = condition.column.covariate
    return covariate.from_text in (None, "category") and "(" not in covariate.name
