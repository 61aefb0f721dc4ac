"""The report: one HTML page that loads nothing and runs nothing."""

import base64
from collections.abc import Iterator
from dataclasses import dataclass
from html import escape
from importlib import resources

import polars as pl

from tecvar_frames.report import figures, tables
from tecvar_frames.report.text import percent

_MOST_TERMS = 10
_MOST_BALANCE_ROWS = 5
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_VERDICTS = {
    True: ("harm", "Harm found"),
    False: ("none", "Harm neither found nor ruled out"),
    None: ("open", "No verdict"),
}
_MEANINGS = {
    "upper": "The average effect in the group that the model ranks lowest. The worst-affected "
    "individuals fare no better, so an interval below zero is evidence of harm.",
    "upper_binary": "The worst-affected individuals fare no better than this, given that each "
    "outcome is 0 or 1.",
    "lower_binary": "They fare no worse than this, given that each outcome is 0 or 1. It is a "
    "worst case and not a forecast.",
    "lower_variance": "They fare no worse than this, however the effect varies between people "
    "who look alike. It is a worst case and not a forecast.",
    "lower_given_variance": "They fare no worse than this, if the assumed cap on the effect's "
    "variance holds.",
}


@dataclass(frozen=True)
class Details:
    """One comparison's tidy frames. None stands for a table that a warning explains away."""

    curve: pl.DataFrame | None
    bounds: pl.DataFrame | None
    profile: pl.DataFrame | None
    effect_modifiers: pl.DataFrame | None
    diagnostics: pl.DataFrame | None
    warnings: list[str]


@dataclass(frozen=True)
class Section:
    label: str
    harm: bool | None
    sentences: list[str]
    details: Details | None


@dataclass(frozen=True)
class Page:
    subject: str
    level: float
    profile_alpha: float
    sections: list[Section]
    notes: list[str]
    warnings: list[str]
    options: dict[str, str]
    defaults: dict[str, str]
    versions: dict[str, str]


def render(page: Page, *, plots: bool) -> str:
    css = resources.files(__package__).joinpath("page.css").read_text(encoding="utf-8")
    lines = [
        "<!doctype html>",
        '<html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f"<title>Treatment effect risk: {escape(page.subject)}</title>",
        f"<style>\n{css}</style></head><body>",
        "<h1>Treatment effect risk</h1>",
        _aside(f"{page.subject}. A negative value means harm."),
        *_verdicts(page),
    ]
    for place, section in enumerate(page.sections):
        if section.details is not None:
            lines.append(f'<h2 id="part-{place}">{escape(section.label or "ScoredRows")}</h2>')
            lines += map(_warning, section.details.warnings)
            lines += _risk(section.details, page.level, plots=plots)
            lines += _who(section.details, page)
            lines += _diagnostics(section.details)
    return "\n".join([*lines, *_provenance(page), "</body></html>\n"])


def _aside(text: str) -> str:
    return f'<p class="aside">{escape(text)}</p>'


def _warning(text: str) -> str:
    return f'<p class="card warning"><strong>Warning.</strong> {escape(text)}</p>'


def _block(heading: str, explanation: str, content: str) -> str:
    return f'<div class="whole"><h3>{heading}</h3>{_aside(explanation)}{content}</div>'


def _verdicts(page: Page) -> Iterator[str]:
    yield "<h2>Verdict</h2>"
    for place, section in enumerate(page.sections):
        tone, verdict = _VERDICTS[section.harm]
        label = escape(section.label)
        if label and section.details is not None:
            label = f'<a href="#part-{place}">{label}</a>'
        opening, *rest = map(escape, section.sentences)
        badge = f'<span class="badge {tone}">{verdict}</span>'
        yield f'<div class="card {tone}"><h3>{label} {badge}</h3>'
        yield f"<p>{opening}</p>" + f"<p>{' '.join(rest)}</p>" * bool(rest) + "</div>"
    yield from map(_warning, page.warnings)
    yield from map(_aside, page.notes)


def _risk(details: Details, level: float, *, plots: bool) -> Iterator[str]:
    if details.curve is not None and plots:
        image = base64.b64encode(figures.svg(details.curve)).decode()
        yield (
            '<figure><img alt="The bounds over the worst-affected share, as in the table below" '
            f'src="data:image/svg+xml;base64,{image}"><figcaption>Bounds on the average effect '
            f"among the worst affected. Each shaded band holds at {percent(level)} confidence for "
            "all shares at once.</figcaption></figure>"
        )
    elif details.curve is not None:
        yield _aside(f"The curves are left out. {figures.INSTALL_HINT}")
    if details.bounds is not None:
        shown = set(details.bounds["bound"])
        meanings = {name: text for name, text in _MEANINGS.items() if name in shown}
        yield _block(
            "How badly the worst affected fare",
            f"Each {percent(level)} interval is for a share chosen in advance. The verdict "
            "searches over shares, so it asks for stronger evidence.",
            tables.bounds(details.bounds) + tables.pairs(meanings),
        )


def _who(details: Details, page: Page) -> Iterator[str]:
    if details.profile is not None and details.profile.is_empty():
        yield _block("Who is worst affected", "No covariate tells people apart.", "")
    elif details.profile is not None:
        yield _block(
            "Who is worst affected",
            f"The averages of the {percent(page.profile_alpha)} that the model ranks lowest, "
            "whether or not they are truly worse off."
            + _cut(details.profile.height, _MOST_TERMS, "largest gaps"),
            tables.profile(details.profile.head(_MOST_TERMS)),
        )
    # The first row is the average effect, which the verdict has given.
    if details.effect_modifiers is not None and details.effect_modifiers.height > 1:
        slopes = details.effect_modifiers[1:]
        clarity = (pl.col("estimate") / pl.col("se")).abs().fill_nan(None)
        clearest = slopes.sort(clarity, descending=True, nulls_last=True, maintain_order=True)
        yield _block(
            "What the effect varies with",
            "Per unit of a covariate or against its commonest level, with the others held fixed. "
            f"The {percent(page.level)} intervals do not allow for how many there are."
            + _cut(slopes.height, _MOST_TERMS, "clearest"),
            tables.effect_modifiers(clearest.head(_MOST_TERMS)),
        )


def _diagnostics(details: Details) -> Iterator[str]:
    if (checks := details.diagnostics) is None:
        return
    balance = pl.col("check") == "balance"
    shown = checks.filter(~balance | pl.col("flag") | (balance.cum_sum() <= _MOST_BALANCE_ROWS))
    flagged, hidden = checks["flag"].sum(), checks.height - shown.height
    yield "<h3>Diagnostics</h3>"
    yield _aside(
        f"Checks flagged: {flagged or 'none'}."
        + f" Unflagged balance checks left out: {hidden:,}." * bool(hidden)
    )
    yield tables.diagnostics(shown)


def _cut(count: int, most: int, which: str) -> str:
    return f" These are the {most} {which} of {count:,}." if count > most else ""


def _provenance(page: Page) -> Iterator[str]:
    yield '<div class="whole"><h2>To reproduce this</h2>'
    yield _aside(
        "Pass the same rows and these options to tecvar_frames.fit, then call "
        f"report(path, level={page.level})."
    )
    yield tables.pairs(page.options)
    defaults = ", ".join(f"{name}={value}" for name, value in page.defaults.items())
    versions = ", ".join(f"{name} {version}" for name, version in page.versions.items())
    yield _aside(f"Left at their defaults: {defaults}.")
    yield _aside(f"Versions: {versions}.")
    yield _aside("Method: Kallus, Treatment Effect Risk: Bounds and Inference, arXiv:2201.05893.")
    yield "</div>"
