"""One outcome's verdict: some group is harmed, all are within the margin, or it is still open."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import polars as pl

from tecvar_frames.checks.findings import Finding
from tecvar_frames.checks.wording import describe_doubt
from tecvar_frames.comparison.fitted import FittedComparison
from tecvar_frames.comparison.thin_tails import thin_tails
from tecvar_frames.decision.rows_needed import rows_needed
from tecvar_frames.decision.searches import Searched, on_more_splits, search
from tecvar_frames.harm.criteria import LARGE_SHARE, Criteria
from tecvar_frames.harm.group import Group

VerdictName = Literal["harm", "within_margin", "open", "withheld"]

VERDICT = {
    **dict.fromkeys(("verdict", "evidence", "segment"), pl.String),
    **dict.fromkeys(("share", "estimate", "ci_high", "floor"), pl.Float64),
    "rows_needed": pl.Int64,
    "reason": pl.String,
    "n": pl.Int64,
}

# A close result is settled on more splits into folds, in these steps.
SPLIT_STEPS = (4, 12)
# Another seed moves each search's limit by about this many of its standard errors. A result is
# close if twice that could change it.
_SEED_NOISE = {"segment": 0.25, "ranking": 0.9, "shape": 0.7, "floor": 0.25}


@dataclass(frozen=True)
class Verdict:
    verdict: VerdictName
    searched: Searched | None = None
    # This is the clearest group that is shown to lose more than the margin.
    group: Group | None = None
    rows_needed: int | None = None
    # This says why the verdict is withheld, or why it is open.
    reason: str | None = None
    # These are all the findings on the comparison that `reason` does not give.
    doubts: Sequence[Finding] = ()
    # These findings arose with the verdict, so that no warning has told of them yet.
    new_findings: Sequence[Finding] = ()
    # These are the findings that withhold the verdict, which `reason` describes.
    faults: Sequence[Finding] = ()

    def table(self) -> pl.DataFrame:
        row: dict[str, Any] = dict.fromkeys(VERDICT) | (vars(self.group) if self.group else {})
        row |= {"verdict": self.verdict, "rows_needed": self.rows_needed}
        row["reason"] = with_doubts(self.reason, self.doubts)
        row["segment"] = self.group.segment if self.group else None
        row["floor"] = self.searched.floor if self.searched else None
        return pl.DataFrame({name: [row[name]] for name in VERDICT}, VERDICT).fill_nan(None)


def with_doubts(reason: str | None, doubts: Iterable[Finding]) -> str | None:
    """Return the text of a `reason` column, which gives each doubt once."""
    texts = dict.fromkeys([reason, *map(describe_doubt, doubts)])
    return " ".join(filter(None, texts)) or None


def find_verdict(fitted: FittedComparison, criteria: Criteria) -> Verdict:
    searched = search(fitted, criteria)
    for count in SPLIT_STEPS:
        if len(fitted.splits) < count <= criteria.most_splits and _is_close(searched):
            shapes = None if _may_turn_to_harm(searched, searched.shapes) else searched.shapes
            searched = on_more_splits(searched, count, shapes)
    if searched.harmed:
        return Verdict("harm", searched, searched.harmed)
    if searched.floor is None:
        thin = thin_tails(fitted, np.ones(1))
        cause = thin.cause or f"there is too little data: too few {' or '.join(thin.lacking)}."
        return Verdict("open", searched, reason=f"No search could be made, as {cause}")
    if searched.floor > -criteria.margin:
        return Verdict("within_margin", searched)
    if searched.limits.lacks_a_ratio(criteria.min_share):
        return Verdict("open", searched, reason=_WITHOUT_A_RATIO.format(fitted.outcome_name))
    is_adjusted = searched.rests_on_adjustment(-criteria.margin)
    reason = (
        only_when_adjusted(fitted.outcome_name, "is within its margin") if is_adjusted else None
    )
    return Verdict("open", searched, None, rows_needed(searched, criteria.min_share), reason)


_WITHOUT_A_RATIO = (
    "A group that must be within the margin has no estimate of {!r}, as its denominator is 0, or "
    "nearly so, in one arm. If few rows have a denominator above 0, more rows will help. If some "
    "rows can never have one, fit without them. If treatment may have removed it, add the "
    "denominator as an outcome."
)


def only_when_adjusted(outcome: str, claim: str) -> str:
    """Offer no list to paste, as only the user knows which columns came before treatment."""
    return (
        f"The average {outcome!r} {claim} only when it is adjusted for the frame's other columns, "
        "and one that was measured after treatment can hide a loss. Name as the covariates only "
        "those that were measured before treatment, and the adjusted estimate is trusted."
    )


def _is_close(searched: Searched) -> bool:
    margin, groups = searched.criteria.margin, list(searched.ranked)
    if searched.segments and searched.everyone and (nearest := searched.segments.nearest_to_harm()):
        groups.append(nearest)
    if _stays_harm(searched, groups) or _stays_harm(searched, searched.shapes):
        return False
    if _may_turn_to_harm(searched, [*groups, *searched.shapes]):
        return True
    if not searched.everyone:
        return False
    # The splits must not depend on `min_share`, or the harm that is found would too.
    floor, se = searched.limits.at(LARGE_SHARE)
    return abs(floor + margin) < _leeway(searched, "floor", se)


def _stays_harm(searched: Searched, groups: list[Group]) -> bool:
    highest = (item.ci_high + _leeway(searched, item.evidence, item.se) for item in groups)
    return any(limit < -searched.criteria.margin for limit in highest)


def _may_turn_to_harm(searched: Searched, groups: list[Group]) -> bool:
    lowest = (item.ci_high - _leeway(searched, item.evidence, item.se) for item in groups)
    return any(limit < -searched.criteria.margin for limit in lowest)


def _leeway(searched: Searched, limit: str, se: float) -> float:
    return 2 * _SEED_NOISE[limit] * se / math.sqrt(len(searched.fitted.splits))
