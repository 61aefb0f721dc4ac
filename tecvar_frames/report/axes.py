"""Works out the unit of a plot's effect axis, and writes it in the label and on the ticks."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from tecvar_frames.inference.scale import (
    OUTCOME_UNITS,
    PERCENT_OF_OVERALL_MEAN,
    PERCENT_OF_OWN_MEAN,
    Scale,
)
from tecvar_frames.questions.effect_units import EffectUnit, recall
from tecvar_frames.report.text import number, one_line

if TYPE_CHECKING:
    from matplotlib.axis import Axis

POINTS = "percentage points"
_PERCENTAGES = {
    PERCENT_OF_OVERALL_MEAN: "% of the overall control mean",
    PERCENT_OF_OWN_MEAN: "% of the group's own control mean",
}
_LONGEST_NAME = 22


@dataclass(frozen=True)
class EffectAxis:
    """Says how the effects of one panel are shown. The default claims no unit."""

    unit: str = ""
    # A value times this is the number that the reader sees.
    factor: float = 1.0
    known: EffectUnit = field(default_factory=EffectUnit)

    @classmethod
    def of(cls, rows: pl.DataFrame) -> EffectAxis:
        known = recall(rows)
        if known.scale is None and "treated_mean" in rows.columns:
            known = _from_arm_means(rows, known)
        if known.scale is None:
            return cls(known=known)
        if known.scale.is_percent:
            return cls(_PERCENTAGES[known.scale], known=known)
        if known.binary:
            return cls(POINTS, 100.0, known)
        unit = f"units of {_name(known)}" if known.outcome else "the outcome's units"
        return cls(unit, known=known)

    @property
    def suffix(self) -> str:
        return "%" * self.unit.startswith("%")

    @property
    def outcome(self) -> str:
        return _name(self.known)

    @property
    def direction(self) -> str:
        """Every effect is a benefit, so above 0 is better whichever way the outcome should move."""
        if self.known.higher_is_better is None:
            return "above 0 is better"
        change = "rises" if self.known.higher_is_better else "falls"
        return f"above 0 is better: {self.outcome} {change}"

    def amount(self, value: float) -> str:
        return number(self.factor * value) + (" points" if self.unit == POINTS else self.suffix)

    def with_unit(self, quantity: str) -> str:
        return f"{quantity},\nin {self.unit}" if self.unit else quantity

    def label(self, quantity: str) -> str:
        return f"{self.with_unit(quantity)}\n({self.direction})"

    def format_ticks(self, axis: Axis) -> None:
        from matplotlib.ticker import ScalarFormatter

        if self.suffix or self.factor != 1:
            axis.set_major_formatter(_TickText(self.factor, self.suffix))
        elif isinstance(getattr(axis.get_major_formatter(), "func", None), _TickText):
            # An earlier plot on these axes had a unit that this one does not claim.
            axis.set_major_formatter(ScalarFormatter())


@dataclass(frozen=True)
class _TickText:
    factor: float
    suffix: str

    def __call__(self, value: float, _: object) -> str:
        return f"{round(self.factor * value, 12) + 0.0:,.9g}{self.suffix}".replace("-", "−")


def _name(known: EffectUnit) -> str:
    return one_line(known.outcome, _LONGEST_NAME) if known.outcome else "the outcome"


def _from_arm_means(rows: pl.DataFrame, known: EffectUnit) -> EffectUnit:
    """Tell a breakdown's scale and direction from how its estimates relate to its means."""
    columns = rows.select("control_mean", "treated_mean", "estimate").drop_nulls().to_numpy()
    # A mean of exactly 0 or 1 may have been clipped.
    usable = ~np.isin(columns[:, :2], (0, 1)).any(axis=1) & np.isfinite(columns).all(axis=1)
    usable &= (columns[:, 0] != columns[:, 1]) & (columns[:, 2] != 0)
    if not usable.any():
        return known
    control, treated, estimate = columns[usable].T
    steps = (treated - control) / estimate
    if len(set(steps > 0)) > 1:
        return known
    return replace(known, scale=_scale(np.abs(steps), control), higher_is_better=bool(steps[0] > 0))


def _scale(steps: np.ndarray, control: np.ndarray) -> Scale | None:
    """Return the only scale on which an estimate of 1 is `steps` of the outcome's units."""

    def fits(expected: float | np.ndarray) -> bool:
        return bool(np.allclose(steps, expected, rtol=1e-6, atol=0))

    overall = 100 * steps[0]
    # A round factor is a conversion that the user made, such as from a share to points.
    is_converted = fits(float(f"{steps[0]:.3g}")) or fits(1 / float(f"{1 / steps[0]:.3g}"))
    possible = {
        OUTCOME_UNITS: fits(1),
        PERCENT_OF_OWN_MEAN: fits(np.abs(control) / 100),
        PERCENT_OF_OVERALL_MEAN: (
            fits(steps[0]) and control.min() < overall < control.max() and not is_converted
        ),
    }
    scales = [scale for scale, is_possible in possible.items() if is_possible]
    return scales[0] if len(scales) == 1 else None
