"""`Ratio`, the outcome that divides the sum of one column by the sum of another."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, TypeAlias

import polars as pl

from tecvar_frames.columns.expressions import label
from tecvar_frames.core.errors import TecvarError, as_code, listing
from tecvar_frames.core.options import Column

# This is the key of a ratio's denominator among a comparison's given columns.
DENOMINATOR = "denominator"


@dataclass(frozen=True, eq=False, init=False)
class Ratio:
    """A ratio metric, such as revenue per order or clicks per view, to be passed as an outcome.

    Each part is a column's name or a Polars expression with a value per row. A group's effect is
    the difference between its two arms' ratios of sums. Treatment may move both parts, and a row's
    denominator may be 0. The default `name` is "numerator/denominator".

    No person has a ratio effect. So a ratio takes part in `decide`, `verdict`, `segments`,
    `breakdown`, `summary`, `report` and `plan`, but not in `cvar_bounds` or `predict`.
    """

    numerator: Column
    denominator: Column
    name: str

    def __init__(self, numerator: Column, denominator: Column, name: str | None = None) -> None:
        parts = _part_name("numerator", numerator), _part_name("denominator", denominator)
        if name is not None and not (isinstance(name, str) and name):
            raise TecvarError(f"A Ratio's name must be text, such as 'order_value', not {name!r}.")
        object.__setattr__(self, "numerator", numerator)
        object.__setattr__(self, "denominator", denominator)
        object.__setattr__(self, "name", name or "/".join(parts))

    def __str__(self) -> str:
        """Return the name, so that the ratio itself can stand for it in `margin` or `goal`."""
        return self.name

    def __repr__(self) -> str:
        return f"Ratio({as_code(self.numerator)}, {as_code(self.denominator)}, name={self.name!r})"


Outcomes: TypeAlias = Column | Ratio | Iterable[Column | Ratio]


def _part_name(role: str, part: Any) -> str:
    if isinstance(part, pl.Expr):
        name = part.meta.output_name(raise_if_undetermined=False)
        return str(part) if name is None else label(part, name)
    if isinstance(part, Ratio | None) or (
        isinstance(part, Iterable) and not isinstance(part, str | tuple)
    ):
        raise TecvarError(
            f"A Ratio's {role} must be one column's name or a Polars expression, not a "
            f"{type(part).__name__}. Write, for example, Ratio('revenue', 'orders')."
        )
    return str(part)


def only_ratios_error(names: Iterable[str]) -> TecvarError:
    """Return the error for a question about individuals, where every outcome is a ratio."""
    return TecvarError(
        "This method is about individuals or a ranking of them, but a ratio metric such as "
        f"{listing(names)} has effects only for groups. On the result of fit(), ask about groups "
        "with decide, verdict, segments, breakdown, summary or report. To ask about individuals, "
        "pass the numerator or the denominator as an outcome of its own."
    )
