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
    return Case(
        pl.DataFrame({"a": a, "browser": browser, "y": y}).filter(~lost), mended_by="weights"
    )


def adherence(rng, count=10_000):
    a, keen = arms(rng, count), rng.normal(size=count)
    adhered = keen + rng.normal(size=count) > np.where(a, 0.5, -0.5)
    y = keen - 0.2 * a + rng.normal(size=count)
    status = np.where(adhered, "adhered", "stopped")
    return Case(pl.DataFrame({"a": a, "course": status, "y": y}), -0.2, mended_by="covariates")


def moved_plan(rng, count=40_000, **options):
    a, keen = arms(rng, count), rng.normal(size=count)
    plan = np.where(keen + rng.normal(size=count) / 2 > 1 - 0.4 * a, "paid", "free")
    frame = pl.DataFrame({"a": a, "plan": plan, "y": 2 * keen + rng.normal(size=count)})
    return Case(frame, options=options, mended_by="covariates")


def take_up(rng, count=10_000, name="z", anyway=False, **options):
    """The keen take it up, and it lowers their outcome by 0.3."""
    offered, keen, x = arms(rng, count), rng.normal(size=count), rng.normal(size=count)
    a = np.where(offered, keen + x / 2 > 0, anyway & (keen > 1.5))
    y = keen + x - 0.3 * a + rng.normal(size=count)
    return Case(
        pl.DataFrame({"a": a, name: offered, "x": x, "y": y}), -0.15, options, mended_by="treatment"
    )


def ramp_up(rng, count=20_000, **options):
    day = rng.integers(14, size=count)
    a = arms(rng, count, np.where(day < 4, 0.1, 0.5))
    y = 2.0 * (day < 4) + rng.normal(size=count)
    return Case(pl.DataFrame({"a": a, "day": day, "y": y}), options=options, mended_by="strata")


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
    return Case(frame, options=options, mended_by="event")


def churn_effect(ratio: float, horizon: float) -> float:
    means = np.outer([1, ratio], [24, 12])
    control, treated = (means * (1 - np.exp(-horizon / means))).mean(axis=1)
    return float(treated - control)


def churn_as_flag(rng):
    options = {"outcome": "churned", "higher_is_better": False}
    return Case(churn(rng).frame.rename({"y": "days"}), options=options, mended_by="event")


def later_metrics(rng, count=20_000, metrics=1, fall=0.3, shared=0.0, **options):
    """The outcome falls by `fall`, all of it through metrics that were measured after treatment.

    `shared` is their correlation. The margin is half the fall, and `before` is a sound covariate.
    """
    a, before, common = arms(rng, count), rng.normal(size=count), rng.normal(size=count)
    noise = shared**0.5 * common + (1 - shared) ** 0.5 * rng.normal(size=(metrics, count))
    slope = 5 / noise.sum(axis=0).std()
    later = noise - a * fall / (slope * metrics)
    y = 2 * before + slope * later.sum(axis=0) + rng.normal(size=count)
    columns = {"a": a, "age": rng.integers(18, 80, count), "before": before, "y": y}
    frame = pl.DataFrame(columns | {f"metric_{number}": own for number, own in enumerate(later)})
    return Case(frame, -fall, options, fall / 2, "covariates", min_share=1)


def later_metric_in_a_segment(rng, count=20_000, share=0.2, fall=1.0, others=0.0, **options):
    """iOS loses `fall` through `sessions`, and the rest gain `others`. The average is harmless."""
    a, device = arms(rng, count), pick(rng, count, {"ios": share, "android": 1 - share})
    sessions = rng.normal(10, 2.5, count) + a * np.where(device == "ios", -fall, others) / 2
    columns = {"a": a, "age": rng.integers(18, 80, count), "device": device, "sessions": sessions}
    frame = pl.DataFrame(columns | {"y": 2 * sessions + rng.normal(size=count)})
    return Case(frame, -fall, options, fall / 2, "covariates")


def later_step(rng, count=20_000):
    """Visits rise by 0.1, and purchases follow them. The call leaves out `randomized`."""
    a = arms(rng, count)
    visited = rng.random(count) < 0.1 + 0.1 * a
    bought = visited & (rng.random(count) < 0.15)
    frame = pl.DataFrame({"a": a, "x": rng.normal(size=count), "y": visited, "bought": bought})
    return Case(frame, 0.1, {"randomized": False}, mended_by="covariates")


def harmful(rng, count=4_000):
    a, x = arms(rng, count), rng.normal(size=count)
    return pl.DataFrame({"a": a, "x": x, "y": x - 0.5 * a + rng.normal(size=count)})


ARM_NAMES = [
    *[("old_page", "new_page"), ("holdout", "exposed"), ("psa", "ad"), ("legacy", "beta")],
    *[("green", "blue"), ("standard", "express"), ("Placebo", "Drug"), ("v2", "v10")],
]


def named_arms(rng):
    """The control comes last in the alphabet."""
    labels = dict(enumerate(ARM_NAMES[rng.integers(len(ARM_NAMES))]))
    frame = harmful(rng).with_columns(pl.col("a").replace_strict(labels))
    return Case(frame, -0.5, mended_by="control")


def unwanted_outcome(rng):
    name = str(rng.choice(["churned", "latency_ms", "errorCount", "refund_rate", "page load time"]))
    frame = harmful(rng).with_columns(-pl.col("y")).rename({"y": name})
    return Case(frame, -0.5, {"outcome": name}, mended_by="higher_is_better")


def events(rng, users=6_000, ratio=0.85, share=0.5):
    """A row per session. The treated have `ratio` of the sessions, each worth 5% more."""
    a, keen, age = arms(rng, users, share), rng.gamma(4, 1, users), rng.integers(18, 80, users)
    user = np.repeat(np.arange(users), 1 + rng.poisson(keen * np.where(a, (5 * ratio - 1) / 4, 1)))
    y = rng.gamma(4, 0.25, len(user)) * (1 + 0.05 * a[user])
    columns = {"user_id": user, "a": a[user], "age": age[user], "y": y}
    frame = pl.DataFrame(columns | {"page": pick(rng, len(user), {"home": 0.6, "cart": 0.4})})
    return Case(frame, 5 * (1.05 * ratio - 1), {"cluster": "user_id"}, 0.05, "frame")


def dropped_segment(rng, count=10_000):
    """New users lose 0.5, and nearly none of them has an outcome."""
    a, tenure = arms(rng, count), rng.exponential(150, count).round()
    y = a * np.where(tenure < 30, -0.5, 0.3) + rng.normal(size=count)
    y[(tenure < 30) & (rng.random(count) > 0.01)] = np.nan
    return Case(pl.DataFrame({"a": a, "tenure": tenure, "y": y}), -0.5, {"missing": "drop"}, 0.05)


def dropped_country(rng, count=10_000):
    """A quarter of the rows lose 0.5, and their country is no covariate. Few have an outcome."""
    a, country = arms(rng, count), rng.choice(["de", "fr", "jp", "us"], count)
    y = a * np.where(country == "jp", -0.5, 0.3) + rng.normal(size=count)
    y[(country == "jp") & (rng.random(count) > 0.05)] = np.nan
    frame = pl.DataFrame({"a": a, "country": country, "x": rng.normal(size=count), "y": y})
    return Case(frame, -0.5, {"missing": "drop", "covariates": ["x"]}, 0.05)


def uneven_split(rng, count=20_000):
    """Control loses 8% of its rows, all from below the median, which leaves a 52/48 split."""
    a, y = arms(rng, count), rng.normal(size=count)
    lost = (a == 0) & (y < 0) & (rng.random(count) < 0.16)
    frame = pl.DataFrame({"a": a, "x": rng.normal(size=count), "y": y}).filter(~lost)
    return Case(frame, mended_by="propensity")


def switchback(rng, count=14_400, periods=72, minutes=60, cities=1, **options):
    """No effect. Each period of each city has its own arm, and its own level of the outcome."""
    second, city = (
        rng.integers(periods * minutes * 60, size=count),
        rng.integers(cities, size=count),
    )
    cell = second // (minutes * 60) * cities + city
    columns = {
        "a": arms(rng, periods * cities)[cell],
        "ordered_at": np.datetime64("2026-03-01T00:00:00", "ms") + 1_000 * second,
        "city": np.char.add("c", city.astype(str)),
        "x": rng.normal(size=count),
        "y": rng.normal(0, 0.5, periods * cities)[cell] + rng.normal(size=count),
    }
    return Case(pl.DataFrame(columns), options=options, mended_by="cluster")


def geo_test(rng, count=8_000, regions=16, **options):
    region = rng.integers(regions, size=count)
    columns = {
        "a": rng.permutation(regions)[region] % 2,
        "region": np.char.add("r", region.astype(str)),
        "x": rng.normal(size=count),
        "y": rng.normal(0, 0.5, regions)[region] + rng.normal(size=count),
    }
    return Case(pl.DataFrame(columns), options=options, mended_by="cluster")


def designed_shares(rng, count=10_000, effect=0.0):
    female = rng.random(count) < 0.45
    a = arms(rng, count, np.where(female, 0.66, 0.54))
    y = effect * a - 3 * female + rng.normal(size=count)
    frame = pl.DataFrame({"a": a, "female": female, "x": rng.normal(size=count), "y": y})
    return Case(frame, effect, mended_by="strata")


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
    "Unequal missing outcomes in one segment": gaps,
    "Revenue capped to a constant": capped,
    "A censored time beside its flag": churn,
    "A flag beside its censored time": churn_as_flag,
    "A later metric erases a loss of 3.9 standard errors": later_metrics,
    "The same, of 2.6 standard errors": partial(later_metrics, fall=0.2),
    "The same, of 13 standard errors": partial(later_metrics, fall=1.0),
    "Three later metrics, correlated": partial(later_metrics, metrics=3, shared=0.6),
    "Five later metrics, independent": partial(later_metrics, metrics=5),
    "A later step, not declared randomized": later_step,
    "Arms whose control is last in the alphabet": named_arms,
    "An outcome such as `churned`": unwanted_outcome,
    "15% fewer events per user": events,
    "New users have no outcome": dropped_segment,
    "A 52/48 split": uneven_split,
    "A switchback": switchback,
    "A switchback, with named covariates": partial(switchback, covariates=["x"]),
    "The same, by city and half hour": partial(switchback, minutes=30, cities=6, covariates=["x"]),
    "A geo test, with named covariates": partial(geo_test, covariates=["x"]),
    "The same, with six regions": partial(geo_test, regions=6, covariates=["x"]),
    "Shares that were designed to differ": designed_shares,
    "A later metric erases a fifth's loss of 6.3 standard errors": later_metric_in_a_segment,
    "The same, where the rest gain what the fifth loses": partial(
        later_metric_in_a_segment, others=0.25
    ),
    "A country that is no covariate has no outcome": dropped_country,
}
