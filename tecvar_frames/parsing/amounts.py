"""Amounts written as text, such as $1,204.50 or 1.204,50 €."""

from dataclasses import dataclass
from typing import Literal

import polars as pl

from tecvar_frames.core.errors import listing

Convention = Literal["decimal point", "decimal comma"]
CONVENTIONS: tuple[Convention, ...] = ("decimal point", "decimal comma")

_CURRENCY = r"[a-z]{0,2}\p{Sc}|usd|eur|gbp|chf"


def _digits(group: str, mark: str) -> str:
    grouped = rf"[1-9]\d{{0,2}}(?:[{group}'’\s]\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    return rf"(?:(?:{grouped}|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[-+]?\d+)?"


def parse_amounts(tidied: pl.Series, convention: Convention) -> pl.Series:
    """Parse amounts, with null for other text. Brackets or a trailing minus mean a negative."""
    group, mark = ",." if convention == "decimal point" else ".,"
    digits = _digits(group, mark)
    bare = pl.first().str.replace(_CURRENCY, "").str.strip_chars().str.replace("−", "-")
    fits = bare.str.contains(rf"^(?:[-+]?\s*{digits}|\(\s*{digits}\s*\)|{digits}\s*-)$")
    plain = bare.str.replace_all(rf"[{group}'’\s()]|^[-+]|-$", "").str.replace(",", ".")
    sign = pl.when(bare.str.contains(r"^[-(]|-$")).then(-1.0).otherwise(1.0)
    amounts = pl.when(fits).then(sign * plain.cast(pl.Float64, strict=False))
    return tidied.to_frame("text").select(amounts).to_series().alias(tidied.name)


@dataclass(frozen=True)
class AmountStyle:
    """What a column's values allow, in a form that adds across batches."""

    fitting: frozenset[Convention] = frozenset(CONVENTIONS)
    two_readings: bool = False
    currencies: frozenset[str] = frozenset()

    @classmethod
    def of(cls, tidied: pl.Series) -> "AmountStyle":
        text = tidied.drop_nulls()
        # The first few values spare a column of labels the rest of the work.
        for some in (text.head(20), text):
            readings = {convention: parse_amounts(some, convention) for convention in CONVENTIONS}
            fitting = frozenset(name for name, read in readings.items() if not read.null_count())
            if not fitting:
                return cls(fitting)
        point, comma = readings.values()
        currencies = frozenset(text.str.extract(_CURRENCY, 0).drop_nulls().unique())
        return cls(fitting, bool((point != comma).any()), currencies)

    def __add__(self, other: "AmountStyle") -> "AmountStyle":
        two_readings = self.two_readings or other.two_readings
        return AmountStyle(
            self.fitting & other.fitting, two_readings, self.currencies | other.currencies
        )

    @property
    def proven(self) -> Convention | None:
        """1,204 alone proves nothing: it is either a thousand or one and a fifth."""
        if len(self.currencies) > 1 or (len(self.fitting) > 1 and self.two_readings):
            return None
        return max(self.fitting, default=None)

    @property
    def obstacle(self) -> str:
        if len(self.currencies) > 1:
            return f" It mixes the currencies {listing(sorted(self.currencies))}."
        return " Nothing in it shows which of the point and the comma marks decimals." * bool(
            self.fitting
        )
