"""Runs a study as a user would, and reads the code that its messages offer."""

import ast
import re
import warnings
from contextlib import suppress
from dataclasses import dataclass, field

import polars as pl

import tecvar_frames

CALL = {"treatment": "a", "outcome": "y", "randomized": True, "learner": "linear"}


@dataclass(frozen=True)
class Case:
    frame: pl.DataFrame
    effect: float = 0.0
    options: dict = field(default_factory=dict)
    margin: float = 0.0

    def run(self, fix: dict | None = None) -> tuple[dict, list[str]]:
        """The first row of the verdict, and the warnings."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit = tecvar_frames.fit(self.frame, **CALL | self.options | (fix or {}))
            row = fit.verdict(self.margin).row(0, named=True)
        return row, [str(item.message) for item in caught]

    def is_wrong(self, verdict: str) -> bool:
        claims = {"harm": self.effect < -self.margin, "within_margin": self.effect > -self.margin}
        return not claims.get(verdict, True)


def first_fix(text: str) -> dict | None:
    """The first code in a warning as options: the longest run of it that Python can read."""
    if (start := re.search(r"\b\w+=[^\s.,]", text)) is None:
        return None
    code = text[start.start() :]
    for end in reversed(list(re.finditer(r"\.( |$)| \(or |, which| to compare", code))):
        with suppress(SyntaxError):
            call = ast.parse(f"dict({code[: end.start()]})", mode="eval")
            return eval(compile(call, "fix", "eval"), {"pl": pl})
    return None
