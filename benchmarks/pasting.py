"""Runs a study as a user would, and reads the code that its messages offer."""

import ast
import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field

import polars as pl

import tecvar_frames

CALL = {"treatment": "a", "outcome": "y", "randomized": True, "learner": "linear"}
# These warnings tell how the input was read.
_NOT_FROM_CHECKS = ("Skipped as covariates", "The effects on")


@dataclass(frozen=True)
class Case:
    frame: pl.DataFrame
    # This is the true benefit, in the group that fares worst.
    effect: float = 0.0
    options: dict = field(default_factory=dict)
    margin: float = 0.0
    # The code of the true reading passes this option. It is None if no code is right.
    mended_by: str | None = None
    min_share: float = 0.1

    def run(self, fix: dict | None = None) -> tuple[dict, list[str]]:
        """Return the first row of the verdict, and the warnings. An error counts as withheld."""
        call = CALL | self.options | (fix or {})
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                fit = tecvar_frames.fit(call.pop("frame", self.frame), **call)
            except tecvar_frames.TecvarError as error:
                return {"verdict": "withheld", "reason": str(error), "raised": True}, [str(error)]
            row = fit.verdict(self.margin, min_share=self.min_share).row(0, named=True)
        messages = (str(item.message) for item in caught)
        return row, [text for text in messages if not text.startswith(_NOT_FROM_CHECKS)]

    def is_wrong(self, verdict: str) -> bool:
        claims = {"harm": self.effect < -self.margin, "within_margin": self.effect > -self.margin}
        return not claims.get(verdict, True)


def fixes(text: str, frame: pl.DataFrame | None = None) -> Iterator[dict]:
    """Yield each piece of code in a message as options. A new frame is the option `frame`."""
    for sentence in re.split(r"(?<=\.)\s+(?=[A-Z'\[])", text.replace(" and then ", ", ")):
        if (
            start := re.search(r"\b\w+=[^\s.,]|(pl\.DataFrame\()?frame\)?\.group", sentence)
        ) is None:
            continue
        code = re.sub(r"^(?=frame\.|pl\.DataFrame)", "frame=", sentence[start.start() :])
        for end in reversed(list(re.finditer(r"\.$|, which| to compare", code))):
            with suppress(SyntaxError):
                call = ast.parse(f"dict({code[: end.start()]})", mode="eval")
                yield eval(compile(call, "fix", "eval"), {"pl": pl, "frame": frame})
                break


def first_fix(text: str, frame: pl.DataFrame | None = None) -> dict | None:
    return next(fixes(text, frame), None)


def true_fix(text: str, case: Case) -> dict | None:
    return next((fix for fix in fixes(text, case.frame) if case.mended_by in fix), None)
