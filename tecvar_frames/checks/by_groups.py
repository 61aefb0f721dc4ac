"""The check that the `by` groups of a randomized study have the same treated share."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial, reduce
from operator import add

import numpy as np
import polars as pl

from tecvar_frames.checks.checked_rows import FAR_BEYOND_CHANCE
from tecvar_frames.checks.findings import Finding, Reading, passing
from tecvar_frames.checks.score_test import Assignment, ScoreTest, allocation_scores
from tecvar_frames.columns.plan import STRATUM, DecodingPlan
from tecvar_frames.comparison.rows import ComparisonRows
from tecvar_frames.core.arrays import Floats, Ints
from tecvar_frames.core.options import StudyOptions
from tecvar_frames.core.parts import Parts
from tecvar_frames.crossfit.strata import find_strata
from tecvar_frames.features.rows import Rows
from tecvar_frames.inference.intervals import critical


def check_by_groups(
    options: StudyOptions, plan: DecodingPlan, comparisons: Sequence[ComparisonRows]
) -> Iterator[Finding]:
    """Compare the groups once for each arm. A given propensity is checked within each group."""
    if not options["randomized"] or options["propensity"] is not None:
        return
    first_outcome = [rows for rows in comparisons if rows.outcome == plan.roles.outcomes[0]]
    for arm in range(1, len(plan.arms.labels)):
        groups = [rows for rows in first_outcome if rows.arm == arm and rows.counts.total]
        if len(groups) > 1 and (finding := _check_arm(options, plan, groups)):
            yield finding


def _check_arm(
    options: StudyOptions, plan: DecodingPlan, comparisons: Sequence[ComparisonRows]
) -> Finding | None:
    groups = [rows.assigned(plan) for rows in comparisons]
    counts = reduce(add, (replace(rows.counts, clusters=None) for rows in comparisons))
    if options["strata"] is not None:
        pooled = partial(_with_pooled_shares, *_pooled_shares(groups, options))
        groups = [rows.map(pooled) for rows in groups]
    totals = [
        Assignment.of(rows, counts, options).score_test((), allocation_scores).inside
        for rows in groups
    ]
    everyone = reduce(add, totals)
    tests = [ScoreTest(own, everyone - own) for own in totals]
    test, rows = max(zip(tests, comparisons, strict=True), key=lambda pair: abs(pair[0].z))
    if abs(test.z) <= critical(FAR_BEYOND_CHANCE / (2 * len(groups)), np.inf):
        return None
    by = [ref.name for ref in plan.roles.by]
    evidence = {
        "group": list(zip(by, rows.group, strict=True)),
        "treated_share": test.inside.treated_share,
        "other_share": test.outside.treated_share,
    }
    readings = [Reading("post_treatment", passing(by="None")), Reading("separate_experiments")]
    return Finding("by_group_sample_ratio", by, evidence, readings)


def _pooled_shares(groups: Sequence[Parts[Rows]], options: StudyOptions) -> tuple[Ints, Floats]:
    """Return each stratum's id, and its treated share over all groups."""
    tables = [
        pl.DataFrame({"id": strata.ids, "rows": strata.rows, "share": strata.treated_share})
        for strata in (find_strata(rows, options) for rows in groups)
    ]
    share = (pl.col("rows") * pl.col("share")).sum() / pl.col("rows").sum()
    pooled = pl.concat(tables).group_by("id").agg(share=share).sort("id")
    return pooled["id"].to_numpy(), pooled["share"].to_numpy()


def _with_pooled_shares(ids: Ints, shares: Floats, rows: Rows) -> Rows:
    propensity = shares[np.searchsorted(ids, rows.given[STRATUM])]
    return replace(rows, given=rows.given | {"propensity": propensity})
