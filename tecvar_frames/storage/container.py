"""A ZIP file of two members: a JSON manifest, and the bytes of the arrays that it lists."""

import errno
import json
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import IO, Any, cast

from tecvar_frames.core.errors import TecvarError
from tecvar_frames.core.files import damaged_error
from tecvar_frames.core.version import __version__

FORMAT, VERSION = "tecvar", 3
_MANIFEST, _ARRAYS = "manifest.json", "arrays.bin"
# Members are written uncompressed. A file that another tool has packed again may grow this much.
_MOST_GROWTH, _ALWAYS_ALLOWED_BYTES = 10, 16_000_000


class _Forwards:
    """Hides `seek`, so that the ZIP writer puts a member's size after it and never goes back.

    Object stores and mounted volumes take bytes only in order, and not all of them say so.
    """

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file

    def write(self, content: bytes) -> int:
        self._file.write(content)
        return len(content)

    def flush(self) -> None:
        """Left to whoever opened the file."""


class _Watched:
    """Remembers a read that failed. The ZIP reader would take it for a sign of a damaged file."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self.failure: Exception | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._file, name)

    def read(self, size: int = -1) -> bytes:
        try:
            return self._file.read(size)
        except Exception as error:
            self.failure = error
            raise


def write_container(file: IO[bytes], content: Callable[[IO[bytes]], dict[str, Any]]) -> None:
    """`content` writes the arrays as it goes, and gives the manifest's entries."""
    with zipfile.ZipFile(cast(IO[bytes], _Forwards(file)), "w") as archive:
        with archive.open(zipfile.ZipInfo(_ARRAYS), "w", force_zip64=True) as arrays:
            entries = content(arrays)
        head = {
            "format": FORMAT,
            "version": VERSION,
            "written_by": __version__,
            "array_bytes": archive.getinfo(_ARRAYS).file_size,
        }
        archive.writestr(zipfile.ZipInfo(_MANIFEST), json.dumps(head | entries, allow_nan=False))


@contextmanager
def open_container(file: IO[bytes], name: str) -> Iterator[tuple[dict[str, Any], IO[bytes]]]:
    """If the file cannot be read, as when a connection is lost, its own error is raised."""
    watched = _Watched(file)
    try:
        with _opened(cast(IO[bytes], watched), name) as content:
            yield content
    finally:
        if watched.failure is not None:
            raise watched.failure from None


@contextmanager
def _opened(file: IO[bytes], name: str) -> Iterator[tuple[dict[str, Any], IO[bytes]]]:
    """Whatever goes wrong in the block, short of our errors and the system's, is the file's."""
    file.seek(0, 2)
    size = file.tell()
    file.seek(0)
    start = file.read(4)
    foreign = TecvarError(f"{name} is not a saved fit. Pass a file that RiskFit.save wrote.")
    if not zipfile.is_zipfile(file) and not (size and b"PK\3\4".startswith(start)):
        raise foreign
    try:
        with zipfile.ZipFile(file) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
            if unpacked > _MOST_GROWTH * size + _ALWAYS_ALLOWED_BYTES:
                raise TecvarError(
                    f"{name} has {size:,} bytes but would unpack to {unpacked:,}, so RiskFit.save "
                    "did not write it. Get the original file."
                )
            manifest = (
                json.loads(archive.read(_MANIFEST)) if _MANIFEST in archive.namelist() else None
            )
            if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
                raise foreign
            _check_version(manifest, name)
            if archive.getinfo(_ARRAYS).file_size != manifest["array_bytes"]:
                raise ValueError("its arrays do not have their stated size")
            with archive.open(_ARRAYS) as arrays:
                yield manifest, arrays
                # Reading to the end checks the checksum.
                if arrays.read(1):
                    raise ValueError("it holds more than its manifest lists")
    except (TecvarError, MemoryError):
        raise
    except Exception as error:
        # A damaged offset only makes a seek invalid.
        if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
            raise
        raise damaged_error(name, error) from error


def _check_version(manifest: dict[str, Any], name: str) -> None:
    if manifest["version"] > VERSION:
        raise TecvarError(
            f"{name} has format version {manifest['version']}, which is newer than the {VERSION} "
            "that this release reads. Upgrade tecvar-frames to "
            f"{manifest.get('written_by')} or later."
        )
