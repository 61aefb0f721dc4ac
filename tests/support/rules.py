"""Runs a segment's text on a frame."""

import duckdb
import polars as pl


def selected_by_each(frame, segments):
    """For each text, the rows that Polars selects, which DuckDB must select too."""
    frame, found = frame.with_row_index("_row"), []
    with duckdb.connect() as connection:
        connection.register("t", frame.cast({pl.Float16: pl.Float32}).to_arrow())
        if duckdb.__version__.startswith("1.1."):
            # It rounds a decimal to a whole number when it hands a filter on to Arrow.
            connection.execute("SET disabled_optimizers = 'filter_pushdown'")
        for segment in segments:
            in_polars = frame.filter(pl.sql_expr(segment))["_row"].to_list()
            rows = connection.execute(
                f"SELECT _row FROM t WHERE {segment} ORDER BY _row"
            ).fetchall()
            assert in_polars == [row for (row,) in rows], segment
            found.append(in_polars)
    return found


def selected(frame, segment):
    return selected_by_each(frame, [segment])[0]
