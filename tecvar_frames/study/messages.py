"""Joins the warnings of many comparisons into a few messages."""

from collections.abc import Iterable

from tecvar_frames.core.errors import TooSmallError, listing, warn


def gather(warnings: Iterable[tuple[str, dict[str, str]]]) -> list[str]:
    """One message per kind of warning, naming every comparison that it concerns."""
    by_kind: dict[str, dict[str, list[str]]] = {}
    for label, own in warnings:
        for kind, text in own.items():
            by_kind.setdefault(kind, {}).setdefault(text, []).append(label)
    return [
        "\n".join(labelled(labels, text) for text, labels in texts.items())
        for texts in by_kind.values()
    ]


def warn_all(messages: Iterable[str]) -> None:
    for message in messages:
        warn(message)


def labelled(labels: list[str], text: str) -> str:
    named = [f"[{label}]" for label in labels if label]
    return f"{listing(named, 50, quote=False)} {text}" if named else text


def too_small_warning(error: TooSmallError) -> str:
    return f"Too small to analyse, so the estimates are null. {error}"
