"""Ibis tables. Their engine selects the columns in use, and sends only those."""

from collections.abc import Sequence
from typing import Any

import ibis
import ibis.expr.datatypes as dt
import pyarrow as pa

from tecvar_frames.core.errors import TecvarError, listing
from tecvar_frames.sources.arrow_frames import UNUSABLE, batched_source
from tecvar_frames.sources.source import Source

_MOST_ARROW_DIGITS = 76


def ibis_source(table: Any) -> Source:
    labels, kinds = list(table.columns), table.schema().types
    types = list(map(_arrow_type, kinds))

    def batches(positions: Sequence[int]) -> Any:
        engine = table.get_backend().name
        used = table.select(
            [
                (
                    ibis.literal(0)
                    if types[position] == UNUSABLE
                    else _fetchable(table[labels[position]], engine)
                ).name(labels[position])
                for position in positions
            ]
        )
        try:
            # All at once: to_pyarrow_batches fails where Ibis lags its engine, as on DuckDB 2.
            fetched = used.to_pyarrow()
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError, pa.ArrowTypeError) as error:
            raise _not_fetched(used.schema(), error) from error
        arrays = [
            _decimals(array, types[position]) if _has_any_length(kinds[position]) else array
            for position, array in zip(positions, fetched.columns, strict=True)
        ]
        return [pa.table(arrays, fetched.schema.names)]

    return batched_source(labels, types, batches)


def _arrow_type(kind: Any) -> Any:
    if kind.is_nested() or kind.is_geospatial():
        return UNUSABLE
    if kind.is_decimal() and (kind.precision or 0) > _MOST_ARROW_DIGITS:
        return pa.float64()
    try:
        return kind.to_pyarrow()
    except TypeError:
        return UNUSABLE


def _has_any_length(kind: Any) -> bool:
    return bool(kind.is_decimal() and not 0 < (kind.precision or 0) <= _MOST_ARROW_DIGITS)


def _fetchable(column: Any, engine: str) -> Any:
    """Return the column in a form in which the engine sends the type that Ibis expects of it."""
    kind = column.type()
    if engine == "duckdb" and kind.is_interval():
        # DuckDB sends months, days and nanoseconds, which Ibis expects only of the longer units.
        return _called("coalesce", column, dt.Interval("D"))
    if engine == "postgres" and kind.is_inet():
        # A cast would add a netmask, which neither a driver nor a rule does.
        return _called("abbrev", column, dt.string)
    is_taken_for_text = kind.is_unknown() or kind.is_uuid() or kind.is_inet() or kind.is_json()
    if (engine in ("duckdb", "postgres") and is_taken_for_text) or _has_any_length(kind):
        return column.cast("string")
    return column


def _called(function: str, column: Any, returns: Any) -> Any:
    """Return a call of the engine's own function."""
    signature = (column.type(),), returns
    return ibis.udf.scalar.builtin(lambda value: None, name=function, signature=signature)(column)


def _decimals(text: Any, kind: Any) -> Any:
    """Read numbers of any length exactly if they fit that type, and otherwise as floats."""
    try:
        return text.cast(kind)
    except pa.ArrowInvalid:
        return text.cast(pa.float64())


def _not_fetched(schema: Any, error: Exception) -> TecvarError:
    plain = dt.Boolean | dt.Integer | dt.Floating
    unusual = [name for name, kind in schema.items() if not isinstance(kind, plain)]
    return TecvarError(
        f"Ibis could not fetch the rows ({error}). It may be wrong about the type of a column "
        f"among {listing(unusual or schema)}. Fetch that column as text with "
        "table.cast({name: 'string'}), or leave it out with covariates=[...]."
    )
