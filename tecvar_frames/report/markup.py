"""The small pieces of HTML that the page is made of. Each escapes its text."""

from html import escape


def aside(text: str) -> str:
    return f'<p class="aside">{escape(text)}</p>'


def warning(text: str) -> str:
    return f'<p class="card warning"><strong>Warning.</strong> {escape(text)}</p>'


def badge(tone: str, text: str) -> str:
    return f'<span class="badge {tone}">{escape(text)}</span>'


def folded(heading: str, explanation: str, content: str) -> str:
    """Folded away on screen, and open on paper. `content` is HTML already."""
    return f"<details><summary>{heading}</summary>{aside(explanation)}{content}</details>"


def paragraphs(text: str) -> str:
    parts = (escape(part).replace("\n", "<br>") for part in text.split("\n\n") if part)
    return "".join(f"<p>{part}</p>" for part in parts)


def in_a_notebook(content: str) -> str:
    """Keep a notebook from reading the dollar signs in labels as mathematics."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{content}</div>'
