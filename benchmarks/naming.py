"""How often the verdict finds a harmed group, and how well its rule names that group.

It uses only the released interface, so with another checkout first on PYTHONPATH it measures that:

    PYTHONPATH=OTHER_CHECKOUT:. python benchmarks/naming.py power
"""

import argparse
import re
import warnings
from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl
from scipy.special import ndtri

import tecvar_frames
from benchmarks.pools import print_table, single_threaded_pool


@dataclass(frozen=True)
class Harm:
    """A study, the rows that are harmed, and the columns that say which they are."""

    frame: pl.DataFrame
    harmed: np.ndarray
    columns: set[str]
    margin: float = 0


def _trial(rng, columns, harmed, named, inside, outside=0.2) -> Harm:
    count, first = len(harmed), columns["x0"]
    a = rng.integers(2, size=count)
    y = first + 0.5 * np.abs(first) + a * np.where(harmed, inside, outside) + rng.normal(size=count)
    return Harm(pl.DataFrame(columns | {"a": a, "y": y}), harmed, set(named))


def _normals(rng, rows, width):
    return {f"x{j}": rng.normal(size=rows) for j in range(width)}


def two_numbers(share, inside, rng, rows=2_000, width=10):
    """The cuts are drawn anew for each run, so that no grid of cuts is favoured."""
    x, part = _normals(rng, rows, width), rng.uniform(0.35, 0.65)
    harmed = (x["x3"] > -ndtri(share**part)) & (x[f"x{width - 3}"] <= ndtri(share ** (1 - part)))
    return _trial(rng, x, harmed, ["x3", f"x{width - 3}"], inside)


def number_and_level(share, inside, rng, rows=2_000):
    """Among ten covariates of mixed kinds."""
    x = _normals(rng, rows, 4) | {
        "age": rng.integers(18, 80, rows),
        "visits": rng.poisson(4, rows),
        "income": rng.lognormal(10, 0.6, rows),
        "member": rng.random(rows) < 0.4,
        "device": rng.choice(["phone", "desktop", "tablet"], rows, p=[0.55, 0.3, 0.15]),
        "region": rng.choice(["north", "east", "south", "west"], rows),
    }
    cut = np.quantile(x["income"], 4 * share * rng.uniform(0.9, 1.1))
    harmed = (x["region"] == "east") & (x["income"] <= cut)
    return _trial(rng, x, harmed, ["region", "income"], inside)


def one_number(share, inside, rng, rows=2_000):
    x = _normals(rng, rows, 10)
    return _trial(rng, x, x["x3"] > -ndtri(share * rng.uniform(0.8, 1.2)), ["x3"], inside)


def _shop(rng, name, labels, label, kept, others) -> Harm:
    """5% convert. The treated keep the part `kept` of that in one level, and `others` elsewhere."""
    count, harmed = len(labels), labels == label
    a = rng.integers(2, size=count)
    y = rng.random(count) < 0.05 * np.where(a, np.where(harmed, kept, others), 1)
    tenure = rng.exponential(300, count).round()
    frame = pl.DataFrame({name: labels, "tenure": tenure, "a": a, "y": y})
    return Harm(frame, harmed, {name}, margin=0.005)


def rare_browser(rng, rows=300_000):
    labels = rng.choice(
        ["chrome", "safari", "firefox", "legacy"], rows, p=[0.6, 0.25, 0.145, 0.005]
    )
    return _shop(rng, "browser", labels, "legacy", kept=0, others=1.15)


def one_country(rng):
    labels = rng.choice([f"c{number:02}" for number in range(40)], 200_000)
    return _shop(rng, "country", labels, "c07", kept=0.3, others=1.1)


def between_cuts(rng, rows=30_000):
    x = _normals(rng, rows, 1) | {"age": rng.integers(18, 80, rows), "visits": rng.poisson(5, rows)}
    return _trial(rng, x, x["age"] > 58, ["age"], -0.5)


def several_levels(rng, rows=10_000):
    x = _normals(rng, rows, 3) | {"country": rng.choice([f"c{n:02}" for n in range(40)], rows)}
    return _trial(rng, x, x["country"] < "c05", ["country"], -0.35)


def middle_range(rng, rows=10_000):
    x, start = _normals(rng, rows, 3) | {"age": rng.integers(18, 80, rows)}, rng.integers(25, 65)
    return _trial(rng, x, (x["age"] > start) & (x["age"] <= start + 7), ["age"], -0.35)


def wide_pair(rng):
    x = _normals(rng, 20_000, 100)
    return _trial(rng, x, (x["x3"] > 0.8) & (x["x70"] <= -0.3), ["x3", "x70"], -1, 0.3)


# The search's settings were chosen on the first two designs, with the seeds 0 and 1.
STUDIES = {
    "power": {
        "Two numbers, 12%": partial(two_numbers, 0.12, -0.7),
        "Two numbers, 4%": partial(two_numbers, 0.04, -1.4),
        "A level and a number, 12%": partial(number_and_level, 0.12, -0.65),
        "A level and a number, 4%": partial(number_and_level, 0.04, -1.3),
        "One number, 3%": partial(one_number, 0.03, -1.2),
    },
    "shapes": {"Five of 40 countries": several_levels, "A middle range of ages": middle_range},
    "clear": {
        "A browser with 0.5% of 300,000 rows": rare_browser,
        "One of 40 countries, 200,000 rows": one_country,
        "An age between the coarse cuts": between_cuts,
        "Two of 100 numbers": wide_pair,
        "Two numbers, 12% of 10,000 rows": partial(two_numbers, 0.12, -0.7, rows=10_000),
        "A level and a number, 4% of 10,000 rows": partial(
            number_and_level, 0.04, -1.3, rows=10_000
        ),
    },
}


def one_study(study: str, design: str, seed: int, run: int) -> dict:
    harm = STUDIES[study][design](np.random.default_rng([11, seed, run]))
    with warnings.catch_warnings(action="ignore"):
        verdict = tecvar_frames.fit(harm.frame, "a", "y", randomized=True).verdict(harm.margin)
    rule, jaccard = verdict["segment"].item(), None
    if rule:
        named = harm.frame.select(pl.sql_expr(rule)).to_series().to_numpy()
        jaccard = (named & harm.harmed).sum() / (named | harm.harmed).sum()
    columns = re.findall(r'"(\w+)"', rule or "")
    return {
        "Harm": verdict["verdict"].item() == "harm",
        "Named": bool(rule),
        "With just its columns": set(columns) == harm.columns,
        "jaccard": jaccard,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--seed", type=int, default=2)
    parser.add_argument("--jobs", type=int)
    args = parser.parse_args()
    print(tecvar_frames.__file__)
    with single_threaded_pool(args.jobs) as pool:

        def row(design):
            study = partial(one_study, args.study, design, args.seed)
            runs = pl.DataFrame(list(pool.map(study, range(args.runs))), infer_schema_length=None)
            jaccard = runs["jaccard"].cast(pl.Float64).median()
            rates = (runs.drop("jaccard").mean() * 100).row(0, named=True)
            return (
                {"Design": design} | rates | {"Median Jaccard index": jaccard and f"{jaccard:.2f}"}
            )

        print_table(map(row, STUDIES[args.study]))


if __name__ == "__main__":
    main()
