"""From a frame and its options to fitted comparisons, and from their tables to one result."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from operator import add
from typing import Any

import polars as pl

from tecvar_frames.columns.arms import treated_list
from tecvar_frames.columns.decoding import DecodingPlan, decode, make_plan
from tecvar_frames.columns.reading import GroupKey, Loaded, load
from tecvar_frames.columns.resolver import ColumnRef
from tecvar_frames.columns.results import Schema, group_order, stack
from tecvar_frames.columns.rows import select_rows
from tecvar_frames.columns.value_checks import (
    BadValueCounts,
    count_bad_values,
    is_binary,
    refuse_bad_values,
)
from tecvar_frames.core.errors import TecvarError, TooSmallError
from tecvar_frames.core.parts import Parts
from tecvar_frames.core.progress import Progress
from tecvar_frames.core.spill import SpillStore
from tecvar_frames.core.threads import side_by_side, single_threaded_blas
from tecvar_frames.crossfit.arm_counts import ArmCounts, count_arms
from tecvar_frames.crossfit.folds import make_splitter, too_small
from tecvar_frames.crossfit.split import cross_fit
from tecvar_frames.crossfit.trainer import Trainer, all_built_in
from tecvar_frames.crossfit.training import needs_models
from tecvar_frames.questions.comparison import FittedComparison
from tecvar_frames.questions.study_warnings import study_warnings
from tecvar_frames.study.messages import gather, labelled, too_small_warning
from tecvar_frames.study.request import Request

_SIDE_BY_SIDE_ROWS = 100_000
NOT_CROSS_FITTED = (
    "The CATE is not cross-fitted (cross_fit='none'): it ranks the rows it was fitted on, so "
    "noise shows as harm and the intervals do not hold. Use the default, cross_fit='ring'."
)


@dataclass(frozen=True)
class Comparison:
    """One row of keys in the result. It is not fitted if it was too small."""

    group: GroupKey
    outcome: ColumnRef
    arm: int
    keys: tuple[Any, ...]
    label: str
    binary: bool
    rows: int
    fitted: FittedComparison | None = None
    warnings: dict[str, str] = field(default_factory=dict)


class Study:
    """The checked rows of a request, ready to fit."""

    def __init__(self, request: Request, store: SpillStore, progress: Progress) -> None:
        self.request, self.store = request, store
        self.options = options = request.options
        self.progress = progress
        loaded = self._load()
        self.height, self.index = loaded.stats.rows, loaded.index
        # Statistics from a cluster hold a copy of the roles, whose columns are known by identity.
        stats = replace(loaded.stats, roles=request.roles)
        self.plan = make_plan(stats, options["control"], options["treated"])
        self.groups = {
            key: loaded.groups[key].map(partial(decode, plan=self.plan))
            for key in sorted(loaded.groups, key=group_order(request.roles))
        }
        if request.source.dask is None and not store.spilling:
            self.groups = {key: parts.keep("Decoding") for key, parts in self.groups.items()}
        look = partial(_inspect, plan=self.plan, sign=self._sign)
        looks = {key: parts.reduce(look, add, "Checking") for key, parts in self.groups.items()}
        self._arm_counts = {key: found.arm_counts for key, found in looks.items()}
        bad_values = reduce(add, (found.bad_values for found in looks.values()))
        self.dropped = refuse_bad_values(
            bad_values, self.plan, drop_missing=options["missing"] == "drop"
        )
        self.binary = {ref: is_binary(bad_values, ref.key) for ref in request.roles.outcomes}
        in_sample = options["cross_fit"] == "none" and options["cate"] is None
        self.warnings = [text for text in (self.plan.skipped, in_sample * NOT_CROSS_FITTED) if text]

    @property
    def _sign(self) -> int:
        return 1 if self.options["higher_is_better"] else -1

    def _load(self) -> Loaded:
        source, roles = self.request.source, self.request.roles
        if source.dask is None:
            return load(
                source, roles, self.store, self.progress, concurrent=all_built_in(self.options)
            )
        from tecvar_frames.columns.cluster_reading import load_on_cluster

        if roles.by or roles.outcomes_listed:
            self.store.spill()  # One training sample per comparison could fill the client.
        return load_on_cluster(source, roles, self.progress)

    def comparisons(self, *, variances: bool = False) -> Iterator[Comparison]:
        """Fits a few at a time, so that a caller who needs each only once can let it go."""
        wanted = [
            self._unfitted(group, *pair) for group in self.groups for pair in _pairs(self.plan)
        ]
        fitted = side_by_side(
            partial(self._fit, variances=variances), wanted, self._shareable(wanted)
        )
        return self.progress.track(fitted, "Analysing", len(wanted))

    def _shareable(self, comparisons: Sequence[Comparison]) -> float:
        """How much work there is to run side by side. Large comparisons use threads themselves."""
        rows = [comparison.rows for comparison in comparisons]
        local = self.request.source.dask is None and all_built_in(self.options)
        shared = local and len(rows) > 1 and max(rows) <= _SIDE_BY_SIDE_ROWS
        return shared * sum(rows) * len(self.plan.covariates)

    def _unfitted(self, group: GroupKey, outcome: ColumnRef, arm: int) -> Comparison:
        roles, arms = self.request.roles, treated_list(self.options["treated"])
        keys = list(zip((ref.name for ref in roles.by), group, strict=True))
        keys += [("outcome", outcome.name)] if roles.outcomes_listed else []
        keys += [("arm", arms[arm - 1])] if arms else []
        label = ", ".join(
            f"{name}={value!r}" if isinstance(value, str) else f"{name}={value}"
            for name, value in keys
        )
        rows = self._arm_counts[group][outcome.key, arm].total
        values = tuple(value for _, value in keys)
        return Comparison(group, outcome, arm, values, label, self.binary[outcome], rows)

    @single_threaded_blas()
    def _fit(self, comparison: Comparison, variances: bool) -> Comparison:
        try:
            fitted = self._cross_fit(comparison, variances)
            return replace(comparison, fitted=fitted, warnings=study_warnings(fitted))
        except TooSmallError as error:
            if not self.request.roles.by:
                raise TecvarError(labelled([comparison.label], str(error))) from None
            return replace(comparison, warnings={"small": too_small_warning(error)})

    def _cross_fit(self, comparison: Comparison, variances: bool) -> FittedComparison:
        options, plan, outcome = self.options, self.plan, comparison.outcome
        counts = self._arm_counts[comparison.group][outcome.key, comparison.arm]
        if reason := too_small(counts, options, fitting=needs_models(options)):
            raise TooSmallError(reason)
        select = partial(select_rows, plan=plan, outcome=outcome, arm=comparison.arm)
        rows: Parts[Any] = self.groups[comparison.group].map(select)
        folds = options["folds"] if isinstance(options["folds"], int) else None
        splits = []
        for repeat in range(options["repeats"]):
            seed = options["seed"], repeat
            splitter = make_splitter(counts, folds, plan.covariates, self._sign, seed)
            trainer = Trainer(options, seed, self.progress, self.request.sklearn_config)
            splits.append(
                cross_fit(
                    rows,
                    counts,
                    splitter,
                    trainer,
                    self.store,
                    binary=comparison.binary,
                    variances=variances,
                )
            )
        offset = float(plan.offsets.get(outcome.key, 0))
        return FittedComparison(splits, counts, options, comparison.binary, offset)

    @single_threaded_blas()
    def tabulate(
        self,
        comparisons: Iterable[Comparison],
        columns: Schema,
        table: Callable[[FittedComparison | None, Comparison], pl.DataFrame],
        warning: Callable[[FittedComparison], str | None] = lambda _: None,
        *,
        first_time: bool = False,
    ) -> tuple[pl.DataFrame, list[str]]:
        """Every comparison's table in one frame, and the warnings that go with it."""
        keys, tables, warnings = [], [], []
        for comparison in comparisons:
            own = dict(comparison.warnings) if first_time else {}
            try:
                found = table(comparison.fitted, comparison)
                if comparison.fitted is not None and (text := warning(comparison.fitted)):
                    own["thin"] = text
            except TooSmallError as error:
                if not self.request.roles.by:
                    raise TecvarError(labelled([comparison.label], str(error))) from None
                found, own["small"] = table(None, comparison), too_small_warning(error)
            if "n" in columns:
                found = found.with_columns(n=pl.lit(comparison.rows, pl.Int64))
            keys.append(comparison.keys)
            tables.append(found)
            warnings.append((comparison.label, own))
        general = self.warnings if first_time else []
        return stack(self.request.schema(columns), keys, tables), general + gather(warnings)


def _pairs(plan: DecodingPlan) -> list[tuple[ColumnRef, int]]:
    return [(ref, arm) for ref in plan.roles.outcomes for arm in range(1, len(plan.arms.labels))]


@dataclass(frozen=True)
class _Inspection:
    bad_values: BadValueCounts
    arm_counts: dict[tuple[str, int], ArmCounts]

    def __add__(self, other: "_Inspection") -> "_Inspection":
        arm_counts = {
            key: counts + other.arm_counts[key] for key, counts in self.arm_counts.items()
        }
        return _Inspection(self.bad_values + other.bad_values, arm_counts)


def _inspect(batch: pl.DataFrame, plan: DecodingPlan, sign: int) -> _Inspection:
    arm_counts = {
        (ref.key, arm): count_arms(select_rows(batch, plan, ref, arm), plan.covariates, sign)
        for ref, arm in _pairs(plan)
    }
    return _Inspection(count_bad_values(batch, plan), arm_counts)
