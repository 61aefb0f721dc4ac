"""Sets the criteria for all of a study's comparisons, which share one error rate."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import polars as pl

from tecvar_frames.checks.findings import Finding
from tecvar_frames.checks.margins import check_binary_margin, percent_ignored
from tecvar_frames.columns.by_outcome import by_outcome, find_outcome
from tecvar_frames.columns.resolver import ColumnRef
from tecvar_frames.comparison.fitted import FittedComparison
from tecvar_frames.core.errors import TecvarError, listing
from tecvar_frames.core.option_checks import with_defaults
from tecvar_frames.core.options import DecisionOptions
from tecvar_frames.crossfit.trainer import all_built_in
from tecvar_frames.harm.criteria import LARGE_SHARE, Criteria, covariate_names, make_criteria
from tecvar_frames.harm.segment_search import search_segments
from tecvar_frames.harm.segment_table import SEGMENTS, segments_table
from tecvar_frames.inference.scale import scale_of
from tecvar_frames.study.study import Comparison, Study

# The extra splits for one outcome's close results may cost this many rows and covariate values.
_SPLIT_ROWS, _SPLIT_VALUES = 400_000, 10_000_000
# Below this many rows a fit costs about the same, however few they are.
_FIXED_COST_ROWS = 4_000


@dataclass(frozen=True)
class StudyCriteria:
    # The keys are the names of the outcomes.
    by_outcome: Mapping[str, Criteria]
    goals: tuple[str, ...]
    # These concern the margins.
    findings: Sequence[Finding]

    def of(self, comparison: Comparison) -> Criteria:
        return self.by_outcome[comparison.outcome.name]


def study_criteria(
    study: Study, comparisons: Sequence[Comparison], margin: Any, given: Mapping[str, Any]
) -> StudyCriteria:
    """Check the margin and the `DecisionOptions` that were given."""
    outcomes, options = study.roles.outcomes, with_defaults(given, DecisionOptions)
    among, margins = options["among"], margins_by_outcome(margin, outcomes)
    shares = by_outcome("min_share", options["min_share"], outcomes)
    if among is not None:
        among = covariate_names("among", among, [item.name for item in study.plan.covariates])
    fitted = [comparison for comparison in comparisons if comparison.fitted]
    criteria = {
        ref.name: replace(
            make_criteria(margins[ref], shares.get(ref, LARGE_SHARE), among, options),
            comparisons=max(len(fitted), 1),
            most_splits=_most_splits(study, [own for own in fitted if own.outcome.key == ref.key]),
        )
        for ref in outcomes
    }
    findings = _check_margins(comparisons, criteria, options["percent"])
    return StudyCriteria(criteria, _goals(options["goal"], outcomes), findings)


def margins_by_outcome(margin: Any, outcomes: Sequence[ColumnRef]) -> dict[ColumnRef, Any]:
    margins = by_outcome("margin", margin, outcomes)
    if missing := [ref.name for ref in outcomes if ref not in margins]:
        raise TecvarError(
            f"margin has no entry for {listing(missing)}. Give each outcome the loss that you can "
            f"accept, as in {{{missing[0]!r}: '2%', ...}}, or pass one margin for all."
        )
    return margins


def _goals(asked: Any, outcomes: Sequence[ColumnRef]) -> tuple[str, ...]:
    # A pandas column's label may itself be a tuple.
    is_one = not isinstance(asked, Iterable) or isinstance(asked, str)
    if is_one or str(asked) in (ref.name for ref in outcomes):
        asked = [] if asked is None else [asked]
    found = (find_outcome("goal names an outcome", name, outcomes).name for name in asked)
    return tuple(dict.fromkeys(found))


def _most_splits(study: Study, fitted: Sequence[Comparison]) -> int:
    options, covariates = study.options, len(study.plan.covariates)
    # A user's learner may be slow, so only `repeats` fits it again.
    may_split = (
        all_built_in(options) and isinstance(options["folds"], int) and options["cate"] is None
    )
    if not (may_split and covariates):
        return 1
    rows = sum(max(comparison.rows, _FIXED_COST_ROWS) for comparison in fitted) or 1
    return min(_SPLIT_ROWS, _SPLIT_VALUES // covariates) // rows


def _check_margins(
    comparisons: Sequence[Comparison], criteria: Mapping[str, Criteria], percent: Any
) -> list[Finding]:
    findings, every = [], list(criteria.values())
    # A mapping needs percent=True for its plain numbers, even if other margins are text.
    if scale_of(percent).uses_overall_mean and all(own.scale.uses_own_means for own in every):
        findings.append(percent_ignored(every[0].margin))
    for name in dict.fromkeys(item.outcome.name for item in comparisons if item.binary):
        if not criteria[name].scale.is_percent:
            findings += filter(None, [check_binary_margin(name, criteria[name].margin)])
    return findings


def list_segments(
    fitted: FittedComparison | None, criteria: Criteria, top: int, *, is_strict: bool
) -> pl.DataFrame:
    """List the worst segments. A comparison that could not be analysed gets one row of nulls."""
    if fitted is None:
        return pl.DataFrame([[None]] * len(SEGMENTS), SEGMENTS, orient="col")
    return segments_table(search_segments(fitted, criteria), top, criteria.min_share, is_strict)
