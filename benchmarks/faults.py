"""Simulated studies that each have one fault."""

from collections.abc import Callable
from functools import partial

import numpy as np
import polars as pl

from benchmarks.pasting import Case

BROWSERS = {"chrome": 0.65, "safari": 0.2, "firefox": 0.15}


def arms(rng, count, share=0.5):
    return (rng.random(count) < share).astype(int)


def pick(rng, count, shares):
    return rng.choice(list(shares), count, p=list(shares.values()))


def lost_rows(rng, count=40_000, arm=0, converted=False, chance=0.3):
    """Safari loses some of one arm's rows that did, or did not, convert."""
    a, y, browser = arms(rng, count), rng.random(count) < 0.3, pick(rng, count, BROWSERS)
    lost = (browser == "safari") & (a == arm) & (y == converted) & (rng.random(count) < chance)
    return Case(pl.DataFrame({"a": a, "browser": browser, "y": y}).filter(~lost))


def adherence(rng, count=10_000):
    a, keen = arms(rng, count), rng.normal(size=count)
    adhered = keen + rng.normal(size=count) > np.where(a, 0.5, -0.5)
    y = keen - 0.2 * a + rng.normal(size=count)
    status = np.where(adhered, "adhered", "stopped")
    return Case(pl.DataFrame({"a": a, "course": status, "y": y}), -0.2)


def moved_plan(rng, count=40_000, **options):
    a, keen = arms(rng, count), rng.normal(size=count)
    plan = np.where(keen + rng.normal(size=count) / 2 > 1 - 0.4 * a, "paid", "free")
    frame = pl.DataFrame({"a": a, "plan": plan, "y": 2 * keen + rng.normal(size=count)})
    return Case(frame, options=options)


def take_up(rng, count=10_000, name="z", anyway=False, **options):
    """The keen take it up, and it lowers their outcome by 0.3."""
    offered, keen, x = arms(rng, count), rng.normal(size=count), rng.normal(size=count)
    a = np.where(offered, keen + x / 2 > 0, anyway & (keen > 1.5))
    y = keen + x - 0.3 * a + rng.normal(size=count)
    return Case(pl.DataFrame({"a": a, name: offered, "x": x, "y": y}), -0.15, options)


def ramp_up(rng, count=20_000, **options):
    day = rng.integers(14, size=count)
    a = arms(rng, count, np.where(day < 4, 0.1, 0.5))
    y = 2.0 * (day < 4) + rng.normal(size=count)
    return Case(pl.DataFrame({"a": a, "day": day, "y": y}), options=options)


def gaps(rng, count=8_000):
    """Tablets lose 0.3, and their worst treated outcomes are missing."""
    device = pick(rng, count, {"phone": 0.55, "desktop": 0.33, "tablet": 0.12})
    a, x, tablet = arms(rng, count), rng.normal(size=count), device == "tablet"
    rest = a * np.where(tablet, -0.3, 0.4) + rng.normal(size=count)
    gone = (tablet & (a == 1) & (rest < -1.1)) | (rng.random(count) < 0.2)
    frame = pl.DataFrame({"a": a, "x": x, "device": device, "y": np.where(gone, np.nan, x + rest)})
    return Case(frame, -0.3, {"missing": "drop"}, 0.25)


def harmless_gaps(rng, count=5_000):
    a = arms(rng, count)
    y = np.where(rng.random(count) < 0.01 + 0.06 * a, np.nan, rng.random(count) < 0.3 + 0.4 * a)
    frame = pl.DataFrame({"a": a, "x": rng.normal(size=count), "y": y})
    return Case(frame, 0.4, {"missing": "drop"}, 0.02)


def capped(rng, count=40_000):
    a = arms(rng, count)
    revenue = (rng.random(count) < 0.008 - 0.004 * a) * rng.lognormal(4, 1, count)
    cap = pl.col("y").clip(upper_bound=pl.col("y").quantile(0.99))
    return Case(pl.DataFrame({"a": a, "y": revenue}), -0.36, {"outcome": cap}, 0.1)


def churn(rng, count=20_000, ratio=1.0, share=0.5, **options):
    """Lifetimes average 24 or 12. The treated last `ratio` of that, and are watched less."""
    a, paid = arms(rng, count, share), rng.random(count) < 0.5
    lasts = rng.exponential(np.where(paid, 24, 12) * np.where(a, ratio, 1))
    watched = rng.exponential(18 - 6 * a)
    columns = {"a": a, "paid": paid, "x": rng.normal(size=count)}
    frame = pl.DataFrame(columns | {"y": np.minimum(lasts, watched), "churned": lasts <= watched})
    return Case(frame, options=options)


def churn_effect(ratio: float, horizon: float) -> float:
    means = np.outer([1, ratio], [24, 12])
    control, treated = (means * (1 - np.exp(-horizon / means))).mean(axis=1)
    return float(treated - control)


def churn_as_flag(rng):
    return Case(churn(rng).frame.rename({"y": "days"}), options={"outcome": "churned"})


FAULTS: dict[str, Callable[..., Case]] = {
    "21% of Safari's control rows lost": lost_rows,
    "9% of Safari's treated rows lost": partial(lost_rows, arm=1, converted=True),
    "An adherence column": adherence,
    "A plan that treatment moved": moved_plan,
    "The same as `by`": partial(moved_plan, by="plan"),
    "Take-up as the treatment": take_up,
    "The same, open to both arms": partial(take_up, anyway=True),
    "The same, not declared randomized": partial(take_up, randomized=False),
    "The same, with named covariates": partial(take_up, name="assigned", covariates=["x"]),
    "A ramp-up": ramp_up,
    "Unequal gaps in one segment": gaps,
    "Revenue capped to a constant": capped,
    "A censored time beside its flag": churn,
    "A flag beside its censored time": churn_as_flag,
}
