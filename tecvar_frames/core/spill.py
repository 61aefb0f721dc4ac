"""Where parts are kept: in memory, or in one temporary file."""

import io
import mmap
import os
import pickle
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import IO, Any, TypeVar

import polars as pl

T = TypeVar("T")

_PLAIN = (pl.Float64, pl.Float32, pl.Int64, pl.Int32, pl.Int16, pl.Int8, pl.UInt32, pl.UInt8)
_ALIGNMENT = 64
# Each mapping holds a file descriptor, so small items, which come in hundreds, are read.
_MAPPED_FROM_BYTES = 2_000_000
# On Windows, mapping rewinds the file behind the back of its buffer. Elsewhere it need not wait for
# a thread that is writing.
_MAPPING_REWINDS = os.name == "nt"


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
        """The arrays go to the file as they are, outside the pickle that describes them."""
        if self._file is None:
            return lambda: item
        described, arrays = io.BytesIO(), list[pickle.PickleBuffer]()
        _CompactPickler(described, 5, buffer_callback=arrays.append).dump(item)
        pieces, spans, size = [described.getbuffer(), *(array.raw() for array in arrays)], [], 0
        with self._lock:
            start = self._file.seek(0, 2)
            for piece in pieces:
                size += self._file.write(bytes(-(start + size) % _ALIGNMENT))
                spans.append((size, self._file.write(piece)))
                size += len(piece)
            self._file.flush()
        return partial(self._load, self._file, start, spans)

    def _load(self, file: IO[bytes], start: int, spans: list[tuple[int, int]]) -> Any:
        """A large item is mapped, so a pass pays only for the columns that it touches."""
        size = sum(spans[-1])
        content = None
        if size >= _MAPPED_FROM_BYTES:
            with self._position_kept(file) if _MAPPING_REWINDS else nullcontext():
                content = _mapped(file, start, size)
        if content is None:
            content = memoryview(bytearray(start % _ALIGNMENT + size))[start % _ALIGNMENT :]
            with self._lock:
                file.seek(start)
                content[:] = file.read(size)
        described, *arrays = (content[first : first + length] for first, length in spans)
        return pickle.loads(described, buffers=arrays)

    @contextmanager
    def _position_kept(self, file: IO[bytes]) -> Iterator[None]:
        with self._lock:
            position = os.lseek(file.fileno(), 0, os.SEEK_CUR)
            try:
                yield
            finally:
                os.lseek(file.fileno(), position, os.SEEK_SET)


def _mapped(file: IO[bytes], start: int, size: int) -> memoryview | None:
    """None if the system refuses, as when the process has used up its file descriptors."""
    descriptor, lead = file.fileno(), start % mmap.ALLOCATIONGRANULARITY
    try:
        mapping = mmap.mmap(descriptor, lead + size, offset=start - lead, access=mmap.ACCESS_COPY)
    except OSError:
        return None
    return memoryview(mapping)[lead:]
