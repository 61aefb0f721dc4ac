"""Represents the conditions on one covariate as sets of bins."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from tecvar_frames.core.arrays import Bools, Floats, Ints, count_cuts_below
from tecvar_frames.features.rows import Rows, as_floats
from tecvar_frames.rules.condition import Condition, RuleColumn


@dataclass(frozen=True)
class Binning:
    """Has a bin up to each of `edges`, or a bin for each of `levels`.

    Then come a bin for all other values and, if the column has missing values, a bin for those.
    """

    column: RuleColumn
    conditions: Sequence[Condition]
    edges: Floats | None
    levels: Sequence[Any]
    # masks[condition, bin] says which bins meet a condition. It is None where condition i is bin i.
    masks: Bools | None

    @classmethod
    def of(cls, column: RuleColumn, conditions: Sequence[Condition]) -> "Binning":
        """Make the fewest bins that tell the conditions apart."""
        values: list[Any] = [value for item in conditions for value in item.values]
        if column.covariate.categorical:
            numbers = {level: float(number) for number, level in enumerate(dict.fromkeys(values))}
            compared = np.array([numbers[level] for level in values])
            return cls(
                column, conditions, None, list(numbers), _masks(column, conditions, compared)
            )
        compared = column.as_compared(values)
        equal = [item.relation in ("is", "is not") for item in conditions for _ in item.values]
        # A condition on a single value needs a bin that starts right below that value.
        exact = np.minimum(compared, values)[np.array(equal, bool)]
        below = exact - 1 if column.covariate.dtype.is_integer() else np.nextafter(exact, -np.inf)
        edges = np.union1d(compared, below)
        return cls(column, conditions, edges, [], _masks(column, conditions, compared, edges))

    @classmethod
    def of_levels(cls, column: RuleColumn, levels: Sequence[Any]) -> "Binning":
        """Make one condition per level, at a cost that grows only linearly with the levels."""
        return cls(column, [Condition(column, "is", level) for level in levels], None, levels, None)

    @property
    def size(self) -> int:
        return len(self.levels if self.edges is None else self.edges) + 1 + self.column.has_gaps

    def select(self, by_bin: Floats) -> Floats:
        """Turn sums[bin, value] into sums[condition, value]."""
        return by_bin[: len(self.conditions)] if self.masks is None else self.masks @ by_bin

    def bins(self, rows: Rows, *, compiled: bool = False) -> Ints:
        """Return each row's bin. A missing value always falls in the last one."""
        return rows.coded(self.column.covariate.key, partial(self._bins_of, compiled=compiled))

    def _bins_of(self, decoded: pl.Series, *, compiled: bool) -> Ints:
        if self.edges is not None:
            count = _compiled_count if compiled else count_cuts_below
            return count(as_floats(decoded), self.edges, self.size - 1)
        if self.column.covariate.categorical:
            values = decoded.cast(pl.String)
        else:
            values = decoded.cast(pl.Float64).fill_nan(None)
        levels, rest = pl.Series(self.levels, dtype=values.dtype), len(self.levels)
        numbers = pl.Series(np.arange(rest, dtype=np.uint16))
        bins = values.replace_strict(levels, numbers, default=rest, return_dtype=pl.UInt16)
        return np.where(values.is_null().to_numpy(), np.uint16(self.size - 1), bins.to_numpy())


def _compiled_count(values: Floats, edges: Floats, if_missing: int) -> NDArray[np.uint8]:
    from tecvar_frames.search.table_kernel import CUTS_AT_ONCE, count_cuts

    # The values are always of one type, so that the loop is compiled only once.
    values = np.ascontiguousarray(values, np.float64).view()
    values.flags.writeable = False
    step = 1 if len(edges) <= 4 * CUTS_AT_ONCE else 4
    # At least one infinity follows, as a value above all edges must find a run of cuts too.
    spare = step * CUTS_AT_ONCE - len(edges) % (step * CUTS_AT_ONCE)
    cuts = np.append(edges, np.full(spare, np.inf))
    bins = np.empty(len(values), np.uint8)
    count_cuts(values, cuts, cuts[step - 1 :: step].copy(), if_missing, bins)
    return bins


def _masks(
    column: RuleColumn,
    conditions: Sequence[Condition],
    compared: Floats,
    edges: Floats | None = None,
) -> Bools:
    """Return masks[condition, bin], by testing each bin's upper edge or level."""
    others = [np.inf, np.nan] if column.has_gaps else [np.inf]
    examples = np.append(np.unique(compared) if edges is None else edges, others)
    present, values = ~np.isnan(examples), iter(compared)
    comparisons = {"at most": np.less_equal, "above": np.greater, "is": np.equal}
    masks = np.empty((len(conditions), len(examples)), bool)
    for mask, condition in zip(masks, conditions, strict=True):
        if condition.value is None:
            mask[:] = present == (condition.relation == "present")
        else:
            compare = comparisons.get(condition.relation, np.not_equal)
            # Only a set of levels has several values, and a bin may have any of them.
            own = np.fromiter(values, float, len(condition.values))
            mask[:] = present & compare(examples[:, None], own).any(axis=1)
    return masks
