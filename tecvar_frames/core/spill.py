"""Where parts are kept: in memory, or in one temporary file."""

import pickle
import tempfile
import threading
import weakref
from collections.abc import Callable
from functools import partial
from typing import IO, Any, TypeVar

import polars as pl

T = TypeVar("T")

_PLAIN = (pl.Float64, pl.Float32, pl.Int64, pl.Int32)


class _CompactPickler(pickle.Pickler):
    """Writes numeric columns without Polars' extra copies."""

    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, pl.DataFrame):
            return pl.DataFrame, (obj.get_columns(),)
        if isinstance(obj, pl.Series) and obj.dtype in _PLAIN and not obj.null_count():
            return pl.Series, (obj.name, obj.to_numpy())
        return NotImplemented


class SpillStore:
    """Holds objects in memory or, once told to spill, in one temporary file.

    The file has no name, so the system reclaims it however the process ends.
    """

    def __init__(self) -> None:
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()

    @property
    def spilling(self) -> bool:
        return self._file is not None

    def spill(self) -> None:
        self._file = tempfile.TemporaryFile(prefix="tecvar-")  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def close(self) -> None:
        if self._file is not None:
            self._file.close()

    def put(self, item: T) -> Callable[[], T]:
        if self._file is None:
            return lambda: item
        with self._lock:
            offset = self._file.seek(0, 2)
            _CompactPickler(self._file, pickle.HIGHEST_PROTOCOL).dump(item)
        return partial(self._load, self._file, offset)

    def _load(self, file: IO[bytes], offset: int) -> Any:
        with self._lock:
            file.seek(offset)
            return pickle.load(file)
