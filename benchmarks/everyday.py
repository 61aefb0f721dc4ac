"""The time of everyday calls, beside another checkout's in the same run, and how it grows."""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

import tecvar_frames
from benchmarks.pools import print_table
from benchmarks.speed import LEVELS, decision, fastest, metrics, trial, verdicts, write_metrics

ROOT = Path(__file__).resolve().parents[1]
FIRST_EXAMPLE = "The README's first example, straight after installing"
BOUNDS = partial(tecvar_frames.cvar_bounds, treatment="a", outcome="y", randomized=True)


def grouped(rows: int, groups: int) -> Callable:
    frame = trial(rows).with_columns(group=np.arange(rows) % groups)
    return partial(BOUNDS, frame, by="group")


def first_example(_: str) -> Callable:
    """The README's. It is run with nothing loaded or compiled."""
    users = tecvar_frames.simulate(20_000, heterogeneity=0).frame
    frame = users.with_columns(pl.col("y") - 2 * pl.col("a") * (pl.col("x0") > 1.8))

    def run() -> None:
        BOUNDS(frame, alphas=[0.05, 0.25, 1])
        tecvar_frames.fit(frame, "a", "y", randomized=True).summary(margin=0.1)

    return run


def scan(path: str) -> Callable:
    return lambda: BOUNDS(pl.scan_parquet(path), learner="linear").collect()


def read(path: str) -> Callable:
    return lambda: sum(batch.height for batch in pl.scan_parquet(path).collect_batches())


def linear_curve(_: str) -> Callable:
    call = partial(BOUNDS, trial(1_000_000), alphas=LEVELS, bounds="upper", learner="linear")
    call()
    return call


def one_decision(_: str) -> Callable:
    """The first decision loads the search, and the second is timed on a fit of its own."""
    first, second = (
        tecvar_frames.fit(trial(1_000_000), "a", "y", randomized=True) for _ in range(2)
    )
    first.decide(margin=0.1)
    return partial(second.decide, margin=0.1)


def streamed(name: str, parquet: str) -> Callable:
    return partial(decision, pl.scan_parquet(Path(parquet).parent / name / "*.parquet"))


# These give the millions of rows, and whether the outcomes are quiet.
STREAMS = {
    "20 harmed outcomes, a stream of 3 million rows": (3, False),
    "20 quiet outcomes, a stream of 3 million rows": (3, True),
    "20 quiet outcomes, a stream of 6 million rows": (6, True),
}
# Each makes its rows, and gives the call to be timed.
CALLS = {
    "200,000 rows, `by` with 40 groups": lambda _: grouped(200_000, 40),
    "A million rows × 20": lambda _: partial(BOUNDS, trial(1_000_000)),
    "`scan_parquet`, 10 million × 20, linear": scan,
    "100,000 rows, 2,000 levels of α, `simultaneous`": lambda _: partial(
        BOUNDS, trial(100_000), alphas=np.arange(1, 2_001) / 2_000, simultaneous=True
    ),
    "10,000 rows × 200": lambda _: partial(BOUNDS, trial(10_000, 200)),
    "A million rows, the sharp pair": lambda _: partial(BOUNDS, trial(1_000_000), bounds="sharp"),
    "A million rows, `fit` and `verdict`": lambda _: partial(verdicts, trial(1_000_000)),
    "The same with 20 outcomes": lambda _: partial(verdicts, metrics(1_000_000)),
    "The same with 20 quiet outcomes": lambda _: partial(verdicts, metrics(1_000_000, quiet=True)),
    "The read of that scan alone": read,
    "100,000 rows × 20": lambda _: partial(BOUNDS, trial(100_000)),
    "20,000 rows, `by` with 4 groups": lambda _: grouped(20_000, 4),
    "10,000 rows × 20": lambda _: partial(BOUNDS, trial(10_000)),
    "10,000 rows × 2,000": lambda _: partial(BOUNDS, trial(10_000, 2_000)),
    "10,000 rows × 2,000, `fit` and `verdict`": lambda _: partial(verdicts, trial(10_000, 2_000)),
    "A million rows, the linear `upper` curve": linear_curve,
    "A million rows, `decide` alone": one_decision,
    **{name: partial(streamed, name) for name in STREAMS},
    FIRST_EXAMPLE: first_example,
}


def timed_in(checkout: Path, call: str, parquet: Path) -> list[float]:
    """Return seconds and peak gigabytes, from a fresh process with that checkout's package."""
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    if call == FIRST_EXAMPLE:
        environment["NUMBA_CACHE_DIR"] = tempfile.mkdtemp(dir=parquet.parent)
    command = [sys.executable, "-m", "benchmarks.everyday", "--time", call, str(parquet)]
    printed = subprocess.check_output(command, env=environment, cwd=parquet.parent)
    return list(map(float, printed.split()))


def time_one(call: str, parquet: str) -> None:
    warnings.simplefilter("ignore")
    if call != FIRST_EXAMPLE:
        BOUNDS(trial(3_000))  # Loads the libraries.
    seconds = fastest({call: CALLS[call](parquet)}, 1)[call]
    print(seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6)


def main() -> None:
    from benchmarks.scale import alone, write_parquet

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, nargs="?", help="another checkout")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--only", nargs="+", default=[""], help="texts that the names must hold")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        parquet = Path(folder) / "trial.parquet"
        calls = [call for call in CALLS if any(text in call for text in args.only)]
        # A child starts with its parent's peak memory, so the files are written elsewhere.
        if any(CALLS[call] in (scan, read) for call in calls):
            alone(write_parquet, parquet, 10)
        for name in STREAMS.keys() & calls:
            alone(write_metrics, Path(folder) / name, *STREAMS[name])
        os.sync()  # Else the first call would share the disk with this file.
        (Path(folder) / "benchmarks").symlink_to(ROOT / "benchmarks")

        def row(call):
            trees = [ROOT, args.other.resolve()] if args.other else [ROOT]
            rounds = [[timed_in(tree, call, parquet) for tree in trees] for _ in range(args.rounds)]
            (seconds, peak), *other = np.min(rounds, axis=0)
            cells = {"Call": call, "Seconds": f"{seconds:.2f}", "Peak, GB": f"{peak:.2f}"}
            for slower, larger in other:
                cells |= {"Other's seconds": f"{slower:.2f}", "Other's peak": f"{larger:.2f}"}
                cells["Faster by"] = f"{slower / seconds:.2f}×"
            return cells

        print_table(map(row, calls))


if __name__ == "__main__":
    time_one(*sys.argv[2:]) if sys.argv[1:2] == ["--time"] else main()
