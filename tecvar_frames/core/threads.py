"""Runs work side by side, and keeps threads from competing for cores."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import polars as pl

T = TypeVar("T")
U = TypeVar("U")

_THREADED_FROM_VALUES = 100_000
# Each thread holds a batch or a few columns of temporaries, so their number is capped.
_MOST_THREADS = 4
_thread = threading.local()
_lock = threading.Lock()
_limits: list[Any] = []


@cache
def _thread_count() -> int:
    """Asked on a thread of its own: inside a small lazy query, Polars answers 1."""
    with ThreadPoolExecutor(1) as pool:
        return min(pool.submit(pl.thread_pool_size).result(), _MOST_THREADS)


def _in_a_pool() -> bool:
    """Ours, or one that Python did not start. Under `collect_all` or `concat` that is Polars' own,
    and if all its workers waited for threads that need Polars, none would ever finish."""
    return getattr(_thread, "busy", False) or threading.current_thread().name.startswith("Dummy-")


def side_by_side(function: Callable[[T], U], items: Iterable[T], size: float) -> Iterator[U]:
    """`map` on as many threads as Polars is allowed, in order and never far ahead of the reader.

    Work of a small `size`, or inside other such work, stays on its thread.
    """
    threads = _thread_count()
    if size < _THREADED_FROM_VALUES or threads == 1 or _in_a_pool():
        yield from map(function, items)
        return
    pool = ThreadPoolExecutor(threads, initializer=setattr, initargs=(_thread, "busy", True))
    pending: deque[Future[U]] = deque()
    try:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def threaded(function: Callable[[T], U], items: Iterable[T], size: float) -> list[U]:
    return list(side_by_side(function, items, size))


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """The matrices here are small. BLAS's threads gain little on them, and spin against the rest.

    The limit is global, so overlapping calls share one, and the last to leave lifts it.
    """
    with _lock:
        _limits.append(_limits[0] if _limits else _blas().limit(limits=1))
    try:
        yield
    finally:
        with _lock:
            limit = _limits.pop()
            if not _limits:
                limit.restore_original_limits()
