"""Runs many small studies side by side."""

import os
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context


def single_threaded_pool(jobs: int | None = None) -> ProcessPoolExecutor:
    """Spawned, as the libraries read their thread counts when they load."""
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", POLARS_MAX_THREADS="1")
    return ProcessPoolExecutor(jobs, get_context("spawn"))
