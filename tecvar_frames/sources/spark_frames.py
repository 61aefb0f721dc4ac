"""Spark frames. Spark selects the columns in use, and sends only those."""

from collections.abc import Iterator, Sequence
from typing import Any

import pyarrow as pa
from pyspark.sql import types
from pyspark.sql.pandas.types import to_arrow_type

from tecvar_frames.sources.arrow_frames import UNUSABLE, batched_source
from tecvar_frames.sources.source import Source


def spark_source(frame: Any) -> Source:
    labels = list(frame.columns)
    # Spark reads dots and backticks in a name as syntax, and a join may repeat a name.
    numbered = frame.toDF(*(f"c{position}" for position in range(len(labels))))
    zone = frame.sparkSession.conf.get("spark.sql.session.timeZone")
    kinds = [_arrow_type(field.dataType, zone) for field in frame.schema]

    def selected(position: int) -> str:
        name = f"c{position}"
        if kinds[position] == UNUSABLE:
            return f"0 AS {name}"
        return f"CAST({name} AS STRING) AS {name}" if kinds[position] == pa.string() else name

    def batches(positions: Sequence[int]) -> Iterator[Any]:
        used = numbered.selectExpr(*map(selected, positions))
        # Only where Spark offers a stream of its own are its workers expected to have PyArrow.
        streams = hasattr(type(used), "__arrow_c_stream__")
        for batch in _by_partition(used) if streams else [used.toArrow()]:
            # toArrow gives times in UTC, where Spark itself shows them in the session's zone.
            arrays = [
                array.cast(kinds[position]) if pa.types.is_timestamp(array.type) else array
                for position, array in zip(positions, batch.columns, strict=True)
            ]
            yield pa.table(arrays, batch.schema.names)

    return batched_source(labels, kinds, batches)


def _arrow_type(kind: Any, zone: str) -> Any:
    if isinstance(kind, types.ArrayType | types.MapType | types.StructType):
        return UNUSABLE
    if isinstance(kind, types.TimestampType):
        return pa.timestamp("us", zone)
    if isinstance(kind, types.CharType | types.VarcharType):
        return pa.string()
    if isinstance(kind, types.UserDefinedType):
        return _arrow_type(kind.sqlType(), zone)
    try:
        converted = to_arrow_type(kind)
    except TypeError:
        return UNUSABLE
    return UNUSABLE if pa.types.is_nested(converted) else converted


def _by_partition(frame: Any) -> Iterator[Any]:
    """Yield the batches, each sent with its own types.

    Spark's own Arrow stream states the types beforehand. That fails on a timestamp, and with
    spark.sql.execution.arrow.useLargeVarTypes it states wrong ones, which crashes the process.
    """

    # This runs on Spark's workers, which need not have this package, so it uses nothing of it.
    def packed(batches: Iterator[Any]) -> Iterator[Any]:
        for batch in batches:
            sink = pa.BufferOutputStream()
            with pa.ipc.new_stream(sink, batch.schema) as writer:
                writer.write_batch(batch)
            yield pa.record_batch([pa.array([sink.getvalue().to_pybytes()], binary)], ["batch"])

    setting = frame.sparkSession.conf.get("spark.sql.execution.arrow.useLargeVarTypes", "false")
    binary = pa.large_binary() if setting.lower() == "true" else pa.binary()
    for row in frame.mapInArrow(packed, "batch binary").toLocalIterator():
        yield from pa.ipc.open_stream(row.batch)
