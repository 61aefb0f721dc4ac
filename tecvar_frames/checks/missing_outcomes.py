"""Checks that outcomes are missing equally often in both arms, and bounds the bias if not."""

from dataclasses import replace
from operator import add
from typing import Any

import numpy as np
import polars as pl

from tecvar_frames.checks.check_score import deviating_segment
from tecvar_frames.checks.checked_rows import CheckedRows
from tecvar_frames.checks.findings import Finding, Reading, Shift, passing
from tecvar_frames.checks.lee_bounds import possible_shift, widest
from tecvar_frames.checks.missing_rates import MissingRates, search_missing_rates
from tecvar_frames.checks.sample_ratio import SAMPLE_RATIO_P_VALUE
from tecvar_frames.checks.score_test import Assignment, allocation_scores
from tecvar_frames.columns.plan import STRATUM, DecodingPlan
from tecvar_frames.columns.ratio import DENOMINATOR
from tecvar_frames.columns.resolver import ColumnRef
from tecvar_frames.comparison.rows import ComparisonRows
from tecvar_frames.core.options import estimates_propensity
from tecvar_frames.crossfit.arm_counts import MAX_CLUSTERS, ArmCounts, count_arms
from tecvar_frames.crossfit.strata import find_strata
from tecvar_frames.features.rows import Rows
from tecvar_frames.inference.intervals import critical
from tecvar_frames.rules.condition import members

_OVERALL_FALSE_ALARM_RATE = 2e-4
# An imbalance is put down to missing outcomes only if the assigned rows pass even this lax search.
_LAX_FALSE_ALARM_RATE = 0.01
# A smaller segment's missing outcomes count in proportion to its part in a group of this share.
_SMALL_SHARE = 0.05
_PROPENSITY_STEPS = 50
_IMBALANCES = ("covariate_imbalance", "covariate_reveals_arm")
_MAY_FOLLOW_FROM_MISSING = (*_IMBALANCES, "unmodelled_confounding")


def with_missing_outcomes(
    findings: list[Finding], checked: CheckedRows, plan: DecodingPlan, source: ComparisonRows
) -> list[Finding]:
    """Add any finding on missing outcomes, and take out the findings that it explains.

    Missing outcomes unbalance the covariates, and leaving those out would only hide the fault.
    """
    options, outcome, rows = checked.fitted.options, source.outcome, source.assigned(plan)
    table = rows.reduce(_tally, lambda *tables: _summed(pl.concat(tables)), "Checking")
    counts = rows.reduce(_count, add, "Checking")
    if options["strata"] is not None:
        rows = rows.map(find_strata(rows, options).apply)
    assignment = Assignment.of(rows, counts, options)
    everyone = MissingRates.of(assignment)
    randomized = not estimates_propensity(options)
    clearest, uneven = search_missing_rates(assignment, checked.axes if randomized else [])
    if _is_uneven(table, clustered=assignment.clustered) and not (
        clearest and abs(clearest.z(assignment)) > abs(everyone.z(assignment))
    ):
        clearest = everyone
    readings, evidence = _readings(checked, outcome), dict[str, Any](outcome=outcome.name)
    if clearest is None:
        return [
            replace(
                item, evidence={**item.evidence, **evidence}, readings=[*readings, *item.readings]
            )
            if item.kind in _MAY_FOLLOW_FROM_MISSING
            else item
            for item in findings
        ]
    shift = _shift(checked, everyone, clearest, uneven)
    evidence |= {
        "arms": (plan.arms.labels[0], plan.arms.labels[source.arm]),
        "segment": clearest.segment,
        "missing_control": clearest.missing_shares[0],
        "missing_treated": clearest.missing_shares[1],
        "largest_shift": max(shift),
    }
    finding = Finding(
        "unequal_missing_outcomes", [outcome.name], evidence, readings, withholds=True, shift=shift
    )
    return [finding, *(item for item in findings if not _is_explained(item, checked, assignment))]


def _readings(checked: CheckedRows, outcome: ColumnRef) -> list[Reading]:
    rows, fitted = checked.rows, checked.fitted
    # Adding the offset back leaves a ratio's numerator with a rounding error.
    offset = fitted.offset * rows.given.get(DENOMINATOR, 1)
    # Where zeros are logged, a missing value stands for something else.
    if (
        checked.is_censored
        or (rows.outcome + offset <= 1e-12 * fitted.is_ratio * np.abs(offset)).any()
    ):
        return [Reading("lost_outcomes")]
    fix = None
    if outcome.expression is None and outcome.dtype.is_numeric() and not fitted.is_ratio:
        nans = ".fill_nan(0)" if outcome.dtype.is_float() else ""
        fix = passing(outcome=f"pl.col({outcome.name!r}){nans}.fill_null(0)")
    return [Reading("lost_outcomes"), Reading("missing_means_zero", fix)]


def _is_explained(finding: Finding, checked: CheckedRows, assignment: Assignment) -> bool:
    """Return whether the finding vanishes once the rows with no outcome are counted too."""
    if finding.kind in ("sample_ratio_mismatch", "unusual_sample_ratio"):
        ratio = assignment.score_test((), allocation_scores).inside
        z = ratio.z if finding.withholds else ratio.z_at(finding.evidence["planned_share"])
        return abs(z) < critical(SAMPLE_RATIO_P_VALUE / 2, np.inf)
    if finding.kind not in _IMBALANCES:
        return False
    axes = [axis for axis in checked.axes if axis.covariate.name in finding.columns]
    return (
        bool(axes)
        and deviating_segment(assignment, axes, allocation_scores, _LAX_FALSE_ALARM_RATE) is None
    )


def _shift(
    checked: CheckedRows, everyone: MissingRates, clearest: MissingRates, uneven: list[MissingRates]
) -> Shift:
    """Return the most that the missing outcomes could move any group's effect.

    This assumes that the share which is missing in both arms hides the same kind of row.
    """

    def surplus(rates: MissingRates) -> float:
        return rates.surplus * min(
            float(rates.weight.sum() / everyone.weight.sum()) / _SMALL_SHARE, 1
        )

    folded, scores = checked.fitted.splits[0].load_sample()
    shifts = []
    for treated in (False, True):
        own = [
            rates for rates in (everyone, clearest, *uneven) if rates.fuller_is_treated == treated
        ]
        most = max(map(surplus, own), default=0.0)
        shifts.append(possible_shift(scores, most, fuller_is_treated=treated))
    if clearest.segment:
        inside = scores.take(np.flatnonzero(members(clearest.segment, folded.rows)))
        treated = clearest.fuller_is_treated
        shifts.append(possible_shift(inside, surplus(clearest), fuller_is_treated=treated))
    return widest(*shifts)


def _count(rows: Rows) -> ArmCounts:
    return count_arms(replace(rows, given={}), [], 1)


def _tally(rows: Rows) -> pl.DataFrame:
    nothing = np.zeros(len(rows), np.int64)
    # The rate of missing outcomes may well vary with whatever a given propensity varies with.
    by_chance = np.rint(_PROPENSITY_STEPS * rows.given.get("propensity", nothing)).astype(np.int64)
    keys = {
        "stratum": rows.given.get(STRATUM, by_chance),
        "cluster": rows.given.get("cluster", nothing) % MAX_CLUSTERS,
    }
    weight = np.array(rows.weight)
    columns = {
        "treated": rows.treated * 1.0,
        "lost": rows.outcome,
        "w": weight,
        "square": weight**2,
    }
    return _summed(pl.DataFrame(keys | columns).with_columns(rows=pl.lit(1)))


def _is_uneven(table: pl.DataFrame, *, clustered: bool) -> bool:
    """Compare the arms' missing rates by a score test within strata, with clusters as the units."""
    weight = pl.col("w")

    def centered(name: str) -> pl.Expr:
        return pl.col(name) - ((weight * pl.col(name)).sum() / weight.sum()).over("stratum")

    def variance(name: str) -> pl.Expr:
        return ((weight * centered(name) ** 2).sum() / weight.sum()).over("stratum")

    table = table.with_columns(
        score=weight * centered("treated") * centered("lost"),
        variance=pl.col("square") * variance("treated") * variance("lost"),
    ).fill_nan(0)
    by_cluster = table.group_by("cluster").agg(pl.col("score").sum())["score"].to_numpy()
    # The two rows of a pair are one draw, which the variance by rows would count as half of one.
    sizes = table.select(pl.col("rows").sum().over("stratum")).to_series().to_numpy()
    spread = (table["variance"].to_numpy() * sizes / np.maximum(sizes - 1, 1)).sum()
    if clustered:
        spread = max(spread, (by_cluster**2).sum())
    # Half a row is a continuity correction, which matters where few outcomes are missing.
    half_row = table["w"].to_numpy().sum() / table["rows"].to_numpy().sum() / 2
    allowed = critical(_OVERALL_FALSE_ALARM_RATE / 2, np.inf) * np.sqrt(spread)
    return bool(abs(by_cluster.sum()) - half_row > allowed)


def _summed(table: pl.DataFrame) -> pl.DataFrame:
    return table.group_by("stratum", "cluster", "treated", "lost").agg(pl.all().sum())
