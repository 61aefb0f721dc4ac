"""Every kind of source, made from a Polars frame."""

import duckdb
import polars as pl
import pyarrow as pa
import pyarrow.dataset


class BareStream:
    """Nothing but the Arrow stream protocol, and good for one reading only."""

    def __init__(self, table):
        self._reader = table.to_reader(max_chunksize=70)

    def __arrow_c_stream__(self, requested_schema=None):
        return self._reader.__arrow_c_stream__(requested_schema)


def to_dask(frame):
    import dask.dataframe as dd

    # Dask would turn booleans with gaps, which pandas holds as objects, into text.
    flags = [column.name for column in frame if column.dtype == pl.Boolean and column.null_count()]
    return dd.from_pandas(frame.to_pandas().astype(dict.fromkeys(flags, "boolean")), npartitions=4)


KINDS = {
    "polars": lambda frame: frame,
    "lazy": lambda frame: frame.lazy(),
    "pandas": lambda frame: frame.to_pandas(),
    "pandas-arrow": lambda frame: frame.to_pandas(use_pyarrow_extension_array=True),
    "table": lambda frame: frame.to_arrow(),
    "dataset": lambda frame: pa.dataset.dataset(frame.to_arrow()),
    "reader": lambda frame: frame.to_arrow().to_reader(max_chunksize=70),
    "duckdb": lambda frame: duckdb.from_arrow(frame.to_arrow()),
    "stream": lambda frame: BareStream(frame.to_arrow()),
}
