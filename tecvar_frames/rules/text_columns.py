"""Reads a segment's text without its fit, by telling each column's type from the text itself."""

import re

import polars as pl

from tecvar_frames.columns.plan import Covariate
from tecvar_frames.core.errors import TecvarError
from tecvar_frames.parsing.text import Kind
from tecvar_frames.rules.condition import Segment
from tecvar_frames.rules.segment_parser import parse_segments

# A quoted label is matched too, so that no name is looked for inside one.
_MENTION = re.compile(
    r"'(?:[^']|'')*'"
    r'|(?P<before>TRY_CAST\(|EPOCH FROM )?"(?P<name>(?:[^"]|"")*)"(?=(?P<after>.{0,40}))',
    re.DOTALL,
)
_SIGN = r"(?:<=|>=|<>|<|>|=|IN|NOT IN) \(?"
# Each pattern is matched against a mention with the name left out, and the first match decides.
_TYPES: dict[str, tuple[pl.DataType, Kind | None]] = {
    r"TRY_CAST": (pl.String(), "number"),
    r"EPOCH FROM": (pl.Datetime("us", "UTC"), None),
    r" AS TIME": (pl.Time(), None),
    rf" {_SIGN}DATE": (pl.Date(), None),
    rf" {_SIGN}TIMESTAMP": (pl.Datetime("us"), None),
    rf" {_SIGN}(?:-1 \* )?INTERVAL": (pl.Duration("us"), None),
    rf" {_SIGN}(?:TRUE|FALSE)": (pl.Boolean(), None),
    r" (?:<=|>=|<|>) '": (pl.String(), "day first"),
    rf" {_SIGN}'| AS VARCHAR": (pl.String(), "category"),
}


def read_without_fit(text: str) -> list[Segment]:
    """Return the segments that a result table's text joins by OR, or none if it is unreadable."""
    mentions: dict[str, list[str]] = {}
    for found in _MENTION.finditer(text):
        if found["name"] is not None:
            name = found["name"].replace('""', '"')
            mentions.setdefault(name, []).append((found["before"] or "") + found["after"])
    try:
        return parse_segments(text, [_covariate(*item) for item in mentions.items()])
    except TecvarError:
        return []


def _covariate(name: str, mentions: list[str]) -> Covariate:
    for pattern, (dtype, kind) in _TYPES.items():
        if any(re.match(pattern, mention) for mention in mentions):
            return Covariate(name, name, dtype, kind == "category", True, kind)
    return Covariate(name, name, pl.Float64(), False, True, None)
