"""Reads and checks a request's rows, and lists the comparisons to be fitted."""

from collections import Counter
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add

import polars as pl

from tecvar_frames.checks.dropped_segments import check_dropped_groups
from tecvar_frames.checks.run import check_study
from tecvar_frames.columns.arms import UNLABELLED, label_list
from tecvar_frames.columns.column_stats import ColumnStats
from tecvar_frames.columns.decoding import decode
from tecvar_frames.columns.plan import DecodingPlan, make_plan
from tecvar_frames.columns.projection import ranked_levels
from tecvar_frames.columns.reading import GroupKey, Loaded, load, scores_exceed_budget
from tecvar_frames.columns.resolver import ColumnRef
from tecvar_frames.columns.results import group_order
from tecvar_frames.columns.roles import Roles
from tecvar_frames.columns.value_checks import (
    BadValueCounts,
    count_bad_values,
    is_binary,
    is_flat_amount,
    refuse_bad_values,
)
from tecvar_frames.comparison.rows import ComparisonRows
from tecvar_frames.core.errors import keys_label
from tecvar_frames.core.options import for_outcome, orientation
from tecvar_frames.core.parts import LocalParts, Parts
from tecvar_frames.core.progress import Progress
from tecvar_frames.core.spill import SpillStore
from tecvar_frames.crossfit.arm_counts import ArmCounts, count_arms
from tecvar_frames.crossfit.trainer import all_built_in
from tecvar_frames.features.rows import select_rows
from tecvar_frames.study.horizons import with_horizons
from tecvar_frames.study.request import Request
from tecvar_frames.study.study import Comparison, Pending, Study


def prepare(request: Request, store: SpillStore, progress: Progress) -> tuple[Study, list[Pending]]:
    source, options = request.source, request.options
    loaded = load_rows(request, store, progress)
    stats = replace(loaded.stats, roles=_true_group_types(request, loaded.stats))
    plan = make_plan(stats, options["control"], options["treated"], source.level_types)
    order = sorted(loaded.groups, key=group_order(plan.roles, source.levels))
    groups = {key: _decoded(loaded.groups[key], plan, store) for key in order}
    outcomes = len(plan.roles.outcomes)
    if not (source.in_memory or store.spilling) and scores_exceed_budget(stats.rows * outcomes):
        store.spill()
    signs = {ref.key: orientation(for_outcome(options, ref.name)) for ref in plan.roles.outcomes}
    look = partial(_inspect, plan=plan, signs=signs)
    looks = {key: parts.reduce(look, add, "Checking") for key, parts in groups.items()}
    bad_values = reduce(add, (found.bad_values for found in looks.values()))
    dropped = refuse_bad_values(bad_values, plan, drop_missing=options["missing"] == "drop")
    study = Study(
        options,
        plan,
        source.result_kind,
        source.export,
        stats.rows + stats.blank_rows,
        loaded.index,
        {
            ref.key: is_binary(bad_values, ref.key) and plan.roles.event(ref) is None
            for ref in plan.roles.outcomes
        },
        ranked_levels(source),
        [f"{text} These rows were dropped." for text in dropped] + _unused_rows(stats),
        [plan.skipped] if plan.skipped else [],
        [],
        source.dask is not None,
        request.sklearn_config,
        store,
        progress,
    )
    pending = []
    for key, found in looks.items():
        for outcome, arm in _pairs(plan):
            counts = found.arm_counts[outcome.key, arm]
            lost = sum(found.bad_values["null", outcome.key, code] for code in (0, arm))
            unlabelled = found.bad_values["null", plan.roles.treatment.key, 0]
            # A flat amount may be asked for the bounds of a 0/1 outcome, but is not taken for one.
            binary = study.binary[outcome.key] and not is_flat_amount(bad_values, outcome)
            comparison = _unfitted(study, key, outcome, arm, binary, counts)
            others = sum(
                n for code, n in found.arm_rows.items() if code not in (0, arm, UNLABELLED)
            )
            all_used = counts.total == found.arm_rows.total()
            rows = ComparisonRows(
                groups[key],
                key,
                outcome,
                arm,
                counts,
                lost > 0,
                others,
                lost + unlabelled,
                all_used,
            )
            pending.append(Pending(comparison, rows))
    comparisons = [item.rows for item in pending]
    pending = [
        replace(item, comparison=replace(item.comparison, findings=[found])) if found else item
        for item, found in zip(pending, check_dropped_groups(comparisons), strict=True)
    ]
    findings = check_study(options, plan, comparisons, states_direction=request.states_direction)
    study = replace(study, findings=findings)
    return with_horizons(study, pending, warn=not request.is_kept), pending


def _decoded(
    batches: Parts[pl.DataFrame], plan: DecodingPlan, store: SpillStore
) -> Parts[pl.DataFrame]:
    """Decode the batches once, unless they are on disk and serve only one outcome."""
    decoded = batches.map(partial(decode, plan=plan))
    if not isinstance(batches, LocalParts) or (store.spilling and len(plan.roles.outcomes) == 1):
        return decoded
    if not store.spilling:
        return decoded.keep("Decoding")

    def changed(batch: pl.DataFrame) -> list[pl.Series]:
        before = batch.to_dict()
        return [
            column
            for column in decode(batch, plan)
            if column.name not in before
            or not column.equals(before[column.name], check_dtypes=True)
        ]

    return batches.zip(batches.map(changed).keep("Decoding"), pl.DataFrame.with_columns)


def _unused_rows(stats: ColumnStats) -> list[str]:
    notes = [f"Wholly blank rows were ignored: {stats.blank_rows:,}."] * bool(stats.blank_rows)
    if unweighted := stats.rows - stats.weighted_rows:
        notes.append(f"Rows with a weight of 0 were left out, and are not covered: {unweighted:,}.")
    return notes


def load_rows(request: Request, store: SpillStore, progress: Progress) -> Loaded:
    source, roles = request.source, request.roles
    if source.dask is None:
        built_in = all_built_in(request.options)
        with closing(source):
            return load(source, roles, store, progress, built_in=built_in, is_kept=request.is_kept)
    from tecvar_frames.columns.cluster_reading import load_on_cluster

    if roles.by or roles.outcomes_listed:
        store.spill()  # One training sample per comparison could fill the client.
    return load_on_cluster(source, roles, progress)


def _true_group_types(request: Request, stats: ColumnStats) -> Roles:
    """Dask may state integers for what turn out to be fractions."""
    by = [
        replace(ref, dtype=stats.by_dtypes[ref.key])
        if ref.dtype.is_numeric() and stats.by_dtypes[ref.key].is_float()
        else ref
        for ref in request.roles.by
    ]
    return replace(request.roles, by=by)


def _unfitted(
    study: Study, group: GroupKey, outcome: ColumnRef, arm: int, binary: bool, counts: ArmCounts
) -> Comparison:
    roles, arms = study.roles, label_list(study.options["treated"])
    keys = list(zip((ref.name for ref in roles.by), group, strict=True))
    keys += [("outcome", outcome.name)] if roles.outcomes_listed else []
    keys += [("arm", arms[arm - 1])] if arms else []
    label = keys_label(keys)
    values = tuple(value for _, value in keys)
    return Comparison(group, outcome, arm, values, label, binary, counts.total)


def _pairs(plan: DecodingPlan) -> list[tuple[ColumnRef, int]]:
    return [(ref, arm) for ref in plan.roles.outcomes for arm in range(1, len(plan.arms.labels))]


@dataclass(frozen=True)
class _Inspection:
    bad_values: BadValueCounts
    arm_counts: dict[tuple[str, int], ArmCounts]
    # These are all rows, by the code of their arm.
    arm_rows: Counter[int]

    def __add__(self, other: "_Inspection") -> "_Inspection":
        arm_counts = {
            key: counts + other.arm_counts[key] for key, counts in self.arm_counts.items()
        }
        return _Inspection(
            self.bad_values + other.bad_values, arm_counts, self.arm_rows + other.arm_rows
        )


def _inspect(batch: pl.DataFrame, plan: DecodingPlan, signs: dict[str, int]) -> _Inspection:
    arm_counts = {
        (ref.key, arm): count_arms(
            select_rows(batch, plan, ref, arm), plan.covariates, signs[ref.key]
        )
        for ref, arm in _pairs(plan)
    }
    arm_rows = Counter(dict(batch.get_column(plan.roles.treatment.key).value_counts().iter_rows()))
    return _Inspection(count_bad_values(batch, plan), arm_counts, arm_rows)
