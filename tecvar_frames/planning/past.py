"""Fits past rows as an A/A test, to learn the variance that a real study would have.

A fair coin gives each row or cluster an arm. Every score is then twice a residual, with a plus or a
minus, so the variances hardly depend on how the coin fell. The test's estimates are never used.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from operator import add
from typing import Any

import numpy as np
import polars as pl

from tecvar_frames.columns.decoding import decode
from tecvar_frames.columns.plan import DecodingPlan, make_plan
from tecvar_frames.columns.resolver import ColumnRef
from tecvar_frames.columns.value_checks import (
    BadValueCounts,
    count_bad_values,
    is_binary,
    missing_subject,
    refuse_bad_values,
)
from tecvar_frames.comparison.fitted import FittedComparison
from tecvar_frames.comparison.thin_tails import thin_tails
from tecvar_frames.core.arrays import Ints
from tecvar_frames.core.errors import TecvarError, TooSmallError
from tecvar_frames.core.options import for_outcome
from tecvar_frames.core.parts import Parts
from tecvar_frames.core.progress import Progress
from tecvar_frames.core.spill import SpillStore
from tecvar_frames.crossfit.arm_counts import cluster_numbers, count_arms
from tecvar_frames.crossfit.folds import too_small
from tecvar_frames.crossfit.population import Population
from tecvar_frames.crossfit.trainer import Trainer
from tecvar_frames.features.rows import Rows, select_rows
from tecvar_frames.study.fitting import fit_population
from tecvar_frames.study.preparation import load_rows
from tecvar_frames.study.request import Request, make_request

# A variance is trusted for a share of the rows if this part of that share would give an interval.
_ENOUGH_FOR_A_VARIANCE = 0.5
# Clusters are counted among a random part of them, which has about this many rows.
_MOST_COUNTED_ROWS = 5_000_000


def past_request(data: Any, outcome: Any, options: Mapping[str, Any]) -> Request:
    """Check a call on past rows, all of which count as control rows until they are read."""
    given = {name: options[name] for name in ("cluster", "higher_is_better", "seed")}
    covariates = [] if options["covariates"] is None else options["covariates"]
    given |= {"covariates": covariates, "propensity": 0.5}
    return make_request(data, pl.lit(0), outcome, given, is_kept=False)


def too_little_data(fitted: FittedComparison, share: float) -> str | None:
    """Say what the past rows lack for a variance in groups of this share, if anything."""
    thin = thin_tails(fitted, np.array([_ENOUGH_FOR_A_VARIANCE * share]), lowest=False)
    if not thin.where.any():
        return None
    lacking = " or ".join(thin.lacking).replace("treated or control ", "")
    return thin.cause or f"the past data have too few {lacking}. Pass data from a longer period."


@dataclass(frozen=True)
class Past:
    """Holds the decoded and checked rows."""

    request: Request
    plan: DecodingPlan
    batches: Parts[pl.DataFrame]
    bad_values: BadValueCounts
    store: SpillStore
    progress: Progress

    @classmethod
    def read(cls, request: Request, store: SpillStore, progress: Progress) -> "Past":
        loaded = load_rows(request, store, progress)
        plan = make_plan(replace(loaded.stats, arms={"0": 0, "1": 1}), 0, 1, {})
        batches = loaded.groups[()].map(partial(decode, plan=plan))
        if batches.whole and not store.spilling:
            batches = batches.keep("Decoding")
        bad_values = batches.reduce(partial(count_bad_values, plan=plan), add, "Checking")
        for ref in plan.roles.outcomes:
            if count := bad_values["null", ref.key, 0]:
                raise TecvarError(
                    f"{missing_subject(bad_values, plan, ref)} is null or NaN in {count:,} of the "
                    "past rows. Fill them with 0 if a missing value means that nothing happened. "
                    "Otherwise filter them out, and the plan counts the rows that have a value."
                )
        refuse_bad_values(bad_values, plan, drop_missing=False)
        return cls(request, plan, batches, bad_values, store, progress)

    def fitted(self, outcome: ColumnRef) -> FittedComparison:
        options = for_outcome(self.request.options, outcome.name)
        trainer = Trainer(options, (options["seed"], 0), self.progress, self.request.sklearn_config)
        population = self._with_arms(outcome, options["seed"])
        binary = is_binary(self.bad_values, outcome.key)
        cannot = f"No study of {outcome.name!r} can be planned, as"
        if too_small(population.counts, options, fitting=True):
            units = "rows" if population.counts.clusters is None else "clusters"
            raise TecvarError(f"{cannot} the past data have too few {units}. Pass more of them.")
        try:
            fitted = fit_population(
                self.plan, outcome, population, [trainer], self.store, binary=binary
            )
        except TooSmallError:
            if (parts := self.plan.roles.ratios.get(outcome.key)) is None:
                raise
            raise TecvarError(
                f"{cannot} its denominator {parts[1].name!r} is 0 in all of the past rows, or "
                "nearly all. Check that it is the right column."
            ) from None
        if reason := too_little_data(fitted, 1):
            raise TecvarError(f"{cannot} {reason}")
        return fitted

    def count_clusters(self, fitted: FittedComparison) -> int:
        """Count the user's clusters, as a fit may have pooled them."""
        if not fitted.counts.pooled:
            return fitted.clusters
        every = 1 + fitted.counts.total // _MOST_COUNTED_ROWS

        def some(rows: Rows) -> Ints:
            return np.unique(rows.given["cluster"][rows.given["cluster"] % every == 0])

        return every * len(fitted.splits[0].rows.reduce(some, np.union1d, "Counting"))

    def _with_arms(self, outcome: ColumnRef, seed: int) -> Population:
        plan, rng = self.plan, np.random.default_rng(seed)
        rows = self.batches.map(partial(select_rows, plan=plan, outcome=outcome, arm=1))
        count = partial(count_arms, covariates=plan.covariates, sign=1)
        if "cluster" not in plan.roles.optional:
            rows = rows.map(partial(_by_row, int(rng.integers(2**62))))
        else:
            counts = rows.reduce(count, add, "Counting")
            assert counts.clusters is not None
            ids = counts.clusters["cluster"].to_numpy()
            rows = rows.map(partial(_by_cluster, ids, rng.permutation(len(ids)) % 2, counts.pooled))
        return Population(rows, rows.reduce(count, add, "Counting"), plan.covariates)


def _by_row(salt: int, rows: Rows) -> Rows:
    return replace(rows, treated=rows.position_hashes(salt) % np.uint64(2) == 1)


def _by_cluster(ids: Ints, arms: Ints, pooled: bool, rows: Rows) -> Rows:
    return replace(rows, treated=arms[cluster_numbers(rows, ids, pooled=pooled)] == 1)
