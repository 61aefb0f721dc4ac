"""Simulated and real studies that have no fault, and so should draw no warning."""

from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl

from benchmarks.faults import BROWSERS, arms, events, pick, ramp_up
from benchmarks.pasting import Case
from benchmarks.shuffles import behaghel


def sound(rng, count=4_000, share=0.5, harm=0.0, lost=0.0, stores=0, weighted=False):
    """Ten covariates. With `harm`, Safari loses that much."""
    store = rng.integers(stores or 1, size=count)
    a = arms(rng, stores, share)[store] if stores else arms(rng, count, share)
    columns = {f"x{number}": rng.normal(size=count) for number in range(6)}
    columns |= {"browser": pick(rng, count, BROWSERS), "visits": rng.poisson(3, count)}
    columns |= {"country": rng.zipf(1.5, count).clip(max=60).astype(str), "new": arms(rng, count)}
    y = columns["x0"] - harm * a * (columns["browser"] == "safari") + rng.normal(size=count)
    y[rng.random(count) < lost * (1 + (columns["x1"] > 0))] = np.nan
    options = {"missing": "drop"}
    if stores:
        columns["store"], options["cluster"] = store, "store"
    if weighted:
        columns["w"], options["weights"] = rng.lognormal(size=count), "w"
    frame = pl.DataFrame(columns | {"a": a, "y": y}).with_columns(country="c" + pl.col("country"))
    return Case(frame, -harm, options)


def pre_period(rng, count=4_000, outcomes=1, **options):
    """Each outcome has an earlier value with a correlation of 0.9, which is not named."""
    before = rng.normal(size=(outcomes, count))
    after = 2 * before + rng.normal(size=before.shape)
    columns = {"a": arms(rng, count), "market": pick(rng, count, dict.fromkeys("ABCDEFGH", 0.125))}
    columns |= {f"before_{number}": own for number, own in enumerate(before)}
    columns |= {f"y{number}": own for number, own in enumerate(after)}
    names = [f"y{number}" for number in range(outcomes)]
    return Case(pl.DataFrame(columns), options={"outcome": names} | options)


def extract(rng, count=8_000, **options):
    """A warehouse's columns, whose names resemble those that the checks look for."""
    second = np.sort(rng.integers(14 * 86_400, size=count))
    status, a = arms(rng, count, 0.3), arms(rng, count)
    columns = {
        "a": a,
        "user_id": np.arange(count),
        "exposed_at": np.datetime64("2026-03-01T00:00:00", "ms") + 1_000 * second,
        "hour": second // 3_600 % 24,
        "region": np.char.add("r", rng.zipf(1.6, count).clip(max=30).astype(str)),
        "status": status,
        "lifetime_value": rng.lognormal(3 + status + 0.1 * a),
    }
    return Case(pl.DataFrame(columns), 4.5, {"outcome": "lifetime_value"} | options)


def three_arms(rng, count=40_000):
    a = pick(rng, count, {"control": 0.8, "B": 0.1, "C": 0.1})
    frame = pl.DataFrame({"a": a, "x": rng.normal(size=count), "y": rng.random(count) < 0.05})
    return Case(frame, options={"control": "control", "treated": ["B", "C"]})


def observational(rng, count=4_000):
    x = rng.normal(size=count)
    a = arms(rng, count, 1 / (1 + np.exp(-0.5 * x)))
    frame = pl.DataFrame({"a": a, "x": x, "y": x + rng.normal(size=count)})
    return Case(frame, options={"randomized": False})


def skewed_clusters(rng, clusters=500):
    cluster = np.repeat(np.arange(clusters), 1 + rng.lognormal(1.5, 1.5, clusters).astype(int))
    before = rng.normal(size=clusters)[cluster] + rng.normal(size=len(cluster)) / 2
    columns = {"a": arms(rng, clusters, 0.1)[cluster], "account": cluster, "before": before}
    frame = pl.DataFrame(columns | {"y": before + rng.normal(size=len(cluster))})
    return Case(frame, options={"cluster": "account"})


def steady_events(rng):
    case = events(rng, 3_000, ratio=1, share=0.1)
    return Case(case.frame, 0.05, case.options)


@cache
def real_study(folder: Path, name: str) -> Case:
    if name == "behaghel":
        options = {"treatment": "A_public", "outcome": "Y", "weights": "sw"}
        return Case(behaghel(folder), options=options)
    if name == "sipp1991":
        frame = pl.from_pandas(pd.read_stata(folder / "sipp1991.dta")).select(SIPP.split())
        return _with_its_share(frame.rename({"e401": "a", "net_tfa": "y"}))
    if name == "acic2016":
        frame = pl.read_csv(folder / "acic2016_x.csv", infer_schema_length=None)
        drawn = pl.read_csv(folder / "acic2016_zymu_1.csv")
        return _with_its_share(frame.with_columns(a=drawn["z"], y=drawn["y0"]))
    frame = pl.read_csv(folder / f"{name}.csv", null_values="NA", infer_schema_length=None)
    if name == "hillstrom":
        frame = frame.drop("conversion", "spend").with_columns(pl.col("segment") != "No E-Mail")
        return Case(frame, options={"treatment": "segment", "outcome": "visit"})
    options = {"treatment": "treatment", "outcome": "outcome.test.score", "cluster": "school"}
    return Case(frame, options=options)


def _with_its_share(frame: pl.DataFrame) -> Case:
    """Nobody planned the treated share of an observational study, so it is not a usual one."""
    return Case(frame, options={"treatment": "a", "propensity": frame["a"].mean()})


def shuffled(rng, folder: Path, name: str, **options) -> Case:
    case = real_study(folder, name)
    frame, treatment = case.frame, case.options["treatment"]
    units = frame[case.options["cluster"]] if "cluster" in case.options else range(frame.height)
    _, first, unit = np.unique(units, return_index=True, return_inverse=True)
    arm = rng.permutation(frame[treatment].to_numpy()[first])[unit]
    return Case(frame.with_columns(pl.Series(treatment, arm)), options=case.options | options)


SOUND: dict[str, Callable[..., Case]] = {
    "No effect": sound,
    "10% treated": partial(sound, share=0.1),
    "Safari is harmed": partial(sound, harm=0.45),
    "Missing outcomes": partial(sound, lost=0.1),
    "The same, 10% treated, weights": partial(sound, lost=0.02, share=0.1, weighted=True),
    "The same, in 60 stores": partial(sound, stores=60, lost=0.1),
    "A ramp-up with its strata": partial(ramp_up, count=4_000, strata="day"),
    "A strong earlier value of the outcome": pre_period,
    "The same, for ten outcomes": partial(pre_period, outcomes=10),
    "The same, by eight markets": partial(pre_period, by="market"),
    "The same, not declared randomized": partial(pre_period, randomized=False),
    "Times, regions, `status` and `lifetime_value`": extract,
    "The same, with named covariates": partial(extract, covariates=["status"]),
    "A row per event, 10% treated": steady_events,
    "Clusters of very unequal size, 10% treated": skewed_clusters,
    "Three arms, 80/10/10": three_arms,
    "An observational study": observational,
}
REAL = ("behaghel", "hillstrom", "bruhn2016", "sipp1991", "acic2016")
SIPP = "e401 net_tfa age inc educ fsize marr twoearn db pira hown"
