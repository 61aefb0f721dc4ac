"""Lays a result's panels out on a figure, with their titles and one legend."""

from __future__ import annotations

import io
import math
import re
import textwrap
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from tecvar_frames.core.errors import TecvarError
from tecvar_frames.report import forest, style
from tecvar_frames.report.axes import POINTS, EffectAxis
from tecvar_frames.report.charts import CHARTS, MOST_BARS, Chart, segment_label
from tecvar_frames.report.text import one_line
from tecvar_frames.report.tidy import Kind, Panel, kind_of, panels, recognise

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

INSTALL_HINT = (
    "Plots need Matplotlib. Run `pip install matplotlib`, or install this package with its "
    "extra `plot`."
)
_MOST_PANELS = 36
# These results get a line for each row, so their values run along the x axis.
_BY_ROW = ("profile", "effect_modifiers", "segments", "breakdown")
_STYLED = (
    *("axes.", "figure.", "font.", "grid.", "legend.", "lines.", "markers.", "mathtext.", "patch."),
    *("path.", "savefig.", "scatter.", "svg.", "text.", "xtick.", "ytick."),
)
_STYLE_LOCK = threading.Lock()


def has_matplotlib() -> bool:
    try:
        import matplotlib  # noqa: F401
    except ImportError:
        return False
    return True


def plot(frame: pl.DataFrame, ax: Any, *, zoom: bool) -> Any:
    """Draw the result, and return the axes of its only panel or a flat array with those of each."""
    kind = kind_of(frame)
    found = panels(frame, kind)
    units = [EffectAxis.of(panel.rows) for panel in found]
    axes = _new_axes(kind, found, units) if ax is None else _given_axes(ax, len(found))
    all_rows = pl.concat(panel.rows for panel in found)
    for own, panel, unit in zip(axes, found, _agreeing(axes, kind, units), strict=True):
        _draw(own, kind, panel, Chart(all_rows, zoom, unit))
    _legend(axes, below=ax is None)
    return axes[0] if len(axes) == 1 else np.array(axes, dtype=object)


def _agreeing(axes: list[Axes], kind: Kind, units: list[EffectAxis]) -> Iterator[EffectAxis]:
    """Yield the units, but claim none for panels that share ticks and would format them apart."""
    for ax, unit in zip(axes, units, strict=True):
        shared = ax.get_shared_x_axes() if kind.name in _BY_ROW else ax.get_shared_y_axes()
        others = (own for other, own in zip(axes, units, strict=True) if shared.joined(ax, other))
        agrees = all((own.suffix, own.factor) == (unit.suffix, unit.factor) for own in others)
        yield unit if agrees else EffectAxis(known=replace(unit.known, binary=None))


def svg(frame: pl.DataFrame, margin: float, unit: str) -> bytes:
    """Draw one panel as an image, which is the same whatever the user's style and backend.

    The effects are already in `unit`, which is "points", starts with "%", or is empty.
    """
    from matplotlib.figure import Figure

    kind, image = recognise(frame.columns), io.StringIO()
    if kind.name == "segments":
        frame = frame.with_columns(segment=pl.Series(_drawable(frame["segment"])))
    [panel], axis = panels(frame, kind), EffectAxis(POINTS if unit == "points" else unit)
    height = _size(kind, panel, axis)[1] if kind.name == "segments" else 3.7
    with _default_style():
        figure = Figure(figsize=(6, height), layout="constrained")
        ax = figure.add_subplot()
        _draw(ax, kind, panel, Chart(panel.rows, True, axis, margin))
        _legend([ax], below=True)
        figure.savefig(image, format="svg", metadata={"Date": None, "Creator": None})
    # Matplotlib's ids are random, unless a global setting salts them.
    text = image.getvalue()
    ids = {
        name: f"i{number}"
        for number, name in enumerate(re.findall(r'id="([a-zA-Z]\w*[0-9a-f]{10})"', text))
    }
    return re.sub(
        r"\b[a-zA-Z]\w*[0-9a-f]{10}\b", lambda found: ids.get(found[0], found[0]), text
    ).encode()


def _drawable(rules: Iterable[str]) -> list[str]:
    """Replace a rule in a script that the picture's font lacks by its place in the table."""
    from matplotlib import font_manager

    known = font_manager.get_font(font_manager.findfont("DejaVu Sans")).get_charmap()
    return [
        rule
        if all(ord(char) in known or not char.isprintable() for char in rule)
        else f"Row {row} of the table"
        for row, rule in enumerate(rules, start=1)
    ]


@contextmanager
def _default_style() -> Iterator[None]:
    """Use Matplotlib's default style for a while, in one report at a time.

    The style is global, so only the settings that differ are touched. One that another thread
    changes meanwhile keeps its new value.
    """
    import matplotlib

    current: Any = matplotlib.rcParams
    with _STYLE_LOCK:
        usual = {
            key: value
            for key, value in dict.items(matplotlib.rcParamsDefault)
            if key.startswith(_STYLED)
        }
        theirs = {key: current[key] for key, value in usual.items() if current[key] != value}
        current.update({key: usual[key] for key in theirs})
        try:
            yield
        finally:
            current.update(
                {key: value for key, value in theirs.items() if current[key] == usual[key]}
            )


def _new_axes(kind: Kind, found: list[Panel], units: list[EffectAxis]) -> list[Axes]:
    from matplotlib import pyplot

    count = len(found)
    if count > _MOST_PANELS:
        raise TecvarError(
            f"The result has {count:,} groups, outcomes or arms, and one figure holds "
            f"{_MOST_PANELS}. Filter it to fewer, or pass axes of your own with ax=."
        )
    if kind.name == "breakdown":
        columns = 1 if count <= 3 else 2
    else:
        columns = count if count <= 3 else min(math.ceil(math.sqrt(count)), 4)
    rows = math.ceil(count / columns)
    sizes = [_size(kind, panel, unit, count) for panel, unit in zip(found, units, strict=True)]
    width, height = np.max(sizes, axis=0)
    figure = pyplot.figure(figsize=(columns * width, rows * height), layout="constrained")
    return [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def _size(kind: Kind, panel: Panel, unit: EffectAxis, count: int = 1) -> tuple[float, float]:
    """Return the width and the height, in inches, of one of `count` panels."""
    shown = panel.rows.head(MOST_BARS)
    if kind.name == "breakdown":
        return forest.size(panel.rows, unit)
    if kind.name == "segments":
        lines = max(2, *(segment_label(text).count("\n") + 1 for text in shown["segment"]))
        return 7.0, 1.7 + (0.12 + 0.15 * lines) * max(shown.height, 4)
    if kind.name in _BY_ROW:
        return 6.4 if count == 1 else 5.4, 1.8 + 0.26 * max(shown.height, 4)
    return (6.4, 4.2) if count == 1 else (4.7, 3.9)


def _given_axes(ax: Any, count: int) -> list[Axes]:
    from matplotlib.axes import Axes

    axes = list(np.ravel(np.array(ax, dtype=object)))
    if not all(isinstance(item, Axes) for item in axes):
        raise TecvarError(f"ax must be Matplotlib axes or a list of them, not {type(ax).__name__}.")
    if len(axes) < count:
        raise TecvarError(
            f"The result needs {count} axes, one per group, outcome or arm, and ax has "
            f"{len(axes)}. Filter the result, pass more axes, or leave ax out."
        )
    return axes[:count]


def _draw(ax: Axes, kind: Kind, panel: Panel, chart: Chart) -> None:
    has_values = panel.rows[kind.values[0]].is_not_null()
    if not has_values.any():
        style.mark_empty(ax)
    elif kind.name == "breakdown":
        # A subgroup keeps its line in the table, even without an estimate.
        forest.breakdown(ax, panel.rows, chart)
    else:
        CHARTS[kind.name](ax, panel.rows.filter(has_values), chart)
    if panel.title:
        title = textwrap.fill(one_line(panel.title, 120), 42)
        ax.set_title(title, fontsize="medium", fontweight="bold", **style.PLAIN)


def _legend(axes: list[Axes], *, below: bool) -> None:
    """Put one legend below a new figure, or inside the first of the user's axes with a curve."""
    lines = [line for ax in axes for line in ax.get_lines()]
    entries = {str(line.get_label()): line for line in lines}
    entries = {label: line for label, line in entries.items() if not label.startswith("_child")}
    if not entries:
        return
    # Matplotlib drops a label that starts with an underscore, so the text goes in afterwards.
    contents = list(entries.values()), ["entry"] * len(entries)
    look: dict[str, Any] = {"fontsize": "small", "handlelength": 2.8}
    if below:
        figure: Figure = axes[0].get_figure()  # type: ignore[assignment]
        widest = 0.65 + 0.06 * max(map(len, entries))
        fitting = max(1, int(figure.get_figwidth() / widest))
        columns = math.ceil(len(entries) / math.ceil(len(entries) / fitting))
        # A long legend must not squeeze the panels.
        extra_rows = max(math.ceil(len(entries) / columns) - 2, 0)
        figure.set_figheight(figure.get_figheight() + 0.2 * extra_rows)
        place: Any = "outside lower center"
        legend = figure.legend(*contents, loc=place, ncols=columns, frameon=False, **look)
    else:
        host = next(ax for ax in axes if ax.get_lines())
        # The legend stays above the note on a bound that leaves the view.
        legend = host.legend(*contents, bbox_to_anchor=(0, 0.07, 1, 0.93), edgecolor="none", **look)
    for text, label in zip(legend.get_texts(), entries, strict=True):
        text.set(text=one_line(label, 60), **style.PLAIN)
