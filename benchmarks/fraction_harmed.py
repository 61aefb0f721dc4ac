"""`fraction_harmed` beside the package dualbounds, on the same rows."""

import argparse
import time
import warnings

import numpy as np
import polars as pl

from benchmarks.pools import print_table

DESIGNS = {
    "normal": lambda x, a, luck: x[:, 0] + a * (0.3 + 0.5 * x[:, 1]) + luck,
    "skewed": lambda x, a, luck: np.exp(0.5 * x[:, 0] + a * (0.1 + 0.3 * x[:, 1]) + 0.7 * luck),
    "zero-inflated": lambda x, a, luck: np.maximum(x[:, 0] + 0.3 * a + luck - 1, 0) ** 2,
}


def ours(x: np.ndarray, a: np.ndarray, y: np.ndarray) -> tuple[float, float]:
    import tecvar_frames

    frame = pl.from_numpy(x).with_columns(a=a, y=y)
    table = tecvar_frames.fit(frame, "a", "y", propensity=0.5).fraction_harmed()
    return table["ci_low"][0], table["ci_high"][1]


def theirs(x: np.ndarray, a: np.ndarray, y: np.ndarray) -> tuple[float, float]:
    from dualbounds.generic import DualBounds

    bounds = DualBounds(
        f=lambda y0, y1, x: y1 < y0,
        covariates=x,
        treatment=a,
        outcome=y,
        propensities=np.full(len(y), 0.5),
    )
    return tuple(np.clip(bounds.fit(nfolds=5, verbose=False, suppress_warning=True).cis, 0, 1))


def compare(design: str, rows: int, runs: int) -> dict:
    found = {ours: [], theirs: []}
    for run in range(runs):
        rng = np.random.default_rng([5, run])
        x, a = rng.normal(size=(rows, 5)), rng.integers(2, size=rows)
        y = DESIGNS[design](x, a, rng.normal(size=rows))
        for method, results in found.items():
            start = time.perf_counter()
            results.append([*method(x, a, y), time.perf_counter() - start])
    row = {"Design": design}
    for name, results in zip(("Ours", "dualbounds"), found.values(), strict=True):
        low, high, _ = np.mean(results, axis=0)
        row |= {name: f"{low:.3f} to {high:.3f}", f"{name}, width": f"{high - low:.3f}"}
    # The median leaves out the first call, in which both compile.
    own, other = (np.median(results, axis=0)[2] for results in found.values())
    return row | {"Seconds": f"{own:.2f} and {other:.1f}", "Faster by": f"{other / own:.0f}×"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=2_000)
    parser.add_argument("--runs", type=int, default=7)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    print_table(compare(design, args.rows, args.runs) for design in DESIGNS)


if __name__ == "__main__":
    main()
