"""Describes the allocation to the arms in a segment, and the fixes for one that is off."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tecvar_frames.checks.findings import Fix, Reading, passing
from tecvar_frames.checks.score_test import ScoreTest, ScoreTotals
from tecvar_frames.columns.arms import label_list
from tecvar_frames.core.errors import as_code
from tecvar_frames.core.options import StudyOptions
from tecvar_frames.inference.intervals import p_beyond
from tecvar_frames.parsing.text import is_text
from tecvar_frames.rules.condition import Condition, Segment
from tecvar_frames.rules.segment_text import segment_text

EVEN = 0.5


def count_controls(options: StudyOptions) -> int:
    return len(label_list(options["control"]) or [None])


def equal_arms_share(options: StudyOptions) -> float:
    """Return the treated share if all arms are equally large, counting each pooled control."""
    return 1 / (1 + count_controls(options))


def uses_observed_share(options: StudyOptions) -> bool:
    return options["randomized"] and options["propensity"] is None and options["strata"] is None


def distance_from_plan(score: ScoreTotals, options: StudyOptions) -> float:
    """Return the |z| of the treated share against the design, or else against equal arms."""
    return abs(score.z_at(equal_arms_share(options)) if uses_observed_share(options) else score.z)


def strata_fix(options: StudyOptions, column: str) -> Fix:
    """Return the fix that adds a column, given as code, to the strata."""
    if (already := options["strata"]) is not None:
        # A loaded fit knows its strata only as text.
        column = f"[{as_code(already).removeprefix('[').removesuffix(']')}, {column}]"
    # A given propensity would overrule the shares of the strata.
    unset = {} if options["propensity"] is None else {"propensity": "None"}
    return passing(strata=column, **unset)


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
            "p_value": 2 * p_beyond(abs(self.test.z), np.inf),
        }

    def as_lost_in_segment(self) -> Reading:
        """Offer to judge the other rows alone."""
        outside = _outside(self.segment)
        if self.options["weights"] is not None or outside is None:
            return Reading("lost_rows_in_segment")
        return Reading("lost_rows_in_segment", passing(weights=outside))

    def as_designed(self) -> Reading:
        """Offer a category's levels as the strata, or else the segment and the other rows."""
        column, code = self.segment[0].column, _outside(self.segment)
        if len(self.segment) == 1 and column.covariate.categorical and not column.has_gaps:
            code = repr(column.covariate.name)
        return Reading("designed", None if code is None else strata_fix(self.options, code))


def _outside(segment: Segment) -> str | None:
    """Return the code of a Polars expression for the rows outside the segment, if there is one."""
    if not all(map(_reads_as_sql, segment)):
        return None
    (first, *others), covariate = segment, segment[0].column.covariate
    if not others and first.relation == "is" and is_text(covariate.dtype) and not covariate.respelt:
        return f"pl.col({covariate.name!r}).ne_missing({first.value!r})"
    return f"~pl.sql_expr({segment_text(tuple(map(_on_labels, segment)))!r}).fill_null(False)"


def _on_labels(condition: Condition) -> Condition:
    """An expression sees a pandas category's labels, and not the values that they stand for."""
    covariate = replace(condition.column.covariate, level_type=None)
    return replace(condition, column=replace(condition.column, covariate=covariate))


def _reads_as_sql(condition: Condition) -> bool:
    """Return whether the condition's text selects the same rows in the user's own frame."""
    covariate = condition.column.covariate
    return covariate.from_text in (None, "category") and "(" not in covariate.name
