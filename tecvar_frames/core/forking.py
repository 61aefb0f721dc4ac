"""Turns the hang of Polars in a forked process into an error."""

import os
import sys
import threading
from functools import cache

import polars as pl

from tecvar_frames.core.errors import TecvarError

_IMPORTED_IN = os.getpid()
_PATIENCE_SECONDS = 5.0


def refuse_dead_fork() -> None:
    if not _polars_answers(os.getpid()):
        raise TecvarError(
            "This process was forked after Polars had run in its parent, so Polars' threads are "
            "gone and the call would hang. Start workers with spawn: "
            "multiprocessing.get_context('spawn'), or mp_context= for a ProcessPoolExecutor."
        )


@cache
def _polars_answers(process: int) -> bool:
    """A fork is harmless until Polars has started its threads, and only a trial can tell."""
    library = sys.modules.get("multiprocessing")
    forked = library and library.parent_process() and library.get_start_method(True) == "fork"
    if process == _IMPORTED_IN and not forked:
        return True
    query = pl.LazyFrame({"key": [1, 2]}).group_by("key").len()

    def run() -> None:
        query.collect()
        query.collect(engine="streaming")

    trial = threading.Thread(target=run, daemon=True)
    trial.start()
    trial.join(_PATIENCE_SECONDS)
    return not trial.is_alive()
