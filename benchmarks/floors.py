"""How often `ship` is wrong about a group at the margin, and how many rows each claim costs.

With another checkout first on PYTHONPATH, it measures that:

    PYTHONPATH=OTHER_CHECKOUT:. python benchmarks/floors.py price
"""

import argparse
import warnings
from functools import partial
from unittest import mock

import numpy as np
import polars as pl
from scipy.special import ndtri

import tecvar_frames
from benchmarks.pools import print_table, single_threaded_pool
from tecvar_frames.columns import reading

SHARE, MARGIN, CLUSTER_SIZE, LOOKS = 0.12, 0.1, 5, 4
VARIANTS = ["plain", "clusters", "planned_rows", "stream"]
# These are the numbers and the levels of the studies that have no effect.
FRAMES = [(1, 0), (1, 4), (4, 4), (4, 40), (10, 0)]
ALARM_ROWS, PRICE_ROWS, PRICED_SHARES = 4_000, 10_000, (1, 0.25, 0.1)


def covariates(rng, rows: int, numbers: int, levels: int) -> dict:
    """Return uniform numbers and a category. Four levels hold 12%, 20%, 28% and 40% of the rows."""
    shares = [SHARE, 0.2, 0.28, 0.4] if levels == 4 else None
    columns = {f"x{number}": rng.random(rows) for number in range(numbers)}
    return columns | ({"level": rng.choice(levels, rows, p=shares)} if levels else {})


def middle_range(x, rng):
    start = rng.uniform(0.1, 0.78)
    return (start < x["x0"]) & (x["x0"] <= start + SHARE)


def between_steps(x, _):
    """This range holds exactly a tenth, and is as far as can be from those that always count."""
    return (x["x0"] > 0.425) & (x["x0"] <= 0.525)


def set_of_levels(count, x, rng):
    return np.isin(x["level"], rng.permutation(x["level"].max() + 1)[:count])


def three_conditions(x, _):
    return np.all([x[f"x{number}"] <= SHARE ** (1 / 3) for number in range(3)], axis=0)


# Each design gives the rows, the numbers, the levels, and which rows lose exactly the margin.
DESIGNS = {
    "One level": (4_000, 2, 4, lambda x, _: x["level"] == 0),
    "A tail": (4_000, 2, 4, lambda x, _: x["x0"] > 1 - SHARE),
    "A middle range": (4_000, 2, 4, middle_range),
    "A coarse pair": (4_000, 2, 4, lambda x, _: (x["level"] == 1) & (x["x0"] > 0.4)),
    "5 of 40 levels": (4_000, 2, 40, partial(set_of_levels, 5)),
    "36 of 300 levels": (20_000, 2, 300, partial(set_of_levels, 36)),
    "Three conditions": (4_000, 3, 0, three_conditions),
    "A diagonal": (4_000, 2, 4, lambda x, _: np.abs(x["x0"] - x["x1"]) < 1 - np.sqrt(1 - SHARE)),
    "A range of 10%, between two steps": (4_000, 2, 4, between_steps),
    "5 of 40 levels, with one number": (4_000, 1, 40, partial(set_of_levels, 5)),
}


def study(rng, x: dict, effect, variant: str) -> pl.DataFrame:
    """The noise has a variance of 1, of which clusters share a fifth."""
    rows = len(x["x0"])
    unit = np.arange(rows) // (CLUSTER_SIZE if variant == "clusters" else 1)
    a = rng.integers(2, size=rows)[unit]
    noise = np.sqrt(0.8) * rng.normal(size=rows) + np.sqrt(0.2) * rng.normal(size=rows)[unit]
    frame = pl.DataFrame(x | {"a": a, "unit": unit, "y": 2 * x["x0"] + a * effect + noise})
    if "level" in x:
        frame = frame.with_columns(level=pl.format("l{}", "level"))
    return frame


def fitted(frame: pl.DataFrame, variant: str, learner: str) -> tecvar_frames.RiskFit:
    names = [name for name in frame.columns if name not in ("a", "unit", "y")]
    options = {"covariates": names, "randomized": True, "learner": learner}
    if variant != "stream":
        cluster = "unit" if variant == "clusters" else None
        return tecvar_frames.fit(frame, "a", "y", cluster=cluster, **options)
    # A small memory budget makes even this frame arrive in batches.
    with mock.patch.multiple(reading, MEMORY_BYTES=200_000, BATCH_BYTES=200_000, BATCH_ROWS=1_500):
        return tecvar_frames.fit(frame.lazy(), "a", "y", **options)


def at_each_look(frame: pl.DataFrame, variant: str, learner: str) -> tuple:
    """Return the fits of a growing study, and its `planned_rows`. Most variants have one look."""
    looks, planned = (LOOKS, frame.height) if variant == "planned_rows" else (1, None)
    sizes = (frame.height * look // looks for look in range(1, looks + 1))
    return (fitted(frame.head(size), variant, learner) for size in sizes), planned


def false_ship(design: str, gap: float, variant: str, learner: str, seed: int, run: int) -> bool:
    """The other rows fare better than the group by `gap` of the group's standard errors."""
    rng = np.random.default_rng([14, seed, list(DESIGNS).index(design), round(10 * gap), run])
    rows, numbers, levels, in_group = DESIGNS[design]
    x = covariates(rng, rows, numbers, levels)
    effect = np.where(in_group(x, rng), 0, gap * 2 / np.sqrt(SHARE * rows)) - MARGIN
    frame = study(rng, x, effect, variant)
    with warnings.catch_warnings(action="ignore"):
        fits, planned = at_each_look(frame, variant, learner)
        decisions = (fit.decide(MARGIN, planned_rows=planned)["decision"].item() for fit in fits)
        return "ship" in decisions


def alarms(numbers: int, levels: int, variant: str, learner: str, seed: int, run: int) -> list:
    """With no effect, return whether any look finds harm, and whether any names a group."""
    rng = np.random.default_rng([16, seed, numbers, levels, run])
    frame = study(rng, covariates(rng, ALARM_ROWS, numbers, levels), 0, variant)
    with warnings.catch_warnings(action="ignore"):
        fits, planned = at_each_look(frame, variant, learner)
        text = " ".join(fit.summary(planned_rows=planned) for fit in fits)
    return ["Harm was found" in text, "worth a look" in text]


def floors(numbers: int, levels: int, variant: str, learner: str, seed: int, run: int) -> list:
    """With no effect, return the limit of a t-test with the same covariates, and the floors."""
    rng = np.random.default_rng([15, seed, numbers, levels, run])
    frame = study(rng, covariates(rng, PRICE_ROWS, numbers, levels), 0, variant)
    planned = PRICE_ROWS if variant == "planned_rows" else None
    with warnings.catch_warnings(action="ignore"):
        verdict = partial(fitted(frame, variant, learner).verdict, 10, planned_rows=planned)
        found = [verdict(min_share=share)["floor"].item() for share in PRICED_SHARES]
    return [least_squares_limit(frame), *found]


def least_squares_limit(frame: pl.DataFrame) -> float:
    terms = frame.select("a", pl.exclude("a", "y", "unit")).with_columns(intercept=1)
    terms = terms.to_dummies("level", drop_first=True) if "level" in terms.columns else terms
    design, y = terms.to_numpy().astype(float), frame["y"].to_numpy()
    solve = np.linalg.pinv(design)
    by_unit = np.bincount(frame["unit"], solve[0] * (y - design @ (solve @ y)))
    return float(solve[0] @ y + ndtri(0.025) * np.linalg.norm(by_unit))


def rows_in_t_tests(limits: np.ndarray) -> np.ndarray:
    """A limit shrinks with the root of the rows, and four studies in five must clear the margin."""
    distance = np.quantile(limits, 0.2, axis=0)
    return (distance[1:] / distance[0]) ** 2


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["ship", "alarms", "price"])
    parser.add_argument("--designs", nargs="+", default=list(DESIGNS))
    parser.add_argument("--gaps", nargs="+", type=float, default=[4, 5, 6, 8, 12])
    parser.add_argument("--frames", nargs="+", type=int, default=range(len(FRAMES)))
    parser.add_argument("--variant", choices=VARIANTS, default="plain")
    parser.add_argument("--learner", default="auto")
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--jobs", type=int)
    args = parser.parse_args()
    print(tecvar_frames.__file__)
    with single_threaded_pool(args.jobs) as pool:

        def runs(one_run, *design):
            own = partial(one_run, *design, args.variant, args.learner, args.seed)
            return np.array(list(pool.map(own, range(args.runs), chunksize=5)))

        def ship_row(design):
            rates = {
                f"Gap {gap:g}": 100 * runs(false_ship, design, gap).mean() for gap in args.gaps
            }
            return {"Design": design} | rates

        def price_row(numbers, levels):
            prices = zip(PRICED_SHARES, rows_in_t_tests(runs(floors, numbers, levels)), strict=True)
            rows = {f"`min_share={share:g}`": f"{price:.3g}" for share, price in prices}
            return {"Numbers": numbers, "Levels": levels} | rows

        def alarm_row(numbers, levels):
            harm, named = 100 * runs(alarms, numbers, levels).mean(axis=0)
            return {"Numbers": numbers, "Levels": levels, "Harm": harm, "Worth a look": named}

        if args.study == "ship":
            print_table(map(ship_row, args.designs))
        else:
            row = price_row if args.study == "price" else alarm_row
            print_table(row(*FRAMES[number]) for number in args.frames)


if __name__ == "__main__":
    main()
