"""How often the verdict on a ratio metric is wrong, and how often it names the harmed group.

python -m benchmarks.ratios --runs 200
"""

import argparse
import warnings
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl

import tecvar_frames
from benchmarks.pools import print_table, single_threaded_pool

ORDER_VALUE = tecvar_frames.Ratio("revenue", "orders", name="order_value")
COVARIATES = ["heavy", "device", "tenure", "score"]
TABLET = pl.col("device") == "tablet"


@dataclass(frozen=True)
class Shop:
    """Heavy users order four times as often, at a third of the value. Tablets are 8% of users."""

    rows: int = 10_000
    treated_share: float = 0.5
    # Treatment multiplies everyone's expected orders by this.
    orders_factor: float = 1.3
    # These are the log-normal σ of an order's value, of a user's prices and of a user's orders.
    order_skew: float = 0.5
    user_skew: float = 0.3
    count_skew: float = 0.3
    # If given, stores of about this many users are assigned whole, and each has its own prices.
    store_size: int | None = None
    # If given, each order is a rare 0/1 event with about this chance, as for an error rate.
    event_rate: float | None = None

    def draw(self, rng, value_factor=1.0) -> pl.DataFrame:
        """`value_factor` is a number or an expression, by which treatment multiplies each value."""
        count, stores = self.rows, self.rows // (self.store_size or 1)
        store = rng.integers(stores, size=count) if self.store_size else np.arange(count)
        users = pl.DataFrame(
            {
                "store": store,
                "a": (rng.random(stores) < self.treated_share)[store],
                "heavy": rng.random(count) < 0.3,
                "device": rng.choice(["phone", "desktop", "tablet"], count, p=[0.55, 0.37, 0.08]),
                "tenure": rng.integers(1, 1_000, count),
                "score": rng.normal(size=count),
            }
        )
        a, heavy, tenure = (users[name].to_numpy() for name in ("a", "heavy", "tenure"))
        rate = np.where(heavy, 4, 1) * (0.5 + tenure / 1_000) * _noise(rng, self.count_skew, count)
        orders = rng.poisson(rate * np.where(a, self.orders_factor, 1))
        change = users.with_columns(change=pl.when("a").then(value_factor).otherwise(1.0))["change"]
        price = np.where(heavy, 0.5, 1.5) * _noise(rng, self.user_skew, count) * change.to_numpy()
        if self.store_size:
            price *= _noise(rng, 0.15, stores)[store]
        buyer = np.arange(count).repeat(orders)
        if self.event_rate:
            values = rng.random(len(buyer)) < self.event_rate * price[buyer]
        else:
            values = 40 * price[buyer] * _noise(rng, self.order_skew, len(buyer))
        return users.with_columns(orders=orders, revenue=np.bincount(buyer, values, count))

    def fit(self, frame: pl.DataFrame, **options) -> tecvar_frames.RiskFit:
        options = {"covariates": COVARIATES, "randomized": True} | options
        cluster = "store" if self.store_size else None
        return frame.tecvar.fit("a", ORDER_VALUE, cluster=cluster, **options)


def _noise(rng, sigma: float, count: int) -> np.ndarray:
    return rng.lognormal(-(sigma**2) / 2, sigma, count)


SHOPS = {
    "200 stores, skewed": Shop(order_skew=1.0, store_size=50),
    "Mild skew": Shop(),
    "Strong skew": Shop(order_skew=1.5, user_skew=0.8, count_skew=1.0),
    "Strong skew, 30% fewer orders": Shop(
        order_skew=1.5, user_skew=0.8, count_skew=1.0, orders_factor=0.7
    ),
    "Rare events": Shop(event_rate=0.02),
}


def finds_harm(shop: Shop, seed: int, **options) -> bool:
    """No group's ratio changes, and the margin is 0. Each direction is the better one in turn."""
    frame = shop.draw(np.random.default_rng([39, seed]))
    fit = shop.fit(frame, higher_is_better=bool(seed % 2), **options)
    return fit.verdict()["verdict"].item() == "harm"


def names_the_tablets(shop: Shop, seed: int, **options) -> bool:
    frame = shop.draw(np.random.default_rng([30, seed]), pl.when(TABLET).then(0.6).otherwise(1.0))
    return shop.fit(frame, **options).verdict("3%")["segment"].item() == "\"device\" = 'tablet'"


def ships_at_the_margin(shop: Shop, seed: int, **options) -> bool:
    """An eighth of the users lose exactly the margin, and the others gain well."""
    change = pl.when(pl.col("tenure") <= 125).then(0.7).otherwise(1.5)
    fit = shop.fit(shop.draw(np.random.default_rng([31, seed]), change), **options)
    return fit.decide("30%")["decision"].item() == "ship"


def _quietly(study, shop: Shop, seed: int) -> bool:
    with warnings.catch_warnings(action="ignore", category=tecvar_frames.TecvarWarning):
        return study(shop, seed)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    runs = parser.parse_args().runs
    with single_threaded_pool() as pool:

        def percent(study, shop: Shop, count: int) -> float:
            found = pool.map(partial(_quietly, study, shop), range(count), chunksize=5)
            return 100 * float(np.mean(list(found)))

        def row(name: str, shop: Shop) -> dict:
            false_harm = {
                f"False harm, {share:.0%} treated": percent(
                    finds_harm, replace(shop, treated_share=share), runs
                )
                for share in (0.1, 0.5, 0.9)
            }
            return {
                "Design": name,
                **false_harm,
                "False ship": percent(ships_at_the_margin, shop, runs),
                "Named exactly": percent(names_the_tablets, replace(shop, rows=30_000), runs // 4),
            }

        print_table(row(name, shop) for name, shop in SHOPS.items())


if __name__ == "__main__":
    main()
