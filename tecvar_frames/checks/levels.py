"""Tests whether the rows that share a value of one column also share their arm, beyond chance."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import polars as pl

from tecvar_frames.checks.checked_rows import CheckedRows
from tecvar_frames.columns.telling_names import names_an_assignment
from tecvar_frames.core.arrays import Bools, Floats, Ints, sums_by, value_codes
from tecvar_frames.core.option_checks import CERTAIN
from tecvar_frames.inference.sums import compacted
from tecvar_frames.parsing.identifiers import names_a_design
from tecvar_frames.parsing.text import is_text

# A Bayes factor this large, times the number of columns, is far beyond chance.
DECISIVE = 2_000
# Under the alternatives, each level's log-odds of treatment is off by one of these amounts.
_SHIFTS = np.array([0, *np.outer([0.1, 0.2, 0.4, 0.8, 1.6, 3.2, 8], [1, -1]).ravel()])
# In the first priors, most levels are off by about a given size. In the last, only a few are off.
_PRIORS = [
    np.exp(-0.5 * (np.log((np.abs(_SHIFTS) + 0.02) / size) / 0.8) ** 2)
    for size in (0.15, 0.5, 2, 8)
]
_PRIORS.append(np.where(_SHIFTS == 0, 200.0, 1.0))
_FEW_TIES, _FEWEST_WATCHED_UNITS = 0.02, 20
_MOST_INSPECTED_LEVELS, _FEWEST_EXPECTED_ROWS = 20, 20


@dataclass(frozen=True)
class Levels:
    """Holds one column's values as codes, in rising order where the values are numbers."""

    name: str
    code: Ints
    treated: Bools
    kind: Literal["identifier", "label", "date", "timestamp", "number"]

    @cached_property
    def sizes(self) -> Ints:
        return np.bincount(self.code)

    @cached_property
    def treated_sizes(self) -> Ints:
        return np.bincount(self.code[self.treated], minlength=len(self.sizes))

    @cached_property
    def one_armed(self) -> Bools:
        return np.asarray((self.treated_sizes == 0) | (self.treated_sizes == self.sizes))

    @cached_property
    def gives_arm_away(self) -> bool:
        """Whether many rows lie where one arm is absent, while few levels hold both arms."""
        if self.kind in ("date", "timestamp"):
            return False
        sizes, treated = self.sizes, self.treated_sizes
        if len(sizes) <= _MOST_INSPECTED_LEVELS:
            parts = [treated == 0, treated == sizes] if (~self.one_armed).sum() <= 2 else []
        # This finds a column such as a dose, which is 0 without treatment.
        else:
            parts = [np.arange(len(sizes)) != sizes.argmax()]
        shares = np.array([1 - self.treated.mean(), self.treated.mean()])
        for part in parts:
            seen = np.array([(sizes - treated)[part].sum(), treated[part].sum()])
            expected = seen.sum() * shares
            if ((expected >= _FEWEST_EXPECTED_ROWS) & (seen <= 0.01 * expected)).any():
                return True
        return False

    @property
    def as_stratum(self) -> str:
        """The code that passes this column as `strata` or `cluster`."""
        return f"pl.col({self.name!r}).dt.date()" if self.kind == "timestamp" else repr(self.name)

    def take(self, index: Ints) -> "Levels":
        return replace(self, code=compacted(self.code[index])[1], treated=self.treated[index])

    def evidence(self, propensity: Floats) -> float:
        """Return the log of a Bayes factor against this propensity.

        If the propensity is right, the factor exceeds K with a chance under 1/K, however small the
        levels are and however rare an arm is.
        """
        shared = self.sizes > 1
        if shared.sum() < 1 + (len(self.sizes) < 2):
            return 0.0
        growth = np.expm1(_SHIFTS)[:, None]
        if np.ptp(propensity) == 0:
            costs = np.log1p(growth * propensity[0]) * self.sizes[shared]
        else:
            # Rounding the propensity allows a lookup table, and changes the factor very little.
            steps, step = compacted(
                np.rint(20 * np.log(propensity / (1 - propensity))).astype(np.intp) + 600
            )
            means = sums_by(step, propensity) / np.bincount(step, minlength=len(steps))
            costs = np.array(
                [sums_by(self.code, cost[step])[shared] for cost in np.log1p(growth * means)]
            )
        ratios = _SHIFTS[:, None] * self.treated_sizes[shared] - costs
        top = ratios.max(axis=0)
        scaled = np.exp(ratios - top)
        factors = [(top + np.log(prior / prior.sum() @ scaled + 1e-300)).sum() for prior in _PRIORS]
        return float(np.logaddexp.reduce(factors) - np.log(len(_PRIORS)))

    def mixed_as_share_of_chance(self, share: float) -> float:
        """Return the ratio of levels with both arms to those expected under assignment by row."""
        expected = (1 - share**self.sizes - (1 - share) ** self.sizes).sum()
        return float((~self.one_armed).sum() / expected) if expected > 1e-6 else 1.0


def misfits(columns: list[Levels], propensity: Floats, bar: float) -> list[Levels]:
    """Return the columns whose levels the propensity does not fit, with the clearest first."""
    if not columns or columns[0].treated.all() or not columns[0].treated.any():
        return []
    # A treated share that is off in all rows alike is left to the check of the sample ratio.
    odds, share = propensity / (1 - propensity), columns[0].treated.mean()
    for _ in range(8):
        mean = (odds / (1 + odds)).mean()
        odds = odds * (share / (1 - share)) / (mean / (1 - mean))
    centered = (odds / (1 + odds)).clip(CERTAIN, 1 - CERTAIN)
    evidence = np.array([levels.evidence(centered) for levels in columns])
    return [
        columns[index] for index in np.argsort(-evidence, kind="stable") if evidence[index] > bar
    ]


def columns_with_ties(checked: CheckedRows) -> tuple[list[Levels], list[Levels]]:
    """Return the columns with many ties, and for numbers with few ties the tied rows alone."""
    rows, found, rare = checked.rows, [], []
    for ref in checked.identifiers:
        found.append(
            Levels(
                ref.name,
                _label_codes(rows.column(ref.key), missing_alike=False),
                rows.treated,
                "identifier",
            )
        )
    for covariate in checked.covariates:
        if covariate.categorical:
            code = _label_codes(rows.column(covariate.key), missing_alike=True)
            found.append(Levels(covariate.name, code, rows.treated, "label"))
            continue
        values = rows.numbers(covariate.key)
        dated = covariate.dtype in (pl.Date, pl.Datetime) or covariate.from_text in (
            "day first",
            "month first",
        )
        if dated:
            days = np.floor(values)
            kind: Any = "date" if np.array_equal(days, values, equal_nan=True) else "timestamp"
            found.append(Levels(covariate.name, value_codes(days)[0], rows.treated, kind))
        ordered = np.sort(values)
        tied = ordered[1:][ordered[1:] == ordered[:-1]]
        if not len(tied) and not np.isnan(ordered[-1]):
            continue
        if len(tied) < _FEW_TIES * len(values) and not np.isnan(ordered[-1]):
            some = np.flatnonzero(pl.Series(values).is_in(pl.Series(tied).implode()).to_numpy())
            code = value_codes(values[some])[0]
            rare.append(Levels(covariate.name, code, rows.treated[some], "number"))
            continue
        if not dated or kind == "timestamp":
            code = value_codes(values)[0]
            found.append(Levels(covariate.name, code, rows.treated, "number"))
    many = [levels for levels in found if 1 < len(levels.sizes) < len(rows)]
    return many, [levels for levels in rare if len(levels.sizes) > 1]


def watched_columns(checked: CheckedRows) -> tuple[list[Levels], list[Levels]]:
    """Return the columns outside the covariates that may be units, and those that may be strata.

    A column that only restates the arm, such as variant_id, is neither.
    """
    units, strata = [], []
    for ref in checked.watched:
        column = checked.rows.column(ref.key)
        timed = column.dtype == pl.Datetime
        code = _label_codes(column.dt.date() if timed else column, missing_alike=False)
        levels = Levels(
            ref.name, code, checked.rows.treated, "timestamp" if timed else "identifier"
        )
        if _FEWEST_WATCHED_UNITS <= len(levels.sizes) < len(code):
            units.append(levels)
        mostly_mixed = 2 * levels.sizes[levels.one_armed].sum() < len(code)
        if names_a_design(ref.name, ref.dtype) and len(levels.sizes) > 1 and mostly_mixed:
            strata.append(levels)
    return units, strata


def watched_assignments(checked: CheckedRows) -> list[Levels]:
    """Return the columns outside the covariates that may hold the assigned arm."""
    return [
        Levels(
            ref.name,
            _label_codes(checked.rows.column(ref.key), missing_alike=True),
            checked.rows.treated,
            "identifier",
        )
        for ref in checked.watched
        if names_an_assignment(ref.name)
    ]


def _label_codes(column: pl.Series, *, missing_alike: bool) -> Ints:
    column = column.cast(pl.String) if is_text(column.dtype) else column
    code = np.nan_to_num(column.rank("dense").cast(pl.Float64).to_numpy()).astype(np.intp)
    if not missing_alike:
        code = np.where(code == 0, len(code) + 1 + np.arange(len(code)), code)
    return compacted(code)[1]
