"""Tidy frames as HTML tables. Every piece of text is escaped here."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from html import escape
from typing import Any

import polars as pl

from tecvar_frames.report.text import bound_label, number, percent_text, share_text, term_label


def bounds(frame: pl.DataFrame) -> str:
    """A row per α and a column per bound."""
    curves = frame.select("bound", "parameter").unique(maintain_order=True).rows()
    names = [bound_label(*curve) for curve in curves]
    body = [
        [_label(percent_text(alpha)), *map(_estimate, rows.iter_rows(named=True))]
        for (alpha,), rows in frame.group_by("alpha", maintain_order=True)
    ]
    return _table(["Share", *names], body)


def segments(frame: pl.DataFrame, gain: str, level: Callable[[float], str]) -> str:
    body = [
        [
            _label(row["segment"]),
            f"<td>{share_text(row['share'])}</td>",
            f"<td>{level(row['control_mean'])}</td>",
            _estimate(row),
        ]
        for row in frame.iter_rows(named=True)
    ]
    return _table(["Segment", "Share", "Control mean", gain], body)


def rollout(frame: pl.DataFrame, gain: str) -> str:
    body = [
        [_label(percent_text(row["alpha"])), _figure(row["threshold"]), _estimate(row)]
        for row in frame.iter_rows(named=True)
    ]
    return _table(["Share excluded", "Threshold", f"{gain}, per person"], body)


def profile(frame: pl.DataFrame) -> str:
    longest = max((abs(gap or 0) for gap in frame["std_difference"]), default=0) or 1
    body = [
        [
            _label(term_label(row["covariate"], row["level"])),
            _figure(row["worst"]),
            _figure(row["rest"]),
            _bar(row["std_difference"], longest),
        ]
        for row in frame.iter_rows(named=True)
    ]
    return _table(["Covariate", "Worst affected", "The rest", "Difference in SDs"], body)


def effect_modifiers(frame: pl.DataFrame, gain: str) -> str:
    body = [
        [_label(term_label(row["covariate"], row["level"])), _estimate(row)]
        for row in frame.iter_rows(named=True)
    ]
    return _table(["Covariate", f"Change in the {gain[0].lower()}{gain[1:]}"], body)


def diagnostics(frame: pl.DataFrame) -> str:
    body, last_note = [], None
    for row in frame.iter_rows(named=True):
        flag = ' <strong class="badge warning">Check</strong>' * row["flag"]
        note = f"<small>{escape(row['note'])}</small>" * (row["note"] != last_note)
        name = escape(f"{row['check'].replace('_', ' ')}: {row['term']}")
        p_value = row["p_value"]
        tiny = p_value is not None and p_value < 0.001
        shown = "" if p_value is None else "&lt;0.001" if tiny else f"{p_value:.3f}"
        label = f'<th scope="row">{name}{flag}{note}</th>'
        body.append([label, _figure(row["value"]), f"<td>{shown}</td>"])
        last_note = row["note"]
    return _table(["Check", "Value", "p"], body)


def plain(heads: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    body = ([_label(name), *(f"<td>{escape(text)}</td>" for text in rest)] for name, *rest in rows)
    return _table(heads, body)


def pairs(values: Mapping[str, str]) -> str:
    items = (
        f"<div><dt>{escape(name)}</dt><dd>{escape(value)}</dd></div>"
        for name, value in values.items()
    )
    return f'<dl class="pairs">{"".join(items)}</dl>'


def _table(heads: Sequence[str], body: Iterable[Sequence[str]]) -> str:
    head = "".join(f'<th scope="col">{escape(text)}</th>' for text in heads)
    rows = "\n".join(f"<tr>{''.join(cells)}</tr>" for cells in body)
    table = f"<table><thead><tr>{head}</tr></thead><tbody>\n{rows}\n</tbody></table>"
    return f'<div class="scroll">{table}</div>'


def _label(text: str) -> str:
    return f'<th scope="row">{escape(text)}</th>'


def _figure(value: float | None) -> str:
    return f"<td>{number(value)}</td>"


def _estimate(row: Mapping[str, Any]) -> str:
    if row["estimate"] is None:
        return _figure(None)
    interval = f"{number(row['ci_low'])} to&nbsp;{number(row['ci_high'])}"
    return f"<td>{number(row['estimate'])}<small>{interval}</small></td>"


def _bar(value: float | None, longest: float) -> str:
    if value is None:
        return _figure(None)
    side, width = "above" if value > 0 else "below", 50 * abs(value) / longest
    bar = f'<span class="bar"><i class="{side}" style="width:{width:.1f}%"></i></span>'
    return f"<td>{number(round(value, 2))}{bar}</td>"
