"""The check that the `by` groups of a randomized study have the same treated share."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce
from operator import add

import numpy as np
import polars as pl

from tecvar_frames.checks.checked_rows import FAR_BEYOND_CHANCE
from tecvar_frames.checks.score_test import Assignment, ScoreTest, allocation_scores
from tecvar_frames.columns.plan import STRATUM
from tecvar_frames.core.arrays import Floats, Ints
from tecvar_frames.core.errors import listing
from tecvar_frames.core.options import StudyOptions
from tecvar_frames.core.parts import Parts
from tecvar_frames.crossfit.arm_counts import ArmCounts
from tecvar_frames.crossfit.strata import find_strata
from tecvar_frames.features.rows import Rows
from tecvar_frames.inference.intervals import critical


def unequal_groups_warning(
    by: Sequence[str], groups: dict[str, Parts[Rows]], counts: ArmCounts, options: StudyOptions
) -> str | None:
    """`groups` go by their labels, and `counts` are of them all. A given propensity is checked
    within each group anyway."""
    if len(groups) < 2 or not options["randomized"] or options["propensity"] is not None:
        return None
    if options["strata"] is not None:
        pooled = partial(_with_pooled_shares, *_pooled_shares(list(groups.values()), options))
        groups = {label: rows.map(pooled) for label, rows in groups.items()}
    scores = {
        label: Assignment.of(rows, counts, options).score_test((), allocation_scores).inside
        for label, rows in groups.items()
    }
    everyone = reduce(add, scores.values())
    tests = {label: ScoreTest(score, everyone - score) for label, score in scores.items()}
    label = max(tests, key=lambda own: abs(tests[own].z))
    odd = tests[label]
    if abs(odd.z) <= critical(FAR_BEYOND_CHANCE / (2 * len(groups)), np.inf):
        return None
    return (
        f"The treated share differs between the groups of {listing(by)} far beyond chance: it is "
        f"{odd.inside.treated_share:.1%} for {label}, and {odd.outside.treated_share:.1%} in the "
        "others. If treatment can change which group a row is in, or rows were lost from one arm, "
        "each group compares unlike people and its result is biased: analyse all rows together, "
        f"without {listing(by)}. Only if the groups are separate experiments is all well."
    )


def _pooled_shares(groups: Sequence[Parts[Rows]], options: StudyOptions) -> tuple[Ints, Floats]:
    """Each stratum's id, and its treated share over all groups."""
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
