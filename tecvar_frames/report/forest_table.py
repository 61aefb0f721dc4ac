"""Turns a breakdown into the columns of text that stand beside its forest plot."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import polars as pl

from tecvar_frames.report.axes import EffectAxis
from tecvar_frames.report.text import number, one_line, percent_text

_LONGEST_LABEL, _MOST_DECIMALS = 60, 6
_INDENT = "   "
_ARMS = ("treated", "control")

Role = Literal["label", "rows", "mean", "effect", "p"]


@dataclass(frozen=True)
class Column:
    role: Role
    # A heading has two lines.
    heading: tuple[str, str]
    cells: list[str]


def with_headings(rows: pl.DataFrame) -> pl.DataFrame:
    """Return the table's lines, in which each covariate heads its levels and rules share a heading.

    A covariate has one test of interaction, which moves to its heading. Each rule has its own.
    """
    lines = []
    for (covariate,), levels in rows.group_by("covariate", maintain_order=True):
        name = "Named groups" if covariate is None else covariate
        heading = pl.DataFrame({"level": [name], "is_heading": True})
        if covariate is not None:
            heading = heading.hstack(levels.select("p_interaction").head(1))
            levels = levels.with_columns(p_interaction=pl.lit(None, pl.Float64))
        lines += [heading, levels.with_columns(is_heading=False)]
    return pl.concat(lines, how="diagonal")


def columns(lines: pl.DataFrame, axis: EffectAxis, longest: int = _LONGEST_LABEL) -> list[Column]:
    """Return the columns from left to right, without those that the frame has no values for."""

    def column(role: Role, heading: tuple[str, str], name: str, text: Callable[..., str]) -> Column:
        return Column(
            role, heading, ["" if value is None else text(value) for value in lines[name]]
        )

    labels = [
        _INDENT * (not is_heading) + one_line(str(level), longest)
        for level, is_heading in lines.select("level", "is_heading").rows()
    ]
    found, mean_text = [Column("label", ("", "Subgroup"), labels)], _mean_format(lines, axis)
    for arm in _ARMS:
        found.append(column("rows", (arm.title(), "n"), f"n_{arm}", "{:,.0f}".format))
        found.append(column("mean", (arm.title(), "mean"), f"{arm}_mean", mean_text))
    found.append(Column("effect", _effect_heading(axis), _effect_cells(lines, axis)))
    found.append(column("p", ("P for", "interaction"), "p_interaction", _p_text))
    return [own for own in found if any(own.cells)]


def means_note(axis: EffectAxis) -> str:
    """Say how the effect follows from the means, whose difference may have the opposite sign."""
    match axis.known.higher_is_better:
        case True:
            return "The means are adjusted. The effect is treated minus control."
        case False:
            return (
                "The means are adjusted. Lower is better: the reduction is control minus treated."
            )
    return "The means are adjusted. A benefit is a change in whichever direction is better."


def _effect_heading(axis: EffectAxis) -> tuple[str, str]:
    name = {True: "Effect", False: "Reduction", None: "Benefit"}[axis.known.higher_is_better]
    unit = ", %" if axis.suffix else ", points" if axis.factor != 1 else ""
    level = axis.known.breakdown_level
    return name + unit, "(CI)" if level is None else f"({percent_text(level)} CI)"


def _effect_cells(lines: pl.DataFrame, axis: EffectAxis) -> list[str]:
    decimals = _effect_decimals(lines, axis)

    def cell(line: dict[str, Any]) -> str:
        if line["estimate"] is None:
            return "" if line["is_heading"] else "Not estimable"
        estimate, low, high = (
            None if line[name] is None else _fixed(axis.factor * line[name], decimals)
            for name in ("estimate", "ci_low", "ci_high")
        )
        return f"{estimate} ({low} to {high})" if low and high else f"{estimate} (no interval)"

    return list(map(cell, lines.iter_rows(named=True)))


def _effect_decimals(lines: pl.DataFrame, axis: EffectAxis) -> int:
    """Return the decimals that show two digits of a typical margin of error."""
    errors = ((lines["ci_high"] - lines["ci_low"]) / 2).fill_null(lines["estimate"])
    return _decimals(errors * axis.factor, 2)


def _mean_format(lines: pl.DataFrame, axis: EffectAxis) -> Callable[[float], str]:
    factor, suffix = (100, "%") if axis.known.binary else (1, "")
    scale, control = axis.known.scale, lines["control_mean"].fill_null(lines["treated_mean"])
    if scale is not None and not scale.is_percent:
        decimals = _effect_decimals(lines, axis)
    else:
        differences = (lines["treated_mean"] - control) * factor
        decimals = max(_decimals(control * factor, 3), _decimals(differences, 1))
    return lambda mean: _fixed(factor * mean, decimals) + suffix


def _decimals(values: pl.Series, digits: int) -> int:
    """Return how many decimals show that many digits of a typical one of the values."""
    typical = values.abs().filter(values.is_finite() & (values != 0)).median()
    if not isinstance(typical, float):
        return digits
    return max(digits - 1 - math.floor(math.log10(typical)), 0)


def _fixed(value: float, decimals: int) -> str:
    if math.isinf(value):
        return "∞" if value > 0 else "−∞"
    if decimals > _MOST_DECIMALS or abs(value) >= 1e12:
        return number(value)
    # A limit keeps its sign even if it rounds to zero, as the sign says whether it crosses zero.
    return f"{value + 0.0:,.{decimals}f}".replace("-", "−")


def _p_text(p_value: float) -> str:
    if p_value < 0.001:
        return "<0.001"
    if p_value > 0.99:
        return ">0.99"
    return f"{p_value:.3f}" if p_value < 0.0995 else f"{p_value:.2f}"
