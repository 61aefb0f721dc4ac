"""Shows the declared options in `help()` and in a notebook's completions."""

import inspect
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

from tecvar_frames.core.options import declared

F = TypeVar("F", bound=Callable[..., Any])


def documents(options: type, like: Callable[..., Any] | None = None) -> Callable[[F], F]:
    """Spell out `**options` in the signature and in the docstring, which `like` may lend."""

    def decorate(function: F) -> F:
        empty = inspect.Parameter.empty
        *leading, _ = inspect.signature(function).parameters.values()
        parameters = [parameter.replace(annotation=empty) for parameter in leading]
        lines = [inspect.cleandoc(function.__doc__ or ""), "", "Options", "-------"]
        for name, option in declared(options).items():
            keyword = inspect.Parameter.KEYWORD_ONLY
            parameters.append(inspect.Parameter(name, keyword, default=option.default))
            lines.append(f"{name} : default {option.default!r}")
            lines += [f"    {line}" for line in _wrapped(option.meaning)]
        function.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        function.__doc__ = "\n".join(lines) if like is None else like.__doc__
        return function

    return decorate


def _wrapped(text: str) -> list[str]:
    """Break text into lines that fit a terminal, after `help()` has indented them."""
    return textwrap.wrap(text, width=72, break_on_hyphens=False)
