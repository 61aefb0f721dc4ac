"""DuckDB relations. DuckDB selects the columns in use, and sends only those."""

import threading
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from tecvar_frames.sources.arrow_frames import batched_source
from tecvar_frames.sources.source import BATCH_ROWS, Source


def duckdb_source(relation: Any) -> Source:
    # Polars may be reading ahead on another thread when the readers are closed.
    lock, readers = threading.Lock(), []

    def batches(positions: Sequence[int]) -> Iterator[Any]:
        with lock:
            numbers = ", ".join(f"#{position + 1}" for position in positions)
            readers.append(reader := _reader(relation.project(numbers)))
        while True:
            with lock:
                batch = next(reader, None) if reader in readers else None
            if batch is None:
                return
            yield batch

    def close() -> None:
        """A connection takes no other query while a result is open."""
        with lock:
            while readers:
                readers.pop().close()

    types = _reader(relation.limit(0)).read_all().schema.types
    # DuckDB's only dictionaries are its enums, which it does not mark as ordered.
    source = batched_source(list(relation.columns), types, batches, all_ranked=True)
    return replace(source, close=close)


def _reader(relation: Any) -> Any:
    """Early DuckDB does not follow the stream protocol, and later DuckDB renamed its reader."""
    renamed = hasattr(type(relation), "to_arrow_reader")
    return (relation.to_arrow_reader if renamed else relation.fetch_arrow_reader)(BATCH_ROWS)
