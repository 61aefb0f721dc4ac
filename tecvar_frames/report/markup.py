"""The small pieces of HTML that the page is made of. Those that take text escape it."""

from collections.abc import Iterable
from html import escape


def aside(text: str) -> str:
    return f'<p class="aside">{escape(text)}</p>' if text else ""


def warning(text: str) -> str:
    return f'<p class="card warning"><strong>Warning.</strong> {escape(text)}</p>'


def badge(tone: str, text: str) -> str:
    return f'<span class="badge {tone}">{escape(text)}</span>'


def paragraph(sentences: Iterable[str]) -> str:
    text = " ".join(sentences)
    return f"<p>{escape(text)}</p>" if text else ""


def folded(heading: str, content: str, *, is_printed: bool = False) -> str:
    """Fold the content away under its heading. Both are HTML already."""
    attribute = ' class="printed"' * is_printed
    return f"<details{attribute}><summary>{heading}</summary>{content}</details>"


def paragraphs(text: str) -> str:
    parts = (escape(part).replace("\n", "<br>") for part in text.split("\n\n") if part)
    return "".join(f"<p>{part}</p>" for part in parts)


def in_a_notebook(content: str) -> str:
    """Keep a notebook from reading the dollar signs in labels as mathematics."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{content}</div>'
