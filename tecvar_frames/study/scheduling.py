"""Decides which comparisons share their work, and which run side by side."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

from tecvar_frames.core.shared_work import UNSHARED, SharedWork
from tecvar_frames.core.threads import side_by_side
from tecvar_frames.crossfit.trainer import all_built_in
from tecvar_frames.study.study import Comparison, Pending, Study

T = TypeVar("T")

# A larger comparison uses the threads itself, if less fully than several of them would.
_SMALL_ROWS = 100_000
# Beyond this, the memory that several take at once matters more than the time that they save.
_MOST_CONCURRENT_ROWS = 2_000_000
_ENOUGH_FOR_THE_THREADS = 5


def shared_work(study: Study, pending: Sequence[Pending]) -> list[SharedWork]:
    """Return each comparison's shared work. The workers of a cluster cannot share any."""

    def rows_of(item: Pending) -> object:
        comparison = item.comparison
        own_rows = (
            item.rows.has_missing_outcomes or study.roles.event(comparison.outcome) is not None
        )
        return id(item) if own_rows else (id(item.rows.batches), comparison.arm)

    users = Counter(map(rows_of, pending))
    shared = {
        rows: SharedWork(spilling=study.store.spilling)
        for rows, count in users.items()
        if count > 1 and not study.on_cluster
    }
    return [shared.get(rows_of(item), UNSHARED) for item in pending]


def each_comparison(
    study: Study,
    work: Callable[[int], T],
    comparisons: Sequence[Comparison],
    shared: Sequence[SharedWork],
) -> Iterator[T]:
    """Yield `work` of each comparison's number, in order, and release what is no longer shared.

    Only a few run at a time, so that a caller who needs each result only once can let it go.
    """
    last_user = {own: number for number, own in enumerate(shared)}
    for number, result in enumerate(_in_turn(study, work, comparisons)):
        if last_user[shared[number]] == number:
            shared[number].release()
        yield result


def _in_turn(
    study: Study, work: Callable[[int], T], comparisons: Sequence[Comparison]
) -> Iterator[T]:
    rows, numbers = [comparison.rows for comparison in comparisons], range(len(comparisons))
    many = len(rows) >= _ENOUGH_FOR_THE_THREADS
    # A user's learner may not be safe on threads.
    may_thread = len(rows) > 1 and all_built_in(study.options) and not study.on_cluster
    at_once = min(max(rows), study.options["max_train_rows"]) if study.store.spilling else max(rows)
    if not may_thread or at_once > (_MOST_CONCURRENT_ROWS if many else _SMALL_ROWS):
        yield from map(work, numbers)
        return
    if max(rows) > _SMALL_ROWS:
        # The first runs on all threads, as the others would wait for the work that they share with
        # it.
        yield work(0)
        numbers = numbers[1:]
    yield from side_by_side(work, numbers, sum(rows) * len(study.plan.covariates))
