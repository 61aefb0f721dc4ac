"""How often a study of the size that `plan` gives is shipped, for a power of 80%.

python -m benchmarks.plans --runs 200
"""

import argparse
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl

import tecvar_frames
from benchmarks.pools import print_table, single_threaded_pool
from benchmarks.ratios import COVARIATES, ORDER_VALUE, Shop

# Smaller groups get wider margins, so that every study is small enough to be run many times.
WIDER = {1: 1.0, 0.25: 3.0, 0.1: 4.5}
STUDIES_PER_PLAN, LOOKS = 10, 5


def users(rng, rows: int, treated_share: float, cluster_size: int = 1) -> pl.DataFrame:
    """Each outcome has a column for no effect. A cluster's own level adds 10% to the variance."""
    count = max(rows // cluster_size, 1)
    unit = rng.integers(count, size=rows) if cluster_size > 1 else np.arange(rows)
    before, age = rng.normal(size=rows), rng.integers(18, 80, rows)
    plan = rng.choice(["free", "basic", "team", "pro"], rows, p=[0.4, 0.3, 0.18, 0.12])
    level = rng.normal(size=count)[unit] * (cluster_size > 1) / 3
    columns = {
        "unit": unit,
        "a": (rng.random(count) < treated_share)[unit],
        "before": before,
        "age": age,
        "plan": plan,
        "country": np.char.add("c", rng.integers(30, size=rows).astype(str)),
        "size": rng.normal(size=count)[unit],
        "score": 10 + before + level + rng.normal(size=rows),
        "uneven": before + rng.normal(size=rows) * np.where(plan == "pro", 2.0, 0.8),
        "chance": rng.random(rows) / (0.1 + age / 500),
        "spend": rng.lognormal(0.5 * before, 0.8) * (rng.random(rows) < 0.6),
    }
    return pl.DataFrame(columns).with_columns(won=pl.col("chance") < 1)


def orders(rng, rows: int, treated_share: float, **shop) -> pl.DataFrame:
    frame = Shop(rows, treated_share, orders_factor=1, **shop).draw(rng)
    return frame.rename({"store": "unit"})


@dataclass(frozen=True)
class Design:
    outcome: Any
    # This is the margin for `min_share=1`, or for a goal its effect, as a number or in percent.
    amount: float
    in_percent: bool = False
    draw: Callable[..., pl.DataFrame] = users
    # These are passed to both `plan` and `fit`.
    options: dict = field(default_factory=lambda: {"covariates": ["before", "age", "plan"]})
    treated_share: float = 0.5
    sequential: bool = False
    # For a goal, this gives the outcome under a benefit of the given amount.
    with_effect: Callable[[float], pl.Expr] | None = None
    past_rows: int = 50_000

    def with_options(self, **options) -> "Design":
        return replace(self, options=self.options | options)

    def asked(self, share: float) -> tuple[Any, Any]:
        """Return the margin and the effect."""
        amount = self.amount * WIDER[share]
        written = f"{amount:g}%" if self.in_percent else amount
        return (0, written) if self.with_effect else (written, 0)

    def plan(self, rng, share: float) -> int:
        margin, effect = self.asked(share)
        past = self.draw(rng, self.past_rows, 0).drop("a")
        run = {"treated_share": self.treated_share, "sequential": self.sequential}
        options = self.options | run | {"effect": effect, "min_share": share}
        return past.tecvar.plan(self.outcome, margin, **options)["rows_needed"].item()

    def ships(self, rng, share: float, rows: int, **options) -> bool:
        frame = self.draw(rng, rows, self.treated_share)
        if self.with_effect:
            frame = frame.with_columns(self.with_effect(self.amount * WIDER[share]))
        asked = {"min_share": share, "goal": self.outcome if self.with_effect else None}
        looks = range(1, LOOKS + 1) if self.sequential else [LOOKS]
        for look in looks:
            seen = frame.head(rows * look // LOOKS)
            fit = seen.tecvar.fit("a", self.outcome, randomized=True, **self.options | options)
            planned = rows if self.sequential else None
            launch = fit.decide(self.asked(share)[0], planned_rows=planned, **asked)
            if (decision := launch["decision"].item()) != "open":
                return decision == "ship"
        return False


def more_wins(percent: float) -> pl.Expr:
    return (pl.col("chance") < 1 + pl.col("a") * percent / 100).alias("won")


MEAN = Design("score", 0.07)
RATIO = Design(ORDER_VALUE, 4, True, orders, {"covariates": COVARIATES})
DESIGNS = {
    "A mean": MEAN,
    "A mean, with 30 countries": MEAN.with_options(covariates=["before", "age", "country"]),
    "A mean, with one noisy group": Design("uneven", 0.1),
    "A rate that is a goal": Design("won", 13, True, with_effect=more_wins),
    "Skewed spend, 20% treated": Design("spend", 12, True, treated_share=0.2),
    "A rate where lower is better": Design("won", 16, True).with_options(higher_is_better=False),
    "Clusters of 5": replace(MEAN, draw=partial(users, cluster_size=5)).with_options(
        cluster="unit"
    ),
    "Clusters of 40, 250 in the past": replace(
        MEAN, amount=0.11, draw=partial(users, cluster_size=40), past_rows=10_000
    ).with_options(cluster="unit", covariates=["before", "plan", "size"]),
    "A ratio": RATIO,
    "A ratio, in clusters of 20": replace(
        RATIO, amount=5, draw=partial(orders, store_size=20)
    ).with_options(cluster="unit"),
    "Skewed spend, 3,000 rows in the past": Design("spend", 10, True, past_rows=3_000),
    "A mean, with five looks": replace(MEAN, amount=0.09, sequential=True),
}


def shipped(design: Design, share: float, seed: int, **options) -> tuple[int, list[bool]]:
    """Plan from fresh past rows, and return that size and the results of some such studies."""
    rng = np.random.default_rng([33, round(100 * share), seed])
    with warnings.catch_warnings(action="ignore", category=tecvar_frames.TecvarWarning):
        rows = design.plan(rng, share)
        return rows, [design.ships(rng, share, rows, **options) for _ in range(STUDIES_PER_PLAN)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--only", default="", help="Run the designs that match this pattern.")
    arguments = parser.parse_args()
    plans = range(arguments.runs // STUDIES_PER_PLAN)
    with single_threaded_pool() as pool:

        def cell(design: Design, share: float) -> str:
            sizes, results = zip(*pool.map(partial(shipped, design, share), plans), strict=True)
            return f"{np.mean(results):.0%} of {np.median(sizes):,.0f}"

        print_table(
            {"Design": name} | {f"`min_share={share}`": cell(design, share) for share in WIDER}
            for name, design in DESIGNS.items()
            if re.search(arguments.only, name)
        )


if __name__ == "__main__":
    main()
