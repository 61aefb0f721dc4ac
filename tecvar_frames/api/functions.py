"""Defines the entry points: `cvar_bounds`, `fit`, `plan` and `load`."""

from __future__ import annotations

import os
from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace
from typing import IO, TYPE_CHECKING, Any, Protocol, Unpack, overload

import polars as pl

from tecvar_frames.api.risk_fit import RiskFit
from tecvar_frames.api.signatures import documents
from tecvar_frames.columns import reading
from tecvar_frames.columns.ratio import Outcomes
from tecvar_frames.core import files, option_checks
from tecvar_frames.core.forking import refuse_dead_fork
from tecvar_frames.core.option_checks import refuse_unknown, settled
from tecvar_frames.core.options import AllOptions, Column, Margin, PlanOptions, StudyOptions
from tecvar_frames.core.progress import Progress
from tecvar_frames.core.spill import SpillStore
from tecvar_frames.core.threads import single_threaded_blas
from tecvar_frames.planning.past import Past, past_request
from tecvar_frames.planning.sizes import plan_table
from tecvar_frames.planning.targets import make_targets
from tecvar_frames.questions.answers import RESULT, bounds_table
from tecvar_frames.questions.query import make_query
from tecvar_frames.sources.polars_frames import unique_mark
from tecvar_frames.storage.fits import read_fit
from tecvar_frames.study.fitting import fit_comparisons, with_joint_advice
from tecvar_frames.study.messages import fit_warnings, warn_all
from tecvar_frames.study.preparation import prepare
from tecvar_frames.study.request import Request, make_request

if TYPE_CHECKING:
    import pandas as pd


# Sources are told apart by shape, as their libraries may be absent or come without types.
# Each shape has a method, as a DuckDB relation offers any other attribute as a column.
class _PandasLike(Protocol):
    """Matches a pandas or Dask DataFrame."""

    @property
    def iloc(self) -> Any: ...
    def merge(self, *args: Any, **kwargs: Any) -> Any: ...


class _ArrowTable(Protocol):
    def combine_chunks(self, *args: Any, **kwargs: Any) -> Any: ...
    @property
    def column_names(self) -> Any: ...


class _ArrowStream(Protocol):
    @property
    def __arrow_c_stream__(self) -> Any: ...


class _ArrowDataset(Protocol):
    @property
    def scanner(self) -> Any: ...


@overload
def cvar_bounds(
    data: pl.DataFrame, treatment: Column, outcome: Outcomes, **options: Unpack[AllOptions]
) -> pl.DataFrame: ...
@overload
def cvar_bounds(
    data: pl.LazyFrame, treatment: Column, outcome: Outcomes, **options: Unpack[AllOptions]
) -> pl.LazyFrame: ...
@overload
def cvar_bounds(
    data: _PandasLike, treatment: Column, outcome: Outcomes, **options: Unpack[AllOptions]
) -> pd.DataFrame: ...
@overload
def cvar_bounds(
    data: _ArrowTable, treatment: Column, outcome: Outcomes, **options: Unpack[AllOptions]
) -> Any: ...
@overload
def cvar_bounds(
    data: _ArrowStream | _ArrowDataset,
    treatment: Column,
    outcome: Outcomes,
    **options: Unpack[AllOptions],
) -> pl.DataFrame: ...
@documents(AllOptions)
def cvar_bounds(
    data: Any, treatment: Column, outcome: Outcomes, **options: Unpack[AllOptions]
) -> Any:
    """Bound the average effect among the worst-affected share alpha of people (the CVaR).

    `treatment` and `outcome` are column names or Polars expressions; `outcome` may be a list.
    The result has one row per alpha, bound and parameter, with `estimate`, `se`, `ci_low`,
    `ci_high` and `n`. A negative value means harm: `ci_high` of `upper` below zero shows a group
    of that size that is harmed on average. A LazyFrame gives a LazyFrame, and is not read until
    that is collected.
    """
    refuse_unknown(options, AllOptions)
    query = make_query(options, given_variance=options.get("residual_variance") is not None)
    request = _request(data, treatment, outcome, options, is_kept=False)
    request = replace(request, roles=request.roles.without_ratios())

    def run(*_: object) -> pl.DataFrame:
        progress = Progress(request.options["progress"])
        with closing(SpillStore()) as store, progress.call(), single_threaded_blas():
            study, pending = prepare(request, store, progress)
            comparisons = fit_comparisons(study, pending, variances=query.needs_variances)
            table, warnings = bounds_table(study, comparisons, query, first_time=True)
        warn_all(warnings)
        return table

    if request.source.lazy is None:
        return request.source.export(run())
    # Unlike pl.defer, this lets errors and interrupts through with their own types.
    return (
        pl.LazyFrame({"start": [0]})
        .with_columns(unique_mark())
        .map_batches(
            run,
            schema=request.schema(RESULT),
            predicate_pushdown=False,
            projection_pushdown=False,
            slice_pushdown=False,
        )
    )


@overload
def fit(
    data: pl.DataFrame | pl.LazyFrame,
    treatment: Column,
    outcome: Outcomes,
    **options: Unpack[StudyOptions],
) -> RiskFit[pl.DataFrame]: ...
@overload
def fit(
    data: _PandasLike, treatment: Column, outcome: Outcomes, **options: Unpack[StudyOptions]
) -> RiskFit[pd.DataFrame]: ...
@overload
def fit(
    data: _ArrowTable, treatment: Column, outcome: Outcomes, **options: Unpack[StudyOptions]
) -> RiskFit[Any]: ...
@overload
def fit(
    data: _ArrowStream | _ArrowDataset,
    treatment: Column,
    outcome: Outcomes,
    **options: Unpack[StudyOptions],
) -> RiskFit[pl.DataFrame]: ...
@documents(StudyOptions)
def fit(
    data: Any, treatment: Column, outcome: Outcomes, **options: Unpack[StudyOptions]
) -> RiskFit[Any]:
    """Fit the models once, and return a `RiskFit` that answers many questions.

    `treatment` and `outcome` are column names or Polars expressions. `outcome` may also be a
    `Ratio`, or a list that holds a goal and its guardrail metrics. A LazyFrame is read at once.
    """
    refuse_unknown(options, StudyOptions)
    request = _request(data, treatment, outcome, options, is_kept=True)
    store, progress = SpillStore(), Progress(request.options["progress"])
    try:
        with progress.call(), single_threaded_blas():
            study, pending = prepare(request, store, progress)
            comparisons = with_joint_advice(list(fit_comparisons(study, pending)))
        warn_all(fit_warnings(study, comparisons))
        return RiskFit((study, comparisons))
    except BaseException:
        store.close()  # A notebook keeps the traceback alive, and with it the file.
        raise


@overload
def plan(
    data: pl.DataFrame | pl.LazyFrame,
    outcome: Outcomes,
    margin: Margin = 0,
    **options: Unpack[PlanOptions],
) -> pl.DataFrame: ...
@overload
def plan(
    data: _PandasLike, outcome: Outcomes, margin: Margin = 0, **options: Unpack[PlanOptions]
) -> pd.DataFrame: ...
@overload
def plan(
    data: _ArrowTable, outcome: Outcomes, margin: Margin = 0, **options: Unpack[PlanOptions]
) -> Any: ...
@overload
def plan(
    data: _ArrowStream | _ArrowDataset,
    outcome: Outcomes,
    margin: Margin = 0,
    **options: Unpack[PlanOptions],
) -> pl.DataFrame: ...
@documents(PlanOptions)
def plan(data: Any, outcome: Outcomes, margin: Margin = 0, **options: Unpack[PlanOptions]) -> Any:
    """Run a power analysis: find the sample size at which `decide` can show non-inferiority.

    The frame holds past rows like those that the study will have, and needs no treatment column.
    `outcome` is as in `fit`, and `margin` as in `decide`. To size a goal, give it a margin of 0 and
    an `effect`. The result has a row per outcome and share, with `outcome`, `min_share`,
    `rows_needed` for both arms together, and `clusters_needed`. A LazyFrame is read at once.
    """
    refuse_unknown(options, PlanOptions)
    asked = option_checks.with_defaults(options, PlanOptions)
    request = past_request(data, settled(outcome), asked)
    targets, progress = make_targets(request.roles, margin, asked), Progress(None)
    with closing(SpillStore()) as store, progress.call(), single_threaded_blas():
        table, warnings = plan_table(Past.read(request, store, progress), targets)
    warn_all(warnings)
    return request.source.export(table)


def load(path: str | os.PathLike[str] | IO[bytes], *, trust: bool = False) -> RiskFit[Any]:
    """Open a fit that `RiskFit.save` wrote, from a path or a binary file.

    With the built-in learners no code from the file is run. Your own learners are pickles, which
    can run any code, so such a file opens only with `trust=True`.
    """
    refuse_dead_fork()
    with files.opened_to_read(path, "checkout.tecvar", reading.MEMORY_BYTES) as (file, name):
        return RiskFit(read_fit(file, name, trust=option_checks.flag("trust", trust)))


def _request(
    data: Any, treatment: Column, outcome: Outcomes, options: Mapping[str, Any], *, is_kept: bool
) -> Request:
    request = make_request(data, treatment, settled(outcome), options, is_kept=is_kept)
    if (exporter := request.source.export_with_groups) is None:
        return request
    export = exporter([ref.position for ref in request.roles.by])
    return replace(request, source=replace(request.source, export=export))
