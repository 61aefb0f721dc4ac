"""DuckDB relations. DuckDB selects the columns in use, and sends only those."""

from collections.abc import Sequence
from typing import Any

from tecvar_frames.sources.arrow_frames import batched_source
from tecvar_frames.sources.source import BATCH_ROWS, Source


def duckdb_source(relation: Any) -> Source:
    def batches(positions: Sequence[int]) -> Any:
        return _reader(relation.project(", ".join(f"#{position + 1}" for position in positions)))

    types = _reader(relation.limit(0)).read_all().schema.types
    # DuckDB's only dictionaries are its enums, which it does not mark as ordered.
    return batched_source(list(relation.columns), types, batches, all_ranked=True)


def _reader(relation: Any) -> Any:
    """Early DuckDB does not follow the stream protocol, and later DuckDB renamed its reader."""
    renamed = hasattr(type(relation), "to_arrow_reader")
    return (relation.to_arrow_reader if renamed else relation.fetch_arrow_reader)(BATCH_ROWS)
