"""Brings a result of any frame type to the plots, which take Polars."""

from typing import Any

import polars as pl

from tecvar_frames.core import option_checks
from tecvar_frames.report import figures
from tecvar_frames.report.tidy import recognise
from tecvar_frames.sources.detect import as_source
from tecvar_frames.sources.source import is_instance


def plot(result: Any, ax: Any, zoom: bool) -> Any:
    zoom = option_checks.flag("zoom", zoom)
    if is_instance(result, "pandas", "DataFrame"):
        result = _with_index_as_columns(result)
    source = as_source(result)
    # Both are checked before a lazy frame runs, which may take long.
    recognise(source.names)
    if not figures.has_matplotlib():
        raise ImportError(figures.INSTALL_HINT, name="matplotlib")
    if source.lazy is not None:
        frame = source.lazy.collect()
    elif source.dask is not None:
        return plot(result.compute(), ax, zoom)
    else:
        frame = pl.concat(source.read(range(len(source.names))))
    return figures.plot(frame, ax, zoom=zoom)


def _with_index_as_columns(result: Any) -> Any:
    named = [name for name in result.index.names if name is not None and name not in result]
    return result.reset_index(named) if named else result
