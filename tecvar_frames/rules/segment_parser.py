"""Reads the text of a segment, or of a rule that a user wrote, into its conditions."""

import datetime as dt
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from fractions import Fraction
from functools import partial
from typing import NoReturn, cast

import polars as pl

from tecvar_frames.columns.decoding import decode_covariate
from tecvar_frames.columns.plan import Covariate
from tecvar_frames.core.errors import TecvarError, nearest
from tecvar_frames.parsing.hashing import number_labels
from tecvar_frames.parsing.spellings import is_plain_number
from tecvar_frames.parsing.text import is_text, tidy
from tecvar_frames.parsing.typed_levels import label_microseconds, number_label, time_label
from tecvar_frames.rules.condition import EQUALITIES, Condition, Relation, RuleColumn, Segment
from tecvar_frames.rules.stored import EPOCH, SIGNS, is_changed_by_decoding

_NAME = r'"(?:[^"]|"")*"|[^\W\d]\w*'
_LABEL = r"'(?:[^']|'')*'"
_NUMBER = r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?"
_CLOCK = r"(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?"
_SIGN = "(<=|>=|<>|!=|==|<|>|=)"
_END_OF_TERM = r"(?=AND\b|OR\b|\)|\Z)"
_RELATIONS: dict[str, Relation] = {sign: relation for relation, sign in SIGNS.items()}
_RELATIONS |= {"!=": "is not", "==": "is"}
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}
_SECONDS_IN = {"second": 1, "minute": 60, "hour": 3_600, "day": 86_400, "week": 604_800}
_MOST_SEGMENTS = 1_000
_MOST_QUOTED_CHARACTERS = 300
# This reaches from 1970 to the end of the year 9999, where Python's dates end.
_MOST_SECONDS = (dt.datetime.max - EPOCH).total_seconds()
_GRAMMAR = (
    "Compare a covariate with a value by <, <=, >, >=, =, <>, BETWEEN, IN (...), NOT IN (...) or "
    "IS NULL, and join such conditions by AND, OR and parentheses. Names take double quotes, and "
    "labels and dates single ones, as in \"age\" >= 65 AND \"plan\" IN ('free', 'basic')."
)
_TIME_FORMATS = (
    "Write a date as '2026-03-01', a timestamp as '2026-03-01 09:30:00' and a time of day as "
    "'09:30:00'."
)
_NO_NEGATION = (
    "NOT would leave out the rows with a missing value. Write the opposite condition, or for "
    "everyone else negate the rule: ~rule.mask(frame), or NOT before rule.sql(dialect)."
)
_TOO_DEEP = (
    "Its parentheses are nested too deeply. A run of conditions that are joined by OR, or by AND, "
    "needs no parentheses within it, and IN (...) lists many values of one column."
)


@dataclass(frozen=True)
class _Seconds:
    """Counts the seconds since 1970, since midnight, or in a duration."""

    count: int | Fraction


_Literal = str | Decimal | _Seconds


def parse_segments(text: str, covariates: Sequence[Covariate], unknown: str = "") -> list[Segment]:
    """Return the segments that the text joins by OR. `unknown` may say why a column is unknown."""
    parser = _Parser(text, {covariate.name: covariate for covariate in covariates}, unknown)
    try:
        segments = parser.alternatives()
    except TecvarError:
        raise
    except RecursionError:
        parser.fail(_TOO_DEEP)
    except UnicodeError:
        parser.fail("The label before that is not valid Unicode. Type it again.")
    except (OverflowError, ValueError):
        parser.fail("The value before that is too large. Use one that the column could hold.")
    parser.expect(r"\Z")
    return [_without_implied(segment) for segment in segments]


def _without_implied(segment: Segment) -> Segment:
    """Drop "present" beside a condition on a value, which already leaves out missing values."""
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

    def fail(self, advice: str = _GRAMMAR) -> NoReturn:
        rest = self.text[self.position :].strip()
        shown = self.text[:_MOST_QUOTED_CHARACTERS]
        raise TecvarError(
            f"Cannot read the rule {shown + '...' * (shown != self.text)!r} at "
            f"{repr(rest[:30]) if rest else 'its end'}. {advice}"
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
                    f"The rule has over {_MOST_SEGMENTS:,} alternatives. Make a rule of each "
                    "part, and combine their masks or their SQL."
                )
            segments = [first + second for first in segments for second in others]
        return segments

    def term(self) -> list[Segment]:
        if self.take(r"\("):
            segments = self.alternatives()
            self.expect(r"\)")
            return segments
        start = self.position
        if self.take(r"NOT\b"):
            flag = None if self.take(r"\(") else self.operand()[0]
            if flag is None or flag.stored_type != pl.Boolean or not self.take(_END_OF_TERM):
                self.position = start
                self.fail(_NO_NEGATION)
            return _compared(flag, "is", [Decimal(0)])
        if (literal := self.any_literal()) is None:
            return self.condition_on(*self.operand())
        sign = self.expect(_SIGN)[1]
        covariate, spelt_out = self.operand()
        relation = _RELATIONS[_MIRRORED.get(sign, sign)]
        return _compared(covariate, relation, [literal], spelt_out=spelt_out)

    def condition_on(self, covariate: Covariate, spelt_out: bool) -> list[Segment]:
        """Read what follows a column."""
        compared = partial(_compared, covariate, spelt_out=spelt_out)
        if found := self.take(r"IS\s+(NOT\s+)?NULL\b"):
            return [(_condition(covariate, "present" if found[1] else "missing"),)]
        if found := self.take(r"(NOT\s+)?IN\s*\("):
            literals = [self.literal()]
            while self.take(","):
                literals.append(self.literal())
            self.expect(r"\)")
            return compared("is not" if found[1] else "is", literals)
        if found := self.take(r"(NOT\s+)?BETWEEN\b"):
            low, _, high = self.literal(), self.expect(r"AND\b"), self.literal()
            if found[1]:
                return compared("below", [low]) + compared("above", [high])
            return [compared("at least", [low])[0] + compared("at most", [high])[0]]
        if covariate.stored_type == pl.Boolean:
            if found := self.take(r"IS\s+(NOT\s+)?(TRUE|FALSE)\b"):
                truth = [Decimal(found[2].upper() == "TRUE")]
                if found[1]:
                    return [*compared("is not", truth), (_condition(covariate, "missing"),)]
                return compared("is", truth)
            if self.take(_END_OF_TERM):
                return compared("is", [Decimal(1)])
        return compared(_RELATIONS[self.expect(_SIGN)[1]], [self.literal()])

    def operand(self) -> tuple[Covariate, bool]:
        """Read the column inside any conversions, and whether its labels are spelt as stored."""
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
        name = _unquoted(self.expect(rf"(?!\w+\()({_NAME})")[1], '"')
        if name not in self.covariates:
            advice = self.unknown or nearest(name, self.covariates)
            raise TecvarError(f"The rule names {name!r}, which is no covariate here. {advice}")
        return self.covariates[name], True

    def literal(self) -> _Literal:
        literal = self.any_literal()
        return self.fail() if literal is None else literal

    def any_literal(self) -> _Literal | None:
        if found := self.take(f"({_LABEL})"):
            return _unquoted(found[1], "'")
        units = "|".join(_SECONDS_IN)
        if found := self.take(rf"(-1 \* )?INTERVAL\s+'?(-?\d+)'?\s*({units})s?\b'?"):
            seconds = int(found[2]) * _SECONDS_IN[found[3].lower()]
            return _Seconds(-seconds if found[1] else seconds)
        if found := self.take(r"(TIME|DATE|TIMESTAMP|TIMESTAMPTZ)\s*'([^']*)'"):
            if (time := (_clock if found[1].upper() == "TIME" else _moment)(found[2])) is None:
                self.position = found.start()
                self.fail(_TIME_FORMATS)
            return time
        if found := self.take(r"(TRUE|FALSE)\b"):
            return Decimal(found[1].upper() == "TRUE")
        found = self.take(rf"CAST\('({_NUMBER}|NaN|-?inf)' AS DOUBLE\)|({_NUMBER})")
        return _number(found[1] or found[2]) if found else None


def _number(text: str) -> Decimal:
    """Read a number exactly, unless it lies beyond all floats. Its digits could fill the memory."""
    return Decimal(text) if 0 < abs(float(text)) < math.inf else Decimal(float(text))


def _moment(text: str) -> _Seconds | None:
    """Read an ISO date or timestamp, which is in UTC unless it has an offset."""
    try:
        moment = dt.datetime.fromisoformat(text)
    except ValueError:
        return None
    span = moment.replace(tzinfo=None) - EPOCH - (moment.utcoffset() or dt.timedelta())
    return _Seconds(Fraction(span // dt.timedelta(microseconds=1), 10**6))


def _clock(text: str) -> _Seconds | None:
    if not (found := re.fullmatch(_CLOCK, text)):
        return None
    return _Seconds(3_600 * int(found[1]) + 60 * int(found[2]) + Fraction(found[3] or 0))


def _unquoted(text: str, mark: str) -> str:
    return text[1:-1].replace(mark * 2, mark) if text.startswith(mark) else text


def _condition(
    covariate: Covariate, relation: Relation, values: Sequence[str | float] = ()
) -> Condition:
    # Nothing is known of the rows that a rule will meet, so it allows for nulls and NaN.
    column = RuleColumn(covariate, has_nulls=True, has_nans=covariate.dtype.is_float())
    value = tuple(values) if len(values) > 1 else next(iter(values), None)
    return Condition(column, relation, value)


def _compared(
    covariate: Covariate,
    relation: Relation,
    literals: Sequence[_Literal],
    *,
    spelt_out: bool = True,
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
    """Decode a literal as the fit decodes the column's own values. A missing value gives None."""
    is_equality, dtype = relation in EQUALITIES, covariate.stored_type
    if covariate.categorical and not (is_equality or covariate.dtype.is_numeric()):
        _refuse(covariate, "is a category, which has no order", "List its levels with IN (...).")
    if isinstance(literal, str):
        if is_text(dtype):
            return _decoded_label(covariate, literal, may_be_missing=is_equality)
        literal = _in_own_type(covariate, literal)
    if covariate.categorical and dtype.is_temporal():
        return _time_level(covariate, literal)
    unit = RuleColumn(covariate, has_nulls=False, has_nans=False).seconds_per_unit
    if isinstance(literal, _Seconds):
        if not unit:
            _refuse(covariate, "holds no dates or times")
        return _in_time_units(covariate, literal.count, unit)
    if literal.is_nan():
        if not is_equality:
            _refuse(covariate, "cannot be compared with NaN", "Use IS NULL to select it.")
        return None
    if covariate.categorical and is_equality:
        return _level(covariate, literal)
    if getattr(dtype, "time_zone", None) and literal.is_finite():
        return _in_time_units(covariate, Fraction(literal), 86_400)
    if unit:
        _refuse_as_time(covariate, "holds dates or times, not numbers")
    return float(literal)


def _in_time_units(covariate: Covariate, seconds: int | Fraction, unit: int) -> float:
    if abs(float(seconds)) > _MOST_SECONDS:
        _refuse(covariate, "holds no time so far away")
    return float(seconds / unit)


def _in_own_type(covariate: Covariate, text: str) -> Decimal | _Seconds:
    """Read quoted text as a value of a column that holds no text, as SQL does."""
    dtype = covariate.stored_type
    if covariate.level_type is not None:
        # Earlier releases wrote a category's labels, in the forms that pandas prints.
        if dtype == pl.Duration and re.fullmatch(rf"-?\d+ days \+?{_CLOCK}", text):
            return _Seconds(Fraction(label_microseconds(text, dtype), 10**6))
        if dtype.is_numeric() and re.fullmatch(f"{_NUMBER}|-?inf", text, re.IGNORECASE):
            return _number(text)
    if dtype.is_temporal():
        time = _clock(text) if dtype in (pl.Time, pl.Duration) else _moment(text)
        return time or _refuse_as_time(covariate, f"holds nothing written like {text!r}")
    if dtype == pl.Boolean and text.lower() in ("true", "false"):
        return Decimal(text.lower() == "true")
    if not is_plain_number(text):
        _refuse(covariate, f"holds no text such as {text!r}")
    return _number(text)


def _level(covariate: Covariate, number: Decimal) -> str:
    """Return the decoded label of a number that names a category."""
    if is_text(covariate.stored_type):
        _refuse(covariate, "holds labels", f"Put them in single quotes, as in '{number}'.")
    if covariate.level_type is not None:
        return number_label(number, covariate.level_type)
    if covariate.dtype.is_integer() and number.is_finite():
        return str(int(number)) if number == int(number) else f"{number:f}"
    return str(number_labels(pl.Series([float(number)])).item())


def _time_level(covariate: Covariate, literal: Decimal | _Seconds) -> str:
    """Return the label of a time that names a category. A number is seconds since 1970."""
    if isinstance(literal, Decimal):
        if not (getattr(covariate.stored_type, "time_zone", None) and literal.is_finite()):
            _refuse_as_time(covariate, "holds dates or times, not numbers")
        literal = _Seconds(Fraction(literal))
    return time_label(round(literal.count * 10**6), covariate.stored_type)


def _decoded_label(covariate: Covariate, label: str, *, may_be_missing: bool) -> str | float | None:
    text = pl.Series([label])
    decoded = decode_covariate(text, replace(covariate, respelt=True)).item()
    is_missing = covariate.categorical or tidy(text).item() is None
    if decoded is None and not (is_missing and may_be_missing):
        _refuse(covariate, f"holds nothing written like {label!r}")
    return cast("str | float | None", decoded)


def _refuse_as_time(covariate: Covariate, cause: str) -> NoReturn:
    if covariate.stored_type == pl.Duration:
        _refuse(covariate, cause, "Write a duration as INTERVAL '3 days'.")
    _refuse(covariate, cause, _TIME_FORMATS)


def _refuse(
    covariate: Covariate, cause: str, fix: str = "Compare it with a value like those that it holds."
) -> NoReturn:
    raise TecvarError(f"The rule cannot be used, as {covariate.name!r} {cause}. {fix}")
