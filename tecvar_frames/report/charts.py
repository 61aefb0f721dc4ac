"""Draws one panel of each kind of result."""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from tecvar_frames.questions.modifiers import INTERCEPT
from tecvar_frames.report import style
from tecvar_frames.report.axes import POINTS, EffectAxis
from tecvar_frames.report.text import bound_label, one_line, percent_text, share_text, term_label
from tecvar_frames.rules.text_columns import read_without_fit
from tecvar_frames.rules.words import any_segment_words, words_by_column

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SHARE = "Worst-affected share of the population, α"
# At α = 1 these are the average effect itself, and the other bounds are not.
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
# The view reaches this far below the upper curve, in multiples of that curve's own height.
_ROOM_BELOW = 0.3
_UPPER = ("upper", "upper_sharp")
_MOST_MARKERS = 12
MOST_BARS = 15
_LABEL_WIDTH = 40


@dataclass(frozen=True)
class Chart:
    """Holds what is needed to draw a panel, besides its own rows."""

    # These are the rows of all the figure's panels.
    all_rows: pl.DataFrame
    zoom: bool
    axis: EffectAxis
    # Only the report knows the non-inferiority margin.
    margin: float = 0.0


def cvar_bounds(ax: Axes, rows: pl.DataFrame, chart: Chart) -> None:
    rows, chart = _possible(rows), replace(chart, all_rows=_possible(chart.all_rows))
    placed = _side_by_side(ax, rows)
    label = partial(bound_label, in_points=chart.axis.unit == POINTS)
    for (bound, parameter), curve in placed.group_by("bound", "parameter", maintain_order=True):
        values = chart.all_rows.filter(pl.col("bound").eq_missing(bound))["parameter"]
        look = style.line_style(bound, values.unique().sort().to_list().index(parameter))
        _curve(ax, curve, label(str(bound), parameter), look, bold=bound in _UPPER)
    ends = rows.filter(pl.col("alpha") == 1, pl.col("bound").is_in(_END_AT_THE_AVERAGE))
    relative = _is_relative(rows, ends)
    ylabel = "Effect minus the overall average" if relative else "Average effect in that share"
    _dress_effects(ax, _SHARE, ylabel, chart)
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
            style.mark_off_scale(ax, label(*bound), chart.axis.amount(deepest))


def _dress_effects(ax: Axes, xlabel: str, quantity: str, chart: Chart) -> None:
    style.dress_over_shares(ax, xlabel, chart.axis.label(quantity))
    chart.axis.format_ticks(ax.yaxis)


def _possible(rows: pl.DataFrame) -> pl.DataFrame:
    """Clip loose bounds at −1, as no effect on a 0/1 outcome is below that."""
    binary = rows.filter(pl.col("bound").is_in(["upper_binary", "lower_binary"]))
    # Binary bounds that pass −1 themselves are percentages, or relative to the average.
    if binary.is_empty() or (binary["ci_low"] < -1).any():
        return rows
    return rows.with_columns(pl.col("estimate", "ci_low", "ci_high").clip(lower_bound=-1))


def _mark_margin(line: Callable[..., Any], chart: Chart) -> None:
    if chart.margin:
        label = "Non-inferiority margin"
        line(-chart.margin, color=style.VERMILION, linestyle=(0, (1, 1.5)), lw=1.6, label=label)


def _is_relative(rows: pl.DataFrame, ends: pl.DataFrame) -> bool:
    """Recognise `relative=True` by its row at α = 1, which is zero and has no error."""
    if ends.is_empty():
        return False
    tiny = 1e-6 * (rows.select((pl.col("ci_high") - pl.col("ci_low")).max()).item() or 0)
    error = ends["se"][0] if ends["se"][0] is not None else ends["estimate"][0]
    return bool(abs(error) <= tiny and (rows["estimate"].abs() <= tiny).any())


def _average_effect(ends: pl.DataFrame) -> float | None:
    """Return the estimate at α = 1, unless rearrangement has left its interval lopsided."""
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
    """Spread out the rows of a single α, so that they stand side by side over its one tick."""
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


def outcome_cvar(ax: Axes, rows: pl.DataFrame, chart: Chart) -> None:
    for (term,), curve in _side_by_side(ax, rows).group_by("term", maintain_order=True):
        _curve(ax, curve, str(term), style.line_style(term), bold=term == "difference")
    axis = chart.axis
    if axis.unit == POINTS:
        axis = replace(axis, unit="% (a difference is in points)")
    xlabel = "Share of each arm with the worst outcomes, α"
    # Zero means nothing for the outcome's own level.
    zero = "difference" in rows["term"]
    ylabel = axis.with_unit("Average outcome in that share")
    ylabel += f"\n(a difference {axis.direction})".replace(": ", ":\n") * zero
    style.dress_over_shares(ax, xlabel, ylabel, zero=zero)
    axis.format_ticks(ax.yaxis)


def ite_interval(ax: Axes, rows: pl.DataFrame, chart: Chart) -> None:
    rows = _side_by_side(ax, rows)
    alpha, low, high = rows.sort("alpha").select("alpha", "ci_low", "ci_high").to_numpy().T
    if len(alpha) == 1:
        ax.vlines(alpha, low, high, color=style.BLUE, linewidth=7, alpha=0.3)
    else:
        ax.fill_between(alpha, low, high, color=style.BLUE, linewidth=0, alpha=0.18)
    ax.plot(alpha, high, alpha, low, color=style.BLUE, marker="o", markersize=3, linewidth=1.2)
    _dress_effects(ax, _SHARE, "Average individual effect in that share", chart)


def interquantile(ax: Axes, rows: pl.DataFrame, chart: Chart) -> None:
    start, stop, estimate, low, high = (
        rows.select("alpha_low", "alpha_high", "estimate", "ci_low", "ci_high").to_numpy().T
    )
    ax.use_sticky_edges = False
    ax.bar(start, high - low, stop - start, low, align="edge", color=style.BLUE, alpha=0.18)
    ax.hlines(estimate, start, stop, color=style.BLUE, linewidth=2.2)
    _dress_effects(ax, "Rank by predicted effect, lowest first", "Average effect", chart)


def profile(ax: Axes, rows: pl.DataFrame, _: Chart) -> None:
    size = pl.col("std_difference").abs()
    shown = rows.sort(size, descending=True, maintain_order=True).head(MOST_BARS)
    differences = shown["std_difference"].to_list()
    colors = [style.BLUE if difference > 0 else style.ORANGE for difference in differences]
    ax.barh(range(shown.height), differences, 0.65, color=colors)
    labels = [one_line(term_label(*term), 32) for term in shown.select("covariate", "level").rows()]
    _label_rows(ax, labels)
    cut = f"The {shown.height} largest of {rows.height:,}" if shown.height < rows.height else ""
    style.dress(ax, "Worst affected minus the rest,\nin standard deviations", cut)


def sensitivity(ax: Axes, rows: pl.DataFrame, chart: Chart) -> None:
    """Draw a curve for each α over the odds ratio."""
    for place, ((alpha,), own) in enumerate(
        rows.sort("alpha", "odds_ratio").group_by("alpha", maintain_order=True)
    ):
        label = "Everyone" if alpha == 1 else f"Lowest-ranked {percent_text(alpha)}"
        _curve(ax, own.with_columns(alpha="odds_ratio"), label, style.series_style(place))
    ylabel = chart.axis.label("Upper bound on the average effect")
    style.dress(ax, "Odds ratio of an unmeasured confounder", ylabel)
    chart.axis.format_ticks(ax.yaxis)
    ax.grid(axis="y", color=style.GREY, alpha=0.2, linewidth=0.6)
    ax.axhline(0, color=ax.spines["left"].get_edgecolor(), linewidth=0.9, gid="zero")


def rollout(ax: Axes, rows: pl.DataFrame, chart: Chart) -> None:
    _curve(ax, _side_by_side(ax, rows), "Gain from excluding", style.line_style("upper"), bold=True)
    ylabel = "Gain per person over treating all"
    _dress_effects(ax, "Share excluded, lowest ranked first", ylabel, chart)


def segments(ax: Axes, rows: pl.DataFrame, chart: Chart) -> None:
    shown = rows.head(MOST_BARS)
    labels = [
        segment_label(text) + ("" if share is None else f"  ({share_text(share)} of rows)")
        for text, share in shown.select("segment", "share").rows()
    ]
    _intervals(ax, shown, labels, harmed=shown["ci_high"] < -chart.margin)
    _mark_margin(ax.axvline, chart)
    cut = f"The first {shown.height} of {rows.height:,}" if shown.height < rows.height else ""
    style.dress(ax, chart.axis.label("Average effect in the segment"), cut)
    chart.axis.format_ticks(ax.xaxis)


def segment_label(text: str | None) -> str:
    """Describe a segment with a line for each column, or give its text if that cannot be read."""
    alternatives = read_without_fit(str(text))
    if len(alternatives) != 1:
        words = any_segment_words(alternatives) if alternatives else str(text)
        return textwrap.fill(one_line(words, 2 * _LABEL_WIDTH - 10), _LABEL_WIDTH)
    # The name and its values are shortened apart, so that the words between them stay.
    lines = [
        f"{one_line(name, 24)} is {one_line(values, 64)}"
        for name, values in words_by_column(alternatives[0]).items()
    ]
    lines[1:] = [f"and {line}" for line in lines[1:]]
    return "\n".join(textwrap.fill(line, _LABEL_WIDTH, break_on_hyphens=False) for line in lines)


def effect_modifiers(ax: Axes, rows: pl.DataFrame, chart: Chart) -> None:
    """Draw the clearest slopes. The average effect is in other units, so it is left out."""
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
    quantity = "Change in the effect per unit,\nor against the most common level"
    style.dress(ax, chart.axis.label(quantity), cut)
    chart.axis.format_ticks(ax.xaxis)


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
        effect_modifiers,
    )
}
