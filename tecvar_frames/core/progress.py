"""Progress bars for long work."""

import sys
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")

_QUIET_SECONDS = 2.0


class Progress:
    """Shows a bar per stage: always, never, or once a watched call has run for a while."""

    def __init__(self, show: bool | None) -> None:
        watched = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
        self._enabled = watched if show is None else show
        self._patience = _QUIET_SECONDS if show is None else 0.0
        self.restart()

    def restart(self) -> None:
        self._show_from = time.monotonic() + self._patience

    def track(self, items: Iterable[T], stage: str) -> Iterator[T]:
        if not self._enabled:
            yield from items
            return
        from tqdm import tqdm

        delay = max(0.0, self._show_from - time.monotonic())
        with tqdm(items, desc=stage, unit="step", leave=False, delay=delay) as bar:
            yield from bar
