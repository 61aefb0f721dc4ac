"""Counts of one comparison's rows and clusters, which the folds and the propensity need."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from tecvar_frames.columns.plan import STRATUM, Covariate
from tecvar_frames.core.arrays import Floats, Ints, is_constant
from tecvar_frames.core.option_checks import MAX_FOLDS
from tecvar_frames.features.ordering import row_hashes
from tecvar_frames.features.rows import Rows

# Beyond this, clusters are pooled at random. Unions of independent clusters are independent, so
# the standard error stays valid, and the pooling moves it by about 0.3%.
MAX_CLUSTERS = 65_536


@dataclass(frozen=True)
class ArmCounts:
    """The arrays hold control first, then treated."""

    rows: Ints
    weight: Floats
    fold_rows: Ints
    clusters: pl.DataFrame | None
    pooled: bool = False

    @property
    def total(self) -> int:
        return int(self.rows.sum())

    @property
    def treated_share(self) -> float:
        return float(self.weight[1] / self.weight.sum())

    def __add__(self, other: "ArmCounts") -> "ArmCounts":
        clusters, pooled = None, self.pooled or other.pooled
        if self.clusters is not None and other.clusters is not None:
            clusters, pooled = _by_cluster(pl.concat([self.clusters, other.clusters]), pooled)
        with np.errstate(over="ignore"):  # Such weights are refused once all are counted.
            weight = self.weight + other.weight
        return ArmCounts(
            self.rows + other.rows,
            weight,
            self.fold_rows + other.fold_rows,
            clusters,
            pooled,
        )


def count_arms(rows: Rows, covariates: Sequence[Covariate], sign: int) -> ArmCounts:
    treated = int(np.count_nonzero(rows.treated))
    fold = rows.given.get("folds")
    clusters, pooled = None, False
    if "cluster" in rows.given:
        own_fold = np.zeros(len(rows), np.int8) if fold is None else fold
        described = pl.DataFrame(
            {
                "cluster": rows.given["cluster"],
                "size": np.ones(len(rows), np.int64),
                "treated": rows.treated.astype(np.int64),
                "content": (row_hashes(rows, covariates) >> np.uint64(40)).astype(np.int64),
                "outcome": sign * rows.outcome,
                STRATUM: rows.given.get(STRATUM, np.zeros(len(rows), np.int64)),
                "first_fold": own_fold,
                "last_fold": own_fold,
            }
        )
        clusters, pooled = _by_cluster(described, pooled=False)
    per_arm = np.array([len(rows) - treated, treated])
    uniform = is_constant(rows.weight)
    return ArmCounts(
        per_arm,
        (per_arm if uniform else np.bincount(rows.treated, rows.weight, 2)).astype(float),
        np.bincount(np.array([] if fold is None else fold, np.intp), minlength=MAX_FOLDS),
        clusters,
        pooled,
    )


def cluster_numbers(rows: Rows, ids: Ints, *, pooled: bool) -> Ints:
    """Return the place of each row's cluster among the `ids` that were counted."""
    hashes = rows.given["cluster"]
    return np.searchsorted(ids, hashes % MAX_CLUSTERS if pooled else hashes).astype(np.int32)


def _by_cluster(table: pl.DataFrame, pooled: bool) -> tuple[pl.DataFrame, bool]:
    key = pl.col("cluster") % MAX_CLUSTERS if pooled else pl.col("cluster")
    merged = table.group_by(key).agg(
        pl.col("size", "treated", "content").sum(),
        pl.col("outcome", "last_fold").max(),
        pl.col("first_fold", STRATUM).min(),
    )
    merged = merged.select(table.columns)
    if merged.height > MAX_CLUSTERS:
        return _by_cluster(merged, pooled=True)
    return merged.sort("cluster"), pooled
