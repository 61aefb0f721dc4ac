"""Whether `rows_needed` is right to within a factor of 1.5."""

import argparse
import warnings
from functools import partial

import numpy as np

import tecvar_frames
from benchmarks.pools import print_table, single_threaded_pool
from benchmarks.verdicts import without_effect

# Each design without its effect, and a margin that 3,000 rows leave open.
MARGINS = {"no effect": 0.35, "discrete": 0.18, "clusters": 0.6, "skewed, 10% treated": 1.2}


def verdict(design: str, rows: int, run: int) -> dict:
    frame, options = without_effect(design, np.random.default_rng([8, rows, run]), rows)
    with warnings.catch_warnings(action="ignore"):
        fit = tecvar_frames.fit(frame, "a", "y", learner="linear", **options)
        return fit.verdict(MARGINS[design]).row(0, named=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=60)
    runs = parser.parse_args().runs
    with single_threaded_pool() as pool:

        def row(design):
            pilots = pool.map(partial(verdict, design, 3_000), range(runs // 3))
            needed = np.median([item["rows_needed"] for item in pilots if item["rows_needed"]])
            cells = {"Design": design, "Median `rows_needed`": f"{needed:,.0f}"}
            for name, factor in {"÷ 1.5": 1 / 1.5, "× 1": 1, "× 1.5": 1.5}.items():
                found = pool.map(partial(verdict, design, int(needed * factor)), range(runs))
                cells[f"Settled at {name}"] = 100 * np.mean([v["verdict"] != "open" for v in found])
            return cells

        print_table(map(row, MARGINS))


if __name__ == "__main__":
    main()
