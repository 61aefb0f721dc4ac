"""Opens the paths and file objects that users pass. A path is written whole or not at all."""

import errno
import io
import os
import re
import reprlib
import stat
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import IO, Any, cast, overload

from tecvar_frames.core.errors import TecvarError
from tecvar_frames.core.spill import discard, writing_temporary_file

# A scheme has two letters or more, as one letter is a Windows drive.
_URL = re.compile(r"[A-Za-z][\w+.:-]+://")
_PIECE_BYTES = 65_536


@overload
def writable_path(path: str | os.PathLike[str], example: str) -> Path: ...
@overload
def writable_path(path: IO[bytes], example: str) -> IO[bytes]: ...
def writable_path(path: object, example: str) -> Path | IO[bytes]:
    """Refuses a target that cannot work, before any time is spent on what it would hold."""
    if _is_file_object(path, "write"):
        return _checked_file(path, "wb")
    target = _local_path(path, example, "wb")
    if target.exists() and not target.is_file():
        raise TecvarError(f"{str(target)!r} is not a file. Name one, such as {example!r}.")
    if not (folder := target.resolve().parent).is_dir():
        raise TecvarError(f"The folder {str(folder)!r} does not exist. Create it first.")
    return target


@contextmanager
def written_whole(target: Path | IO[bytes]) -> Iterator[IO[bytes]]:
    """A new file takes the place of any other at a path only once the block has ended well.

    A file object is its owner's to close, or to discard after an error.
    """
    if isinstance(target, Path):
        with _replacing(target) as file:
            yield file
    elif isinstance(target, io.RawIOBase):
        # Without a buffer, a write may take only some of its bytes.
        buffered = io.BufferedWriter(target)
        try:
            yield buffered
        finally:
            buffered.detach()
    else:
        yield target
        if hasattr(target, "flush"):
            target.flush()


@contextmanager
def opened_to_read(
    path: object, example: str, memory_bytes: int
) -> Iterator[tuple[IO[bytes], str]]:
    """Yield a file that can seek, and what to call it in a message.

    Any other is copied first, into memory up to `memory_bytes` and beyond that onto disk.
    """
    if not _is_file_object(path, "read"):
        with (
            _local_path(path, example, "rb").open("rb") as local,
            _seekable(local, memory_bytes) as file,
        ):
            yield file, repr(str(path))
    else:
        with _seekable(_checked_file(path, "rb"), memory_bytes) as file:
            yield file, "The file"


@contextmanager
def _seekable(file: IO[bytes], memory_bytes: int) -> Iterator[IO[bytes]]:
    # Only these are taken at their word. A GzipFile says that it can seek, even over a pipe.
    if isinstance(getattr(file, "raw", file), io.FileIO | io.BytesIO) and file.seekable():
        yield file
        return
    # A stream that cannot go back is read from where it is.
    with suppress(AttributeError, NotImplementedError, OSError, ValueError):
        file.seek(0)
    copy = tempfile.SpooledTemporaryFile(memory_bytes, prefix="tecvar-")  # noqa: SIM115
    try:
        while piece := _next_piece(file):
            with writing_temporary_file():
                copy.write(piece)
                copy.flush()
        yield copy
    finally:
        discard(copy)


def _next_piece(file: IO[bytes]) -> bytes:
    try:
        return file.read(_PIECE_BYTES)
    except EOFError as error:  # A compressed stream has ended early.
        raise damaged_error("The file", error) from error


def damaged_error(name: str, cause: Exception) -> TecvarError:
    return TecvarError(
        f"{name} is damaged or cut short ({cause}). If it came over a connection, that may have "
        "closed early, so fetch it again. Otherwise copy it again, or save the fit anew."
    )


def _is_file_object(value: object, method: str) -> bool:
    """Some paths can also write themselves, and fsspec's local files also pass for paths."""
    if isinstance(value, os.PathLike):
        return hasattr(value, "closed")
    return hasattr(value, method)


def _checked_file(file: Any, mode: str) -> IO[bytes]:
    fix = f"Open it with mode {mode!r}, and make this call inside the with block."
    if getattr(file, "closed", False):
        raise TecvarError(f"The file is closed. {fix}")
    # Wrappers such as tempfile's are no TextIOBase, but pass its attributes on.
    if hasattr(file, "newlines"):
        raise TecvarError(f"The file is open for text, not for bytes. {fix}")
    ability = "writable" if mode == "wb" else "readable"
    if hasattr(file, ability) and not getattr(file, ability)():
        raise TecvarError(f"The file is not {ability}. {fix}")
    return cast(IO[bytes], file)


def _local_path(path: object, example: str, mode: str) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TecvarError(
            f"path must name a file, such as {example!r}, or be a file that is open with mode "
            f"{mode!r}, not {reprlib.repr(path)}."
        )
    if _URL.match(str(path)):
        raise TecvarError(
            f"{str(path)!r} is a URL, not a path on this machine. Open it yourself, and pass the "
            f"file: with fsspec.open(url, {mode!r}) as file: ..."
        )
    return Path(path).expanduser()


@contextmanager
def _replacing(path: Path) -> Iterator[IO[bytes]]:
    # Resolved, so that a link is written through and the rename stays on one file system.
    target = path.resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    # The old file may be private, so its successor is until it has the same permissions.
    opener = partial(os.open, mode=0o600 if target.exists() else 0o666)
    try:
        with open(draft, "xb", opener=opener) as file:
            yield file
            file.flush()
            with _unless_unsupported():
                os.fsync(file.fileno())
        # Windows has only a read-only flag, which would keep a failed draft from being deleted.
        if target.exists() and os.name == "posix":
            _copy_permissions(target, draft)
        os.replace(draft, target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror or str(error), str(path)) from None
    finally:
        with suppress(OSError):
            draft.unlink()


def _copy_permissions(old: Path, new: Path) -> None:
    status = old.stat()
    if new.stat().st_gid != status.st_gid:
        with _unless_unsupported():
            os.chown(new, -1, status.st_gid)
    mode = stat.S_IMODE(status.st_mode)
    if new.stat().st_gid != status.st_gid:
        # What the old group was allowed is not another group's due: it gets what everyone does.
        mode = mode & ~stat.S_IRWXG | (mode & stat.S_IRWXO) << 3
    with _unless_unsupported():
        new.chmod(mode)


@contextmanager
def _unless_unsupported() -> Iterator[None]:
    """Mounted object stores have neither permissions nor a disk to wait for."""
    try:
        yield
    except OSError as error:
        refusals = (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP, errno.EPERM)
        if error.errno not in refusals:
            raise
