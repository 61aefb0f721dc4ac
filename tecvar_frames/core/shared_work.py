"""Work that does not look at the outcome, done once for all outcomes of the same rows."""

import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar, cast

from tecvar_frames.core.spill import SpillStore

T = TypeVar("T")


class SharedWork:
    """The first to ask does the work, and the others wait for it.

    Only speed may depend on it, never a result: each of them must have got the same alone.
    """

    def __init__(self, *, spilling: bool = False) -> None:
        self._spilling = spilling
        self._locks: dict[Hashable, threading.Lock] = {}
        self._results: dict[Hashable, Any] = {}
        self._branches: dict[Hashable, SharedWork] = {}

    def once(self, key: Hashable, work: Callable[[], T]) -> T:
        with self._locks.setdefault(key, threading.Lock()):
            results = self._results
            if key not in results:
                results[key] = work()
            return cast(T, results[key])

    def once_stored(self, key: Hashable, work: Callable[[], T]) -> T:
        """Like `once`, for a result that grows with the rows. It goes to disk where they do."""
        return self.once(key, lambda: self.once("store", self._new_store).put(work()))()

    def _new_store(self) -> SpillStore:
        """The study's own file would grow with every call, and this one goes with `release`."""
        store = SpillStore()
        if self._spilling:
            store.spill()
        return store

    def branch(self, key: Hashable) -> "SharedWork":
        """Return the work of those who ask with the same key."""
        return self._branches.setdefault(key, SharedWork(spilling=self._spilling))

    def among_alike(self, key: Hashable, own: T, alike: Callable[[T, T], bool]) -> "SharedWork":
        """Share work with the callers whose `own` is like the first caller's. Others work alone."""
        first = self.once(key, lambda: own)
        return self.branch(key) if first is own or alike(first, own) else UNSHARED

    def release(self) -> None:
        """The results are as large as the rows, so they do not outlive the user's call."""
        self._results, self._locks = {}, {}
        for branch in list(self._branches.values()):
            branch.release()


class _Unshared(SharedWork):
    def once(self, key: Hashable, work: Callable[[], T]) -> T:
        return work()

    def once_stored(self, key: Hashable, work: Callable[[], T]) -> T:
        return work()

    def branch(self, key: Hashable) -> SharedWork:
        return self

    def among_alike(self, key: Hashable, own: T, alike: Callable[[T, T], bool]) -> SharedWork:
        return self


UNSHARED: SharedWork = _Unshared()
