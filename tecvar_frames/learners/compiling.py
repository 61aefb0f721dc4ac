"""Compiles a function with Numba, and keeps the result on disk where that is possible."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import resources
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

from tecvar_frames.core.progress import announce

F = TypeVar("F", bound=Callable[..., Any])


def compiled(function: F) -> F:
    kernel = numba.njit(function, nogil=True, error_model="numpy")
    # Numba has no public way to adjust its cache. Under NUMBA_DISABLE_JIT there is none.
    if (on_disk := getattr(kernel, "_cache", None)) is not None:
        # No folder can be written to, or the source is in an archive that Numba cannot find.
        with suppress(Exception):
            kernel.enable_caching()
            # Numba watches the function's own file, and not those of the functions that it calls.
            index = kernel._cache._cache_file
            index._source_stamp = index._source_stamp, _package_digest()
            on_disk = kernel._cache
        kernel._cache = _OptionalCache(on_disk)
    return cast(F, kernel)


@cache
def _package_digest() -> str:
    """Return a hash of the package's source, which any upgrade changes."""
    digest, entries = hashlib.sha256(), [resources.files("tecvar_frames")]
    while entries:
        entry = entries.pop()
        if entry.name.endswith(".py"):
            digest.update(entry.read_bytes())
        elif entry.name != "__pycache__" and entry.is_dir():
            entries += sorted(entry.iterdir(), key=str)
    return digest.hexdigest()


def inner(function: F) -> F:
    """Mark a function that only compiled code calls, so it needs no Python wrapper or cache."""
    return cast(F, register_jitable(error_model="numpy")(function))


class _OptionalCache:
    """Whatever goes wrong with the cache costs a compilation, and not the call."""

    def __init__(self, on_disk: Any) -> None:
        self._on_disk = on_disk

    def __getattr__(self, name: str) -> Any:
        return getattr(self._on_disk, name)

    def load_overload(self, *arguments: Any) -> Any:
        try:
            machine_code = self._on_disk.load_overload(*arguments)
        except Exception:
            machine_code = None
            # Saving reads the index too, so a damaged one must go for the cache to heal.
            with suppress(Exception):
                self._on_disk.flush()
        if machine_code is None:
            _explain_the_wait()
        return machine_code

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):
            self._on_disk.save_overload(*arguments)


@cache
def _explain_the_wait() -> None:
    announce("Compiling the inner loops for their first use. This takes several seconds.")
