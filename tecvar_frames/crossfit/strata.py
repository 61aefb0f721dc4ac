"""Strata: each row's propensity from its stratum, and small strata as clusters."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl

from tecvar_frames.columns.plan import STRATUM, Covariate
from tecvar_frames.core.arrays import Bools, Floats, Ints
from tecvar_frames.core.option_checks import CERTAIN
from tecvar_frames.core.options import StudyOptions
from tecvar_frames.core.parts import Parts
from tecvar_frames.features.rows import Rows

# A stratum with fewer rows or clusters cannot be balanced over folds and learnt from. As a
# cluster it keeps what blocking bought, given enough such strata for a standard error.
_SMALL_UNITS, _FEWEST_SMALL = 40, 10
_SUMS = ("rows", "treated", "weight", "treated_weight")


@dataclass(frozen=True)
class Strata:
    """Each array has a value per stratum, in the order of `ids`."""

    ids: Ints
    rows: Ints
    treated_share: Floats
    usable: Bools
    as_cluster: Bools

    @property
    def any_large(self) -> bool:
        return bool((self.usable & ~self.as_cluster).any())

    def apply(self, rows: Rows) -> Rows:
        place = np.searchsorted(self.ids, rows.given[STRATUM])
        given = {"propensity": self.treated_share[place]} | rows.given
        if self.as_cluster.any():
            if "cluster" in given:
                own = given["unit"] = given["cluster"]
            else:
                own = (rows.position_hashes() >> np.uint64(1)).view(np.int64)
            given["cluster"] = np.where(self.as_cluster[place], given[STRATUM], own)
        rows, usable = replace(rows, given=given), self.usable[place]
        return rows if usable.all() else rows.take(np.flatnonzero(usable))


def find_strata(rows: Parts[Rows], options: StudyOptions) -> Strata:
    table = _summed(
        rows.reduce(lambda part: [_tally(part)], partial(merge_tables, _summed), "Counting strata")
    )
    clustered = "cluster" in table.columns
    # A cluster that spans strata ties them together, so they cannot stand in for it.
    nested = not clustered or table["cluster"].n_unique() == table.height
    units = pl.len() if clustered else pl.col("rows").sum()
    table = table.group_by(STRATUM).agg(pl.col(_SUMS).sum(), units=units).sort(STRATUM)
    ids, count, treated, weight, treated_weight, size = (column.to_numpy() for column in table)
    usable = ((treated > 0) & (treated < count)) | (options["propensity"] is not None)
    small = usable & (size < _SMALL_UNITS)
    # Folds that the user chose may cut through a stratum, which a cluster does not allow.
    folds = options["folds"]
    blocks = nested and isinstance(folds, int) and small.sum() >= max(_FEWEST_SMALL, folds)
    share = np.where(weight == count, treated / count, treated_weight / weight)
    return Strata(ids, count, share.clip(CERTAIN, 1 - CERTAIN), usable, small & blocks)


def _tally(rows: Rows) -> pl.DataFrame:
    keys = {role: rows.given[role] for role in (STRATUM, "cluster") if role in rows.given}
    weight = np.array(rows.weight)
    values = (
        np.ones(len(rows), np.int64),
        rows.treated.astype(np.int64),
        weight,
        weight * rows.treated,
    )
    return _summed([pl.DataFrame(keys | dict(zip(_SUMS, values, strict=True)))])


def merge_tables(
    summed: Callable[[list[pl.DataFrame]], pl.DataFrame],
    left: list[pl.DataFrame],
    right: list[pl.DataFrame],
) -> list[pl.DataFrame]:
    """Regroups only when the rest outgrow the first, so millions of pairs cost linear time."""
    tables = left + right
    return [summed(tables)] if sum(map(len, tables[1:])) > len(tables[0]) else tables


def _summed(tables: list[pl.DataFrame]) -> pl.DataFrame:
    keys = [name for name in tables[0].columns if name not in _SUMS]
    return pl.concat(tables).group_by(keys).agg(pl.col(_SUMS).sum())


def stratum_covariate(name: str) -> Covariate:
    """Lets the outcome model learn each large stratum's level, which takes it out of the error."""
    return Covariate(STRATUM, name, pl.Int64(), True, False, None, hidden=True)
