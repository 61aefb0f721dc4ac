"""The A/A test, which checks that pooled controls have the same mean outcome."""

from dataclasses import replace
from functools import partial
from operator import add

import numpy as np
import polars as pl

from tecvar_frames.checks.checked_rows import FAR_BEYOND_CHANCE
from tecvar_frames.checks.findings import Finding, Reading
from tecvar_frames.checks.score_test import Assignment
from tecvar_frames.columns.plan import CONTROL, DecodingPlan
from tecvar_frames.columns.ratio import DENOMINATOR
from tecvar_frames.columns.resolver import ColumnRef
from tecvar_frames.comparison.rows import ComparisonRows
from tecvar_frames.core.arrays import Floats, sums_by
from tecvar_frames.core.options import StudyOptions
from tecvar_frames.features.rows import Rows, select_rows
from tecvar_frames.inference.intervals import critical


def check_pooled_controls(
    options: StudyOptions, plan: DecodingPlan, rows: ComparisonRows
) -> Finding | None:
    """Test each control against the other controls, with a Bonferroni correction."""
    if not (labels := plan.arms.pooled):
        return None
    controls = rows.batches.map(partial(_control_rows, plan=plan, outcome=rows.outcome))
    weights, sizes, totals = controls.reduce(partial(_sums, count=len(labels)), add, "Checking")
    present = np.flatnonzero(sizes).tolist()
    if len(present) < 2:
        return None
    # With two controls, both tests are the same one.
    tested = present[:1] if len(present) == 2 else present
    assignment = Assignment(controls, clustered=options["cluster"] is not None)
    mean, shares = totals.sum() / sizes.sum(), weights / weights.sum()
    z = {}
    for number in tested:
        scores = partial(_scores, number=number, share=shares[number], mean=mean)
        z[number] = abs(assignment.score_test((), scores).inside.z)
    odd = max(z, key=z.__getitem__)
    if z[odd] <= critical(FAR_BEYOND_CHANCE / (2 * len(tested)), np.inf):
        return None
    others = [number for number in present if number != odd]
    offset = float(plan.offsets.get(rows.outcome.key, 0))
    evidence = {
        "control": labels[odd],
        "mean": offset + totals[odd] / sizes[odd],
        "others": [labels[number] for number in others],
        "other_mean": offset + totals[others].sum() / sizes[others].sum(),
    }
    readings = [Reading("lost_rows"), Reading("wrong_option")]
    return Finding("unequal_controls", [rows.outcome.name], evidence, readings)


def _control_rows(batch: pl.DataFrame, plan: DecodingPlan, outcome: ColumnRef) -> Rows:
    rows = select_rows(batch, plan, outcome, arm=0)
    numbers = batch.get_column(CONTROL).to_numpy()[rows.positions()]
    return replace(rows, given=rows.given | {CONTROL: numbers})


def _sums(rows: Rows, count: int) -> Floats:
    """Return each control's sum of weights, and its weighted sums of denominators and outcomes."""
    number = rows.given[CONTROL].astype(np.intp)
    values = 1, rows.given.get(DENOMINATOR, 1), rows.outcome
    return np.array([sums_by(number, rows.weight * value, count) for value in values])


def _scores(rows: Rows, number: int, share: float, mean: float) -> tuple[Floats, Floats]:
    """Return the scores of a permutation test of one control against the others.

    The spread keeps its sign, so that its sum over a cluster is that of the cluster's residual.
    """
    residual = rows.weight * (rows.outcome - mean * rows.given.get(DENOMINATOR, 1))
    is_own = rows.given[CONTROL] == number
    return residual * (is_own - share), residual * np.sqrt(share * (1 - share))
