"""How to read each column, decided once from the statistics of all rows."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import polars as pl

from tecvar_frames.columns.arms import Arms, match_arms, spelling
from tecvar_frames.columns.column_stats import ColumnStats
from tecvar_frames.columns.resolver import ColumnRef
from tecvar_frames.columns.roles import LABEL_ROLES, Roles
from tecvar_frames.core.errors import TecvarError, listing
from tecvar_frames.parsing.amounts import AmountStyle
from tecvar_frames.parsing.identifiers import SAVED_INDEX, is_named_as_id, is_too_fine
from tecvar_frames.parsing.outcome_labels import refuse_labels
from tecvar_frames.parsing.spellings import FEW_LABELS, NUMBER, Leeway, Spellings
from tecvar_frames.parsing.text import LABEL_GAPS, Kind, is_categorical
from tecvar_frames.parsing.typed_levels import exact_type

STRATUM = "stratum"
# Where controls are pooled, this column of a decoded batch says which of them a row is in.
CONTROL = "control"
# A rule lists up to this many numbers that are held as text. Beyond that it compares by size.
_LISTED_NUMBERS = 20


@dataclass(frozen=True)
class Covariate:
    key: str
    name: str
    dtype: pl.DataType
    categorical: bool
    in_effect: bool
    from_text: Kind | None
    respelt: bool = False
    # Strata that serve the outcome model, though the user did not ask for them as covariates.
    hidden: bool = False
    # Of text that decoding changes: the labels that a rule can list, the missing ones, and the
    # layout by which values compare. None where that is unknown or does not apply.
    spellings: tuple[str, ...] | None = None
    gap_spellings: tuple[str, ...] | None = None
    layout: str | None = None
    # Of a category: how a new row's label may differ from one of these and still mean it.
    leeway: Leeway | None = None
    # This is the type of a category's values if they are not text. It is Object if no SQL literal
    # holds them exactly.
    level_type: pl.DataType | None = None
    # This says whether timestamps that are text or labels name a time zone, if all or none do.
    has_offsets: bool | None = None

    @property
    def stored_type(self) -> pl.DataType:
        """The type that a table holds the column in, and that a rule's values therefore have."""
        return self.dtype if self.level_type in (None, pl.Object) else self.level_type


@dataclass(frozen=True)
class DecodingPlan:
    roles: Roles
    arms: Arms
    covariates: list[Covariate]
    # Columns that are not covariates, but may show that rows belong together.
    identifiers: list[ColumnRef]
    conventions: dict[str, AmountStyle]
    offsets: dict[str, Any]
    fold_labels: list[str]
    skipped: str | None

    def fold_number(self, label: Any) -> int | None:
        text = spelling(label)
        return self.fold_labels.index(text) if text in self.fold_labels else None


def check_dtypes(roles: Roles) -> None:
    numeric = [("outcome", ref) for ref in roles.outcome_columns]
    numeric += [(role, ref) for role, ref in roles.optional.items() if role not in LABEL_ROLES]
    for role, ref in numeric:
        if ref.dtype.is_temporal():
            raise TecvarError(
                f"Column {ref.name!r} ({role}) holds {ref.dtype} values, which have no fixed "
                "numeric unit. Convert it to a number, for example with .dt.total_seconds()."
            )


def make_plan(
    stats: ColumnStats, control: Any, treated: Any, level_types: Mapping[str, pl.DataType]
) -> DecodingPlan:
    roles = stats.roles
    if not stats.weighted_rows:
        raise TecvarError(
            f"Column {roles.optional['weights'].name!r} (weights) is zero in every row. "
            "Give the rows to analyse a positive weight."
        )
    arms = match_arms(roles.treatment.name, stats.arms, stats.arm_rows, control, treated)
    for ref in roles.outcome_columns:
        if ref.expression is None and ref.key in stats.spellings:
            refuse_labels(ref.name, ref.dtype, stats.spellings[ref.key])
    covariates, identifiers = _covariates(stats, level_types)
    offsets = {
        key: low
        for key, (low, high) in stats.outcome_range.items()
        if abs(low) > 1 and abs(float(low)) > 1e4 * (float(high) - float(low))
    }
    labels = sorted(stats.folds - set(LABEL_GAPS), key=lambda label: (len(label), label))
    skipped = _skipped([ref.name for ref in identifiers], roles.nested)
    identifiers += roles.watched
    return DecodingPlan(
        roles, arms, covariates, identifiers, stats.amounts, offsets, labels, skipped
    )


def _covariates(
    stats: ColumnStats, level_types: Mapping[str, pl.DataType]
) -> tuple[list[Covariate], list[ColumnRef]]:
    """The covariates, and the identifiers that the default leaves out of them."""
    roles = stats.roles
    in_effect = roles.covariates if roles.effect_covariates is None else roles.effect_covariates
    effect_keys, strata = {ref.key for ref in in_effect}, {ref.position for ref in roles.strata}
    covariates, identifiers = [], []
    for ref in roles.covariates:
        named = roles.covariates_named or ref in (roles.effect_covariates or [])
        is_stratum = ref.position is not None and ref.position in strata
        kind = _kind(ref, stats, is_label=not named and (is_stratum or is_named_as_id(ref.name)))
        if not named and (kind == "identifier" or re.fullmatch(SAVED_INDEX, ref.name)):
            identifiers += [ref] * (not is_stratum)
            continue
        if named and ref.key not in stats.text:
            kind = None
        categorical = kind in ("category", "identifier")
        respelt = ref.key in stats.text and bool(stats.text[ref.key].respelt)
        covariate = Covariate(
            ref.key, ref.name, ref.dtype, categorical, ref.key in effect_keys, kind, respelt
        )
        if kind in ("day first", "month first"):
            text = stats.text[ref.key]
            all_or_none = {0: False, text.values: True}
            covariate = replace(covariate, has_offsets=all_or_none.get(text.with_offset))
        found = stats.spellings.get(ref.key)
        if found and ref.expression is None and ref.name in level_types:
            level_type = exact_type(found.labels or (), level_types[ref.name])
            has_offsets = (
                bool(level_type.time_zone) if isinstance(level_type, pl.Datetime) else None
            )
            covariate = replace(covariate, level_type=level_type, has_offsets=has_offsets)
        covariates.append(_with_spellings(covariate, found))
    if not roles.covariates_ordered:
        covariates.sort(key=lambda covariate: covariate.name)
    return covariates, identifiers


def _with_spellings(covariate: Covariate, found: Spellings | None) -> Covariate:
    if found is None:
        return replace(covariate, leeway="value") if covariate.categorical else covariate
    if covariate.categorical:
        covariate = replace(covariate, leeway=found.leeway())
        gaps, layout, listed = found.blanks, None, covariate.respelt
    else:
        gaps, layout = found.gaps, min(found.layouts, default=None)
        most = FEW_LABELS if layout is None else _LISTED_NUMBERS if layout == NUMBER else 0
        listed = found.labels is not None and len(found.labels - gaps) <= most
    labels = tuple(sorted(found.labels - gaps)) if listed and found.labels is not None else None
    return replace(covariate, spellings=labels, gap_spellings=tuple(sorted(gaps)), layout=layout)


def _kind(ref: ColumnRef, stats: ColumnStats, *, is_label: bool) -> Kind | None:
    """Return how to read a column, or None if it already is a number or a date.

    `is_label` depends on the column's name or role.
    """
    if text := stats.text.get(ref.key):
        declared = is_categorical(ref.dtype)
        kind = text.kind(ref.name, stats.amounts[ref.key], declared_category=declared)
        if is_label and (kind == "category" or text.digits == text.values):
            return "identifier" if is_too_fine(text.levels, text.values) else "category"
        is_flag = text.values in (text.true_false, text.yes_no)
        is_parsed = kind not in ("category", "identifier") and not is_flag
        return "category" if is_parsed and stats.spellings[ref.key].are_names(kind) else kind
    numbers = stats.whole_numbers.get(ref.key)
    if numbers is None or numbers.fractions:
        return None
    if is_label:
        return "identifier" if is_too_fine(numbers.levels, numbers.values) else "category"
    return "identifier" if numbers.is_serial else None


def _skipped(identifiers: list[str], nested: list[str]) -> str | None:
    reasons = [
        f"{listing(names)} ({reason})"
        for names, reason in (
            (identifiers, "looks like an identifier"),
            (nested, "nested or binary, or of a type that cannot be read"),
        )
        if names
    ]
    if not reasons:
        return None
    return f"Skipped as covariates: {'; '.join(reasons)}. Pass covariates=[...] to choose them."
