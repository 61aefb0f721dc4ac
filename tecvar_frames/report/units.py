"""The one unit in which an outcome's effects are told, in the text and in the tables alike."""

from dataclasses import dataclass

from tecvar_frames.comparison.fitted import FittedComparison
from tecvar_frames.harm.criteria import Criteria
from tecvar_frames.inference.effects import Percent


def signed(value: float, sign: str = "+") -> str:
    return f"{value:{sign},.0f}" if 999.5 <= abs(value) < 1e15 else f"{value + 0.0:{sign}.3g}"


@dataclass(frozen=True)
class Units:
    """Points for a 0/1 outcome, percentages where they were asked for, and else its own."""

    binary: bool
    percent: Percent
    higher_is_better: bool

    @classmethod
    def of(cls, fitted: FittedComparison, criteria: Criteria) -> "Units":
        return cls(fitted.binary, criteria.percent, bool(fitted.options["higher_is_better"]))

    @property
    def scale(self) -> float:
        """From a result table's effects to these units."""
        return 100.0 if self.binary and not self.percent else 1.0

    @property
    def name(self) -> str:
        if self.percent:
            return f"% of {self._base}"
        return "points" if self.binary else ""

    @property
    def _base(self) -> str:
        return "its own control mean" if self.percent == "own" else "everyone's control mean"

    def number(self, value: float, sign: str = "") -> str:
        """Without the unit's name, but for a percent sign."""
        return signed(self.scale * value, sign) + ("%" if self.percent else "")

    def amount(self, value: float, sign: str = "") -> str:
        number = self.number(value, sign)
        if self.scale == 1:
            return number
        return f"{number} point" if number.lstrip("+-") == "1" else f"{number} points"

    def amount_in_full(self, value: float) -> str:
        """A percentage names its base."""
        return f"{self.amount(value)} of {self._base}" if self.percent else self.amount(value)

    def level(self, mean: float) -> str:
        return f"{signed(100 * min(max(mean, 0), 1), '')}%" if self.binary else signed(mean, "")

    def change(self, benefit: float) -> float:
        """In the outcome's own direction."""
        return benefit if self.higher_is_better else -benefit
