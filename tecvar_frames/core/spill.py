"""Where parts are kept: in memory, or in one temporary file."""

import io
import mmap
import os
import pickle
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from typing import IO, Any, TypeVar

import polars as pl

from tecvar_frames.core.errors import TemporaryFileError

T = TypeVar("T")

_PLAIN = (pl.Float64, pl.Float32, pl.Int64, pl.Int32, pl.Int16, pl.Int8, pl.UInt32, pl.UInt8)
_ALIGNMENT = 64
# Each mapping holds a file descriptor, so small items, which come in hundreds, are read.
_MAPPED_FROM_BYTES = 2_000_000
# On Windows, mapping rewinds the file behind the back of its buffer. Elsewhere it need not wait for
# a thread that is writing.
_MAPPING_REWINDS = os.name == "nt"


@contextmanager
def writing_temporary_file() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        folder = f" in {os.fsdecode(tempfile.tempdir)!r}" if tempfile.tempdir else ""
        explained = TemporaryFileError(
            f"The rows are too many to keep in memory, and a temporary file for them cannot be "
            f"written{folder}: {error.strerror or error}. Make room there, or name a folder on a "
            "disk that has room: set tempfile.tempdir, or set TMPDIR before Python starts."
        )
        explained.errno = error.errno
        raise explained from error


def discard(file: IO[bytes]) -> None:
    """Close a temporary file. On a full disk, closing fails again on the bytes that are left."""
    with suppress(OSError):
        file.close()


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
        with writing_temporary_file():
            self._file = tempfile.TemporaryFile(prefix="tecvar-")  # noqa: SIM115
        weakref.finalize(self, discard, self._file)

    def close(self) -> None:
        if self._file is not None:
            discard(self._file)

    def put(self, item: T) -> Callable[[], T]:
        """The arrays go to the file as they are, outside the pickle that describes them."""
        if self._file is None:
            return lambda: item
        described, arrays = io.BytesIO(), list[pickle.PickleBuffer]()
        _CompactPickler(described, 5, buffer_callback=arrays.append).dump(item)
        pieces, spans, size = [described.getbuffer(), *(array.raw() for array in arrays)], [], 0
        with self._lock, writing_temporary_file():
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
                with writing_temporary_file():  # A seek retries any write that failed.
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
    """Map part of a file, or return None if the system refuses, as when descriptors run out."""
    descriptor, lead = file.fileno(), start % mmap.ALLOCATIONGRANULARITY
    try:
        mapping = mmap.mmap(descriptor, lead + size, offset=start - lead, access=mmap.ACCESS_COPY)
    except OSError:
        return None
    return memoryview(mapping)[lead:]
