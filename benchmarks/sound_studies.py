"""Simulated and real studies that have no fault, and so should draw no warning."""

from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.faults import BROWSERS, arms, harmless_gaps, pick, ramp_up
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
    return Case(frame, options=options)


@cache
def real_study(folder: Path, name: str) -> Case:
    if name == "behaghel":
        options = {"treatment": "A_public", "outcome": "Y", "weights": "sw"}
        return Case(behaghel(folder), options=options)
    frame = pl.read_csv(folder / f"{name}.csv", null_values="NA", infer_schema_length=None)
    if name == "hillstrom":
        frame = frame.drop("conversion", "spend").with_columns(pl.col("segment") != "No E-Mail")
        return Case(frame, options={"treatment": "segment", "outcome": "visit"})
    options = {"treatment": "treatment", "outcome": "outcome.test.score", "cluster": "school"}
    return Case(frame, options=options)


def shuffled(rng, folder: Path, name: str) -> Case:
    case = real_study(folder, name)
    frame, treatment = case.frame, case.options["treatment"]
    units = frame[case.options["cluster"]] if "cluster" in case.options else range(frame.height)
    _, first, unit = np.unique(units, return_index=True, return_inverse=True)
    arm = rng.permutation(frame[treatment].to_numpy()[first])[unit]
    return Case(frame.with_columns(pl.Series(treatment, arm)), options=case.options)


SOUND: dict[str, Callable[..., Case]] = {
    "No effect": sound,
    "10% treated": partial(sound, share=0.1),
    "Safari is harmed": partial(sound, harm=0.45),
    "Equal gaps": partial(sound, lost=0.1),
    "Equal gaps, 10% treated, weights": partial(sound, lost=0.02, share=0.1, weighted=True),
    "60 stores, with gaps": partial(sound, stores=60, lost=0.1),
    "Unequal gaps that cannot matter": harmless_gaps,
    "A ramp-up with its strata": partial(ramp_up, count=4_000, strata="day"),
}
