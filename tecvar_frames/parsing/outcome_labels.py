"""The error for an outcome of labels, with the expression that turns it into numbers."""

import polars as pl

from tecvar_frames.core.errors import TecvarError, listing
from tecvar_frames.parsing.amounts import CONVENTIONS, parse_amounts
from tecvar_frames.parsing.spellings import Spellings
from tecvar_frames.parsing.text import is_categorical, parse_numbers, tidy

_MOST_GRADES = 12


def refuse_labels(name: str, dtype: pl.DataType, spellings: Spellings) -> None:
    """Which label is the better one is never guessed: a wrong guess would turn harm into gain."""
    labels = sorted((spellings.labels or frozenset()) - spellings.gaps)
    tidied = tidy(pl.Series(labels, dtype=pl.String))
    if not 2 <= tidied.n_unique() <= _MOST_GRADES or not parse_numbers(tidied).has_nulls():
        return
    amounts = [parse_amounts(tidied, convention).is_not_null() for convention in CONVENTIONS]
    is_amount = amounts[0] | amounts[1]
    if is_amount.all() or (is_amount.any() and not is_categorical(dtype)):
        return
    # Among grades, "none" is the lowest one, and not a missing value.
    grades = [*labels, *(gap for gap in sorted(spellings.gaps) if "none" in gap.lower())]
    if tidied.n_unique() == 2 and grades == labels:
        fix = _either_way(name, dict(zip(labels, tidied, strict=True)))
    else:
        fix = _graded(name, grades, dtype)
    raise TecvarError(
        f"Column {name!r} (outcome) holds the labels {listing(grades, _MOST_GRADES)}, and nothing "
        f"shows for sure which is better. {fix} Higher counts as better, unless you pass "
        "higher_is_better=False."
    )


def _either_way(name: str, meaning: dict[str, str]) -> str:
    def counting(better: str) -> str:
        scores = {label: int(meant == better) for label, meant in meaning.items()}
        return f"If {better!r} is the better result, pass outcome={_scoring(name, scores)}."

    return " ".join(map(counting, dict.fromkeys(meaning.values())))


def _graded(name: str, grades: list[str], dtype: pl.DataType) -> str:
    declared = dtype.categories.to_list() if isinstance(dtype, pl.Enum) else []
    # pandas sorts the categories that it is given no order for.
    if declared == sorted(declared):
        blanks = ", ".join(f"{grade!r}: ..." for grade in grades)
        return f"Give each its score: outcome={_scoring(name, '{' + blanks + '}')}."
    rising = {grade: rank for rank, grade in enumerate(declared)}
    return (
        f"If {declared[0]!r} is the worst, {declared[-1]!r} is the best and the steps between "
        f"are equal, pass outcome={_scoring(name, rising)}."
    )


def _scoring(name: str, scores: object) -> str:
    """Unlike a comparison with one label, this keeps a value such as 'NA' missing."""
    return f"pl.col({name!r}).cast(pl.String).replace_strict({scores}, default=None)"
