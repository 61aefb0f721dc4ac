"""The checks on a study: faults caught, fixes pasted, sound studies withheld, and censored times.

A fix is pasted as the first code in the reason, whatever condition stands before it.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

import tecvar_frames
from benchmarks.faults import FAULTS, churn, churn_effect
from benchmarks.pasting import CALL, Case, first_fix
from benchmarks.pools import print_table, single_threaded_pool
from benchmarks.sound_studies import SOUND, shuffled

CENSORED = {
    "No effect": {"ratio": 1.0, "horizon": 15},
    "Lifetimes a tenth shorter": {"ratio": 0.9, "horizon": 15},
    "No effect, 20% treated": {"ratio": 1.0, "horizon": 15, "share": 0.2},
    "No effect, weights near 10": {"ratio": 1.0, "horizon": 27},
}


def one_fault(make: Callable[..., Case], seed: list[int]) -> dict:
    case = make(np.random.default_rng(seed))
    row, warned = case.run()
    withheld = row["verdict"] == "withheld"
    fix = first_fix(row["reason"]) if withheld else None
    verdict = case.run(fix)[0]["verdict"] if fix else row["verdict"]
    caught = withheld or ("by" in case.options and bool(warned))
    return {"Caught": caught, "Wrong after the fix": bool(fix) and case.is_wrong(verdict)}


def one_sound(make: Callable[..., Case], seed: list[int]) -> dict:
    row, warned = make(np.random.default_rng(seed)).run()
    return {"Withheld": row["verdict"] == "withheld", "Warned": bool(warned)}


def one_censored(design: dict, seed: list[int]) -> dict:
    case = churn(np.random.default_rng(seed), 4_000, event="churned", **design)
    with warnings.catch_warnings(action="ignore"):
        fit = tecvar_frames.fit(case.frame, **CALL | case.options)
        row = fit.cvar_bounds(alphas=1, bounds="upper").row(0, named=True)
        verdict = fit.verdict()["verdict"].item()
    covered = row["ci_low"] <= churn_effect(design["ratio"], design["horizon"]) <= row["ci_high"]
    return {"Covered": covered, "Harm": verdict == "harm", "Withheld": verdict == "withheld"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["faults", "sound", "real", "censored"])
    parser.add_argument("--data", type=Path, help="folder with the real studies")
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int)
    args = parser.parse_args()
    real = ("behaghel", "hillstrom", "bruhn2016")
    one, studies = {
        "faults": (one_fault, FAULTS),
        "sound": (one_sound, SOUND),
        "real": (one_sound, {own: partial(shuffled, folder=args.data, name=own) for own in real}),
        "censored": (one_censored, CENSORED),
    }[args.table]
    with single_threaded_pool(args.jobs) as pool:

        def rows():
            for number, (name, study) in enumerate(studies.items()):
                seeds = [[args.seed, number, run] for run in range(args.runs)]
                found = pl.DataFrame(list(pool.map(partial(one, study), seeds, chunksize=5)))
                yield {"Study": name} | (found.mean() * 100).row(0, named=True)

        print_table(rows())


if __name__ == "__main__":
    main()
