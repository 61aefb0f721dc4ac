"""PyArrow tables, datasets and readers, and any other Arrow stream."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import polars as pl
import pyarrow as pa

from tecvar_frames.core.errors import TecvarError
from tecvar_frames.sources.arrow_columns import from_arrow, unusable
from tecvar_frames.sources.source import (
    BATCH_ROWS,
    Source,
    frame_of,
    is_instance,
    note_levels,
    unique_names,
)

UNUSABLE = pa.list_(pa.null())
_MOST_ORDERED_LEVELS = 10_000


def arrow_source(data: Any) -> Source:
    if isinstance(data, pa.RecordBatch):
        data = pa.Table.from_batches([data])
    elif is_instance(data, "pyarrow.dataset", "Scanner"):
        data = data.to_reader()
    is_table = isinstance(data, pa.Table)
    is_dataset = is_instance(data, "pyarrow.dataset", "Dataset")
    if not (is_table or is_dataset):
        data = _reader(data)
    labels = list(data.schema.names)

    def batches(positions: Sequence[int]) -> Any:
        if is_table:
            return [data.select(positions)]
        if is_dataset:
            return _dataset_batches(data, [labels[position] for position in positions])
        return (batch.select(positions) for batch in data)

    source = batched_source(labels, data.schema.types, batches)
    if is_table:
        return replace(source, in_memory=True, result_kind="arrow", export=to_table)
    return source


def batched_source(
    labels: list[str],
    types: Sequence[Any],
    batches: Callable[[Sequence[int]], Iterable[Any]],
    *,
    all_ranked: bool = False,
) -> Source:
    """`batches(positions)` gives Arrow batches or tables of those columns alone.

    A column that cannot be used has the type `UNUSABLE`, and its batches may hold anything.
    """
    names = unique_names(labels)
    levels: dict[str, list[str]] = {}
    ranked = [
        name
        for name, kind in zip(names, types, strict=True)
        if pa.types.is_dictionary(kind) and (kind.ordered or all_ranked)
    ]

    def read(positions: Sequence[int]) -> Iterator[pl.DataFrame]:
        for batch in batches(positions):
            columns = list(zip(positions, batch.columns, strict=True))
            for position, array in columns:
                for dictionary in _dictionaries(array):
                    note_levels(levels, names[position], dictionary.to_pylist())
            yield frame_of(
                unusable(names[position], len(array))
                if types[position] == UNUSABLE
                else from_arrow(names[position], array)
                for position, array in columns
            )

    def dtype(position: int) -> pl.DataType:
        return from_arrow("", pa.chunked_array([], types[position])).dtype

    is_time = [pa.types.is_timestamp(kind) or pa.types.is_date(kind) for kind in types]
    times = [position for position, found in enumerate(is_time) if found]
    return Source(labels, names, dtype, read, times=times, levels=levels, ranked=ranked)


def _dictionaries(array: Any) -> list[Any]:
    """Return the dictionaries that are short enough to be groups' levels, not identifiers."""
    if not pa.types.is_dictionary(array.type):
        return []
    found = [chunk.dictionary for chunk in getattr(array, "chunks", [array])]
    return [dictionary for dictionary in found if len(dictionary) <= _MOST_ORDERED_LEVELS]


def _dataset_batches(dataset: Any, columns: list[str]) -> Iterator[Any]:
    """A row group at a time. Left to itself, Arrow reads gigabytes ahead of a slower consumer."""
    import pyarrow.dataset as ds

    options = {"columns": columns, "batch_size": BATCH_ROWS, "fragment_readahead": 1}
    try:
        fragments = dataset.get_fragments()
    except ValueError:  # A filtered dataset does not list its fragments.
        if isinstance(getattr(dataset, "format", None), ds.ParquetFileFormat):
            options["fragment_scan_options"] = ds.ParquetFragmentScanOptions(pre_buffer=False)
        yield from dataset.to_batches(batch_readahead=1, use_threads=False, **options)
        return
    for fragment in fragments:
        is_parquet = isinstance(fragment, ds.ParquetFileFragment)
        for piece in fragment.split_by_row_group() if is_parquet else [fragment]:
            yield from piece.to_batches(schema=dataset.schema, batch_readahead=1, **options)


def _reader(data: Any) -> Any:
    if isinstance(data, pa.RecordBatchReader):
        return data
    try:
        return pa.RecordBatchReader.from_stream(data)
    except pa.ArrowInvalid as error:
        raise TecvarError(
            f"The {type(data).__name__} is not a stream of table rows ({error}). "
            "Pass a whole frame, not one column."
        ) from error


def to_table(frame: pl.DataFrame) -> Any:
    return frame.to_arrow(compat_level=pl.CompatLevel.oldest())
