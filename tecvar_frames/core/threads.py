"""Keeps threads from competing for cores."""

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import polars as pl

T = TypeVar("T")
U = TypeVar("U")

_THREADED_FROM_ROWS = 100_000
_lock = threading.Lock()
_limits: list[Any] = []


def threaded(function: Callable[[T], U], items: Iterable[T], rows: int) -> list[U]:
    """Map single-threaded NumPy work over as many threads as Polars is allowed."""
    if rows < _THREADED_FROM_ROWS or pl.thread_pool_size() == 1:
        return [function(item) for item in items]
    # Each thread holds a few columns of temporaries, so their number is capped.
    with ThreadPoolExecutor(min(pl.thread_pool_size(), 4)) as pool:
        return list(pool.map(function, items))


@cache
def thread_pools(api: str) -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api=api)


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """The matrices here are small. BLAS's threads gain little on them, and spin against the rest.

    The limit is global, so overlapping calls share one, and the last to leave lifts it.
    """
    with _lock:
        _limits.append(_limits[0] if _limits else thread_pools("blas").limit(limits=1))
    try:
        yield
    finally:
        with _lock:
            limit = _limits.pop()
            if not _limits:
                limit.restore_original_limits()
