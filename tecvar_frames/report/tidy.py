"""Reads from a frame's own columns which result it is, and how it splits into panels."""

from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from tecvar_frames.core.errors import TecvarError, listing
from tecvar_frames.questions.effect_units import recall

_LIMITS = ("ci_low", "ci_high")
_ONLY_IN_BREAKDOWN = (
    "segment",
    "n_control",
    "n_treated",
    "control_mean",
    "treated_mean",
    "p_interaction",
)
_TEXT = {"bound", "term", "covariate", "level", "segment"}


@dataclass(frozen=True)
class Kind:
    """Describes the result of the method `name`. In a panel, `identity` tells its rows apart."""

    name: str
    identity: tuple[str, ...]
    values: tuple[str, ...]
    optional: tuple[str, ...] = ()

    @property
    def needed(self) -> list[str]:
        return [name for name in (*self.identity, *self.values) if name not in self.optional]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys((*self.identity, *self.values, *self.optional)))


_BREAKDOWN = Kind(
    "breakdown", ("covariate", "level"), ("estimate", *_LIMITS), (*_ONLY_IN_BREAKDOWN, "se")
)
KINDS = (
    Kind(
        "cvar_bounds",
        ("alpha", "bound", "parameter"),
        ("estimate", *_LIMITS),
        ("parameter", "se", "n"),
    ),
    Kind("outcome_cvar", ("alpha", "term"), ("estimate", *_LIMITS), ("se", "n")),
    Kind("interquantile", ("alpha_low", "alpha_high"), ("estimate", *_LIMITS), ("se", "n")),
    Kind(
        "profile",
        ("covariate", "level"),
        ("std_difference",),
        ("level", "worst", "rest", "difference"),
    ),
    _BREAKDOWN,
    Kind("effect_modifiers", ("covariate", "level"), ("estimate", *_LIMITS), ("level", "se")),
    Kind("segments", ("segment",), ("estimate", *_LIMITS), ("share", "control_mean", "se", "n")),
    Kind("sensitivity", ("alpha", "odds_ratio"), ("estimate", *_LIMITS), ("se", "n")),
    Kind("rollout", ("alpha",), ("estimate", *_LIMITS, "threshold"), ("se", "n")),
    Kind("ite_interval", ("alpha",), _LIMITS),
)


@dataclass(frozen=True)
class Panel:
    title: str
    rows: pl.DataFrame


def recognise(names: Sequence[str]) -> Kind:
    found = [kind for kind in KINDS if set(kind.needed) <= set(names)]
    if "estimate" in names:
        # Bounds that lost a column must not pass for the interval that has the rest.
        found = [kind for kind in found if kind.name != "ite_interval"]
    if _BREAKDOWN in found:
        # It has all the columns of two other results. A group column may be named like its own.
        own = {*names[names.index("covariate") :], *({"p_interaction"} & set(names))}
        if not own.isdisjoint(_ONLY_IN_BREAKDOWN):
            return _BREAKDOWN
        found.remove(_BREAKDOWN)
    if not found:
        drawn = ", ".join(kind.name for kind in KINDS)
        raise TecvarError(
            f"plot() draws the result of {drawn}, "
            f"and a frame with the columns {listing(names)} is none of them. Call it on a result "
            "that keeps its columns, as in frame.tecvar.cvar_bounds(...).tecvar.plot()."
        )
    # A group column may share a name with another result's column, but it comes first.
    return max(found, key=lambda kind: min(map(names.index, kind.needed)))


def kind_of(frame: pl.DataFrame) -> Kind:
    """Recognise the result. Only its values tell a breakdown that has lost all its own columns."""
    kind = recognise(frame.columns)
    if kind.name == "effect_modifiers" and "level" in frame.columns:
        units = (recall(panel.rows) for panel in panels(frame, kind))
        return _BREAKDOWN if any(unit.breakdown_level for unit in units) else kind
    return kind


def panels(frame: pl.DataFrame, kind: Kind) -> list[Panel]:
    """Return a panel for each value of the columns in front of the result's own."""
    if frame.is_empty():
        raise TecvarError("There is nothing to plot: the result has no rows. Check its filter.")
    rows = _own_columns(frame, kind)
    start = min(map(frame.columns.index, kind.needed))
    others = [column for column in frame.get_columns() if column.name not in kind.columns]
    keys = [column for column in others if frame.columns.index(column.name) < start]
    # Results that a user has stacked are told apart by a column added at the end.
    added = [column for column in others[len(keys) :] if not column.dtype.is_float()]
    for chosen in (keys, keys + added):
        places: dict[tuple[str, ...], list[int]] = {}
        for place in range(frame.height):
            key = tuple(f"{column.name}={column[place]!r}" for column in chosen)
            places.setdefault(key, []).append(place)
        found = [Panel(_title(chosen, own[0]), rows[own]) for own in places.values()]
        if not any(panel.rows.select(kind.identity).is_duplicated().any() for panel in found):
            return found
    raise TecvarError(
        f"Several rows have the same {listing(kind.identity)}, so they cannot share a panel. "
        "Keep the columns that tell them apart, such as the groups, in front of the others."
    )


def _own_columns(frame: pl.DataFrame, kind: Kind) -> pl.DataFrame:
    columns = []
    for name in kind.columns:
        column = frame[name] if name in frame else pl.Series(name, [None] * frame.height)
        try:
            columns.append(
                column.cast(pl.String) if name in _TEXT else column.cast(pl.Float64).fill_nan(None)
            )
        except pl.exceptions.PolarsError:
            raise TecvarError(
                f"Column {name!r} holds {column.dtype}, so this is not a result of {kind.name}. "
                "Plot the result before you format it."
            ) from None
    return pl.DataFrame(columns)


def _title(keys: list[pl.Series], place: int) -> str:
    values = ("null" if column[place] is None else column[place] for column in keys)
    return ", ".join(f"{column.name} = {value}" for column, value in zip(keys, values, strict=True))
