"""Runs many small studies side by side."""

import os
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context


def single_threaded_pool(jobs: int | None = None) -> ProcessPoolExecutor:
    """Spawned, as the libraries read their thread counts when they load."""
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", POLARS_MAX_THREADS="1")
    return ProcessPoolExecutor(jobs, get_context("spawn"))


def print_table(rows: Iterable[dict]) -> None:
    """Markdown, a row at a time, so that a long study shows its progress."""
    for number, row in enumerate(rows):
        if not number:
            print(f"| {' | '.join(row)} |\n{'|---' * len(row)}|")
        cells = (
            "" if cell is None else f"{cell:.1f}" if isinstance(cell, float) else str(cell)
            for cell in row.values()
        )
        print(f"| {' | '.join(cells)} |", flush=True)
