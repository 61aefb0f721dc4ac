"""The page's first screen, for a reader who writes no code. What does not fit is folded away."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from html import escape

from tecvar_frames.report.advice import Advice
from tecvar_frames.report.markup import aside, badge, folded, paragraph
from tecvar_frames.report.metric_table import MetricRow, metric_row, metric_table
from tecvar_frames.report.text import percent_text

# This leaves room under 600 words for the headings of the folded parts that follow.
MOST_WORDS = 580
_DECISIONS = {
    "hold": "Hold",
    "withheld": "No verdict",
    "ship_except": "Ship, with exceptions",
    "open": "Undecided",
    "ship": "Ship",
}
# A crowded screen shows at least this many metrics, and at most this many doubts or comparisons.
_FEWEST_METRICS, _MOST_DOUBTS, _MOST_COMPARISONS = 3, 2, 12
_MOST_LEADING_ARMS = 2
_ROW = "A row is one record of the data, such as one user."
_WARNED = "The analysis raised warnings, which the analyst should read."


@dataclass(frozen=True)
class Card:
    """Holds the decision for one group and arm."""

    label: str
    decision: str
    opening: str
    next_step: str
    for_the_analyst: list[str]
    doubts: list[str]
    named_group: list[str]
    coverage: list[str]
    design: list[str]
    scope: list[str]
    metrics: list[MetricRow]
    caption: str

    @classmethod
    def of(cls, label: str, advice: Advice) -> "Card":
        launch = advice.launch
        # The design gives the size of the study, so a row gives its own only where that differs.
        shows_rows = advice.sizes_differ
        excluded = {own.name for own in launch.excluded if advice.is_about_the_rest}
        metrics = [
            replace(
                metric_row(advice.study, own, advice.role(own), shows_rows=shows_rows),
                has_exclusion=own.name in excluded,
            )
            for own in advice.metrics
        ]
        level = percent_text(launch.deciding.criteria.level)
        rows = "the rows that are not excluded" if advice.is_about_the_rest else "the analysed rows"
        caption = (
            f"The table describes {rows}, with a {level} confidence interval below each change."
        )
        return cls(
            label,
            launch.decision,
            advice.opening(),
            advice.next_step.text(),
            advice.next_step.for_the_analyst(),
            [*advice.faults(), *advice.doubts],
            advice.named_group(),
            [*advice.coverage(), *advice.obstacles()],
            advice.design(),
            advice.scope(),
            metrics,
            caption if any(own.verdict.searched for own in advice.metrics) else "",
        )


@dataclass(frozen=True)
class Opening:
    title: str
    # Several comparisons have a headline.
    headline: str | None
    leading_arms: list[str]
    cards: list[Card]
    notes: list[str]
    has_warnings: bool


def first_screen(opening: Opening) -> str:
    """Return the fullest layout that has few enough words, or else the shortest."""
    top = [f"<h1>{escape(opening.title)}</h1>"]
    top += [f'<p class="lead">{escape(opening.headline)}</p>'] if opening.headline else []
    leading = paragraph(opening.leading_arms)
    if len(opening.leading_arms) > _MOST_LEADING_ARMS:
        leading = folded("Which arm gains most", leading, is_printed=True)
    top.append(leading)
    for layout in _layouts(opening):
        screen = "\n".join([*top, *layout])
        if _visible_words(screen) <= MOST_WORDS:
            break
    return screen


def _visible_words(html: str) -> int:
    # A folded part shows only its heading. Parts may be nested, so the innermost go first.
    inner = (
        r"(?s)<details[^>]*><summary>((?:(?!<details).)*?)</summary>(?:(?!<details).)*?</details>"
    )
    while "<details" in html:
        html = re.sub(inner, r" \1 ", html)
    return len(re.sub(r"<[^>]+>", " ", html).split())


def _layouts(opening: Opening) -> Iterator[list[str]]:
    """Yield the layouts from the fullest on. Each folds away what a reader needs least."""
    cards = opening.cards
    # The comparisons share these sentences.
    scope = list(dict.fromkeys(sentence for card in cards for sentence in card.scope))
    scope += [_ROW, *[_WARNED] * opening.has_warnings]
    designs = [" ".join([*[f"{card.label}."] * bool(card.label), *card.design]) for card in cards]
    assumptions = "".join(map(aside, [*designs, " ".join(opening.notes)]))
    yield [*map(_card, cards), aside(" ".join(scope)), assumptions]

    end = aside(" ".join(scope)) + folded(
        "The design and its assumptions", assumptions, is_printed=True
    )
    yield [*(_card(card, _MOST_DOUBTS) for card in cards), end]
    if len(cards) == 1:
        counts = range(len(cards[0].metrics) - 1, _FEWEST_METRICS - 1, -1)
        yield from ([_card(cards[0], _MOST_DOUBTS, count), end] for count in counts)
        yield [_card(cards[0], None, _FEWEST_METRICS, folds_grounds=True), end]
        return
    yield [*(_card(card, folds_grounds=True) for card in cards), end]
    yield [*map(_short_card, cards), end]
    yield [*(_folded_card(card, shows_sentences=True) for card in cards), end]
    gravest = sorted(cards, key=lambda card: list(_DECISIONS).index(card.decision))
    lines = [_folded_card(card, shows_sentences=False) for card in gravest]
    more = "\n".join(lines[_MOST_COMPARISONS:])
    heading = f"{len(lines) - _MOST_COMPARISONS:,} more of the comparisons"
    yield [*lines[:_MOST_COMPARISONS], folded(heading, more, is_printed=True) * bool(more), end]


def _heading(card: Card) -> str:
    doubted = bool(card.doubts) and card.decision != "withheld"
    marks = [badge(card.decision, _DECISIONS[card.decision])]
    return " ".join([escape(card.label), *marks, *[badge("warning", "Check first")] * doubted])


def _short_card(card: Card) -> str:
    """Show only the metrics that need attention."""
    count = max(1, sum(not row.is_unremarkable for row in card.metrics))
    return _card(card, None, count, folds_grounds=True)


def _folded_card(card: Card, *, shows_sentences: bool) -> str:
    sentences = f"<span>{escape(card.opening)} {escape(card.next_step)}</span>"
    return folded(f"{_heading(card)} {sentences * shows_sentences}", _card(card))


def _card(
    card: Card,
    most_doubts: int | None = None,
    most_metrics: int | None = None,
    *,
    folds_grounds: bool = False,
) -> str:
    shown = card.doubts[:most_doubts]
    doubts = paragraph(shown)
    if others := card.doubts[len(shown) :]:
        doubts += folded(f"{len(others):,} more", paragraph(others), is_printed=True)
    parts = {
        "What is wrong" if card.decision == "withheld" else "Doubts": doubts,
        "The group that stands out": paragraph(card.named_group),
        "What the decision covers": paragraph(card.coverage),
    }
    sections = (f"<section><h3>{name}</h3>{text}</section>" for name, text in parts.items() if text)
    grounds = f'<div class="parts">{"".join(sections)}</div>'
    return "\n".join(
        [
            f'<section class="card {card.decision}"><h2>{_heading(card)}</h2>',
            f'<p class="lead">{escape(card.opening)}</p>',
            f"<p>{escape(card.next_step)}</p></section>",
            aside(card.caption),
            _metrics(card.metrics, most_metrics),
            folded("The grounds", grounds, is_printed=True) if folds_grounds else grounds,
        ]
    )


def _metrics(rows: list[MetricRow], most: int | None) -> str:
    """Put the goals first. Where rows must be folded, the guardrails that hold are folded."""
    rows = sorted(rows, key=lambda row: row.role != "goal")
    if most is None or len(rows) <= most:
        return metric_table(rows)
    rows.sort(key=lambda row: (row.role != "goal", row.is_unremarkable, row.verdict == "open"))
    heading = f"{len(rows) - most:,} more of the metrics"
    if all(row.is_unremarkable for row in rows[most:]):
        heading += ": guardrails that are within their margins"
    return metric_table(rows[:most]) + folded(heading, metric_table(rows[most:]), is_printed=True)
