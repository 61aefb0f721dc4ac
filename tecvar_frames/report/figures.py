"""Lays a result's panels out on a figure, with their titles and one legend."""

from __future__ import annotations

import io
import math
import re
import textwrap
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from tecvar_frames.core.errors import TecvarError
from tecvar_frames.report import style
from tecvar_frames.report.charts import CHARTS, MOST_BARS, MOST_SUBGROUPS, Chart
from tecvar_frames.report.text import one_line
from tecvar_frames.report.tidy import Kind, Panel, panels, recognise

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

INSTALL_HINT = (
    "Plots need Matplotlib. Run `pip install matplotlib`, or install this package with its "
    "extra `plot`."
)
_MOST_PANELS = 36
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
    """The axes of the only panel, or a flat array with those of each."""
    kind = recognise(frame.columns)
    found = panels(frame, kind)
    axes = _new_axes(kind, found) if ax is None else _given_axes(ax, len(found))
    _draw(axes, kind, found, Chart(pl.concat(panel.rows for panel in found), zoom))
    _legend(axes, below=ax is None)
    return axes[0] if len(axes) == 1 else np.array(axes, dtype=object)


def svg(frame: pl.DataFrame, margin: float, unit: str) -> bytes:
    """One panel as an image, the same whatever the user's style and backend."""
    from matplotlib.figure import Figure

    kind, image = recognise(frame.columns), io.StringIO()
    if kind.name == "segments":
        frame = frame.with_columns(segment=pl.Series(_drawable(frame["segment"])))
    height = 1.3 + 0.42 * max(frame.height, 4) if kind.name == "segments" else 3.7
    with _default_style():
        figure = Figure(figsize=(6, height), layout="constrained")
        axes, found = [figure.add_subplot()], panels(frame, kind)
        _draw(axes, kind, found, Chart(found[0].rows, True, margin, unit))
        _legend(axes, below=True)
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
    """A rule in a script that the picture's font lacks is left to the table."""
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
    """Matplotlib's style is global. Only settings that differ are touched, one report at a time,
    and one that another thread changes meanwhile keeps its new value."""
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


def _new_axes(kind: Kind, found: list[Panel]) -> list[Axes]:
    from matplotlib import pyplot

    count = len(found)
    if count > _MOST_PANELS:
        raise TecvarError(
            f"The result has {count:,} groups, outcomes or arms, and one figure holds "
            f"{_MOST_PANELS}. Filter it to fewer, or pass axes of your own with ax=."
        )
    columns = count if count <= 3 else min(math.ceil(math.sqrt(count)), 4)
    rows = math.ceil(count / columns)
    width, height = (6.4, 4.2) if count == 1 else (4.4, 3.5)
    if kind.name in ("profile", "effect_modifiers", "segments"):
        bars = min(max(panel.rows.height for panel in found), MOST_BARS)
        width = max(width, 5.4)
        height = 1.5 + (0.42 if kind.name == "segments" else 0.26) * max(bars, 4)
    if kind.name == "breakdown":
        shown = (panel.rows.head(MOST_SUBGROUPS) for panel in found)
        lines = max(own.height + own["covariate"].n_unique() for own in shown)
        width, height = max(width, 6.4), 1.2 + 0.22 * max(lines, 4)
    figure = pyplot.figure(figsize=(columns * width, rows * height), layout="constrained")
    return [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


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


def _draw(axes: list[Axes], kind: Kind, found: list[Panel], chart: Chart) -> None:
    for ax, panel in zip(axes, found, strict=True):
        drawn = panel.rows[kind.values[0]].is_not_null()
        if not drawn.any():
            style.mark_empty(ax)
        else:
            if kind.name == "breakdown":
                # A group that the user named keeps its line, even without an estimate.
                drawn |= panel.rows["covariate"].is_null()
            CHARTS[kind.name](ax, panel.rows.filter(drawn), chart)
        if panel.title:
            title = textwrap.fill(one_line(panel.title, 120), 42)
            ax.set_title(title, fontsize="medium", fontweight="bold", **style.PLAIN)


def _legend(axes: list[Axes], *, below: bool) -> None:
    """Under a figure of our own. On the user's, inside the first panel that has a curve."""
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
        # Clear of the note on a bound that leaves the view.
        legend = host.legend(*contents, bbox_to_anchor=(0, 0.07, 1, 0.93), edgecolor="none", **look)
    for text, label in zip(legend.get_texts(), entries, strict=True):
        text.set(text=one_line(label, 60), **style.PLAIN)
