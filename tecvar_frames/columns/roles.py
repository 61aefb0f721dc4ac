"""Decides which column plays which role, from the schema alone."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from tecvar_frames.columns.events import event_columns, event_role, given_horizons
from tecvar_frames.columns.ratio import only_ratios_error
from tecvar_frames.columns.resolver import PREDICTIONS, ColumnRef, ColumnResolver
from tecvar_frames.columns.telling_names import may_be_a_time
from tecvar_frames.core.errors import TecvarError
from tecvar_frames.core.option_checks import is_number
from tecvar_frames.sources.source import Source

MAX_COVARIATES = 2_000
LABEL_ROLES = ("cluster", "folds")


@dataclass(frozen=True)
class Roles:
    treatment: ColumnRef
    outcomes: list[ColumnRef]
    covariates: list[ColumnRef]
    effect_covariates: list[ColumnRef] | None
    by: list[ColumnRef]
    strata: list[ColumnRef]
    optional: dict[str, ColumnRef]
    numbers: dict[str, float]
    outcomes_listed: bool
    covariates_named: bool
    covariates_ordered: bool
    nested: list[str]
    # Not in use, and read only for the checks on the study.
    watched: list[ColumnRef]
    positions: list[int]
    # By the key of each outcome that is a censored time.
    horizons: dict[str, float] = field(default_factory=dict)
    # Not in use, and read only to tell which rows `missing="drop"` leaves out.
    unused_categories: list[ColumnRef] = field(default_factory=list)
    # These are the numerator and the denominator of each ratio, by the outcome's key.
    ratios: dict[str, tuple[ColumnRef, ColumnRef]] = field(default_factory=dict)

    def columns_of(self, outcome: ColumnRef) -> tuple[ColumnRef, ...]:
        """Return the outcome's own column, or for a ratio its two parts."""
        return self.ratios.get(outcome.key, (outcome,))

    @property
    def outcome_columns(self) -> list[ColumnRef]:
        return [ref for outcome in self.outcomes for ref in self.columns_of(outcome)]

    @property
    def plain_outcomes(self) -> list[ColumnRef]:
        """The outcomes that are not ratios, on which individuals have an effect."""
        return [ref for ref in self.outcomes if ref.key not in self.ratios]

    def without_ratios(self) -> "Roles":
        """Return the roles for a question about individuals, which needs a plain outcome."""
        if not self.plain_outcomes:
            raise only_ratios_error(ref.name for ref in self.outcomes)
        return replace(self, outcomes=self.plain_outcomes, ratios={})

    def event(self, outcome: ColumnRef) -> ColumnRef | None:
        return self.optional.get(event_role(outcome))

    @property
    def others(self) -> list[tuple[str, ColumnRef]]:
        """The columns that every analysed row needs a value in, each with its role."""
        return [*self.optional.items(), *(("strata", ref) for ref in self.strata)]

    @property
    def refs(self) -> list[ColumnRef]:
        used = [*self.outcome_columns, *self.covariates, *self.by, *self.strata]
        unused = [*self.watched, *self.unused_categories]
        return [self.treatment, *used, *self.optional.values(), *unused]


def assign_roles(source: Source, treatment: Any, outcome: Any, options: Mapping[str, Any]) -> Roles:
    resolver = ColumnResolver(source)
    arm = resolver.one("treatment", treatment)
    outcomes = resolver.several("outcome", outcome)
    if not outcomes:
        raise TecvarError("outcome names no column. Pass at least one.")
    by = [] if options["by"] is None else resolver.several("by", options["by"])
    strata = [] if options["strata"] is None else resolver.several("strata", options["strata"])
    if options["strata"] is not None and not strata:
        raise TecvarError("strata names no column. Pass at least one, or leave it out.")
    numbers = {name: float(options[name]) for name in PREDICTIONS if is_number(options[name])}
    optional = {
        name: resolver.one(name, options[name])
        for name in ("weights", "cluster", "policy", "folds", *PREDICTIONS)
        if options[name] is not None
        and name not in numbers
        and not (name == "folds" and is_number(options[name]))
    }
    events = event_columns(resolver, outcomes, options["event"])
    for ratio in (ref for ref in outcomes if ref.key in resolver.ratios):
        _check_ratio_options(ratio, ratio in events, options)
    optional |= {event_role(time): event for time, event in events.items()}
    named = options["covariates"] is not None
    covariates, nested = (
        (resolver.several("covariates", options["covariates"]), [])
        if named
        else resolver.the_rest()
    )
    if len(covariates) > MAX_COVARIATES:
        raise TecvarError(
            f"There are {len(covariates):,} covariates, and the limit is "
            f"{MAX_COVARIATES:,}. Choose fewer with covariates=[...]."
        )
    effect_covariates = resolver.among(options["effect_covariates"], covariates)
    randomized = options["randomized"] or options["propensity"] is not None
    untimed = any(may_be_a_time(ref.name) and ref not in events for ref in outcomes)
    watched = resolver.watched(units=options["cluster"] is None, design=randomized, events=untimed)
    unused_categories = resolver.unused_categories() if options["missing"] == "drop" else []
    return Roles(
        arm,
        outcomes,
        covariates,
        effect_covariates,
        by,
        strata,
        optional,
        numbers,
        outcomes_listed=resolver.is_list(outcome) or len(outcomes) > 1,
        covariates_named=named,
        covariates_ordered=named and resolver.is_list(options["covariates"]),
        nested=nested,
        watched=watched,
        positions=sorted(resolver.needed),
        horizons=given_horizons(list(events), options["horizon"]),
        unused_categories=unused_categories,
        ratios=resolver.ratios,
    )


def _check_ratio_options(ratio: ColumnRef, has_event: bool, options: Mapping[str, Any]) -> None:
    if has_event:
        raise TecvarError(
            f"{ratio.name!r} is a Ratio, so it cannot have an event: only a time can be censored. "
            "Leave out event=, or pass it a mapping that names only the outcomes that are times."
        )
    if supplied := [name for name in ("cate", "mu0", "var0") if options[name] is not None]:
        raise TecvarError(
            f"{supplied[0]}= predicts one row's outcome or effect, and the Ratio {ratio.name!r} "
            "has neither. Leave it out, or fit the ratio in a call of its own."
        )
