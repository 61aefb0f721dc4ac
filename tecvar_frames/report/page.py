"""The report: one HTML page that loads nothing and runs nothing. The decision comes first."""

from collections.abc import Iterator
from dataclasses import dataclass
from html import escape
from importlib import resources

from tecvar_frames.report import tables
from tecvar_frames.report.evidence import Details, evidence
from tecvar_frames.report.markup import aside, folded, paragraph, warning
from tecvar_frames.report.opening import Opening, first_screen

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


@dataclass(frozen=True)
class Section:
    label: str
    details: Details


@dataclass(frozen=True)
class Page:
    opening: Opening
    sections: list[Section]
    notes: list[str]
    warnings: list[str]
    # These are the arguments of `report`, the chosen options of the fit, and its other options.
    arguments: str
    options: dict[str, str]
    defaults: dict[str, str]
    versions: dict[str, str]


def render(page: Page, *, plots: bool) -> str:
    css = resources.files(__package__).joinpath("page.css").read_text(encoding="utf-8")
    sections = (
        folded(escape(section.label), "\n".join(evidence(section.details, plots=plots)))
        for section in page.sections
    )
    notes = "\n".join(_notes(page))
    lines = [
        "<!doctype html>",
        '<html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f"<title>{escape(page.opening.title)}</title>",
        f"<style>\n{css}</style></head><body>",
        f"<main>{first_screen(page.opening)}</main>",
        "<footer><h2>For the analyst</h2>",
        folded("Warnings and notes", notes) * bool(notes),
        folded("Evidence for each metric", "\n".join(sections)) * bool(page.sections),
        folded("To reproduce this", "\n".join(_provenance(page)), is_printed=True),
        "</footer></body></html>\n",
    ]
    return "\n".join(lines)


def _notes(page: Page) -> Iterator[str]:
    yield from map(warning, page.warnings)
    for card in page.opening.cards:
        if card.for_the_analyst:
            yield paragraph([*[f"{card.label}."] * bool(card.label), *card.for_the_analyst])
    yield from map(aside, page.notes)


def _provenance(page: Page) -> Iterator[str]:
    yield aside(
        "Pass the same rows and these options to tecvar_frames.fit, then call "
        f"report(path, {page.arguments})."
    )
    yield tables.pairs(page.options)
    defaults = ", ".join(f"{name}={value}" for name, value in page.defaults.items())
    versions = ", ".join(f"{name} {version}" for name, version in page.versions.items())
    yield aside(f"These options were left at their defaults: {defaults}.")
    yield aside(f"The versions were {versions}.")
    yield aside(
        "The bounds follow Kallus, Treatment Effect Risk: Bounds and Inference, arXiv:2201.05893."
    )
