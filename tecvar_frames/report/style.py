"""Sets the look of the plots on each artist, so that no global style changes."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from tecvar_frames.report.text import percent_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# This is Okabe and Ito's palette, which suits readers with any common colour blindness.
BLUE, VERMILION, GREEN, ORANGE = "#0072B2", "#D55E00", "#009E73", "#E69F00"
SKY, PURPLE, GREY = "#56B4E9", "#CC79A7", "#777777"

# A curve keeps its look whichever others are drawn, and markers carry it into black and white.
_LOOKS = {
    "upper": (BLUE, "o"),
    "upper_sharp": (GREEN, "^"),
    "lower_sharp": (ORANGE, "v"),
    "upper_binary": (GREEN, "^"),
    "lower_binary": (ORANGE, "v"),
    "lower_variance": (VERMILION, "s"),
    "lower_given_variance": (PURPLE, "D"),
    "lower_range": (SKY, "P"),
    "lower_one_sided": (PURPLE, "X"),
    "lower_sd": (GREEN, "<"),
    "lower_rmse": (ORANGE, ">"),
    "control": (ORANGE, "s"),
    "treated": (GREEN, "^"),
    "difference": (BLUE, "o"),
}
_DASHES = (
    "solid",
    (0, (5, 2)),
    (0, (1, 1.2)),
    (0, (5, 1.5, 1, 1.5)),
    (0, (10, 2)),
    (0, (2.5, 2.5)),
    (0, (5, 1.5, 1, 1.5, 1, 1.5)),
)

# Labels come from the data, where a dollar sign is money and not mathematics.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


def line_style(name: str, variant: int = 0) -> dict[str, Any]:
    """Return a named curve's look. `variant` counts the values of one bound's parameter."""
    color, marker = _LOOKS.get(name, (GREY, "d"))
    return {"color": color, "marker": marker, "linestyle": _DASHES[variant % len(_DASHES)]}


def series_style(place: int) -> dict[str, Any]:
    """Return the look of a curve that has no name of its own."""
    colors, markers = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY), "os^vDP"
    return {
        "color": colors[place % 6],
        "marker": markers[place % 6],
        "linestyle": _DASHES[place // 6 % len(_DASHES)],
    }


def dress(ax: Axes, xlabel: str, ylabel: str) -> None:
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_axisbelow(True)
    ax.set_xlabel(xlabel, **PLAIN)
    ax.set_ylabel(ylabel, **PLAIN)


def dress_over_shares(ax: Axes, xlabel: str, ylabel: str, *, zero: bool = True) -> None:
    dress(ax, xlabel, ylabel)
    ax.grid(axis="y", color=GREY, alpha=0.2, linewidth=0.6)
    ax.xaxis.set_major_formatter(lambda share, _: percent_text(round(share, 9)))
    if zero:
        ax.axhline(0, color=ax.spines["left"].get_edgecolor(), linewidth=0.9, gid="zero")


def mark_off_scale(ax: Axes, label: str, lowest: str) -> None:
    ax.text(
        0.99,
        0.02,
        f"▼ {label} falls to {lowest}",
        transform=ax.transAxes,
        fontsize="small",
        horizontalalignment="right",
        verticalalignment="bottom",
        bbox={"facecolor": ax.get_facecolor(), "edgecolor": "none", "alpha": 0.85, "pad": 1.5},
        **PLAIN,
    )


def mark_empty(ax: Axes) -> None:
    ax.text(0.5, 0.5, "Too small to analyse", transform=ax.transAxes, ha="center", color=GREY)
    ax.spines[:].set_color(GREY)
    ax.set(xticks=[], yticks=[])
