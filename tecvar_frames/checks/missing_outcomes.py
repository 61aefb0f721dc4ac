"""The check that the arms lost equal shares of their outcomes, and how much it could matter."""

from dataclasses import replace
from operator import add

import numpy as np
import polars as pl

from tecvar_frames.checks.check_score import deviating_segment
from tecvar_frames.checks.checked_rows import FAR_BEYOND_CHANCE, Alarm, CheckedRows
from tecvar_frames.checks.lee_bounds import Shift, possible_shift, widest
from tecvar_frames.checks.missing_rates import MissingRates, search_missing_rates
from tecvar_frames.checks.score_test import Assignment, allocation_scores
from tecvar_frames.columns.plan import STRATUM, DecodingPlan
from tecvar_frames.columns.resolver import ColumnRef
from tecvar_frames.core.options import estimates_propensity
from tecvar_frames.core.parts import Parts
from tecvar_frames.crossfit.arm_counts import MAX_CLUSTERS, ArmCounts, count_arms
from tecvar_frames.crossfit.strata import find_strata
from tecvar_frames.features.rows import Rows, select_rows
from tecvar_frames.inference.intervals import critical
from tecvar_frames.rules.condition import members
from tecvar_frames.rules.words import words

_BEYOND_CHANCE = 2e-4
# An imbalance is put down to the gaps only if the rows before them pass even this lax a search.
_LAX_CHANCE = 0.01
# A smaller segment's gaps count for its part in a group of this share.
_SMALL_SHARE = 0.05
_PROPENSITY_STEPS = 50


def rows_as_assigned(batch: pl.DataFrame, plan: DecodingPlan, outcome: ColumnRef, arm: int) -> Rows:
    """All who were assigned, with an outcome that is 1 where the real one is missing."""
    lost = batch.get_column(outcome.key).fill_nan(None).is_null().cast(pl.Float64)
    rows = select_rows(batch.with_columns(lost), plan, outcome, arm)
    # The other roles were checked only where there is an outcome.
    usable = np.isfinite(rows.weight)
    if (chance := rows.given.get("propensity")) is not None:
        usable &= (chance > 0) & (chance < 1)
    return rows if usable.all() else rows.take(np.flatnonzero(usable))


def with_dropout(
    alarms: list[Alarm],
    checked: CheckedRows,
    rows: Parts[Rows],
    outcome: ColumnRef,
    arms: list[object],
) -> list[Alarm]:
    """Losing rows unbalances the covariates, and leaving those out would only hide it.

    `rows` are those before the gaps, and `arms` the labels of control and treated.
    """
    options = checked.fitted.options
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
    advice = _advice(checked, outcome)
    if clearest is None:
        lead = f"The arms may have lost different people to gaps in {outcome.name!r}. {advice}"
        return [
            replace(alarm, text=f"{lead} {alarm.text}") if alarm.kind == "balance" else alarm
            for alarm in alarms
        ]
    shift = _shift(checked, everyone, clearest, uneven)
    text = f"{_seen(clearest, outcome.name, arms)} {_reach(shift)} {advice}"
    others = [alarm for alarm in alarms if not _follows_from_gaps(alarm, checked, assignment)]
    return [Alarm("dropout", text, withholds=True, shift=shift), *others]


def _follows_from_gaps(alarm: Alarm, checked: CheckedRows, assignment: Assignment) -> bool:
    """Whether the rows before the gaps give no ground for it."""
    if alarm.kind == "ratio":
        ratio = assignment.score_test((), allocation_scores).inside
        return abs(ratio.z) < critical(FAR_BEYOND_CHANCE / 2, np.inf)
    axes = [own for own in checked.axes if own.covariate.name in alarm.covariates]
    return (
        bool(axes) and deviating_segment(assignment, axes, allocation_scores, _LAX_CHANCE) is None
    )


def _shift(
    checked: CheckedRows, everyone: MissingRates, clearest: MissingRates, uneven: list[MissingRates]
) -> Shift:
    """The most that the gaps could move any group, if those that the arms share are alike."""

    def spare(gaps: MissingRates) -> float:
        return gaps.spare * min(float(gaps.weight.sum() / everyone.weight.sum()) / _SMALL_SHARE, 1)

    folded, scores = checked.fitted.splits[0].load_sample()
    shifts = []
    for treated in (False, True):
        own = [gaps for gaps in (everyone, clearest, *uneven) if gaps.fuller_is_treated == treated]
        most = max(map(spare, own), default=0.0)
        shifts.append(possible_shift(scores, most, fuller_is_treated=treated))
    if clearest.segment:
        inside = scores.take(np.flatnonzero(members(clearest.segment, folded.rows)))
        treated = clearest.fuller_is_treated
        shifts.append(possible_shift(inside, spare(clearest), fuller_is_treated=treated))
    return widest(*shifts)


def _seen(gaps: MissingRates, outcome: str, arms: list[object]) -> str:
    control, treated = gaps.lost_shares
    shares = (
        f"it is missing in {treated:.1%} of arm {arms[1]!r} and {control:.1%} of arm {arms[0]!r}"
    )
    if gaps.segment:
        return (
            f"The arms may have lost different people to gaps in {outcome!r}: where "
            f"{words(gaps.segment)}, {shares}. With such unequal shares of {outcome!r} gone, the "
            "rows that are left are not alike."
        )
    return (
        f"The arms lost unequal shares of {outcome!r}: {shares}, so the rows that are left are "
        "not alike."
    )


def _reach(shift: Shift) -> str:
    if not np.isfinite(shift).all():
        return "That could move a group's effect by any amount."
    return (
        f"That could move a group's effect by up to {max(shift):.2g}, and a verdict that it could "
        "change is withheld."
    )


def _advice(checked: CheckedRows, outcome: ColumnRef) -> str:
    advice = "No option repairs that: recover the missing outcomes if you can."
    # Where zeros are logged, a gap stands for something else.
    if checked.is_censored or (checked.rows.outcome + checked.fitted.offset).min() <= 0:
        return advice
    if outcome.expression is not None or not outcome.dtype.is_numeric():
        return f"{advice} Only if a gap means that nothing happened, fill the gaps with 0."
    nans = ".fill_nan(0)" if outcome.dtype.is_float() else ""
    return (
        f"{advice} Only if a gap means that nothing happened, pass "
        f"outcome=pl.col({outcome.name!r}){nans}.fill_null(0)."
    )


def _count(rows: Rows) -> ArmCounts:
    return count_arms(replace(rows, given={}), [], 1)


def _tally(rows: Rows) -> pl.DataFrame:
    nothing = np.zeros(len(rows), np.int64)
    # MissingRates may well go with whatever a given propensity goes with.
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
    """A score test within strata, with clusters as the units."""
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
    # A pair's two rows are one draw, which the row-wise variance counts as half of one.
    sizes = table.select(pl.col("rows").sum().over("stratum")).to_series().to_numpy()
    spread = (table["variance"].to_numpy() * sizes / np.maximum(sizes - 1, 1)).sum()
    if clustered:
        spread = max(spread, (by_cluster**2).sum())
    # Half a row allows for counts being whole, which matters where few are lost.
    half_row = table["w"].to_numpy().sum() / table["rows"].to_numpy().sum() / 2
    allowed = critical(_BEYOND_CHANCE / 2, np.inf) * np.sqrt(spread)
    return bool(abs(by_cluster.sum()) - half_row > allowed)


def _summed(table: pl.DataFrame) -> pl.DataFrame:
    return table.group_by("stratum", "cluster", "treated", "lost").agg(pl.all().sum())
