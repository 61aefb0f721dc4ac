"""False harm on a real trial whose treatment is shuffled, and what the skew limit costs."""

import argparse
import warnings
from functools import cache, partial
from pathlib import Path

import numpy as np
import polars as pl
from scipy.stats import norm

import tecvar_frames
from benchmarks.pools import print_table, single_threaded_pool
from benchmarks.truths import ALPHAS

Z = norm.ppf(0.975)


@cache
def behaghel(folder: Path) -> pl.DataFrame:
    frame = pl.read_csv(folder / "behaghel.csv", infer_schema_length=None)
    return frame.select(
        "A_public", "Y", "sw", *frame.columns[frame.columns.index("College_education") :]
    )


def limits(frame: pl.DataFrame, *names: str, **options) -> pl.DataFrame:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = tecvar_frames.cvar_bounds(
            frame, *names, randomized=True, learner="linear", bounds="upper", **options
        )
    thin = [str(item.message).startswith("Intervals may not") for item in caught]
    return table.select(
        pl.col("alpha").cast(pl.String),
        (100 * (pl.col("estimate") + Z * pl.col("se") < 0)).alias("Normal limit"),
        (100 * (pl.col("ci_high") < 0)).alias("This limit"),
        (100 * ((pl.col("ci_high") - pl.col("ci_low")) / (2 * Z * pl.col("se")) - 1)).alias(
            "Wider"
        ),
        pl.lit(100 * any(thin)).alias("Warned"),
        pl.lit(100 * (not all(thin))).alias("Alarms"),
    )


def shuffled(folder: Path, run: int) -> pl.DataFrame:
    frame = behaghel(folder)
    arms = np.random.default_rng([6, run]).permutation(frame["A_public"])
    return limits(frame.with_columns(A_public=arms), "A_public", "Y", weights="sw", alphas=ALPHAS)


def quiet_small_arm(ratio: float, run: int) -> pl.DataFrame:
    rng = np.random.default_rng([7, run])
    a = rng.random(2_000) < 0.1
    frame = pl.DataFrame({"a": a, "y": rng.normal(size=2_000) * np.where(a, ratio, 1)})
    return limits(frame, "a", "y", alphas=1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="folder with behaghel.csv")
    parser.add_argument("--runs", type=int, default=1_000)
    args = parser.parse_args()
    studies = {"shuffled": partial(shuffled, args.data)}
    studies |= {f"noise × {ratio}": partial(quiet_small_arm, ratio) for ratio in (0.5, 0.8, 1, 2)}
    with single_threaded_pool() as pool:

        def rows():
            for name, study in studies.items():
                found = pl.concat(pool.map(study, range(args.runs), chunksize=10))
                for row in found.group_by("alpha", maintain_order=True).mean().to_dicts():
                    yield {"Study": name} | row

        print_table(rows())


if __name__ == "__main__":
    main()
