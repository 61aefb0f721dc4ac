"""The package's error and warning, and the wording that their messages share."""

import difflib
import inspect
import warnings
from collections.abc import Iterable, Sequence

import polars as pl

_PASS_THROUGH = ("tecvar_frames", "polars", "contextlib")


class TecvarError(ValueError):
    """The data or an option cannot be used. The message names the cause and the fix."""


class TecvarWarning(UserWarning):
    """A result was computed, but there is a reason to read it with care."""


class TooSmallError(TecvarError):
    """Too few rows or clusters. Under `by`, this gives null results for that group alone."""


class TemporaryFileError(OSError, TecvarError):
    """A temporary file cannot be written. A program that handles system errors catches it too."""


def warn(message: str) -> None:
    """Warn from the caller's own line, however deep in the package the cause was found."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in _PASS_THROUGH:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, TecvarWarning, stacklevel=level)


def listing(items: Iterable[object], most: int = 8, *, quote: bool = True) -> str:
    shown = [repr(item) if quote else str(item) for item in items]
    rest = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def in_a_row(items: Sequence[str], word: str, *, comma: bool = False) -> str:
    """Join items as in "a, b or c". Long items read better with a `comma` before the word."""
    *first, last = items or [""]
    return f"{', '.join(first)}{',' * comma} {word} {last}" if first else last


def nearest(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the closest known names, or failing that the first few."""
    by_text = {str(item).strip().casefold(): item for item in known}
    close = difflib.get_close_matches(str(name).strip().casefold(), by_text, n=3)
    if close:
        return f"Did you mean {' or '.join(repr(by_text[text]) for text in close)}?"
    return f"Choose from {listing(by_text.values(), 12)}."


def as_code(value: object) -> str:
    """An option's value as it would be typed. An expression's repr is cut and holds an address."""
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(as_code, value))}]"
    if isinstance(value, dict):
        return f"{{{', '.join(f'{key!r}: {as_code(item)}' for key, item in value.items())}}}"
    return str(value) if isinstance(value, pl.Expr) else repr(value)


def keys_label(keys: Iterable[tuple[str, object]]) -> str:
    return ", ".join(
        f"{name}={value!r}" if isinstance(value, str) else f"{name}={value}" for name, value in keys
    )
