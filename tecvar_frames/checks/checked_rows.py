"""The sample of rows that most checks look at."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from tecvar_frames.checks.balance import Assigned, balance
from tecvar_frames.checks.conditions import check_axes
from tecvar_frames.checks.findings import Fix
from tecvar_frames.checks.score_test import Assignment
from tecvar_frames.columns.plan import Covariate, DecodingPlan
from tecvar_frames.columns.resolver import ColumnRef
from tecvar_frames.columns.roles import Roles
from tecvar_frames.comparison.fitted import FittedComparison
from tecvar_frames.comparison.subsets import within
from tecvar_frames.core.arrays import Bools, Floats
from tecvar_frames.core.caching import cached_property
from tecvar_frames.core.parts import LocalParts
from tecvar_frames.core.shared_work import UNSHARED, SharedWork
from tecvar_frames.crossfit.population import Population
from tecvar_frames.crossfit.scores import Scores
from tecvar_frames.features.encoding import Features
from tecvar_frames.features.rows import Rows
from tecvar_frames.inference.estimates import Estimates
from tecvar_frames.inference.intervals import critical
from tecvar_frames.rules.condition import Segment, members
from tecvar_frames.search.candidates import Candidates

# A sound study draws the warning of one check with at most this chance.
FAR_BEYOND_CHANCE = 1e-5
_CHECKED_ROWS, _CHECKED_VALUES = 30_000, 5_000_000


def beyond_chance(estimates: Estimates) -> Bools:
    tail = FAR_BEYOND_CHANCE / (2 * max(len(estimates.mean), 1))
    return np.abs(estimates.mean) > critical(tail, estimates.freedom) * estimates.se


@dataclass(frozen=True)
class CheckedRows:
    """Holds a random part of the training sample, and in `assignment` all of the rows."""

    fitted: FittedComparison
    roles: Roles
    # These rows include the censored ones.
    assignment: Assignment
    is_censored: bool
    # This is the number of the study's groups, outcomes and arms, each of which is checked.
    comparisons: int
    identifiers: Sequence[ColumnRef]
    rows: Rows
    scores: Scores
    # These random numbers are uniform on (0, 1), and independent of the data.
    chance: Floats
    # An earlier check found these covariates to leak the outcome, so no later fix may bring them
    # back.
    leaks: Sequence[str] = ()

    @classmethod
    def of(
        cls,
        fitted: FittedComparison,
        plan: DecodingPlan,
        population: Population,
        comparisons: int,
        *,
        censored: bool,
    ) -> "CheckedRows":
        folded, scores = fitted.splits[0].load_sample()
        most = min(_CHECKED_ROWS, _CHECKED_VALUES // max(fitted.splits[0].encoder.width, 1))
        # If every unit has two rows, a sample of this size holds a few hundred such pairs.
        most = max(most, int(20 * np.sqrt(fitted.counts.total)))
        some = np.flatnonzero(folded.draw < most / len(scores))
        chance = np.random.default_rng(fitted.options["seed"]).random(len(some))
        watched, rows = plan.roles.watched, folded.rows.take(some).compact()
        identifiers = [ref for ref in plan.identifiers if ref not in watched]
        assignment = Assignment.of(population.rows, population.counts, fitted.options)
        return cls(
            fitted,
            plan.roles,
            assignment,
            censored,
            comparisons,
            identifiers,
            rows,
            scores.take(some),
            chance,
        )

    def within(self, segment: Segment) -> "CheckedRows | None":
        """Return the rows of one segment, or None if they are too few."""
        inside = np.flatnonzero(members(segment, self.rows))
        if len(inside) < 2 or (fitted := within(self.fitted, segment)) is None:
            return None
        return replace(
            self,
            fitted=fitted,
            assignment=self.assignment.within(segment),
            rows=self.rows.take(inside),
            scores=self.scores.take(inside),
            chance=self.chance[inside],
        )

    @property
    def watched(self) -> Sequence[ColumnRef]:
        return self.roles.watched

    def column(self, name: str) -> pl.Series:
        return self.labels(name)(self.rows)

    def labels(self, name: str, *, by_day: bool = False) -> Callable[[Rows], pl.Series]:
        """Return a function that reads this column, or only its dates, from any of the rows."""
        keys = {ref.name: ref.key for ref in (*self.identifiers, *self.watched)}
        keys |= {covariate.name: covariate.key for covariate in self.covariates}
        return partial(_labels, keys[name], by_day)

    @cached_property
    def axes_with_strata(self) -> list[Candidates]:
        return check_axes(self.fitted.splits[0].encoder, self.rows)

    @property
    def axes(self) -> list[Candidates]:
        return [axis for axis in self.axes_with_strata if not axis.covariate.hidden]

    @cached_property
    def binned(self) -> SharedWork:
        """Keeps the bins of the fitted rows on `axes`, for the several scans that need them."""
        if self.is_censored:
            return UNSHARED
        if self.fitted.shared is UNSHARED and self.assignment.rows.whole:
            return SharedWork()
        return self.fitted.shared

    @cached_property
    def covariates(self) -> list[Covariate]:
        return list(self.fitted.splits[0].encoder.pooled.covariates)

    @cached_property
    def features(self) -> Features:
        return self.fitted.splits[0].encoder.pooled.encode(self.rows)

    def balance(self, propensity: Floats, *, clustered: bool) -> Estimates:
        cluster = self.scores.cluster if clustered else None
        part = Assigned(
            replace(self.rows, weight=self.scores.weight), propensity, cluster, self.features
        )
        return balance(LocalParts.of(part), self.features.encoder, self.fitted.clusters * clustered)

    @cached_property
    def units(self) -> NDArray[Any] | None:
        """Each row's cluster as the user gave it, even where small strata serve as the clusters."""
        given = self.rows.given
        return (
            None if self.fitted.options["cluster"] is None else given.get("unit", given["cluster"])
        )

    @property
    def effect_evidence(self) -> dict[str, Any]:
        """The evidence that a finding needs if its readings have estimates."""
        fitted = self.fitted
        return {
            "outcome": fitted.outcome_name,
            "adjusted": fitted.scored[0].ate,
            "higher_is_better": fitted.options["higher_is_better"],
        }

    def without(self, names: Collection[str]) -> Fix:
        """Return the fix that leaves these covariates out."""
        roles, drop = self.roles, [*names, *self.leaks]
        lists = {"covariates": [own.name for own in self.covariates if not own.hidden]}
        if roles.effect_covariates is not None:
            lists["effect_covariates"] = [ref.name for ref in roles.effect_covariates]
        # A list of names cannot restate an expression.
        is_plain = all(ref.expression is None or ref.name in drop for ref in roles.covariates)
        return Fix(drop=drop, lists=lists if is_plain else {})


def _labels(key: str, by_day: bool, rows: Rows) -> pl.Series:
    column = rows.column(key)
    if not by_day:
        return column
    # A covariate's times were decoded to days.
    return column.dt.date() if column.dtype == pl.Datetime else column.floor()
