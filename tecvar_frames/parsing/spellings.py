"""How a text column is spelt, which a rule needs in order to name its rows."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from decimal import Decimal
from typing import Literal

import polars as pl

from tecvar_frames.parsing.text import Kind, as_levels, parse, tidy

# The layouts that any engine can compare by size. Dates are named by their format, and sort as
# text in the order of time.
NUMBER = "number"
_LAYOUTS = {
    NUMBER: r"-?[0-9]+(\.[0-9]+)?([eE][-+]?[0-9]{1,2})?",
    "%Y-%m-%d": r"\d{4}-\d\d-\d\d",
    "%Y-%m-%d %H:%M:%S": r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d",
    "%Y-%m-%dT%H:%M:%S": r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d",
    "%Y-%m-%dT%H:%M:%SZ": r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ",
}
_MOST_KEPT = 10_000
# A column with no more labels than this may be a list of names, and a rule can list them all.
FEW_LABELS = 200
_PLAIN_NUMBER = re.compile(r"-?[0-9]+(\.[0-9]+)?")

# What a label may differ in and still be told from the others: "case" covers 'Free' and '1.0' for
# 'free' and '1'. "value" covers those, and numbers in place of text.
Leeway = Literal["case", "value"]


@dataclass(frozen=True)
class Spellings:
    """In a form that adds across batches."""

    # Every distinct text, or None if there are too many.
    labels: frozenset[str] | None
    # These spellings mean a missing value among numbers or dates.
    gaps: frozenset[str]
    # The layouts that all the other labels fit.
    layouts: frozenset[str]

    @classmethod
    def of(cls, distinct: pl.Series) -> "Spellings":
        labels = distinct.drop_nulls().cast(pl.String)
        is_gap = tidy(labels).is_null()
        values = labels.filter(~is_gap)
        layouts = frozenset(
            layout
            for layout, pattern in _LAYOUTS.items()
            if all(some.str.contains(f"^{pattern}$").all() for some in (values.head(1), values))
        )
        kept = frozenset(labels) if len(labels) <= _MOST_KEPT else None
        return cls(kept, frozenset(labels.filter(is_gap)), layouts)

    def __add__(self, other: "Spellings") -> "Spellings":
        labels = None if self.labels is None or other.labels is None else self.labels | other.labels
        return Spellings(
            labels if labels is not None and len(labels) <= _MOST_KEPT else None,
            self.gaps | other.gaps,
            self.layouts & other.layouts,
        )

    @property
    def blanks(self) -> frozenset[str]:
        """The blank labels, which are the only ones of a category that count as missing."""
        return frozenset(label for label in self.gaps if not label.strip())

    def are_names(self, kind: Kind) -> bool:
        """Whether a few labels only look like that kind, as the versions 4.1 and 4.10 do."""
        if self.labels is None or len(self.labels - self.gaps) > FEW_LABELS:
            return False
        labels = tidy(pl.Series(list(self.labels - self.gaps), dtype=pl.String)).unique()
        if parse(labels, kind).n_unique() < len(labels):
            return True
        # No way of writing numbers gives both 4.9 and 4.10.
        dotted = labels.str.contains(r"^\d+\.\d+$").all()
        return dotted and all(labels.str.contains(end).any() for end in (r"\.\d$", r"\.[1-9]\d*0$"))

    def leeway(self) -> Leeway | None:
        if self.labels is None:
            return None
        levels = as_levels(pl.Series(list(self.labels), dtype=pl.String)).drop_nulls().unique()
        if all(map(is_plain_number, levels)) and _stay_apart(levels.to_list(), "value"):
            return "value"
        return "case" if _stay_apart(levels.to_list(), "case") else None


def is_plain_number(label: str) -> bool:
    return bool(_PLAIN_NUMBER.fullmatch(label))


def loose_label(label: str, leeway: Leeway) -> str | Decimal:
    """The same for labels that differ only by that leeway."""
    if leeway == "value" and is_plain_number(label):
        return Decimal(label)
    whole = re.sub(r"^(-?[0-9]+)\.0+$", r"\1", label.casefold())
    return "0" if whole == "-0" else whole


def _stay_apart(levels: Collection[str], leeway: Leeway) -> bool:
    return len({loose_label(level, leeway) for level in levels}) == len(levels)
