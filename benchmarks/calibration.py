"""How often the intervals miss, on simulated studies whose truth is known."""

import argparse
import re
import warnings
from functools import partial

import numpy as np
import polars as pl
from scipy.stats import binom

import tecvar_frames
from benchmarks.designs import CALIBRATION
from benchmarks.pools import print_table, single_threaded_pool
from benchmarks.truths import ALPHAS, Truth, truth

BOUNDS = ["upper", "upper_sharp", "lower_sharp", "lower_variance"]


def is_constant(truths: Truth) -> bool:
    return bool(np.ptp(truths.upper) < 1e-9)


def one_study(design: str, rows: int, options: dict, truths: Truth, run: int) -> pl.DataFrame:
    """A row per α, saying which intervals missed and whether the product warned of it."""
    draw = CALIBRATION[design](np.random.default_rng([2, rows, run]), rows)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = tecvar_frames.fit(draw.frame, "a", "y", **draw.options, **options)
        alarms = [str(item.message) for item in caught if "cross-fitted" not in str(item.message)]
        adjustment = [text.startswith("Adjusting for") for text in alarms]
        upper, highest, lowest, loose = fit.cvar_bounds(alphas=ALPHAS, bounds=BOUNDS).partition_by(
            "bound"
        )
        found = re.search(r"at alpha = ([^:]*):", " ".join(str(item.message) for item in caught))
        warned = np.isin(ALPHAS, [float(text) for text in found[1].split(",")] if found else [])
        relative = fit.cvar_bounds(alphas=ALPHAS, bounds="upper", relative=True)
        ite, band_missed = fit.ite_interval(ALPHAS), None
        if not warned.all():
            band = fit.cvar_bounds(alphas=ALPHAS[~warned], bounds="upper", simultaneous=True)
            true = truths.upper[~warned]
            band_missed = bool(
                (_below(band, true) | is_constant(truths) & _above(band, true)).any()
            )
    gap = truths.upper - truths.upper[-1]
    columns = {
        "alpha": ALPHAS,
        "warned": warned,
        "adjustment_alarm": any(adjustment),
        "other_alarm": not all(adjustment),
        "upper": _below(upper, truths.upper),
        "upper_sharp": _below(highest, truths.highest),
        "lower_sharp": _above(lowest, truths.lowest),
        "lower_variance": _above(loose, truths.lowest),
        "own_value": _above(loose, truths.from_variances),
        "cvar": _below(upper, truths.upper) | _above(upper, truths.upper),
        "relative": _below(relative, gap) | _above(relative, gap),
        "band": band_missed,
        "ite": _above(ite, truths.lowest) | _below(ite, truths.highest),
        "upper_slack": highest["estimate"] - upper["estimate"],
        "lower_slack": loose["estimate"] - lowest["estimate"],
        "upper_se": upper["se"],
        "lower_se": loose["se"],
    }
    return pl.DataFrame(columns, schema_overrides={"band": pl.Boolean})


def _below(table: pl.DataFrame, true: np.ndarray) -> np.ndarray:
    return table["ci_high"].to_numpy() < true - 1e-9


def _above(table: pl.DataFrame, true: np.ndarray) -> np.ndarray:
    return table["ci_low"].to_numpy() > true + 1e-9


def summarise(studies: pl.DataFrame, design: str) -> dict:
    """In percent, the worst over the α at which most runs gave no warning."""
    rates = studies.group_by("alpha").agg(
        pl.col(pl.Boolean).mean() * 100, pl.col("^.*_(slack|se)$").mean()
    )
    trusted, inner = pl.col("warned") < 50, pl.col("alpha") < 1
    tail = "relative" if is_constant(truth(design)) else "cvar" if design == "strong" else None

    def worst(name):
        return pl.col(name).filter(trusted).max()

    columns = {
        "Warned up to α": pl.col("alpha").filter(~trusted).max().cast(pl.String),
        **{f"`{name}`": worst(name) for name in BOUNDS},
        "Own value": worst("own_value"),
        "ATE": pl.col("cvar").filter(~inner).first(),
        "Tail": pl.col(tail).filter(trusted & inner).max() if tail else None,
        "Band": pl.col("band").first(),
        "ITE": worst("ite"),
        "Adjustment alarms": pl.col("adjustment_alarm").first(),
        "Other alarms": pl.col("other_alarm").first(),
        "Slack": pl.max_horizontal(
            pl.col(f"{side}_slack") / pl.col(f"{side}_se") for side in ("upper", "lower")
        ).max(),
    }
    return {"Design": design} | rates.select(**columns).row(0, named=True)


def allowed(rate: float, runs: int, checks: int = len(ALPHAS)) -> float:
    """The percentage that the worst of `checks` sound intervals passes once in a hundred."""
    return 100 * binom.ppf(1 - 0.01 / checks, runs, rate) / runs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", nargs="+", default=list(CALIBRATION))
    parser.add_argument("--rows", type=int, default=2_000)
    parser.add_argument("--learner", default="auto")
    parser.add_argument("--cross-fit", default="ring")
    parser.add_argument("--repeats", type=int, default=1)
    parser.add_argument("--runs", type=int, default=1_000)
    parser.add_argument("--jobs", type=int)
    args = parser.parse_args()
    options = {name: getattr(args, name) for name in ("learner", "cross_fit", "repeats")}
    one, two = (allowed(rate, args.runs) for rate in (0.025, 0.05))
    print(f"Chance allows {one:.1f}% of one-sided misses and {two:.1f}% of two-sided ones.\n")
    with single_threaded_pool(args.jobs) as pool:

        def row(design):
            study = partial(one_study, design, args.rows, options, truth(design))
            return summarise(pl.concat(pool.map(study, range(args.runs), chunksize=10)), design)

        print_table(map(row, args.designs))


if __name__ == "__main__":
    main()
