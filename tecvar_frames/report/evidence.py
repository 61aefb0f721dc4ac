"""The part of the page that backs one outcome's verdict: its pictures and its tables."""

import base64
from collections.abc import Iterator
from dataclasses import dataclass, replace
from html import escape

import polars as pl

from tecvar_frames.harm.criteria import Criteria
from tecvar_frames.report import figures, tables
from tecvar_frames.report.markup import aside, folded, warning
from tecvar_frames.report.text import bound_label, percent_text
from tecvar_frames.report.units import Units

PROFILE_ALPHA = 0.1
_MOST_TERMS = 10
_MOST_BALANCE_ROWS = 5
_MEANINGS = {
    "upper": "This is the average effect in the group that the model ranks lowest. The "
    "worst-affected individuals fare no better, so an interval below zero is evidence of harm.",
    "upper_sharp": "The worst-affected individuals fare no better than this, going by the "
    "ranking and by the shape of the outcome in each arm.",
    "lower_sharp": "They fare no worse than this, however the effect varies between people who "
    "look alike. It is a worst case and not a forecast.",
    "upper_binary": "The worst-affected individuals fare no better than this, given that each "
    "outcome is 0 or 1.",
    "lower_binary": "They fare no worse than this, given that each outcome is 0 or 1. It is a "
    "worst case and not a forecast.",
    "lower_given_variance": "They fare no worse than this, if the assumed cap on the effect's "
    "variance holds.",
}


@dataclass(frozen=True)
class Details:
    """One comparison's tidy frames. None stands for one that is left out."""

    criteria: Criteria
    units: Units
    sentences: list[str]
    diagnostics: pl.DataFrame | None
    warnings: list[str]
    segments: pl.DataFrame | None = None
    curve: pl.DataFrame | None = None
    rollout: pl.DataFrame | None = None
    bounds: pl.DataFrame | None = None
    profile: pl.DataFrame | None = None
    effect_modifiers: pl.DataFrame | None = None

    @property
    def shared_units(self) -> Units:
        """For what is not about a named group, and so has no mean of its own."""
        return replace(self.units, scale=self.units.scale.for_unnamed_groups())


def evidence(details: Details, *, plots: bool) -> Iterator[str]:
    if details.sentences:
        yield f"<p>{escape(' '.join(details.sentences))}</p>"
    if plots:
        yield from _pictures(details)
    elif details.curve is not None:
        yield aside(f"The curves are left out. {figures.INSTALL_HINT}")
    yield from map(warning, details.warnings)
    yield from _tables(details)
    yield from _who(details)
    yield from _diagnostics(details)


def _part(heading: str, explanation: str, content: str) -> str:
    return folded(escape(heading), aside(explanation) + content)


def _scaled(frame: pl.DataFrame, units: Units) -> pl.DataFrame:
    return frame.with_columns(pl.col("estimate", "se", "ci_low", "ci_high") * units.factor)


def _gain(units: Units) -> str:
    """The heading of a column of effects."""
    return f"Gain, in {units.name}" if units.name else "Gain"


def _figure(frame: pl.DataFrame, units: Units, margin: float, heading: str, caption: str) -> str:
    svg = figures.svg(_scaled(frame, units), units.factor * margin, units.name)
    return (
        f'<figure><h3>{heading}</h3><img alt="{heading}, as in the tables below" '
        f'src="data:image/svg+xml;base64,{base64.b64encode(svg).decode()}">'
        f"<figcaption>{escape(caption)}</figcaption></figure>"
    )


def _pictures(details: Details) -> Iterator[str]:
    criteria, shared = details.criteria, details.shared_units
    confidence = f"{percent_text(criteria.level)} confidence"
    if details.segments is not None and details.segments.height:
        caption = (
            f"The bars hold at {confidence} and are corrected for multiple comparisons, so one "
            "that lies wholly left of the margin shows harm. A test of non-inferiority needs no "
            "such correction, so a bar may reach past the margin even where the decision is to "
            "ship."
        )
        heading = "The segments that fare worst"
        yield _figure(details.segments, details.units, criteria.margin, heading, caption)
    if details.curve is not None:
        caption = (
            "For the worst-affected individuals, the truth lies between the best and the worst "
            f"case. Each shaded band holds at {confidence} for all shares at once."
        )
        if "upper" in details.curve["bound"]:
            caption += (
                " Even the best case can lie below the group ranked lowest, as that group's "
                "average mixes those who lose with those who do not."
            )
        margin = criteria.margin if shared == details.units else 0
        yield _figure(details.curve, shared, margin, "How the worst affected fare", caption)
    if details.rollout is not None:
        caption = (
            "The curve shows the gain per person, compared with treating everyone, from excluding "
            "those with the lowest predicted effect."
        )
        yield _figure(details.rollout, shared, 0, "What an exclusion would gain", caption)


def _tables(details: Details) -> Iterator[str]:
    level, units, shared = percent_text(details.criteria.level), details.units, details.shared_units
    if details.segments is not None and details.segments.height:
        explanation = f"The {level} intervals are corrected for multiple comparisons."
        table = tables.segments(_scaled(details.segments, units), _gain(units), units.level)
        yield _part("The worst segments", explanation, table)
    if details.bounds is not None:
        shown = set(details.bounds["bound"])
        meanings = {
            bound_label(name, None): text for name, text in _MEANINGS.items() if name in shown
        }
        yield _part(
            "How badly the worst affected fare",
            f"The figures are gains{f', in {shared.name}' * bool(shared.name)}. Each {level} "
            "interval is for a share that was chosen in advance. The verdict is corrected for "
            "multiple comparisons, so it asks for stronger evidence.",
            tables.bounds(_scaled(details.bounds, shared)) + tables.pairs(meanings),
        )
    if details.rollout is not None:
        explanation = "Exclude the new rows for which predict() is at or below the threshold."
        table = tables.rollout(_scaled(details.rollout, shared), _gain(shared))
        yield _part("Whom to exclude", explanation, table)


def _who(details: Details) -> Iterator[str]:
    if details.profile is not None and details.profile.is_empty():
        yield _part("Who is worst affected", "No covariate tells people apart.", "")
    elif details.profile is not None:
        yield _part(
            "Who is worst affected",
            f"The table describes the {percent_text(PROFILE_ALPHA)} with the lowest predicted "
            "effect, whether or not they are truly worse off."
            + _cut(details.profile.height, _MOST_TERMS, "largest differences"),
            tables.profile(details.profile.head(_MOST_TERMS)),
        )
    # The first row is the average effect, which the verdict has given.
    if details.effect_modifiers is not None and details.effect_modifiers.height > 1:
        slopes, units = details.effect_modifiers[1:], details.shared_units
        level = percent_text(details.criteria.level)
        clarity = (pl.col("estimate") / pl.col("se")).abs().fill_nan(None)
        clearest = slopes.sort(clarity, descending=True, nulls_last=True, maintain_order=True)
        yield _part(
            "What the effect varies with",
            "Each change is per unit of a covariate or against its commonest level, with the "
            f"others held fixed. The {level} intervals are not corrected for multiple comparisons."
            + _cut(slopes.height, _MOST_TERMS, "clearest"),
            tables.effect_modifiers(_scaled(clearest.head(_MOST_TERMS), units), _gain(units)),
        )


def _diagnostics(details: Details) -> Iterator[str]:
    if (checks := details.diagnostics) is None:
        return
    balance = pl.col("check") == "balance"
    shown = checks.filter(~balance | pl.col("flag") | (balance.cum_sum() <= _MOST_BALANCE_ROWS))
    flagged, hidden = int(checks["flag"].sum()), checks.height - shown.height
    yield _part(
        "Diagnostics",
        f"{flagged or 'None'} of the checks {'are' if flagged > 1 else 'is'} flagged."
        + f" The table leaves out {hidden:,} unflagged balance checks." * bool(hidden),
        tables.diagnostics(shown),
    )


def _cut(count: int, most: int, which: str) -> str:
    return f" These are the {most} {which} of {count:,}." if count > most else ""
