"""The one unit in which an outcome's effects are told, in the text and in the tables alike."""

import math
from dataclasses import dataclass

from tecvar_frames.comparison.fitted import FittedComparison
from tecvar_frames.harm.criteria import Criteria
from tecvar_frames.inference.scale import Scale

# Two means get more digits until rounding moves their difference by at most this share of it.
_DIGITS, _MOST_ROUNDING = (3, 4, 5), 0.2


def signed(value: float, sign: str = "+", digits: int = 3) -> str:
    if 10**digits - 0.5 <= abs(value) < 1e15:
        return f"{value:{sign},.0f}"
    return f"{value + 0.0:{sign},.{digits}g}"


@dataclass(frozen=True)
class Units:
    """Formats effects in percent if asked, in points if 0/1, and else in the outcome's units."""

    binary: bool
    scale: Scale
    higher_is_better: bool

    @classmethod
    def of(cls, fitted: FittedComparison, criteria: Criteria) -> "Units":
        return cls(fitted.binary, criteria.scale, bool(fitted.options["higher_is_better"]))

    @property
    def in_points(self) -> bool:
        return self.binary and not self.scale.is_percent

    @property
    def factor(self) -> float:
        """What a result table's effects are multiplied by to be in these units."""
        return 100.0 if self.in_points else self.scale.display_factor

    @property
    def name(self) -> str:
        if self.scale.is_percent:
            return f"% of {self.scale.base}"
        return "points" if self.binary else ""

    def number(self, value: float, sign: str = "") -> str:
        """Format an effect without the name of its unit, except for a percent sign."""
        return signed(self.factor * value, sign) + ("%" if self.scale.is_percent else "")

    def amount(self, value: float, sign: str = "") -> str:
        number = self.number(value, sign)
        if not self.in_points:
            return number
        return f"{number} point" if number.lstrip("+-") == "1" else f"{number} points"

    def amount_in_full(self, value: float) -> str:
        """Format an effect, and for a percentage say what it is a percentage of."""
        amount = self.amount(value)
        return f"{amount} of {self.scale.base}" if self.scale.is_percent else amount

    def level(self, mean: float, digits: int = 3) -> str:
        if self.binary:
            return f"{signed(100 * min(max(mean, 0), 1), '', digits)}%"
        return signed(mean, "", digits)

    def levels(self, control: float, treated: float) -> tuple[str, str]:
        """Format the two arms' means so that their difference reads true, or else as equal."""
        factor = 100 if self.binary else 1
        for digits in _DIGITS:
            pair = self.level(control, digits), self.level(treated, digits)
            before, after = (float(text.rstrip("%").replace(",", "")) / factor for text in pair)
            if math.isclose(after - before, treated - control, rel_tol=_MOST_ROUNDING):
                return pair
        if math.isclose(control, treated, rel_tol=10 ** (2 - _DIGITS[-1])):
            return self.level(control), self.level(control)
        # A rate that is estimated below 0 or above 1 is shown at that limit.
        return self.level(control), self.level(treated)

    def change(self, benefit: float) -> float:
        """Turn a benefit into a change in the outcome's own direction."""
        return benefit if self.higher_is_better else -benefit
