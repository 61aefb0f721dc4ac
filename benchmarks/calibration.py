"""How often the intervals miss, on simulated studies whose truth is known.

Run cells with `run`, which stores each study's misses in a folder, then print them with `table`.
"""

import argparse
import os
import re
import warnings
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.optimize import minimize_scalar
from scipy.stats import binom

import tecvar_frames
from benchmarks.designs import CALIBRATION
from benchmarks.pools import single_threaded_pool

ALPHAS = np.array([0.05, 0.1, 0.25, 0.5, 0.75, 1.0])
CONSTANT_EFFECT = ("no effect", "constant", "10% treated", "clusters")
CELL = ["cross_fit", "learner", "rows", "design"]


class Truth(NamedTuple):
    """Population values, from two million rows."""

    # `upper`, and for a 0/1 outcome `upper_binary`: the highest that the true CVaR can be.
    uppers: np.ndarray
    # The CVaR when the two outcomes are as opposed as can be: the lowest that it can be.
    lowest: np.ndarray
    # What the assumption-free lower bound converges to, at or below `lowest`.
    lower_bound: np.ndarray


def _cvar(values: np.ndarray) -> np.ndarray:
    ordered = np.sort(values)
    return np.array([ordered[: round(alpha * len(values))].mean() for alpha in ALPHAS])


@cache
def truth(design: str, rows: int = 2_000_000) -> Truth:
    rng = np.random.default_rng(0)
    draw = CALIBRATION[design](rng, rows)
    upper = _cvar(draw.cate)
    ate = upper[-1]
    if draw.frame["y"].dtype == pl.Boolean:

        def cvar(harmed):
            return np.maximum(np.maximum(-1, -harmed / ALPHAS), (ALPHAS - 1 + ate) / ALPHAS)

        lowest = cvar(np.minimum(draw.mu0, 1 - draw.mu1).mean())
        return Truth(np.array([upper, cvar(np.maximum(-draw.cate, 0).mean())]), lowest, lowest)
    cate, sd = draw.cate, np.sqrt(draw.var0) + np.sqrt(draw.var1)
    opposed = cate + sd * rng.normal(size=rows) if draw.opposed is None else draw.opposed

    def negated(beta, alpha):
        return -beta - (cate - beta - np.sqrt((cate - beta) ** 2 + sd**2)).mean() / (2 * alpha)

    bound = [-minimize_scalar(negated, args=(alpha,), tol=1e-3).fun for alpha in ALPHAS[:-1]]
    return Truth(upper[None], np.append(_cvar(opposed)[:-1], ate), np.append(bound, ate))


def one_study(design: str, rows: int, learner: str, cross_fit: str, truths: Truth, run: int):
    """A row per α, saying which intervals missed and whether the product warned of it."""
    uppers, lowest, lower_bound = truths
    draw = CALIBRATION[design](np.random.default_rng([2, rows, run]), rows)
    binary = len(uppers) == 2
    names = ["upper", "upper_binary", "lower_binary"] if binary else ["upper", "lower_variance"]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = tecvar_frames.fit(
            draw.frame, "a", "y", learner=learner, cross_fit=cross_fit, **draw.options
        )
        bounds = fit.cvar_bounds(alphas=ALPHAS, bounds=names).partition_by("bound")
        found = re.search(r"at alpha = ([^:]*):", " ".join(str(w.message) for w in caught))
        warned = np.isin(ALPHAS, [float(text) for text in found[1].split(",")] if found else [])
        relative = fit.cvar_bounds(alphas=ALPHAS, bounds="upper", relative=True)
        ite = fit.ite_interval(ALPHAS)
        band_missed = None
        if not warned.all():
            band = fit.cvar_bounds(alphas=ALPHAS[~warned], bounds="upper", simultaneous=True)
            two_sided = design in CONSTANT_EFFECT
            band_missed = bool(_misses(band, uppers[0][~warned], two_sided=two_sided).any())
    ite_missed = (ite["ci_low"].to_numpy() > lowest) | _misses(ite, uppers[-1], two_sided=False)
    return pl.DataFrame(
        {
            "alpha": ALPHAS,
            "warned": warned,
            "upper": _misses(bounds[0], uppers[0], two_sided=False),
            "upper_binary": _misses(bounds[1], uppers[1], two_sided=False) if binary else None,
            "lower": bounds[-1]["ci_low"].to_numpy() > lowest + 1e-9,
            "lower_bound": bounds[-1]["ci_low"].to_numpy() > lower_bound + 1e-9,
            "cvar": _misses(bounds[0], uppers[0], two_sided=True),
            "relative": _misses(relative, uppers[0] - uppers[0][-1], two_sided=True),
            "band": band_missed,
            "ite": ite_missed,
        },
        schema_overrides={"upper_binary": pl.Boolean, "band": pl.Boolean},
    ).with_columns(
        run=run,
        cross_fit=pl.lit(cross_fit),
        learner=pl.lit(learner),
        rows=rows,
        design=pl.lit(design),
    )


def _misses(table: pl.DataFrame, true: np.ndarray, *, two_sided: bool) -> np.ndarray:
    below = table["ci_high"].to_numpy() < true - 1e-9
    return below | (two_sided & (table["ci_low"].to_numpy() > true + 1e-9))


def run(args: argparse.Namespace) -> None:
    args.folder.mkdir(parents=True, exist_ok=True)
    with single_threaded_pool(args.jobs) as pool:
        for design in args.designs:
            for cross_fit in args.cross_fit:
                cell = design, args.rows, args.learner, cross_fit
                study = partial(one_study, *cell, truth(design))
                studies = pl.concat(pool.map(study, range(args.runs), chunksize=10))
                name = re.sub(r"\W+", "-", " ".join(map(str, cell)))
                studies.write_parquet(args.folder / f"{name}.parquet")


def summarise(studies: pl.DataFrame) -> pl.DataFrame:
    """Per cell, in percent. An α counts as warned if the product warned in most runs."""
    checks = ["upper", "upper_binary", "lower", "lower_bound", "cvar", "relative", "band", "ite"]
    rates = studies.group_by(*CELL, "alpha", maintain_order=True).agg(
        pl.col("warned", *checks).mean() * 100, runs=pl.len()
    )
    trusted, inner = pl.col("warned") < 50, pl.col("alpha") < 1
    constant = pl.col("design").is_in(CONSTANT_EFFECT)
    missed = pl.when(constant).then("relative").when(design="strong").then("cvar")
    covered = 100 - missed.filter(trusted & inner)
    return rates.group_by(CELL, maintain_order=True).agg(
        pl.col("runs").first(),
        warned_up_to=pl.col("alpha").filter(~trusted).max(),
        upper_miss=pl.max_horizontal("upper", "upper_binary").filter(trusted).max(),
        lower_miss=pl.col("lower").filter(trusted).max(),
        own_value_miss=pl.col("lower_bound").filter(trusted).max(),
        ate_cover=100 - pl.col("cvar").filter(~inner).first(),
        tail_cover_min=covered.min(),
        tail_cover_max=covered.max(),
        band_miss=pl.col("band").first(),
        ite_miss=pl.col("ite").filter(trusted).max(),
    )


def allowed(rate: float, runs: int, checks: int = len(ALPHAS)) -> float:
    """The percentage that the worst of `checks` sound intervals passes once in a hundred."""
    return 100 * binom.ppf(1 - 0.01 / checks, runs, rate) / runs


HEADINGS = {
    "upper_miss": "Upper misses",
    "lower_miss": "Lower misses",
    "ate_cover": "ATE covered",
    "tail_cover_min": "Tail covered, least",
    "tail_cover_max": "Tail covered, most",
    "band_miss": "Band misses",
    "ite_miss": "ITE misses",
}


def table(args: argparse.Namespace) -> None:
    """Markdown, with each figure given for the schemes in turn."""
    order = pl.col("design").cast(pl.Enum(list(CALIBRATION)))
    scheme = pl.col("cross_fit").cast(pl.Enum(["ring", "kfold", "none"]))
    studies = pl.read_parquet(args.folder / "*.parquet")
    cells = summarise(studies).sort(pl.col("learner") == "auto", "rows", order, scheme)
    for (learner, rows), cell in cells.group_by("learner", "rows", maintain_order=True):
        counts = dict(cell.select("cross_fit", "runs").iter_rows())
        runs = counts[cell["cross_fit"][0]]
        print(f'### `learner="{learner}"`, {rows:,} rows\n')
        print(f"Runs: {', '.join(f'{count:,} of `{name}`' for name, count in counts.items())}.")
        print(
            f"At {runs:,} runs, chance allows {allowed(0.025, runs):.1f}% of one-sided misses "
            f"and {allowed(0.05, runs):.1f}% of two-sided ones.\n"
        )
        print(f"| Design | Warned up to α | {' | '.join(HEADINGS.values())} |")
        print("|---" * (len(HEADINGS) + 2) + "|")
        for (design,), schemes in cell.group_by("design", maintain_order=True):
            figures = " | ".join(_figures(schemes[name]) for name in HEADINGS)
            print(f"| {design} | {schemes['warned_up_to'][0] or ''} | {figures} |")
        ring = cell.filter(cross_fit="ring")
        worst = ring.sort("own_value_miss", nulls_last=False).tail(2).reverse()
        named = [f"{miss:.1f}% ({name})" for name, miss in worst["design", "own_value_miss"].rows()]
        print("\nHeld to its own population value, the lower bound misses most often in")
        print(f"{' and '.join(named)} of the ring's runs.\n")


def _figures(values: pl.Series) -> str:
    if values.null_count() == len(values):
        return ""
    first, *rest = ("–" if value is None else f"{value:.1f}" for value in values)
    return " / ".join([f"**{first}**", *rest])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=["run", "table"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--designs", nargs="+", default=list(CALIBRATION))
    parser.add_argument("--rows", type=int, default=2_000)
    parser.add_argument("--learner", default="linear")
    parser.add_argument("--cross-fit", nargs="+", default=["ring"])
    parser.add_argument("--runs", type=int, default=1_000)
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    args = parser.parse_args()
    {"run": run, "table": table}[args.action](args)


if __name__ == "__main__":
    main()
