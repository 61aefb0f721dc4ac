"""The variance of the average effect beside least squares and CUPED, where past spend is skewed."""

import argparse
import warnings
from collections.abc import Iterator
from functools import partial
from unittest.mock import patch

import numpy as np
import polars as pl

import tecvar_frames
from benchmarks.pools import print_table, single_threaded_pool
from tecvar_frames.crossfit import training

EFFECT = 0.1
SIGMAS = (1.0, 1.5, 2.0)
DESIGNS = ("linear", "70% zeros", "logarithm", "capped", "code 99999", "code 123456", "slips")


def spend(design: str, sigma: float, rows: int, seed: int) -> pl.DataFrame:
    """Return a trial in which spend follows the log-normal spend of the month before."""
    rng = np.random.default_rng([seed, DESIGNS.index(design), int(10 * sigma)])
    before, a = rng.lognormal(0, sigma, rows), rng.integers(2, size=rows)
    if design == "70% zeros":
        before *= rng.random(rows) < 0.3
    mean = {"logarithm": np.log1p(before), "capped": before.clip(max=3)}.get(design, before)
    wrong = {"code 99999": 99999, "code 123456": 123456, "slips": 1000 * before}
    recorded = np.where(rng.random(rows) < 0.001, wrong.get(design, before), before)
    y = mean * rng.gamma(25, 1 / 25, rows) + EFFECT * a
    plan = rng.choice(["free", "paid"], rows)
    return pl.DataFrame({"before": recorded, "plan": plan, "a": a, "y": y})


def least_squares(frame: pl.DataFrame) -> tuple[float, float]:
    """Return the estimate of Lin (2013), with an interaction, and its robust standard error."""
    x, a, y = (frame[name].to_numpy() for name in ("before", "a", "y"))
    design = np.column_stack([np.ones(len(y)), a, x - x.mean(), a * (x - x.mean())])
    inverse = np.linalg.pinv(design)
    residual = y - design @ (inverse @ y)
    return float(inverse[1] @ y), float(np.linalg.norm(inverse[1] * residual))


def cuped(frame: pl.DataFrame) -> float:
    import tea_tasting

    result = tea_tasting.Experiment(y=tea_tasting.Mean("y", "before"), variant="a").analyze(frame)
    return float(result["y"].effect_size)


def ours(frame: pl.DataFrame, **options: object) -> tuple[float, float, bool, float]:
    """Return the estimate, its standard error, whether it covers, and a segment's estimate."""
    fit = tecvar_frames.fit(frame, "a", "y", randomized=True, **options)
    row = fit.cvar_bounds(alphas=[1], bounds="upper").row(0, named=True)
    covers = row["ci_low"] <= EFFECT <= row["ci_high"]
    return row["estimate"], row["se"], covers, fit.breakdown("plan")["estimate"][0]


def clipped_only(frame: pl.DataFrame, **options: object) -> tuple[float, float, bool, float]:
    """Return the same with models that do not extrapolate beyond the clipped values."""
    with patch.object(training, "find_extremes", lambda _: []):
        return ours(frame, **options)


def one_study(design: str, sigma: float, rows: int, seed: int) -> list[float]:
    warnings.simplefilter("ignore", tecvar_frames.TecvarWarning)
    frame = spend(design, sigma, rows, seed)
    return [*ours(frame), *clipped_only(frame), *least_squares(frame), cuped(frame)]


def table(designs: list[str], rows: int, seeds: range) -> Iterator[dict]:
    def ratio(estimates: np.ndarray, others: np.ndarray) -> str:
        return f"{np.mean((estimates - EFFECT) ** 2) / np.mean((others - EFFECT) ** 2):.2f}"

    with single_threaded_pool() as pool:
        for design in designs:
            for sigma in SIGMAS if design in DESIGNS[:2] else SIGMAS[::2]:
                found = np.array(list(pool.map(partial(one_study, design, sigma, rows), seeds))).T
                own, se, covers, segment, flat, _, _, flat_segment, lin, lin_se, plain = found
                yield {
                    "Design": design,
                    "σ": f"{sigma:g}",
                    "Over least squares": ratio(own, lin),
                    "The same by standard errors": f"{np.median((se / lin_se) ** 2):.2f}",
                    "Over CUPED": ratio(own, plain),
                    "Over clipping alone": ratio(own, flat),
                    "The same for a segment": ratio(segment, flat_segment),
                    "Coverage, %": 100 * float(covers.mean()),
                }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=50_000)
    parser.add_argument("--runs", type=int, default=400)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=DESIGNS)
    args = parser.parse_args()
    seeds = range(args.first_seed, args.first_seed + args.runs)
    print_table(table(args.designs, args.rows, seeds))


if __name__ == "__main__":
    main()
