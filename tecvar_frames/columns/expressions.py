"""What can be told of a Polars expression without running it on any row."""

import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import polars as pl

from tecvar_frames.sources.source import unique_names


def output_schema(expression: pl.Expr, schema: Mapping[str, pl.DataType]) -> pl.Schema | None:
    try:
        return pl.LazyFrame(schema=schema).select(expression).collect_schema()
    except pl.exceptions.PolarsError:
        return None


def columns_read(expression: pl.Expr, empty: pl.LazyFrame) -> list[str]:
    """The columns whose values reach the expression, found by asking Polars what it would read."""
    from polars.io.plugins import register_io_source

    full = empty.collect_schema()
    read: list[str] = []

    def record(columns: list[str] | None, *_: Any) -> Any:
        read.extend(full.names() if columns is None else columns)
        yield pl.DataFrame(schema={name: full[name] for name in read})

    register_io_source(record, schema=full).select(expression).collect()
    return read


def is_row_wise(expression: pl.Expr, schema: Mapping[str, pl.DataType]) -> bool:
    """Whether each row's value depends on that row alone.

    Only then may Polars filter the rows before it computes them, so ask whether it would.
    """
    from polars.io.plugins import register_io_source

    marker, result = unique_names([*schema, "marker", "result"])[-2:]
    full, filtered = {**schema, marker: pl.Boolean()}, []

    def record(columns: list[str] | None, predicate: Any, *_: Any) -> Any:
        filtered.append(predicate is not None)
        yield pl.DataFrame(schema={name: full[name] for name in columns or full})

    scan = register_io_source(record, schema=full)
    # Some functions fail on no rows. By then the scan has been told of the filter.
    with suppress(pl.exceptions.PolarsError):
        scan.with_columns(expression.alias(result)).filter(pl.col(marker)).collect()
    return any(filtered)


def label(expression: pl.Expr, name: str) -> str:
    """Polars names a result after its first column, which misleads if there are others."""
    roots, text = set(expression.meta.root_names()), str(expression)
    if len(roots) < 2 or name not in {*roots, "literal"} or text.endswith(f'.alias("{name}")'):
        return name
    text = re.sub(
        r'\(col\("([^"]*)"\)\)|col\("([^"]*)"\)', lambda found: found[1] or found[2], text
    )
    text = re.sub(r"\(dyn \w+: ([^()]*)\)|dyn \w+: ", lambda found: found[1] or "", text)
    text = re.sub(r"\(\[([^\[\]]*)\]\)", r"(\1)", text).lstrip(".")
    return text[1:-1] if re.fullmatch(r"\[[^\[\]]*\]", text) else text


def is_blank(column: pl.Expr, dtype: pl.DataType) -> pl.Expr:
    if dtype.is_float():
        return column.fill_nan(None).is_null()
    if dtype in (pl.String, pl.Categorical, pl.Enum):
        return column.cast(pl.String).str.strip_chars().fill_null("") == ""
    return column.is_null()
