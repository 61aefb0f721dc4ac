"""Draws a breakdown as a forest plot, between columns of numbers.

The axes hold only the intervals, and the columns are text beside them. All lengths are in points.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from tecvar_frames.core.arrays import Floats
from tecvar_frames.report import forest_table, style
from tecvar_frames.report.axes import EffectAxis
from tecvar_frames.report.charts import Chart
from tecvar_frames.report.forest_table import Column

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.transforms import Bbox

_MOST_SUBGROUPS = 60
_FONT, _SMALLEST_FONT, _TITLE = 9.0, 6.0, 24
# These are in multiples of the font's size.
_LINE, _TIGHTEST_LINE, _COLUMN_GAP, _NARROWEST_PLOT, _PLOT, _FOOT = 1.6, 1.2, 1.3, 12, 22, 9
# These are in lines of the table. The rule under the headings lies above the first line.
_HEADING_LINES, _RULE = 2.5, -0.7
# With `zoom`, an interval that is this many times the median width does not set the view.
_WIDE = 5


@dataclass(frozen=True)
class _Layout:
    """Holds the lines and the columns that are shown, in a font of this size."""

    lines: pl.DataFrame
    columns: list[Column]
    font: float
    is_narrowed: bool = False

    @property
    def left(self) -> list[Column]:
        return [column for column in self.columns if column.role not in ("effect", "p")]

    @property
    def right(self) -> list[Column]:
        return self.columns[len(self.left) :]

    def width(self, columns: list[Column]) -> float:
        return self.font * sum(_column_width(column) + _COLUMN_GAP for column in columns)


def size(rows: pl.DataFrame, axis: EffectAxis) -> tuple[float, float]:
    """Return the width and the height, in inches, at which a panel shows everything."""
    lines = forest_table.with_headings(rows.head(_MOST_SUBGROUPS))
    layout = _Layout(lines, forest_table.columns(lines, axis), _FONT)
    height = _FONT * (_LINE * (lines.height + _HEADING_LINES) + _FOOT) + _TITLE
    return (layout.width(layout.columns) + _FONT * _PLOT) / 72, height / 72


def breakdown(ax: Axes, rows: pl.DataFrame, chart: Chart) -> None:
    left, bottom, right, top = _room(ax)
    layout = _fitted(rows, chart.axis, right - left, top - bottom - _FOOT * _SMALLEST_FONT)
    _place(ax, layout, left, bottom, right, top)
    is_shared = len(ax.get_shared_x_axes().get_siblings(ax)) > 1
    _draw_intervals(ax, layout, _view(chart.all_rows if is_shared else layout.lines, chart.zoom))
    _draw_columns(ax, layout)
    _draw_foot(ax, layout, chart.axis, rows.height)


def _room(ax: Axes) -> tuple[float, float, float, float]:
    """Return the box that the whole table may take, which reaches into the figure's margins."""
    cell, (width, height) = ax.get_subplotspec(), _figure_size(ax)
    left, bottom, right, top = ax.get_position(original=True).extents
    if cell is not None and cell.get_topmost_subplotspec() == cell:
        grid_rows, grid_columns = cell.get_gridspec().get_geometry()
        # A layout engine shares out the whole figure, whatever the box is before it has run.
        if grid_columns == 1 or _has_layout_engine(ax):
            left = (cell.colspan.start + 0.01) / grid_columns
            right = (cell.colspan.stop - 0.01) / grid_columns
        if grid_rows == 1 or _has_layout_engine(ax):
            bottom = 1 - cell.rowspan.stop / grid_rows
            top = 1 - cell.rowspan.start / grid_rows - _TITLE / height
    return left * width, bottom * height, right * width, top * height


def _figure_size(ax: Axes) -> tuple[float, float]:
    box, dpi = ax.figure.bbox, ax.figure.dpi
    return box.width * 72 / dpi, box.height * 72 / dpi


def _has_layout_engine(ax: Axes) -> bool:
    root: Any = ax.figure.figure
    return bool(root.get_constrained_layout() or root.get_tight_layout())


def _fitted(rows: pl.DataFrame, axis: EffectAxis, width: float, height: float) -> _Layout:
    """Shrink the font as far as it stays legible. Then leave out rows, and then columns."""
    most_lines = max(int(height / (_TIGHTEST_LINE * _SMALLEST_FONT) - _HEADING_LINES), 2)
    lines = forest_table.with_headings(rows.head(_MOST_SUBGROUPS)).head(most_lines)
    if lines["is_heading"][-1]:
        lines = lines.head(-1)
    tallest = height / (_TIGHTEST_LINE * (lines.height + _HEADING_LINES))
    every = len(forest_table.columns(lines, axis))
    for columns in _ever_narrower(lines, axis):
        widest = width / (_Layout(lines, columns, 1).width(columns) + _NARROWEST_PLOT)
        if widest >= _SMALLEST_FONT:
            break
    font = min(_FONT, widest, max(tallest, _SMALLEST_FONT))
    return _Layout(lines, columns, font, len(columns) < every)


def _ever_narrower(lines: pl.DataFrame, axis: EffectAxis) -> Iterator[list[Column]]:
    yield forest_table.columns(lines, axis)
    columns = forest_table.columns(lines, axis, longest=27)
    for role in (None, "mean", "rows", "p"):
        columns = [column for column in columns if column.role != role]
        yield columns


def _place(ax: Axes, layout: _Layout, left: float, bottom: float, right: float, top: float) -> None:
    """Inset the axes, so that the text around them stays within the box.

    The insets are kept if the figure is resized or laid out again.
    """
    inner = np.array(
        [
            left + layout.width(layout.left),
            min(bottom + _FOOT * layout.font, (bottom + top) / 2),
            right - layout.width(layout.right),
            top,
        ]
    )
    insets = inner - ax.get_position(original=True).extents * np.tile(_figure_size(ax), 2)
    ax.set_axes_locator(_Inset(insets, ax.get_subplotspec()))


@dataclass(frozen=True)
class _Inset:
    """Locates the axes at fixed distances from the edges of the place that they were given."""

    insets: Floats
    cell: Any

    def __call__(self, ax: Any, _: object) -> Bbox:
        from matplotlib.transforms import Bbox

        outer = ax.get_position(original=True).extents
        return Bbox.from_extents(*(outer + self.insets / np.tile(_figure_size(ax), 2)))

    def get_subplotspec(self) -> Any:
        """Return the axes' cell in their grid, which `tight_layout` asks a locator for."""
        return self.cell


def _view(rows: pl.DataFrame, zoom: bool) -> tuple[float, float]:
    """Return limits that hold zero, every estimate and every interval that is not far too wide."""
    widths = pl.col("ci_high") - pl.col("ci_low")
    usual = rows.filter(widths <= _WIDE * widths.median()) if zoom else rows
    values = pl.concat([rows["estimate"], usual["ci_low"], usual["ci_high"]])
    finite = [0.0, *values.filter(values.is_finite())]
    margin = 0.08 * (max(finite) - min(finite)) or 1.0
    return min(finite) - margin, max(finite) + margin


def _draw_intervals(ax: Axes, layout: _Layout, view: tuple[float, float]) -> None:
    estimate, low, high = layout.lines.select("estimate", "ci_low", "ci_high").to_numpy().T
    places = np.arange(layout.lines.height)
    ax.hlines(places, low.clip(*view), high.clip(*view), color=style.BLUE, linewidth=1.3)
    ax.scatter(estimate, places, color=style.BLUE, marker="s", s=0.25 * layout.font**2, zorder=3)
    for edge, beyond, marker in ((view[0], low < view[0], "<"), (view[1], high > view[1], ">")):
        look: dict[str, Any] = {"marker": marker, "markersize": layout.font / 2, "clip_on": False}
        if beyond.any():
            ax.plot(np.full(beyond.sum(), edge), places[beyond], ls="", color=style.BLUE, **look)
    bottom = len(places) - 0.3
    if len(ax.get_shared_y_axes().get_siblings(ax)) > 1:
        bottom = max(bottom, *ax.get_ylim())
    ax.set(xlim=view, ylim=(bottom, -_HEADING_LINES - 0.5), yticks=[])
    ink = ax.spines["bottom"].get_edgecolor()
    ax.plot([0, 0], [_RULE, bottom], color=ink, linewidth=0.9, gid="zero")
    ax.spines["left"].set_visible(False)


def _draw_columns(ax: Axes, layout: _Layout) -> None:
    font, is_heading = layout.font, layout.lines["is_heading"]
    # Each group of columns starts at an offset from the left or the right edge of the axes.
    for edge, start, columns in (
        (0, -layout.width(layout.left), layout.left),
        (1, _COLUMN_GAP * font, layout.right),
    ):
        for column in columns:
            is_label, width = column.role == "label", font * _column_width(column)
            look = {"ha": "left" if is_label else "right", "va": "center", "gid": column.role}
            offset = start if is_label else start + width
            for text, rise in zip(column.heading, (2.0 * font, 0.8 * font), strict=True):
                _write(ax, text, (edge, _RULE), (offset, rise), font, is_bold=True, **look)
            for line, text in enumerate(column.cells):
                is_bold = is_label and is_heading[line]
                _write(ax, text, (edge, line), (offset, 0), font, is_bold=is_bold, **look)
            start += width + _COLUMN_GAP * font
    _rule_under_headings(ax, layout)


def _rule_under_headings(ax: Axes, layout: _Layout) -> None:
    from matplotlib.transforms import offset_copy

    def beside(points: float) -> Any:
        return offset_copy(ax.get_yaxis_transform(), ax.figure.figure, points, units="points")

    line = ax.annotate(
        "",
        (0, _RULE),
        (1, _RULE),
        xycoords=beside(-layout.width(layout.left)),
        textcoords=beside(layout.width(layout.right)),
        arrowprops={"arrowstyle": "-", "linewidth": 0.8, "shrinkA": 0, "shrinkB": 0},
        annotation_clip=False,
    )
    line.set_in_layout(False)


def _draw_foot(ax: Axes, layout: _Layout, axis: EffectAxis, subgroups: int) -> None:
    font = layout.font
    style.dress(ax, axis.with_unit("Benefit of the treatment").replace("\n", " "), "")
    ax.xaxis.label.set_fontsize(font)
    ax.xaxis.labelpad = 2 * font
    ax.tick_params(axis="x", labelsize=font)
    ax.locator_params(axis="x", nbins=4)
    axis.format_ticks(ax.xaxis)
    for text, side, offset in (
        ("← Control better", "right", -4),
        ("Treatment better →", "left", 4),
    ):
        place = (offset, -7 - 1.5 * font)
        _write(ax, text, (0, 0), place, font, xycoords=ax.get_xaxis_transform(), ha=side, va="top")
    notes = "\n".join(_notes(layout, axis, subgroups))
    corner = (-layout.width(layout.left), -7 - 4.8 * font)
    _write(ax, notes, (0, 0), corner, 0.9 * font, xycoords=ax.transAxes, va="top", gid="notes")


def _notes(layout: _Layout, axis: EffectAxis, subgroups: int) -> Iterator[str]:
    if any(column.role == "mean" for column in layout.columns):
        yield forest_table.means_note(axis)
    if (shown := (~layout.lines["is_heading"]).sum()) < subgroups:
        fix = "Taller axes show more." if shown < _MOST_SUBGROUPS else "Filter to see the others."
        yield f"These are the first {shown} of {subgroups:,} subgroups. {fix}"
    if layout.is_narrowed:
        yield "Wider axes show more columns."


def _write(
    ax: Axes,
    text: str,
    anchor: tuple[float, float],
    offset: tuple[float, float],
    font: float,
    *,
    is_bold: bool = False,
    **look: Any,
) -> None:
    look = {"xycoords": ax.get_yaxis_transform(), **look, **style.PLAIN}
    look |= {"fontsize": font, "fontweight": "bold" if is_bold else "normal"}
    if text:
        ax.annotate(text, anchor, offset, textcoords="offset points", annotation_clip=False, **look)


def _column_width(column: Column) -> float:
    """Return the width in multiples of the font's size. A label without an indent is bold."""
    import matplotlib

    family = tuple(matplotlib.rcParams["font.family"])
    bold = [*column.heading, *(cell for cell in column.cells if cell[:1] != " ")]
    bold = bold if column.role == "label" else list(column.heading)
    widths = [_text_width(text, family, "bold") for text in bold]
    return max(widths + [_text_width(text, family, "normal") for text in column.cells])


@lru_cache(maxsize=4_096)
def _text_width(text: str, family: tuple[str, ...], weight: str) -> float:
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    font = FontProperties(family=list(family), weight=weight, size=1)
    return float(text_to_path.get_text_width_height_descent(text, font, ismath=False)[0])
