"""`fit` and `verdict` on many metrics, beside tea-tasting and as the work grows."""

import argparse
import warnings
from functools import partial

import numpy as np
import polars as pl

from benchmarks.pools import print_table
from benchmarks.scale import alone, watch
from benchmarks.speed import metrics, trial, verdicts

DIMENSIONS = {"platform": 3, "plan": 4, "channel": 6, "tenure": 8, "country": 12}


def with_labels(frame: pl.DataFrame, levels: dict[str, int]) -> pl.DataFrame:
    rng = np.random.default_rng(2)
    codes = {name: pl.Series(rng.integers(size, size=len(frame))) for name, size in levels.items()}
    return frame.with_columns(**{name: "v" + own.cast(pl.String) for name, own in codes.items()})


def tea_tasting(frame: pl.DataFrame) -> None:
    """Each metric's difference in means, overall and in every level of every dimension."""
    import tea_tasting as tt

    means = {name: tt.Mean(name) for name in frame.columns if name.startswith("y")}
    experiment = tt.Experiment(means, variant="a")
    experiment.analyze(frame)
    for name in DIMENSIONS:
        for level in frame.partition_by(name):
            experiment.analyze(level)


def by_dimensions():
    """The means are positive, as tea-tasting's relative effects need."""
    frame = with_labels(metrics(1_000_000), DIMENSIONS)
    return frame.select(*DIMENSIONS, "a", pl.selectors.starts_with("y") + 10)


# Each makes its rows, and says what is run on them.
WORK = {
    "20 outcomes, five dimensions": (by_dimensions, verdicts),
    "The same in tea-tasting": (by_dimensions, tea_tasting),
    "5 outcomes, 200,000 rows": (lambda: metrics(200_000, 5), verdicts),
    "5 outcomes, 2 million rows": (lambda: metrics(2_000_000, 5), verdicts),
    "A category of 100 levels": (lambda: with_labels(trial(500_000), {"store": 100}), verdicts),
    "A category of 1,000 levels": (
        lambda: with_labels(trial(500_000), {"store": 1_000}),
        verdicts,
    ),
}


def measure(name: str) -> dict:
    warnings.simplefilter("ignore")
    verdicts(trial(20_000))  # Loads the libraries.
    make, run = WORK[name]
    seconds, _, peak = watch(partial(run, make()))
    return {"Work": name, "Seconds": seconds, "The process's peak, GB": peak / 1_000}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", default=[""], help="texts that the names must hold")
    only = parser.parse_args().only
    names = [name for name in WORK if any(text in name for text in only)]
    print_table(alone(measure, name) for name in names)


if __name__ == "__main__":
    main()
