"""Joins the warnings of many comparisons into a few messages."""

from collections.abc import Iterable, Sequence

from tecvar_frames.checks.checked_rows import Alarm
from tecvar_frames.core.errors import TecvarError, TooSmallError, listing, warn
from tecvar_frames.study.study import Comparison, Study


def gather(warnings: Iterable[tuple[str, Sequence[Alarm]]]) -> list[str]:
    """One message per kind of warning, naming every comparison that it concerns."""
    by_kind: dict[str, dict[str, list[str]]] = {}
    for label, own in warnings:
        for alarm in own:
            by_kind.setdefault(alarm.kind, {}).setdefault(alarm.text, []).append(label)
    return [
        "\n".join(labelled(labels, text) for text, labels in texts.items())
        for texts in by_kind.values()
    ]


def warn_all(messages: Iterable[str]) -> None:
    for message in messages:
        warn(message)


def keys_label(keys: Iterable[tuple[str, object]]) -> str:
    return ", ".join(
        f"{name}={value!r}" if isinstance(value, str) else f"{name}={value}" for name, value in keys
    )


def labelled(labels: list[str], text: str) -> str:
    named = [f"[{label}]" for label in labels if label]
    return f"{listing(named, 50, quote=False)} {text}" if named else text


def too_small_alarm(study: Study, comparison: Comparison, error: TooSmallError) -> Alarm:
    """Under `by` it nulls one group and spares the others. Without, it ends the call."""
    if not study.roles.by:
        raise TecvarError(labelled([comparison.label], str(error))) from None
    return Alarm(
        "small", f"Too small to analyse, so the estimates are null. {error}", withholds=True
    )


def fit_warnings(study: Study, comparisons: Iterable[Comparison]) -> list[str]:
    return study.warnings + gather(
        (comparison.label, comparison.alarms) for comparison in comparisons
    )
