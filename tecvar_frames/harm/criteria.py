"""The criteria of a verdict: the margin, the groups that it covers, and its confidence level."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from tecvar_frames.columns.resolver import loose
from tecvar_frames.core import option_checks
from tecvar_frames.core.arrays import Floats
from tecvar_frames.core.errors import TecvarError, nearest
from tecvar_frames.core.options import HarmOptions, declared
from tecvar_frames.inference.scale import PERCENT_OF_OWN_MEAN, Scale, scale_of
from tecvar_frames.inference.sequential import harm_quantile, safety_quantile
from tecvar_frames.questions.query import loss_margin

Search = Literal["singles", "pairs", "refined cuts", "ranking", "shape"]

# Each search gets a share of the error rate. The second figure applies where `among` names so few
# covariates that the comparison counts as planned.
_ERROR_SHARES: dict[Search, tuple[float, float]] = {
    "singles": (0.16, 0.6),
    "pairs": (0.28, 0.16),
    "refined cuts": (0.01, 0.01),
    "ranking": (0.5, 0.18),
    "shape": (0.05, 0.05),
}
_PLANNED_COVARIATES = 5
# A group of this share counts as large, whatever `min_share` is. It is also that option's default.
LARGE_SHARE: float = declared(HarmOptions)["min_share"].default


@dataclass(frozen=True)
class Criteria:
    """Holds the checked options of a request for a verdict or for segments."""

    margin: float
    min_share: float
    among: tuple[str, ...] | None
    level: float
    scale: Scale
    planned_rows: float | None = None
    # This many comparisons share the error rate.
    comparisons: int = 1
    # A close result may be fitted on up to this many splits into folds.
    most_splits: int = 1

    def error_rate(self, search: Search) -> float:
        """Return the chance that this search may show harm which is not there."""
        planned = self.among is not None and 0 < len(self.among) <= _PLANNED_COVARIATES
        return min(_ERROR_SHARES[search][planned] * (1 - self.level) / self.comparisons, 0.49)

    def harm_quantile(self, tail: Floats | float, rows: int) -> Floats:
        """Return the normal quantile for a limit on harm that misses with the chance `tail`."""
        from scipy.special import ndtri

        tail = np.clip(tail, 1e-100, 0.49)
        if self.planned_rows is None:
            return np.asarray(-ndtri(tail))
        return harm_quantile(tail, rows / self.planned_rows)

    def safety_quantile(self, rows: float) -> float:
        """Return the normal quantile for a limit that shows non-inferiority.

        All such limits must clear the margin together, so they need no correction for their number.
        """
        from scipy.special import ndtri

        tail = (1 - self.level) / 2
        if self.planned_rows is None:
            return float(-ndtri(tail))
        return safety_quantile(tail, rows / self.planned_rows)


def make_criteria(
    margin: Any, min_share: Any, among: tuple[str, ...] | None, options: Mapping[str, Any]
) -> Criteria:
    """Check one outcome's margin and share, and the rest of the `HarmOptions`."""
    share, *others = option_checks.shares("min_share", min_share)
    if others:
        raise TecvarError("min_share takes one share, such as 0.1, or a mapping by outcome.")
    margin, scale = parse_margin(margin, scale_of(options["percent"]))
    level = option_checks.confidence_level(options["level"])
    return Criteria(margin, share, among, level, scale, _planned_rows(options["planned_rows"]))


def _planned_rows(rows: Any) -> float | None:
    if rows is not None and not (option_checks.is_number(rows) and 1 <= rows <= option_checks.HUGE):
        raise TecvarError(
            "planned_rows must be the number of rows that each comparison is planned to reach, "
            f"such as 400_000, not {rows!r}."
        )
    return None if rows is None else float(rows)


def parse_margin(margin: Any, scale: Scale) -> tuple[float, Scale]:
    if not isinstance(margin, str):
        return loss_margin(margin), scale
    if (number := percentage(margin)) is not None and number >= 0:
        return number + 0.0, PERCENT_OF_OWN_MEAN
    raise TecvarError(
        f"margin is a loss, so it must be a number of zero or more, or a percentage of a group's "
        f"own mean such as '5%', not {margin!r}."
    )


def percentage(text: Any) -> float | None:
    """Return the number in text such as "5%", or None if it is anything else."""
    if isinstance(text, str) and text.strip().endswith("%"):
        with suppress(ValueError):
            return number if np.isfinite(number := float(text.strip()[:-1])) else None
    return None


def covariate_names(option: str, asked: Any, covariates: Sequence[str]) -> tuple[str, ...]:
    several = isinstance(asked, Iterable) and not isinstance(asked, str)
    names = (_covariate_name(option, name, covariates) for name in (asked if several else [asked]))
    return tuple(dict.fromkeys(names))


def _covariate_name(option: str, asked: Any, covariates: Sequence[str]) -> str:
    alike = [name for name in covariates if loose(name) == loose(str(asked))]
    if str(asked) in alike or len(alike) == 1:
        return str(asked) if str(asked) in alike else alike[0]
    hint = nearest(asked, covariates) if covariates else "This fit has none."
    raise TecvarError(
        f"{option} takes names of the fit's covariates, and {asked!r} is not one. {hint}"
    )
