"""The check that treatment did not change how many rows a cluster has.

If each row is an event, such as a session, fewer events can hide a loss from the mean of the rows.
"""

from functools import partial

import numpy as np
import polars as pl

from tecvar_frames.checks.checked_rows import CheckedRows
from tecvar_frames.checks.findings import Finding, Fix, Reading, passing
from tecvar_frames.columns.plan import STRATUM
from tecvar_frames.comparison.unadjusted import looks_randomized
from tecvar_frames.core.options import estimates_propensity
from tecvar_frames.core.parts import Parts
from tecvar_frames.crossfit.strata import merge_tables
from tecvar_frames.features.rows import Rows
from tecvar_frames.inference.intervals import p_beyond
from tecvar_frames.parsing.text import is_text

_P_VALUE = 1e-3
# Where clusters are very many, a random part of them with about this many rows is tallied.
_MOST_TALLIED_ROWS = 3_000_000
# If fewer clusters than this share lie in one arm, they were not assigned whole.
_MOSTLY = 0.8
_PROPENSITY_STEPS = 50
_SUMS = ("rows", "treated", "weight")


def check_cluster_sizes(
    checked: CheckedRows, assigned: Parts[Rows], library: str
) -> Finding | None:
    """Compare the arms' rows per cluster. `library` is that of the user's frame."""
    fitted = checked.fitted
    if checked.units is None or not looks_randomized(fitted):
        return None
    every = 1 + fitted.counts.pooled * (fitted.enrolled // _MOST_TALLIED_ROWS)
    found = fitted.shared.once("cluster sizes", lambda: _compared(assigned, every))
    tests = checked.comparisons // len(checked.roles.outcomes)
    if found is None or found["p_value"] >= _P_VALUE / tests:
        return None
    cluster = checked.roles.optional["cluster"]
    readings = [Reading("rows_are_events", _roll_up(checked, library)), Reading("lost_rows")]
    if fitted.options["weights"] is None and cluster.expression is None:
        fix = passing(weights=f"1 / pl.len().over({cluster.name!r})")
        # Fewer rows lower any sum, which would flatter an outcome where lower is better.
        readings.insert(
            1 if fitted.options["higher_is_better"] else 0, Reading("mean_of_clusters", fix)
        )
    evidence = found | {"library": "pandas" if library == "pandas" else "Polars"}
    # Without randomization, larger clusters may simply be more likely to be treated.
    withholds = not estimates_propensity(fitted.options)
    return Finding("unequal_cluster_sizes", [cluster.name], evidence, readings, withholds)


def _compared(assigned: Parts[Rows], every: int) -> dict[str, float] | None:
    tables = assigned.reduce(partial(_tally, every), partial(merge_tables, _summed), "Checking")
    table = tables[0] if len(tables) == 1 else _summed(tables)
    whole = table.filter((pl.col("treated") == 0) | (pl.col("treated") == pl.col("rows")))
    whole = whole.with_columns(arm=(pl.col("treated") > 0).cast(pl.Float64))
    if whole.height < _MOSTLY * table.height or whole["arm"].n_unique() < 2:
        return None
    control, treated = whole.group_by("arm").agg(pl.col("rows").mean()).sort("arm")["rows"]
    # Weights may make up for unequal rows, or differ between the arms by design.
    p_value = max(_p_value(whole, "rows"), _p_value(whole, "weight"))
    return {"control": control, "treated": treated, "p_value": p_value}


def _p_value(clusters: pl.DataFrame, size: str) -> float:
    """Run a permutation test within the strata, or within equal propensities."""
    arm, excess = (pl.col(name) - pl.col(name).mean().over("stratum") for name in ("arm", size))
    count, share = pl.len().over("stratum"), pl.col("arm").mean().over("stratum")
    total, observed, expected, scale = clusters.select(
        total=(arm * excess).sum(),
        observed=((arm * excess) ** 2).sum(),
        expected=(share * (1 - share) * excess**2 * count / (count - 1).clip(1)).sum(),
        scale=pl.col(size).mean(),
    ).row(0)
    # Each variance is too small in one tail, and equal sizes leave only rounding errors.
    se = max(np.sqrt(max(observed, expected)), 1e-6 * scale)
    return 2 * p_beyond(abs(total) / se, np.inf)


def _tally(every: int, rows: Rows) -> list[pl.DataFrame]:
    if every > 1:
        rows = rows.take(np.flatnonzero(rows.given["cluster"] % every == 0))
    chance = rows.given.get("propensity", np.zeros(len(rows)))
    columns = {
        "cluster": rows.given["cluster"],
        "stratum": rows.given.get(STRATUM, np.rint(_PROPENSITY_STEPS * chance).astype(np.int64)),
        "rows": np.ones(len(rows), np.int64),
        "treated": rows.treated.astype(np.int64),
        "weight": np.array(rows.weight),
    }
    return [_summed([pl.DataFrame(columns)])]


def _summed(tables: list[pl.DataFrame]) -> pl.DataFrame:
    return pl.concat(tables).group_by("cluster").agg(pl.col("stratum").min(), pl.col(_SUMS).sum())


def _roll_up(checked: CheckedRows, library: str) -> Fix | None:
    """Write the code that sums the outcomes, and keeps what is constant within a cluster."""
    roles = checked.roles
    cluster = roles.optional["cluster"]
    needed = [roles.treatment, *roles.by, *roles.strata, *roles.optional.values()]
    outcomes = roles.outcome_columns
    if checked.is_censored or any(ref.expression is not None for ref in needed + outcomes):
        return None
    if any(is_text(ref.dtype) for ref in outcomes):
        return None
    units = pl.Series("unit", checked.units)
    steady = [
        ref.name
        for ref in roles.covariates
        if ref.expression is None
        and any(own.key == ref.key for own in checked.covariates)
        and pl.DataFrame([units, checked.rows.column(ref.key)]).n_unique() == units.n_unique()
    ]
    kept = [
        name
        for name in dict.fromkeys([ref.name for ref in needed] + steady)
        if name != cluster.name
    ]
    summed = list(dict.fromkeys(ref.name for ref in outcomes))
    if library == "pandas":
        how = dict.fromkeys(kept, "first") | dict.fromkeys(summed, "sum")
        code = f"frame.groupby({cluster.name!r}, observed=True).agg({how!r}).reset_index()"
    else:
        firsts, sums = f"pl.col({kept!r}).first()", f"pl.col({summed!r}).sum()"
        frame = "pl.DataFrame(frame)" if library == "arrow" else "frame"
        code = f"{frame}.group_by({cluster.name!r}).agg({firsts}, {sums})"
    is_narrowed = roles.covariates_named and len(steady) < len(roles.covariates)
    return Fix({"covariates": repr(steady)} if is_narrowed else {}, frame=code)
