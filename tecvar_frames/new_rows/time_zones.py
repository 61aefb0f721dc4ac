"""Warns where the times of new rows have another kind of zone than the study's.

Times without a zone are read as UTC, so the same clock times would then be other instants.
"""

from collections.abc import Mapping, Sequence

import polars as pl

from tecvar_frames.columns.plan import Covariate
from tecvar_frames.columns.resolver import ColumnRef, time_zones
from tecvar_frames.core.errors import warn
from tecvar_frames.parsing.dates import has_offset
from tecvar_frames.parsing.text import tidy

_NAMES_OF_UTC = {"UTC", "Etc/UTC", "GMT", "Etc/GMT"}
_CONSEQUENCE = "so a rule may select other rows, and a prediction may change."


def check_zones(
    refs: Sequence[ColumnRef], covariates: Sequence[Covariate], schema: Mapping[str, pl.DataType]
) -> None:
    """Judge the columns that now hold dates or timestamps, which needs no rows."""
    zones, messages = time_zones(schema), {}
    offsets = {covariate.key: covariate.has_offsets for covariate in covariates}
    for ref in refs:
        before = (
            time_zones({ref.name: ref.dtype}) if ref.expression is None else dict(ref.read_zones)
        )
        if (had_offsets := offsets.get(ref.key)) is not None and ref.expression is None:
            before = {ref.name: "UTC" if had_offsets else None}
        for name in before.keys() & zones.keys():
            old, new = before[name], zones[name]
            if old and not new:
                is_date = schema[name] == pl.Date
                messages[name] = _lost(name, "Pass its timestamps." if is_date else _restore(old))
            elif new and not old:
                messages[name] = _gained(name, _drop(new))
            elif ref.expression is not None and old != new and not {old, new} <= _NAMES_OF_UTC:
                messages[name] = (
                    f"Column {name!r} is in the time zone {new}, but the expression {ref.name!r} "
                    f"was fitted on times in {old}, {_CONSEQUENCE} Convert it with "
                    f"{_calls('tz_convert', 'convert_time_zone', old)}."
                )
    for name in sorted(messages):
        warn(messages[name])


def check_offsets(text: pl.Series, covariate: Covariate) -> None:
    """Judge timestamps that are text, by whether they end in an offset such as +09:00."""
    if covariate.has_offsets is None:
        return
    if (has_offset(tidy(text).drop_nulls()) == covariate.has_offsets).all():
        return
    if covariate.has_offsets:
        fix = "Give each time its zone again, which in text is an offset such as +09:00 or Z."
        warn(_lost(covariate.name, fix))
    else:
        fix = "Give each time without a zone, on the clock that the study's times were on."
        warn(_gained(covariate.name, fix))


def _lost(name: str, fix: str) -> str:
    return (
        f"Column {name!r} had a time zone in the fit and now has none. It is read as UTC, "
        f"{_CONSEQUENCE} {fix}"
    )


def _gained(name: str, fix: str) -> str:
    return (
        f"Column {name!r} had no time zone in the fit and now has one. The study's times are read "
        f"as UTC, {_CONSEQUENCE} {fix}"
    )


def _restore(zone: str) -> str:
    return (
        f"If its clock times are those of {zone}, say so with "
        f"{_calls('tz_localize', 'replace_time_zone', zone)}. Otherwise name their own zone there."
    )


def _drop(zone: str) -> str:
    return (
        f"If the study's clock times were those of {zone}, drop the zone with "
        f"{_calls('tz_localize', 'replace_time_zone', None)}. Otherwise convert to the study's "
        "zone first."
    )


def _calls(in_pandas: str, in_polars: str, zone: str | None) -> str:
    return f".dt.{in_pandas}({zone!r}) in pandas or .dt.{in_polars}({zone!r}) in Polars"
