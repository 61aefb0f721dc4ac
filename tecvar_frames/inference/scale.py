"""The scale of an effect: the outcome's units, or a percentage of a control mean."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from tecvar_frames.core.arrays import Floats
from tecvar_frames.core.errors import TecvarError
from tecvar_frames.inference.effects import Effects, OwnMeans


@dataclass(frozen=True)
class Scale:
    """Effects in the outcome's own units. The subclasses give them as percentages."""

    # The control mean that a percentage is taken of, in words, and as two flags.
    base: ClassVar[str | None] = None
    uses_overall_mean: ClassVar[bool] = False
    uses_own_means: ClassVar[bool] = False
    # The most that a group can lose of an outcome that is never negative.
    largest_loss: ClassVar[float] = np.inf

    @property
    def is_percent(self) -> bool:
        return self.base is not None

    def apply(self, plain: Effects, control: OwnMeans, overall_covariance: Floats) -> Effects:
        """Convert effects from the outcome's units. The last group must be everyone.

        `overall_covariance` is that of each effect with everyone's control mean.
        """
        return plain

    def unit(self, overall_mean: float, own_mean: float) -> float:
        """Return what 1 on this scale is in the outcome's units, given the two control means."""
        return 1.0

    def for_interactions(self) -> "Scale":
        """Return the simplest scale on which the same groups have equal effects."""
        return self

    def for_unnamed_groups(self) -> "Scale":
        """Return the scale for a quantity that has no rows, and so no control mean, of its own."""
        return self

    def for_subset(self, margin: float, overall_mean: float) -> tuple[float, "Scale"]:
        """Return a margin and a scale that mean the same on a subset of the rows."""
        return margin, self

    @property
    def display_factor(self) -> float:
        """What an effect on this scale is multiplied by when it is shown to a reader."""
        return 1.0

    def margin_argument(self, margin: float) -> float | str:
        """Return the margin as a user would pass it."""
        return margin


class _PercentOfOverallMean(Scale):
    base = "the overall control mean"
    uses_overall_mean = True

    def apply(self, plain: Effects, control: OwnMeans, overall_covariance: Floats) -> Effects:
        return plain.of_one_mean(control.mean[-1], control.variance[-1], overall_covariance)

    def unit(self, overall_mean: float, own_mean: float) -> float:
        return abs(overall_mean) / 100

    def for_interactions(self) -> Scale:
        return OUTCOME_UNITS

    def for_subset(self, margin: float, overall_mean: float) -> tuple[float, Scale]:
        return margin / 100 * overall_mean, _ShownInPercent(overall_mean)


@dataclass(frozen=True)
class _ShownInPercent(Scale):
    """Effects in the outcome's units, which a reader sees as percentages of a given mean."""

    overall_mean: float
    base = _PercentOfOverallMean.base

    @property
    def display_factor(self) -> float:
        return 100 / self.overall_mean


class _PercentOfOwnMean(Scale):
    base = "its own control mean"
    uses_own_means = True
    largest_loss = 100.0

    def apply(self, plain: Effects, control: OwnMeans, overall_covariance: Floats) -> Effects:
        return plain.of_own_means(control)

    def unit(self, overall_mean: float, own_mean: float) -> float:
        return abs(own_mean) / 100

    def for_unnamed_groups(self) -> Scale:
        return OUTCOME_UNITS

    def margin_argument(self, margin: float) -> str:
        return f"{margin:g}%"


OUTCOME_UNITS = Scale()
PERCENT_OF_OVERALL_MEAN = _PercentOfOverallMean()
PERCENT_OF_OWN_MEAN = _PercentOfOwnMean()


def scale_of(percent: Any) -> Scale:
    """Return the scale that the option `percent` asks for."""
    if isinstance(percent, bool | np.bool_):
        return PERCENT_OF_OVERALL_MEAN if percent else OUTCOME_UNITS
    if isinstance(percent, str) and percent == "own":
        return PERCENT_OF_OWN_MEAN
    raise TecvarError(
        f"percent must be True or False or 'own', not {percent!r}. True means a percentage of the "
        "overall control mean, and 'own' of each group's own."
    )
