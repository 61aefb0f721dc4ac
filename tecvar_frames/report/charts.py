"""Draws one panel of each kind of result."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from tecvar_frames.questions.modifiers import INTERCEPT
from tecvar_frames.report import style
from tecvar_frames.report.text import bound_label, one_line, percent_text, share_text, term_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SHARE = "Worst-affected share of the population, α"
# At α = 1 these are the average effect itself; the other bounds keep their slack.
_END_AT_THE_AVERAGE = (
    "upper",
    "upper_sharp",
    "lower_sharp",
    "lower_range",
    "lower_variance",
    "lower_given_variance",
    "upper_binary",
    "lower_binary",
)
# How far the view reaches below the upper curve, in multiples of that curve's own height.
_ROOM_BELOW = 0.3
_UPPER = ("upper", "upper_sharp")
_MOST_MARKERS = 12
MOST_BARS, MOST_SUBGROUPS = 15, 60


@dataclass(frozen=True)
class Chart:
    """What the panels of one figure share."""

    all_rows: pl.DataFrame
    zoom: bool
    # Known only to the report.
    margin: float = 0.0
    unit_name: str = ""

    @property
    def unit(self) -> str:
        return f",\nin {self.unit_name}" if self.unit_name else ""


def cvar_bounds(ax: Axes, rows: pl.DataFrame, chart: Chart) -> None:
    rows, chart = _possible(rows), replace(chart, all_rows=_possible(chart.all_rows))
    placed = _side_by_side(ax, rows)
    for (bound, parameter), curve in placed.group_by("bound", "parameter", maintain_order=True):
        values = chart.all_rows.filter(pl.col("bound").eq_missing(bound))["parameter"]
        look = style.line_style(bound, values.unique().sort().to_list().index(parameter))
        _curve(ax, curve, bound_label(str(bound), parameter), look, bold=bound in _UPPER)
    ends = rows.filter(pl.col("alpha") == 1, pl.col("bound").is_in(_END_AT_THE_AVERAGE))
    relative = _is_relative(rows, ends)
    ylabel = "Effect less the overall average" if relative else "Average effect in that share"
    style.dress_over_shares(ax, _SHARE, ylabel + chart.unit)
    _mark_margin(ax.axhline, chart)
    if not relative and (average := _average_effect(ends)) is not None:
        ax.axhline(average, color=style.GREY, linestyle=(0, (4, 3)), lw=1.1, label="Average effect")
    if chart.zoom:
        # Limits that one panel sets would otherwise cut off the panels that share them.
        shared = len(ax.get_shared_y_axes().get_siblings(ax)) > 1
        floor = _frame_upper_bound(ax, chart.all_rows if shared else rows)
        *bound, deepest = (
            rows.sort("estimate", nulls_last=True).select("bound", "parameter", "estimate").row(0)
        )
        if floor is not None and deepest < floor:
            style.mark_off_scale(ax, bound_label(*bound), deepest)


def _possible(rows: pl.DataFrame) -> pl.DataFrame:
    """No effect on a 0/1 outcome is below −1, though a loose bound may be."""
    binary = rows.filter(pl.col("bound").is_in(["upper_binary", "lower_binary"]))
    # Binary bounds that pass −1 themselves are percentages, or relative to the average.
    if binary.is_empty() or (binary["ci_low"] < -1).any():
        return rows
    return rows.with_columns(pl.col("estimate", "ci_low", "ci_high").clip(lower_bound=-1))


def _mark_margin(line: Callable[..., Any], chart: Chart) -> None:
    if chart.margin:
        line(-chart.margin, color=style.VERMILION, linestyle=(0, (1, 1.5)), lw=1.6, label="Margin")


def _is_relative(rows: pl.DataFrame, ends: pl.DataFrame) -> bool:
    """The average effect less itself is zero, and has no error."""
    if ends.is_empty():
        return False
    tiny = 1e-6 * (rows.select((pl.col("ci_high") - pl.col("ci_low")).max()).item() or 0)
    error = ends["se"][0] if ends["se"][0] is not None else ends["estimate"][0]
    return bool(abs(error) <= tiny and (rows["estimate"].abs() <= tiny).any())


def _average_effect(ends: pl.DataFrame) -> float | None:
    """Rearrangement can move another α's values to α = 1, which leaves the interval lopsided."""
    low, high = pl.col("ci_low"), pl.col("ci_high")
    centred = ends.filter((pl.col("estimate") - (low + high) / 2).abs() <= 0.01 * (high - low))
    return None if centred.is_empty() else float(centred["estimate"][0])


def _frame_upper_bound(ax: Axes, rows: pl.DataFrame) -> float | None:
    """Let a far larger lower bound leave the view, rather than flatten the curve that decides.

    Returns the bottom of the view, if it cuts anything off.
    """
    focus = rows.filter(pl.col("bound").is_in(_UPPER))
    if focus.is_empty():
        focus = rows.filter(pl.col("bound").is_in(["upper_binary", "plug_in"]))
    if focus.is_empty():
        return None
    (low, high), (lowest, highest) = _extent(focus), _extent(rows)
    floor = low - _ROOM_BELOW * (high - low)
    if low == high or lowest >= floor:
        return None
    top = min(highest, high + (high - low) / 4)
    margin = 0.04 * (top - floor)
    return ax.set_ylim(floor - margin, top + margin)[0]


def _extent(rows: pl.DataFrame) -> tuple[float, float]:
    values = [0.0, *pl.concat([rows["ci_low"], rows["estimate"], rows["ci_high"]]).drop_nulls()]
    return min(values), max(values)


def _side_by_side(ax: Axes, rows: pl.DataFrame) -> pl.DataFrame:
    """With a single α, the rows stand next to each other over its one tick."""
    if rows["alpha"].n_unique() > 1:
        return rows
    alpha = rows["alpha"][0]
    ax.set(xticks=[alpha], xlim=(0.9 * alpha, 1.1 * alpha))
    place = (pl.int_range(pl.len()) - (pl.len() - 1) / 2) / (pl.len() + 3)
    return rows.with_columns(alpha=alpha * (1 + 0.2 * place))


def _curve(
    ax: Axes, rows: pl.DataFrame, label: str, look: dict[str, Any], *, bold: bool = False
) -> None:
    alpha, estimate, low, high = (
        rows.sort("alpha").select("alpha", "estimate", "ci_low", "ci_high").to_numpy().T
    )
    if len(alpha) == 1:
        ax.vlines(alpha, low, high, color=look["color"], linewidth=7, alpha=0.3)
    else:
        ax.fill_between(alpha, low, high, color=look["color"], linewidth=0, alpha=0.18)
    ax.plot(
        alpha,
        estimate,
        label=label,
        linewidth=2.2 if bold else 1.4,
        markersize=4.5 if bold else 4,
        markevery=1 + (len(alpha) - 1) // _MOST_MARKERS,
        zorder=3 if bold else 2,
        **look,
    )


def outcome_cvar(ax: Axes, rows: pl.DataFrame, _: Chart) -> None:
    for (term,), curve in _side_by_side(ax, rows).group_by("term", maintain_order=True):
        _curve(ax, curve, str(term), style.line_style(term), bold=term == "difference")
    xlabel = "Share of each arm with the worst outcomes, α"
    # Zero means nothing for the outcome's own level.
    zero = "difference" in rows["term"]
    style.dress_over_shares(ax, xlabel, "Average outcome in that share", zero=zero)


def ite_interval(ax: Axes, rows: pl.DataFrame, _: Chart) -> None:
    rows = _side_by_side(ax, rows)
    alpha, low, high = rows.sort("alpha").select("alpha", "ci_low", "ci_high").to_numpy().T
    if len(alpha) == 1:
        ax.vlines(alpha, low, high, color=style.BLUE, linewidth=7, alpha=0.3)
    else:
        ax.fill_between(alpha, low, high, color=style.BLUE, linewidth=0, alpha=0.18)
    ax.plot(alpha, high, alpha, low, color=style.BLUE, marker="o", markersize=3, linewidth=1.2)
    style.dress_over_shares(ax, _SHARE, "Average individual effect in that share")


def interquantile(ax: Axes, rows: pl.DataFrame, _: Chart) -> None:
    start, stop, estimate, low, high = (
        rows.select("alpha_low", "alpha_high", "estimate", "ci_low", "ci_high").to_numpy().T
    )
    ax.use_sticky_edges = False
    ax.bar(start, high - low, stop - start, low, align="edge", color=style.BLUE, alpha=0.18)
    ax.hlines(estimate, start, stop, color=style.BLUE, linewidth=2.2)
    style.dress_over_shares(ax, "Rank by predicted effect, lowest first", "Average effect")


def profile(ax: Axes, rows: pl.DataFrame, _: Chart) -> None:
    gap = pl.col("std_difference")
    shown = rows.sort(gap.abs(), descending=True, maintain_order=True).head(MOST_BARS)
    gaps, places = shown["std_difference"].to_list(), range(shown.height)
    ax.barh(places, gaps, 0.65, color=[style.BLUE if gap > 0 else style.ORANGE for gap in gaps])
    labels = [one_line(term_label(*term), 32) for term in shown.select("covariate", "level").rows()]
    _label_rows(ax, labels)
    cut = f"The {shown.height} largest of {rows.height:,}" if shown.height < rows.height else ""
    style.dress(ax, "Worst affected less the rest,\nin standard deviations", cut)


def sensitivity(ax: Axes, rows: pl.DataFrame, _: Chart) -> None:
    """A curve per α, over the odds ratio."""
    for place, ((alpha,), own) in enumerate(
        rows.sort("alpha", "odds_ratio").group_by("alpha", maintain_order=True)
    ):
        label = "Everyone" if alpha == 1 else f"Lowest-ranked {percent_text(alpha)}"
        _curve(ax, own.with_columns(alpha="odds_ratio"), label, style.series_style(place))
    style.dress(ax, "Odds ratio of a hidden confounder", "Highest that the average effect can be")
    ax.grid(axis="y", color=style.GREY, alpha=0.2, linewidth=0.6)
    ax.axhline(0, color=ax.spines["left"].get_edgecolor(), linewidth=0.9, gid="zero")


def rollout(ax: Axes, rows: pl.DataFrame, chart: Chart) -> None:
    _curve(ax, _side_by_side(ax, rows), "Gain from sparing", style.line_style("upper"), bold=True)
    ylabel = "Gain per person over treating everyone" + chart.unit
    style.dress_over_shares(ax, "Share spared, lowest ranked first", ylabel)


def segments(ax: Axes, rows: pl.DataFrame, chart: Chart) -> None:
    shown = rows.head(MOST_BARS)
    labels = [
        "\nAND ".join(_condition(part) for part in rule.split(" AND ", 1))
        + ("" if share is None else f"  ({share_text(share)})")
        for rule, share in shown.select("segment", "share").rows()
    ]
    _intervals(ax, shown, labels, harmed=shown["ci_high"] < -chart.margin)
    _mark_margin(ax.axvline, chart)
    cut = f"The first {shown.height} of {rows.height:,}" if shown.height < rows.height else ""
    style.dress(ax, "Average effect in the segment" + chart.unit, cut)


def _condition(text: str) -> str:
    """The name and the value are shortened apart, so that the sign between them stays."""
    pieces = re.split(r"( (?:<=|<>|>|=) )", text, maxsplit=1)
    return "".join(one_line(piece, 24 if len(pieces) > 1 else 44) for piece in pieces)


def breakdown(ax: Axes, rows: pl.DataFrame, chart: Chart) -> None:
    """A forest plot: each covariate is a heading, with its levels below. Rules share a heading."""
    shown, lines = rows.head(MOST_SUBGROUPS), []
    for (covariate,), levels in shown.group_by("covariate", maintain_order=True):
        tests = list(map(_interaction, levels["p_interaction"]))
        if covariate is None:
            heading = "Named groups"
        else:
            # A covariate has one test, while each rule has its own.
            heading, tests = one_line(str(covariate), 28) + tests[0], [""] * len(tests)
        lines.append(pl.DataFrame({"label": [heading], "heading": True}))
        sizes = (levels["n_control"] + levels["n_treated"]).to_list()
        labels = [
            one_line(str(level), 34) + ("" if size is None else f"  ({size:,.0f})") + test
            for level, size, test in zip(levels["level"], sizes, tests, strict=True)
        ]
        lines.append(levels.with_columns(label=pl.Series(labels), heading=False))
    table = pl.concat(lines, how="diagonal")
    _intervals(ax, table, table["label"].to_list(), harmed=[False] * table.height)
    for label, is_heading in zip(ax.get_yticklabels(), table["heading"], strict=True):
        label.set_fontweight("bold" if is_heading else "normal")
    cut = f"The first {shown.height} of {rows.height:,}" if shown.height < rows.height else ""
    style.dress(ax, f"Average effect in the subgroup{chart.unit}\n(below 0 is worse)", cut)


def _interaction(p_value: float | None) -> str:
    if p_value is None:
        return ""
    return "  (interaction p < 0.001)" if p_value < 0.001 else f"  (interaction p = {p_value:.2g})"


def effect_modifiers(ax: Axes, rows: pl.DataFrame, _: Chart) -> None:
    """The clearest slopes. The average effect is in other units, so it is left out."""
    slopes = rows.filter(pl.col("covariate") != INTERCEPT) if rows.height > 1 else rows
    clarity = (pl.col("estimate") / (pl.col("ci_high") - pl.col("ci_low"))).abs().fill_nan(None)
    shown = slopes.sort(clarity, descending=True, nulls_last=True, maintain_order=True).head(
        MOST_BARS
    )
    labels = [one_line(term_label(*term), 32) for term in shown.select("covariate", "level").rows()]
    _intervals(ax, shown, labels, harmed=[False] * shown.height)
    cut = (
        f"The {shown.height} clearest of {slopes.height:,}" if shown.height < slopes.height else ""
    )
    style.dress(ax, "Change in the effect per unit,\nor against the commonest level", cut)


def _intervals(ax: Axes, rows: pl.DataFrame, labels: list[str], harmed: Iterable[bool]) -> None:
    estimate, low, high = rows.select("estimate", "ci_low", "ci_high").to_numpy().T
    places = range(rows.height)
    # A percentage of a mean near zero may have no limit. Its bar then runs to the edge.
    finite = [value for value in (0, *estimate, *low, *high) if np.isfinite(value)]
    low, high = (ends.clip(min(finite), max(finite)) for ends in (low, high))
    colors = [style.VERMILION if flag else style.BLUE for flag in harmed]
    ax.hlines(places, low, high, color=colors, linewidth=6, alpha=0.35)
    ax.scatter(estimate, places, color=colors, s=22, zorder=3)
    _label_rows(ax, labels)


def _label_rows(ax: Axes, labels: list[str]) -> None:
    ax.set_yticks(range(len(labels)), labels, fontsize="small", **style.PLAIN)
    ax.set_ylim(max(len(labels), 4) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)
    # Long labels leave the axis narrow, and small effects have long ticks.
    ax.locator_params(axis="x", nbins=4)
    ax.axvline(0, color=ax.spines["left"].get_edgecolor(), linewidth=0.9, gid="zero")
    ax.grid(axis="x", color=style.GREY, alpha=0.2, linewidth=0.6)
    ax.spines["left"].set_visible(False)


CHARTS: dict[str, Callable[[Axes, pl.DataFrame, Chart], None]] = {
    draw.__name__: draw
    for draw in (
        cvar_bounds,
        outcome_cvar,
        ite_interval,
        interquantile,
        profile,
        sensitivity,
        rollout,
        segments,
        breakdown,
        effect_modifiers,
    )
}
