"""Tells which library a frame comes from, without importing any that is not in use."""

from typing import Any

import polars as pl

from tecvar_frames.core.errors import TecvarError
from tecvar_frames.sources.polars_frames import polars_source
from tecvar_frames.sources.source import Source, is_instance


def as_source(data: Any) -> Source:
    if isinstance(data, pl.DataFrame | pl.LazyFrame):
        return polars_source(data)
    if is_instance(data, "pandas", "DataFrame"):
        from tecvar_frames.sources.pandas_frames import pandas_source

        return pandas_source(data)
    if is_instance(data, "dask.dataframe", "DataFrame"):
        from tecvar_frames.sources.dask_frames import dask_source

        return dask_source(data)
    if is_instance(data, "duckdb", "DuckDBPyRelation"):
        from tecvar_frames.sources.duckdb_frames import duckdb_source

        return duckdb_source(data)
    if is_instance(data, "ibis.expr.types", "Table"):
        from tecvar_frames.sources.ibis_frames import ibis_source

        return ibis_source(data)
    # Spark gives Arrow from its version 4, which is also when Spark Connect joined this class.
    if is_instance(data, "pyspark.sql", "DataFrame") and hasattr(type(data), "toArrow"):
        from tecvar_frames.sources.spark_frames import spark_source

        return spark_source(data)
    scans = any(is_instance(data, "pyarrow.dataset", name) for name in ("Dataset", "Scanner"))
    if is_instance(data, "pandas", "Series"):
        raise TecvarError(
            "Pass a frame, not one column or row. In pandas, frame.iloc[[row]] is a frame."
        )
    if scans or hasattr(data, "__arrow_c_stream__"):
        from tecvar_frames.sources.arrow_frames import arrow_source

        return arrow_source(data)
    fix = "Read the file first, for example with pl.scan_parquet or pl.read_csv."
    raise TecvarError(
        f"Cannot read a {type(data).__name__}. Pass a Polars, pandas or Dask frame, a PyArrow "
        "table, dataset or reader, a DuckDB relation, an Ibis table, a frame of Spark 4 or "
        "another Arrow stream."
        + (f" {fix}" if isinstance(data, str) or hasattr(data, "__fspath__") else "")
    )
