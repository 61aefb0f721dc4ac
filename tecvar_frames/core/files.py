"""Writes a file whole or not at all."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from tecvar_frames.core.errors import TecvarError


def writable_path(path: object, example: str) -> Path:
    """Refuses a path that cannot work, before any time is spent on what it would hold."""
    if not isinstance(path, str | os.PathLike):
        raise TecvarError(f"path must name a file, such as {example!r}, not {path!r}.")
    target = Path(path).expanduser()
    if target.exists() and not target.is_file():
        raise TecvarError(f"{str(target)!r} is not a file. Name one, such as {example!r}.")
    if not (folder := target.resolve().parent).is_dir():
        raise TecvarError(f"The folder {str(folder)!r} does not exist. Create it first.")
    return target


@contextmanager
def written_whole(path: Path) -> Iterator[IO[bytes]]:
    """The file takes the place of any other at `path` only once the block has ended well."""
    # Resolved, so that a link is written through and the rename stays on one file system.
    target = path.resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        # Not tempfile, whose files only their owner may read.
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror or str(error), str(path)) from None
    finally:
        draft.unlink(missing_ok=True)
