"""Matches treatment labels to the control and treated arms."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import Any
from unicodedata import normalize

import numpy as np
import polars as pl

from tecvar_frames.columns.telling_names import control_among
from tecvar_frames.core.errors import TecvarError, listing
from tecvar_frames.parsing.text import LABEL_GAPS

MAX_ARMS = 100
LEFT_OUT, UNLABELLED = -1, -2
# Up to this many whole numbers are taken for codes of arms, and more of them for doses.
_MOST_CODED_ARMS = 8
# A dose of 0 is offered as the control if it has at least this share of the rows.
_LEAST_UNTREATED_SHARE = 0.1
_OBVIOUS = [
    ("0", "1"),
    ("no", "yes"),
    ("control", "treatment"),
    ("control", "treated"),
    ("control", "test"),
]


def spelling(label: Any) -> str:
    """Return one spelling for labels that differ only in case, spaces, Unicode form or type."""
    text = "" if label is None else normalize("NFKC", str(label)).strip().casefold()
    text = {"false": "0", "true": "1"}.get(text, text)
    if "_" in text:
        return text  # Python would read 1_1 as eleven.
    try:
        return str(int(text))
    except ValueError:
        pass
    try:
        number = float(text)
    except ValueError:
        return text
    return str(int(number)) if math.isfinite(number) and number.is_integer() else str(number)


def as_labels(column: pl.Series) -> pl.Series:
    """Return the values as they are written, so that a single-precision 0.1 matches 0.1."""
    return column.cast(pl.String).cast(pl.Float64) if column.dtype == pl.Float32 else column


def spell_all(name: str, labels: Iterable[Any]) -> dict[str, Any]:
    """Map each spelling to the last label that has it, and refuse more than the limit of arms."""
    seen: dict[str, Any] = {}
    for label in labels:
        text = spelling(label)
        both = {str(item).strip() for item in (label, seen.get(text, label))}
        if len(both) > 1 and all(re.fullmatch(r"\d+\.\d*[1-9]0*", item) for item in both):
            raise TecvarError(
                f"Treatment column {name!r} has the labels {listing(sorted(both))}, which are one "
                "number but may be two versions. Spell them alike, or put a letter in front."
            )
        seen[text] = label
    if len(seen) > MAX_ARMS:
        raise too_many_arms(name, seen.values())
    return seen


def label_list(option: Any) -> list[Any] | None:
    """Return the labels, if `control` or `treated` is a list of them."""
    if isinstance(option, str | bytes) or not isinstance(option, Iterable):
        return None
    return [label.item() if isinstance(label, np.generic) else label for label in option]


def _named(option: Any) -> list[Any]:
    return label_list(option) or ([] if option is None else [option])


def check_arm_options(control: Any, treated: Any) -> None:
    for name, option in (("control", control), ("treated", treated)):
        if label_list(option) == []:
            raise TecvarError(f"{name} is an empty list. Name at least one arm.")
    if any(label is None for label in _named(control)):
        raise TecvarError(f"control={control!r} lists None. Give those rows a label, and list it.")
    named = [spelling(label) for label in _named(control) + _named(treated) if label is not None]
    if len(set(named)) < len(named):
        raise TecvarError(
            f"control={control!r} and treated={treated!r} name the same arm twice. "
            "Name each arm once."
        )


@dataclass(frozen=True)
class Arms:
    """Arm 0 is control; the treated arms follow in the order they were asked for.

    Where several controls are pooled, `labels[0]` lists them and `spellings[0]` is the first one's.
    """

    labels: list[Any]
    spellings: list[str]

    @property
    def pooled(self) -> list[Any]:
        """The labels of the pooled controls. It is empty if there is only one control."""
        return label_list(self.labels[0]) or []

    def control_number(self, label: Any) -> int:
        """Return the label's place among the pooled controls."""
        text, controls = spelling(label), list(map(spelling, self.pooled))
        return controls.index(text) if text in controls else LEFT_OUT

    def code(self, label: Any) -> int:
        if self.control_number(label) != LEFT_OUT:
            return 0
        text = spelling(label)
        if text in self.spellings:
            return self.spellings.index(text)
        return UNLABELLED if text in LABEL_GAPS else LEFT_OUT


def too_many_arms(name: str, labels: Iterable[Any] = ()) -> TecvarError:
    """Return the error for a column over the limit, with a fix that suits its `labels`."""
    labels = list(labels)
    cause = (
        f"Treatment column {name!r} has more than {MAX_ARMS} distinct values, which is the limit "
        "even if control= and treated= name only some of them."
    )
    if doses := _doses(labels):
        split = _split_at(name, doses[len(doses) // 2], labels)
        return TecvarError(f"{cause} It looks continuous. {split}")
    arms = [label for label in labels if spelling(label) not in LABEL_GAPS][:2]
    example = f", as in frame.filter(pl.col({name!r}).is_in({arms!r}))" if arms else ""
    return TecvarError(
        f"{cause} If it does hold the arms, first keep only the rows of those to compare{example}. "
        "If it holds a dose, pass an expression that is true of the higher doses as the treatment."
    )


def _doses(labels: Iterable[Any]) -> list[int | float]:
    """Return the finite labels in rising order, or none unless all labels are numbers."""
    numbers = [float(label) if isinstance(label, Decimal) else label for label in labels]
    if not all(type(number) in (int, float) for number in numbers):
        return []
    return sorted(filter(math.isfinite, numbers))


def _split_at(name: str, cut: float, labels: Iterable[Any]) -> str:
    # Polars puts NaN above every number, which would count a missing dose as a high one.
    column = f"pl.col({name!r})" + ".fill_nan(None)" * any(label != label for label in labels)
    return (
        f"To compare the doses above {cut!r} with the others, pass treatment={column} > {cut!r}, "
        "or choose another cut."
    )


def _doses_error(name: str, seen: Mapping[str, Any], rows: Counter[str]) -> TecvarError | None:
    """Return the error for unnamed arms, if they are numbers that look like doses."""
    doses = _doses(seen.values())
    if len(doses) <= 2 or (len(doses) <= _MOST_CODED_ARMS and not any(dose % 1 for dose in doses)):
        return None
    at_most = np.cumsum([rows[spelling(dose)] for dose in doses])
    median = doses[min(int(np.searchsorted(at_most, at_most[-1] / 2)), len(doses) - 2)]
    has_untreated = doses[0] == 0 and at_most[0] >= _LEAST_UNTREATED_SHARE * at_most[-1]
    return TecvarError(
        f"Treatment column {name!r} has {len(doses)} values from {doses[0]!r} to {doses[-1]!r}, "
        "and an effect compares two arms. "
        f"{_split_at(name, 0 if has_untreated else median, seen.values())} To compare the highest "
        f"dose with the lowest, pass control={doses[0]!r}, treated={doses[-1]!r}. A list of "
        "doses as treated= gives an effect for each."
    )


def match_arms(
    name: str, seen: Mapping[str, Any], rows: Counter[str], control: Any, treated: Any
) -> Arms:
    """Choose the arms. `seen` maps each spelling in the column to a label as it was written."""
    controls, wanted = _named(control), _named(treated)
    named = [spelling(label) for label in controls + wanted if label is not None]
    found = {text: seen[text] for text in sorted(seen) if text not in LABEL_GAPS or text in named}
    has = f"Treatment column {name!r} has"
    shown = listing(found.values())
    if len(found) < 2:
        raise TecvarError(
            f"{has} {f'only one arm, {shown}' if found else 'no labels, only nulls'}. "
            "An effect needs both a control and a treated arm: check the filters before this call."
        )
    for label in controls + wanted:
        if label is not None and spelling(label) not in found:
            raise TecvarError(f"{has} no arm {label!r}. Its arms are {shown}.")
    # A hint must not offer a stray label, such as a footer's 'Total', as an arm.
    stray = [text for text in found if rows[text] <= 2 < max(rows.values()) / 5]
    rest = sorted((text for text in found if text not in named), key=stray.__contains__)
    if control is not None and wanted:
        order = named
    elif named and len(rest) == 1:
        order = rest + named if control is None else named + rest
    else:
        order = next((list(pair) for pair in _OBVIOUS if set(pair) == set(found)), [])
    if not rest and not wanted and len(controls) > 1:
        raise TecvarError(f"{has} arms {shown}, and control lists them all. Leave out the treated.")
    if order and len(controls) > 1:
        pooled, others = order[: len(controls)], order[len(controls) :]
        labels = [[found[text] for text in pooled], *(found[text] for text in others)]
        return Arms(labels, [pooled[0], *others])
    if order:
        return Arms([found[text] for text in order], order)
    if not named and (error := _doses_error(name, seen, rows)):
        raise error
    if not rest and control is None:
        raise TecvarError(f"{has} arms {shown}, and treated lists them all. Make one the control.")
    ask = "Say which is which" if len(found) == 2 else "Name the ones to compare"
    candidates = [text for text in rest if text not in stray] or rest
    raise TecvarError(
        f"{has} {len(found)} arms: {shown}. {ask}{_hint(found, candidates, control, treated)}."
        + f" {listing(found[text] for text in stray)} marks hardly any rows, and may be a footer "
        "or a typing error. The rows of arms that are not named are left out." * bool(stray)
    )


def _hint(found: Mapping[str, Any], rest: list[str], control: Any, treated: Any) -> str:
    """Suggest a control only if the words settle it, as the wrong order turns harm into gain."""
    if control is None:
        if (place := control_among([str(found[text]) for text in rest])) is None:
            other = "<the changed arm>" if treated is None else repr(treated)
            return (
                ", as the labels do not show which is the baseline: pass control=<the unchanged "
                f"arm>, treated={other}"
            )
        base = rest[place]
        control, rest = found[base], [text for text in (*rest, *found) if text != base]
    other = found[rest[0]] if treated is None else treated
    return f", for example control={control!r}, treated={other!r}"
