"""How the ring's misses divide between the two sides, with no effect and one covariate."""

import argparse
from functools import partial

import numpy as np
import polars as pl
from sklearn.linear_model import LinearRegression

import tecvar_frames
from benchmarks.pools import single_threaded_pool

CATE_LEARNERS = {'`"linear"`': "linear", "`LinearRegression()`": LinearRegression()}
CASES = [('`"linear"`', 5), ("`LinearRegression()`", 4)]


def misses(learner: str, folds: int, run: int) -> list[bool]:
    rng = np.random.default_rng([3, run])
    x, y = rng.normal(size=(2, 1_000))
    frame = pl.DataFrame({"x": x, "a": rng.random(1_000) < 0.5, "y": y})
    models = {"learner": "linear", "cate_learner": CATE_LEARNERS[learner]}
    fit = tecvar_frames.fit(frame, "a", "y", randomized=True, folds=folds, **models)
    found = []
    for relative in (False, True):
        row = fit.cvar_bounds(alphas=0.25, bounds="upper", relative=relative).row(0, named=True)
        found += [row["ci_high"] < 0, row["ci_low"] > 0]
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=5_000)
    runs = range(parser.parse_args().runs)
    print("| `cate_learner` | `folds` | `upper` below 0 | above ", end="")
    print("| CVaR − ATE below 0 | above |")
    print("|---" * 6 + "|")
    with single_threaded_pool() as pool:
        for learner, folds in CASES:
            studies = list(pool.map(partial(misses, learner, folds), runs, chunksize=50))
            rates = " | ".join(f"{rate:.1f}" for rate in 100 * np.mean(studies, axis=0))
            print(f"| {learner} | {folds} | {rates} |", flush=True)


if __name__ == "__main__":
    main()
