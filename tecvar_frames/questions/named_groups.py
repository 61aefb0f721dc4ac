"""Reads the groups that a user names by rules, for the subgroup table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tecvar_frames.columns.plan import Covariate
from tecvar_frames.comparison.subsets import in_any
from tecvar_frames.core.errors import TecvarError
from tecvar_frames.crossfit.split import FittedSplit
from tecvar_frames.features.rows import Rows
from tecvar_frames.rules.condition import Segment, rule_columns
from tecvar_frames.rules.segment_parser import parse_segments
from tecvar_frames.search.binning import Binning
from tecvar_frames.search.tables import Codes

# This maps each group's name to the segments that its rule joins by OR.
NamedGroups = Mapping[str, Sequence[Segment]]
_EXAMPLE = """rules={"elderly": '"age" > 75'}"""


def parse_rules(rules: object, covariates: Sequence[Covariate]) -> NamedGroups:
    if not isinstance(rules, Mapping):
        raise TecvarError(
            f"rules takes a mapping from a name to a rule's text, not a {type(rules).__name__}. "
            f"Name each group, as in {_EXAMPLE}."
        )
    groups = {}
    for name, text in rules.items():
        if not (isinstance(name, str) and isinstance(text, str)):
            raise TecvarError(
                f"rules maps {name!r} to a {type(text).__name__}, but both a name and its rule "
                f"must be text, as in {_EXAMPLE}."
            )
        try:
            groups[name] = parse_segments(text, covariates)
        except TecvarError as error:
            raise TecvarError(f"In rules[{name!r}]: {error}") from None
    return groups


def on_own_columns(groups: NamedGroups, split: FittedSplit) -> NamedGroups:
    """Restate the rules on the study's columns, so that their text allows only for what occurs."""
    if not groups:
        return groups
    found = rule_columns(split.rows, split.encoder.covariates)
    # A cut that the user wrote stays a cut.
    columns = {column.covariate.key: replace(column, listed_values=()) for column in found}
    return {
        name: [
            tuple(replace(item, column=columns[item.column.covariate.key]) for item in segment)
            for segment in segments
        ]
        for name, segments in groups.items()
    }


@dataclass(frozen=True, kw_only=True)
class GroupBinning(Binning):
    """Has one bin for the rows that are in any of `segments`, and a second for all others."""

    segments: Sequence[Segment]

    @classmethod
    def of_group(cls, segments: Sequence[Segment]) -> "GroupBinning":
        return cls(segments[0][0].column, [], None, [], None, segments=segments)

    @property
    def size(self) -> int:
        return 2

    def bins(self, rows: Rows, *, compiled: bool = False) -> Codes:
        return (~in_any(self.segments, rows)).astype(np.uint16)
