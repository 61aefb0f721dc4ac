"""Reads the text of a segment back into its conditions."""

import datetime as dt
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import NoReturn, cast

import polars as pl

from tecvar_frames.columns.decoding import decode_covariate
from tecvar_frames.columns.plan import Covariate
from tecvar_frames.core.errors import TecvarError, nearest
from tecvar_frames.parsing.hashing import number_labels
from tecvar_frames.parsing.text import is_text, tidy
from tecvar_frames.rules.condition import EQUALITIES, Condition, Relation, RuleColumn, Segment
from tecvar_frames.rules.stored import EPOCH, is_changed_by_decoding

_NAME = r'"(?:[^"]|"")*"|[^\W\d]\w*'
_LABEL = r"'(?:[^']|'')*'"
_NUMBER = r"-?\d+(?:\.\d*)?(?:e[-+]?\d+)?"
_RELATIONS: dict[str, Relation] = {
    "<=": "at most",
    ">": "above",
    "=": "is",
    "<>": "is not",
    "!=": "is not",
}
_MOST_SEGMENTS = 1_000


@dataclass(frozen=True)
class _Seconds:
    """Since 1970 or since midnight, or the length of a span."""

    count: float


_Literal = str | Decimal | _Seconds


def parse_segments(text: str, covariates: Sequence[Covariate], unknown: str = "") -> list[Segment]:
    """The segments that the text joins by OR. `unknown` may say why a column is not known."""
    parser = _Parser(text, {covariate.name: covariate for covariate in covariates}, unknown)
    segments = parser.alternatives()
    parser.expect(r"\Z")
    return [_without_implied(segment) for segment in segments]


def _without_implied(segment: Segment) -> Segment:
    """A condition on a value leaves out the gaps, which its text has to say separately."""
    valued = {item.column.covariate.key for item in segment if item.value is not None}
    return tuple(
        condition
        for condition in dict.fromkeys(segment)
        if condition.relation != "present" or condition.column.covariate.key not in valued
    )


@dataclass
class _Parser:
    text: str
    covariates: dict[str, Covariate]
    unknown: str
    position: int = 0

    def take(self, pattern: str) -> re.Match[str] | None:
        found = re.compile(rf"\s*(?:{pattern})", re.IGNORECASE).match(self.text, self.position)
        if found:
            self.position = found.end()
        return found

    def expect(self, pattern: str) -> re.Match[str]:
        return self.take(pattern) or self.fail()

    def fail(self) -> NoReturn:
        rest = self.text[self.position :].strip()
        raise TecvarError(
            f"Cannot read the segment {self.text!r} at {repr(rest[:30]) if rest else 'its end'}. "
            "Pass the text of a `segment` column unchanged. For everyone else, negate the rule: "
            "~rule.mask(frame), or NOT before rule.sql(dialect)."
        )

    def alternatives(self) -> list[Segment]:
        segments = self.conjunction()
        while self.take(r"OR\b"):
            segments += self.conjunction()
        return list(dict.fromkeys(segments))

    def conjunction(self) -> list[Segment]:
        segments = self.term()
        while self.take(r"AND\b"):
            others = self.term()
            if len(segments) * len(others) > _MOST_SEGMENTS:
                raise TecvarError(
                    f"The segment has over {_MOST_SEGMENTS:,} alternatives. Make a rule of each "
                    "part, and combine their masks or their SQL."
                )
            segments = [first + second for first in segments for second in others]
        return segments

    def term(self) -> list[Segment]:
        if self.take(r"\("):
            segments = self.alternatives()
            self.expect(r"\)")
            return segments
        if self.take(r"(?=NOT\b)"):
            self.fail()
        covariate, spelt_out = self.operand()
        if found := self.take(r"IS\s+(NOT\s+)?NULL\b"):
            return [(_condition(covariate, "present" if found[1] else "missing"),)]
        relation: Relation
        if found := self.take(r"(NOT\s+)?IN\s*\("):
            relation, literals = "is not" if found[1] else "is", [self.literal()]
            while self.take(","):
                literals.append(self.literal())
            self.expect(r"\)")
        else:
            relation = _RELATIONS[self.expect("(<=|<>|!=|>(?!=)|=)")[1]]
            literals = [self.literal()]
        return _compared(covariate, relation, literals, spelt_out=spelt_out)

    def operand(self) -> tuple[Covariate, bool]:
        """The column inside any conversions, and whether labels are spelt as it stores them."""
        if self.take(r"NULLIF\(TRIM\("):
            covariate, _ = self.operand()
            self.expect(r"\),\s*''\)")
            return covariate, False
        if self.take(r"(?:TRY_)?CAST\("):
            operand = self.operand()
            self.expect(r"AS (?:VARCHAR|DOUBLE|TIME)\)")
            return operand
        if self.take(r"EXTRACT\(EPOCH FROM\b"):
            operand = self.operand()
            self.expect(r"\)")
            return operand
        name = _unquoted(self.expect(f"({_NAME})")[1], '"')
        if name not in self.covariates:
            advice = self.unknown or nearest(name, self.covariates)
            raise TecvarError(f"The segment names {name!r}, which is no covariate here. {advice}")
        return self.covariates[name], True

    def literal(self) -> _Literal:
        if found := self.take(f"({_LABEL})"):
            return _unquoted(found[1], "'")
        if found := self.take(r"(-1 \* )?INTERVAL '(\d+) (days|seconds)'"):
            seconds = int(found[2]) * (86_400 if found[3].lower() == "days" else 1)
            return _Seconds(-seconds if found[1] else seconds)
        if found := self.take(r"TIME '(\d+):(\d\d):(\d\d)'"):
            return _Seconds(3_600 * int(found[1]) + 60 * int(found[2]) + int(found[3]))
        if found := self.take(r"(?:DATE|TIMESTAMP) '(\d{4}-\d\d-\d\d(?: \d\d:\d\d:\d\d)?)'"):
            try:
                return _Seconds((dt.datetime.fromisoformat(found[1]) - EPOCH).total_seconds())
            except ValueError:
                self.position = found.start()
                self.fail()
        if found := self.take(r"(TRUE|FALSE)\b"):
            return Decimal(found[1].upper() == "TRUE")
        found = self.expect(rf"CAST\('({_NUMBER}|NaN|-?inf)' AS DOUBLE\)|({_NUMBER})")
        return Decimal(found[1] or found[2])


def _unquoted(text: str, mark: str) -> str:
    return text[1:-1].replace(mark * 2, mark) if text.startswith(mark) else text


def _condition(
    covariate: Covariate, relation: Relation, values: Sequence[str | float] = ()
) -> Condition:
    # Nothing is known of the rows that a rule will meet, so it allows for every kind of gap.
    column = RuleColumn(covariate, has_nulls=True, has_nans=covariate.dtype.is_float())
    value = tuple(values) if len(values) > 1 else next(iter(values), None)
    return Condition(column, relation, value)


def _compared(
    covariate: Covariate, relation: Relation, literals: list[_Literal], *, spelt_out: bool
) -> list[Segment]:
    decoded = [_decoded(covariate, relation, literal) for literal in literals]
    values = [value for value in dict.fromkeys(decoded) if value is not None]
    labels = [
        literal
        for literal, value in zip(literals, decoded, strict=True)
        if isinstance(literal, str) and value is not None
    ]
    if labels and spelt_out and relation in EQUALITIES and is_changed_by_decoding(covariate):
        # The text names its own spellings, which a file without rows does not hold.
        spellings = tuple(sorted({*labels, *(covariate.spellings or ())}))
        covariate = replace(covariate, spellings=spellings)
    conditions = [_condition(covariate, relation, values)] if values else []
    if None in decoded:
        conditions.append(_condition(covariate, "missing" if relation == "is" else "present"))
    return [(item,) for item in conditions] if relation == "is" else [tuple(conditions)]


def _decoded(covariate: Covariate, relation: Relation, literal: _Literal) -> str | float | None:
    """As the fit decodes the column's own values. None for a gap."""
    is_equality = relation in EQUALITIES
    if covariate.categorical and not is_equality:
        _refuse(covariate, "is a category, which has no order")
    if isinstance(literal, str):
        return _decoded_label(covariate, literal, gap_allowed=is_equality)
    unit = RuleColumn(covariate, has_nulls=False, has_nans=False).seconds_per_unit
    if isinstance(literal, _Seconds):
        return literal.count / unit if unit else _refuse(covariate, "holds no dates or times")
    if literal.is_nan():
        return None if is_equality else _refuse(covariate, "cannot be compared with NaN")
    if covariate.categorical:
        if is_text(covariate.dtype):
            _refuse(covariate, "holds text, so its labels need single quotes")
        if covariate.dtype.is_integer():
            return f"{literal:f}".removesuffix(".0")
        return str(number_labels(pl.Series([float(literal)])).item())
    if getattr(covariate.dtype, "time_zone", None):
        return float(literal) / 86_400
    return _refuse(covariate, "holds dates or times, not numbers") if unit else float(literal)


def _decoded_label(covariate: Covariate, label: str, *, gap_allowed: bool) -> str | float | None:
    if not is_text(covariate.dtype):
        _refuse(covariate, f"holds no text such as {label!r}")
    text = pl.Series([label])
    decoded = decode_covariate(text, replace(covariate, respelt=True)).item()
    is_gap = covariate.categorical or tidy(text).item() is None
    if decoded is None and not (is_gap and gap_allowed):
        _refuse(covariate, f"holds nothing written like {label!r}")
    return cast("str | float | None", decoded)


def _refuse(covariate: Covariate, cause: str) -> NoReturn:
    raise TecvarError(
        f"The segment does not fit this fit: {covariate.name!r} {cause}. Pass the text of a "
        "`segment` column from one of this fit's own tables."
    )
