"""The conditions that the checks hand to the search.

The checks run with every fit, so they use fewer cuts than the search for harm, and they choose them
from a sample without another pass over the rows.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import polars as pl

from tecvar_frames.columns.plan import Covariate
from tecvar_frames.core.arrays import Floats
from tecvar_frames.core.parts import LocalParts
from tecvar_frames.features.encoding import MAX_LEVELS, Encoder
from tecvar_frames.features.rows import Rows
from tecvar_frames.rules.condition import Condition, RuleColumn, rule_columns
from tecvar_frames.search.binning import Binning
from tecvar_frames.search.candidates import Candidates

_CUT_SHARES = np.array([0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95])
_ROWS_FOR_CUTS = 5_000
# A number with no more values than this may code a site or a day, so each value is a condition.
_MOST_CODES = 31


def check_axes(
    encoder: Encoder,
    sample: Rows,
    shares: Floats = _CUT_SHARES,
    values_only: Collection[Covariate] = (),
) -> list[Candidates]:
    """Return the conditions on each covariate that the encoder uses, with cuts at `shares`.

    The covariates in `values_only` get no condition on being missing.
    """
    levels = {
        category.covariate.key: category.levels[:MAX_LEVELS]
        for category in encoder.categories + encoder.large
    }
    keys = {*levels, *(numeric.covariate.key for numeric in encoder.numerics)}
    used = [covariate for covariate in encoder.covariates if covariate.key in keys]
    every, found = 1 + len(sample) // _ROWS_FOR_CUTS, []
    for column in rule_columns(LocalParts.of(sample), used):
        if (key := column.covariate.key) in levels:
            conditions = _on_levels(column, levels[key])
        else:
            conditions = _on_numbers(column, sample.numbers(key)[::every], shares)
        if column.covariate in values_only:
            conditions = [own for own in conditions if own.relation != "missing"]
        found.append(conditions)
    return [Candidates.of(Binning.of(own[0].column, own)) for own in found if own]


def _on_levels(column: RuleColumn, levels: list[str | None]) -> list[Condition]:
    # The encoder saw more rows than the sample, and may know of missing values that it lacks.
    column = replace(column, has_nulls=column.has_nulls or None in levels)
    return [Condition(column, "missing" if level is None else "is", level) for level in levels]


def _on_numbers(column: RuleColumn, values: Floats, shares: Floats) -> list[Condition]:
    ordered = np.sort(values[np.isfinite(values)])
    # The sample may lack the rarer value of a flag.
    distinct = np.arange(2.0) if column.covariate.dtype == pl.Boolean else np.unique(ordered)
    if len(distinct) <= _MOST_CODES:
        # A cut beside the lowest or the highest value would only restate that value.
        codes, cuts = distinct.tolist(), distinct[1:-2].tolist()
    else:
        codes, cuts = [], _rounded(ordered[(shares * len(ordered)).astype(np.intp)], distinct)
    return [
        *(Condition(column, "is", code) for code in codes),
        *(Condition(column, "at most", cut) for cut in cuts),
        *(Condition(column, "above", cut) for cut in cuts),
        *[Condition(column, "missing")] * column.has_gaps,
    ]


def _rounded(cuts: Floats, distinct: Floats) -> list[float]:
    """Round to two digits of the values' spread, which is enough and reads well in a warning."""
    spread = distinct[len(distinct) * 3 // 4] / 2 - distinct[len(distinct) // 4] / 2
    digits = 1 - int(np.floor(np.log10(max(spread, 1e-300))))
    return sorted({round(cut, digits) for cut in cuts.tolist()})
