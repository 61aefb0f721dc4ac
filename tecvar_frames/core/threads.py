"""Runs work side by side, and keeps threads from competing for cores."""

# scikit-learn is imported late and needs this module, which cannot be imported once the main thread
# has ended.
import concurrent.futures.process  # noqa: F401
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, partial
from typing import Any, TypeVar

import polars as pl

T = TypeVar("T")
U = TypeVar("U")

_THREADED_FROM_VALUES = 100_000
# Each thread holds a batch or a few columns of temporaries, so their number is capped.
_MOST_THREADS = 4
_thread = threading.local()
_lock = threading.Lock()
# The one keeper, once for each running call.
_keepers: list["_LimitKeeper"] = []


@cache
def _thread_count() -> int:
    """Asked on a thread of its own: inside a small lazy query, Polars answers 1."""
    with ThreadPoolExecutor(1) as pool:
        return min(_started(pool, pl.thread_pool_size)(), _MOST_THREADS)


def _started(pool: ThreadPoolExecutor, task: Callable[[], U]) -> Callable[[], U]:
    """Return a function that gives the task's result.

    Python's pools take no more work once the main thread has ended, though other threads go on.
    The task then runs on the caller's thread.
    """
    try:
        return pool.submit(task).result
    except RuntimeError as error:
        if not is_shutdown(error):
            raise
        return task


def is_shutdown(error: RuntimeError) -> bool:
    """Return whether a pool refused work because the main thread has ended."""
    return "interpreter shutdown" in str(error)


def _in_a_pool() -> bool:
    """Ours, or one that Python did not start. Under `collect_all` or `concat` that is Polars' own,
    and if all its workers waited for threads that need Polars, none would ever finish."""
    return getattr(_thread, "busy", False) or threading.current_thread().name.startswith("Dummy-")


def free_threads() -> int:
    """Return how many threads work would get from here."""
    return 1 if _in_a_pool() else _thread_count()


def side_by_side(function: Callable[[T], U], items: Iterable[T], size: float) -> Iterator[U]:
    """`map` on as many threads as Polars is allowed, in order and never far ahead of the reader.

    Work of a small `size`, or inside other such work, stays on its thread.
    """
    threads = free_threads()
    if size < _THREADED_FROM_VALUES or threads == 1:
        yield from map(function, items)
        return

    def work(item: T) -> U:
        with single_threaded_blas():
            return function(item)

    pool = ThreadPoolExecutor(threads, initializer=setattr, initargs=(_thread, "busy", True))
    pending: deque[Callable[[], U]] = deque()
    try:
        for item in items:
            pending.append(_started(pool, partial(work, item)))
            if len(pending) > threads:
                yield pending.popleft()()
        while pending:
            yield pending.popleft()()
    finally:
        pool.shutdown(cancel_futures=True)


def threaded(function: Callable[[T], U], items: Iterable[T], size: float) -> list[U]:
    return list(side_by_side(function, items, size))


@cache
def _blas_libraries() -> list[Any]:
    """A controller for each, as one may take a limit that another ignores."""
    from threadpoolctl import ThreadpoolController

    blas = ThreadpoolController().select(user_api="blas")
    return [blas.select(filepath=library["filepath"]) for library in blas.info()]


def _threads_of(library: Any) -> int:
    return library.info()[0]["num_threads"] or 1


def _limit_from_this_thread() -> ExitStack:
    """The limits that took effect. Only this thread can lift them, by closing the stack."""
    limits = ExitStack()
    for library in _blas_libraries():
        if _threads_of(library) > 1:
            with ExitStack() as attempt:
                attempt.enter_context(library.limit(limits=1))
                if _threads_of(library) == 1:
                    limits.push(attempt.pop_all())
    return limits


class _LimitKeeper(threading.Thread):
    """Holds a process-wide limit for all overlapping calls, whichever of them ends last."""

    def __init__(self) -> None:
        super().__init__(name="tecvar-blas-limit", daemon=True)
        self.holding, self.released = threading.Event(), threading.Event()

    def run(self) -> None:
        try:
            limits = _limit_from_this_thread()
        finally:
            self.holding.set()
        with limits:
            self.released.wait()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """The matrices here are small. BLAS's threads gain little on them, and spin against the rest.

    Where the keeper's limit does not reach, as with a BLAS that has one per thread or a limit
    that this thread already owns, the thread sets its own.
    """
    with _lock:
        keeper = _keepers[0] if _keepers else _LimitKeeper()
        _keepers.append(keeper)
    own_limits = ExitStack()
    try:
        with _lock:
            if keeper.ident is None and any(_threads_of(blas) > 1 for blas in _blas_libraries()):
                # Python 3.12 may start no thread once the main one has ended.
                with suppress(RuntimeError):
                    keeper.start()
                    keeper.holding.wait()
            own_limits = _limit_from_this_thread()
        yield
    finally:
        with _lock:
            own_limits.close()
            _keepers.pop()
            if not _keepers:
                keeper.released.set()
                if keeper.is_alive():
                    keeper.join()
