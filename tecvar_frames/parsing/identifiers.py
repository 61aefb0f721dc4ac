"""Tells numbers that name something from numbers that measure it."""

import re
from dataclasses import dataclass
from typing import cast

import polars as pl

# user_id, ID, userId, order key, id_user; but not paid, grid or monkey.
_ID_NAME = re.compile(
    r"(?i:(^|[\W_])(id|uid|uuid|key)([\W_]*$)|^id[\W_]|^(user|customer|session|visitor|order)id$)"
    r"|[a-z](Id|ID)$"
)
_UNIT_NAME = re.compile(r"(?i)user|customer|account|household|store|shop|school|clinic|village")
_PLACE_WORDS = (
    "region|city|town|geo(hash)?|dma|msa|cbsa|metro|market|country|province|county|district|"
    "territory|zip|postcode|postal|village|neighbou?rhood|borough|municipality|prefecture|"
    "warehouse|school|classroom|campus|clinic|hospital|depot|restaurant"
)
# After most words these mean something else, as in order_state, button_location and app_store.
_LOOSE_PLACE_WORDS = (
    "state|zone|area|location|branch|store|shop|hub|office|outlet|station|facility|cent(er|re)|"
    "ward|practice"
)
_BEFORE_A_PLACE = "test|sales|service|user|customer|home|us|delivery|pickup|shipping|billing"
_ENTRY_WORDS = "(?i)enrol|assign|randomi[sz]|allocat|bucket|expos|entry|entered|first.?seen"
_DESIGN_WORDS = "day|week|month|wave|phase|cohort|block|site|stratum"
# What readers call the row numbers that pandas or R wrote into a file. Where the rows were sorted,
# these leak the arm or the outcome.
SAVED_INDEX = r"|Unnamed: 0(\.\d+)?|__index_level_\d+__"
# A label with fewer rows to a level than this tells units apart, and not kinds of them.
_ROWS_PER_LEVEL = _FEW_LEVELS = 20


def is_named_as_id(name: str) -> bool:
    return bool(_ID_NAME.search(name.strip()))


def names_a_unit(name: str) -> bool:
    return is_named_as_id(name) or bool(_UNIT_NAME.fullmatch(name.strip()))


def names_a_place(name: str) -> bool:
    """Return whether this names a place, as `city` does and `order_state` does not."""
    spaced = re.sub(r"[\W_]+|(?<=[a-z])(?=[A-Z])", " ", name).strip().lower()
    # A flag such as is_test_city restates the arm.
    plain = rf"((?!(is|in|treated|treatment|control) )\w+ ){{0,2}}({_PLACE_WORDS})"
    loose = f"(({_BEFORE_A_PLACE}|{_PLACE_WORDS}) )?({_LOOSE_PLACE_WORDS})"
    return bool(re.fullmatch(rf"({plain}|{loose})\d?( ?(id|code|name|key|number|no))?", spaced))


def names_a_design(name: str, dtype: pl.DataType) -> bool:
    """Strict, as a column such as order_day is measured after treatment."""
    entry = dtype in (pl.Date, pl.Datetime) and re.search(_ENTRY_WORDS, name)
    return bool(entry or re.fullmatch(f"(?i)date|{_DESIGN_WORDS}", name.strip()))


@dataclass(frozen=True)
class WholeNumbers:
    """Levels are counted in each batch and added, so over batches they are an overestimate."""

    values: int
    levels: int
    low: float
    high: float
    fractions: bool = False

    @classmethod
    def of(cls, column: pl.Series, *, label: bool) -> "WholeNumbers | None":
        """`label` says that the name or the role marks it as one, even if it is held as floats."""
        if not (column.dtype.is_integer() or (label and column.dtype.is_numeric())):
            return None
        column = column.drop_nulls().drop_nans()
        if column.is_empty():
            return None
        low, high = float(cast(float, column.min())), float(cast(float, column.max()))
        # Counting is slow, and a narrow range already shows that values repeat.
        levels = column.n_unique() if label or high - low + 1 >= len(column) else 0
        fractions = not column.dtype.is_integer() and (column.cast(pl.Float64) % 1 != 0).any()
        return cls(len(column), levels, low, high, fractions)

    def __add__(self, other: "WholeNumbers") -> "WholeNumbers":
        return WholeNumbers(
            self.values + other.values,
            self.levels + other.levels,
            min(self.low, other.low),
            max(self.high, other.high),
            self.fractions or other.fractions,
        )

    @property
    def is_serial(self) -> bool:
        """No value repeats, where a measurement over the same range would have done so often."""
        span = self.high - self.low + 1
        return self.levels == self.values <= span and self.values**2 / (2 * span) > _FEW_LEVELS


def is_too_fine(levels: int, values: int) -> bool:
    return levels > _FEW_LEVELS and values < _ROWS_PER_LEVEL * levels
