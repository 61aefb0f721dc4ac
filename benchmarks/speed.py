"""Time beside EconML and DoubleML on the same rows, in one run."""

import argparse
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

import tecvar_frames

LEVELS = np.arange(1, 101) / 100


EFFECTS = {
    "step": lambda x: 0.2 + 0.4 * x[0] - 0.5 * (x[1] > 1),
    "interaction": lambda x: 0.2 + 0.4 * x[0] * x[1] - 0.5 * (x[2] > 0) * x[3],
    "linear": lambda x: 0.2 + 0.4 * x[0],
    "constant": lambda x: 0.2,
    "pocket": lambda x: 0.3 - 1.0 * (x[0] > 0.8) * (x[1] <= -0.3),
}


def trial(rows: int, width: int = 20, seed: int = 0, effect: str = "step") -> pl.DataFrame:
    """A randomized trial. Its baseline is curved, to give the trees work, unless all is linear."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(width, rows))
    a = rng.integers(2, size=rows)
    cate = EFFECTS[effect](x)
    baseline = x[0] + (0.5 * x[2] if effect == "linear" else np.sin(2 * x[2]) + 0.5 * x[3] * x[4])
    y = baseline + a * cate + rng.normal(size=rows)
    return pl.DataFrame({f"x{j}": column for j, column in enumerate(x)} | {"a": a, "y": y})


def metrics(rows: int, count: int = 20, seed: int = 0, *, quiet: bool = False) -> pl.DataFrame:
    """Outcomes y0, y1 and so on, each like the trial's on other covariates. `quiet` ones have a
    straight baseline and no effect, as most guardrails do, which leaves the trees little work."""
    frame, rng = trial(rows, seed=seed).drop("y"), np.random.default_rng([seed, 1])
    columns, a = [column.to_numpy() for column in frame.drop("a")], frame["a"].to_numpy()

    def mean(x: list[np.ndarray]) -> np.ndarray:
        if quiet:
            return x[0] + 0.5 * x[1]
        return x[0] + np.sin(2 * x[2]) + 0.5 * x[3] * x[4] + a * EFFECTS["step"](x)

    means = (mean(columns[j:] + columns[:j]) for j in range(count))
    return frame.with_columns(**{f"y{j}": y + rng.normal(size=rows) for j, y in enumerate(means)})


def verdicts(data: pl.DataFrame | pl.LazyFrame) -> pl.DataFrame:
    outcomes = [name for name in data.collect_schema() if name.startswith("y")]
    return tecvar_frames.fit(data, "a", outcomes, randomized=True).verdict()


def decision(data: pl.LazyFrame) -> pl.DataFrame:
    outcomes = [name for name in data.collect_schema() if name.startswith("y")]
    return tecvar_frames.fit(data, "a", outcomes, randomized=True).decide(margin=0.1)


def write_metrics(folder: Path, millions: int, quiet: bool) -> None:
    folder.mkdir()
    for seed in range(millions):
        metrics(1_000_000, seed=seed, quiet=quiet).write_parquet(folder / f"{seed}.parquet")


def econml(x: np.ndarray, a: np.ndarray, y: np.ndarray) -> None:
    from econml.dr import LinearDRLearner
    from econml.validate import DRTester
    from sklearn.dummy import DummyClassifier
    from sklearn.linear_model import LinearRegression

    train, test = slice(len(y) // 2), slice(len(y) // 2, None)
    models = {"model_regression": LinearRegression(), "model_propensity": DummyClassifier()}
    learner = LinearDRLearner(**models).fit(y[train], a[train], X=x[train])
    tester = DRTester(**models, cate=learner)
    tester.fit_nuisance(x[test], a[test], y[test], x[train], a[train], y[train])
    tester.evaluate_uplift(x[test], x[train], metric="toc", n_bootstrap=10)


def doubleml(x: np.ndarray, a: np.ndarray, y: np.ndarray) -> None:
    from doubleml import DoubleMLData, DoubleMLIRM
    from sklearn.dummy import DummyClassifier
    from sklearn.ensemble import HistGradientBoostingRegressor

    data = DoubleMLData.from_arrays(x, y, a)
    DoubleMLIRM(data, HistGradientBoostingRegressor(), DummyClassifier(), n_folds=5).fit()


def fastest(calls: dict[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    """The best of several rounds, taking the calls in turn so that drift hits all alike."""
    seconds = dict.fromkeys(calls, np.inf)
    for _ in range(rounds):
        for name, call in calls.items():
            start = time.perf_counter()
            call()
            seconds[name] = min(seconds[name], time.perf_counter() - start)
    return seconds


def fresh_process(setup: str, timed: str) -> float:
    code = f"import time\n{setup}\nstart = time.perf_counter()\n{timed}\n"
    command = [sys.executable, "-c", code + "print(time.perf_counter() - start)"]
    return min(float(subprocess.check_output(command)) for _ in range(3))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--no-peers", action="store_true")
    parser.add_argument("--effect", choices=EFFECTS, default="step")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    frame = trial(args.rows, effect=args.effect)
    arrays = frame.drop("a", "y").to_numpy(), frame["a"].to_numpy(), frame["y"].to_numpy()
    for learner, peer, rounds in (("linear", econml, 5), ("auto", doubleml, 1)):
        ours = partial(tecvar_frames.cvar_bounds, frame, "a", "y", randomized=True, learner=learner)
        calls = {
            "upper, 100 levels": partial(ours, alphas=LEVELS, bounds="upper"),
            "upper, 1 level": partial(ours, alphas=0.1, bounds="upper"),
            "default bounds, 100 levels": partial(ours, alphas=LEVELS),
        }
        if not args.no_peers:
            calls[peer.__name__] = partial(peer, *arrays)
        seconds = fastest(calls, rounds)
        for name, taken in seconds.items():
            ratio = taken / seconds["upper, 100 levels"]
            print(f"{learner:7} {name:27} {taken:6.2f} s  {ratio:5.2f} x")
    small = "frame.tecvar.cvar_bounds('a', 'y', randomized=True)"
    ready = "import tecvar_frames\nframe = tecvar_frames.simulate(3_000).frame"
    print(f"import                  {fresh_process('', 'import tecvar_frames'):.2f} s")
    print(f"3,000 rows, first call  {fresh_process(ready, small):.2f} s")
    warmed = f"{ready}\n{small}"
    print(f"3,000 rows, later call  {fresh_process(warmed, small):.2f} s")


if __name__ == "__main__":
    main()
