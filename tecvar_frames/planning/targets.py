"""Checks the options of `plan`, and says what the study must show of each outcome."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from tecvar_frames.columns.by_outcome import by_outcome
from tecvar_frames.columns.resolver import ColumnRef
from tecvar_frames.columns.roles import Roles
from tecvar_frames.core import option_checks
from tecvar_frames.core.errors import TecvarError, listing, warn
from tecvar_frames.core.options import PlanOptions, declared
from tecvar_frames.decision.study_criteria import margins_by_outcome
from tecvar_frames.harm.criteria import LARGE_SHARE, parse_margin, percentage
from tecvar_frames.inference.scale import OUTCOME_UNITS

# The simulated studies are too few to place a higher quantile.
_MOST_POWER = 0.99
_RAREST_ARM = 1e-6


@dataclass(frozen=True)
class Amount:
    """Holds a number of the outcome's units plus a percentage of a group's own control mean."""

    units: float = 0.0
    percent: float = 0.0

    def __add__(self, other: "Amount") -> "Amount":
        return Amount(self.units + other.units, self.percent + other.percent)

    def at(self, mean: float) -> float:
        """Return the amount in the outcome's units, for a group with this mean."""
        return self.units + self.percent / 100 * abs(mean)


@dataclass(frozen=True)
class Target:
    """Holds what the study must show of one outcome, and how it will be run."""

    outcome: ColumnRef
    margin: Amount
    effect: Amount
    # The largest share comes first.
    shares: Sequence[float]
    treated_share: float
    power: float
    level: float
    sequential: bool

    @property
    def gap(self) -> Amount:
        """How far the expected effect lies above the loss that can be accepted."""
        return self.margin + self.effect

    def no_gap_error(self) -> TecvarError:
        return TecvarError(
            f"No sample size is enough for {self.outcome.name!r}, as its margin plus its effect is "
            "not above 0. For a guardrail, pass margin= with the loss that you can accept (the "
            "non-inferiority margin). For a goal, pass effect= with the benefit that you expect, "
            "such as '2%'."
        )


def make_targets(roles: Roles, margin: Any, options: Mapping[str, Any]) -> list[Target]:
    """Check the margin and the `PlanOptions`, as far as that needs no rows."""
    outcomes = roles.outcomes
    margins = margins_by_outcome(margin, outcomes)
    effects = by_outcome("effect", options["effect"], outcomes)
    shares = by_outcome("min_share", options["min_share"], outcomes)
    targets = [
        Target(
            ref,
            _margin(margins[ref]),
            _effect(effects.get(ref, 0)),
            _shares(shares.get(ref, LARGE_SHARE), has_groups=bool(roles.covariates)),
            _within("treated_share", options["treated_share"], 1 - _RAREST_ARM, "0.5 for half"),
            _within("power", options["power"], _MOST_POWER, "0.8 for 80%"),
            option_checks.confidence_level(options["level"]),
            option_checks.flag("sequential", options["sequential"]),
        )
        for ref in outcomes
    ]
    for target in targets:
        if target.gap.units <= 0 and target.gap.percent <= 0:
            raise target.no_gap_error()
    return targets


def _margin(asked: Any) -> Amount:
    margin, scale = parse_margin(asked, OUTCOME_UNITS)
    return Amount(percent=margin) if scale.is_percent else Amount(units=margin)


def _effect(asked: Any) -> Amount:
    if (percent := percentage(asked)) is not None:
        return Amount(percent=percent)
    if option_checks.is_number(asked) and abs(float(asked)) <= option_checks.HUGE:
        return Amount(units=float(asked))
    raise TecvarError(
        "effect is the benefit that you expect, so it must be a number in the outcome's units, or "
        f"a percentage of a group's own mean such as '2%', not {asked!r}."
    )


def _shares(asked: Any, *, has_groups: bool) -> list[float]:
    shares = option_checks.shares("min_share", asked)[::-1]
    if has_groups or shares == [1]:
        return shares
    smaller = listing((f"{share:g}" for share in shares if share < 1), quote=False)
    cause = (
        f"Without covariates there are no groups, so there is no plan for a min_share of "
        f"{smaller}. Pass covariates=[...] with the columns that the study will use, or pass "
        "min_share=1."
    )
    if shares[0] < 1:
        raise TecvarError(cause)
    if tuple(shares) != declared(PlanOptions)["min_share"].default:
        warn(cause)
    return [1.0]


def _within(name: str, value: Any, most: float, example: str) -> float:
    if not (option_checks.is_number(value) and _RAREST_ARM <= float(value) <= most):
        raise TecvarError(
            f"{name} must lie from {_RAREST_ARM:g} to {most:g}, not {value!r}. Pass, for example, "
            f"{example}."
        )
    return float(value)
