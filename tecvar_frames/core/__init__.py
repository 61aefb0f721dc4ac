"""Options, errors, arrays, and rows in parts: in memory, on disk or on Dask."""
