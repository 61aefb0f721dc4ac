"""The checks on a study: faults caught, fixes pasted, sound studies withheld, and censored times.

Two fixes are pasted: the code under the true reading, and the first code, whatever its condition.
"""

import argparse
import re
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

import tecvar_frames
from benchmarks.faults import FAULTS, churn, churn_effect
from benchmarks.pasting import CALL, Case, first_fix, true_fix
from benchmarks.pools import print_table, single_threaded_pool
from benchmarks.sound_studies import REAL, SOUND, shuffled

CENSORED = {
    "No effect": {"ratio": 1.0, "horizon": 15},
    "Lifetimes a tenth shorter": {"ratio": 0.9, "horizon": 15},
    "No effect, 20% treated": {"ratio": 1.0, "horizon": 15, "share": 0.2},
    "No effect, weights near 10": {"ratio": 1.0, "horizon": 27},
}


def one_fault(make: Callable[..., Case], seed: list[int]) -> dict:
    case = make(np.random.default_rng(seed))
    row, warned = case.run()
    text = " ".join(warned)

    def is_wrong(fix: dict | None) -> bool:
        """Without a fix, only a silent verdict is wrong. A fix that raises is always wrong."""
        after = case.run(fix)[0] if fix else row
        if fix and "raised" in after:
            return True
        return case.is_wrong(after["verdict"]) and bool(fix or not warned)

    first, true = first_fix(text, case.frame), true_fix(text, case)
    wrong = is_wrong(true)
    return {
        "Caught": bool(warned),
        "Wrong after the true fix": wrong,
        "Wrong after the first fix": wrong if str(first) == str(true) else is_wrong(first),
    }


def one_sound(make: Callable[..., Case], seed: list[int]) -> dict:
    case = make(np.random.default_rng(seed))
    row, warned = case.run()
    assert "raised" not in row, row["reason"]
    verdict = row["verdict"]
    return {
        "Withheld": verdict == "withheld",
        "Warned": bool(warned),
        "Wrong": case.is_wrong(verdict),
    }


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
    parser.add_argument("--only", default="", help="a pattern for the names of the studies to run")
    parser.add_argument("--jobs", type=int)
    args = parser.parse_args()
    real = {name: partial(shuffled, folder=args.data, name=name) for name in REAL}
    real["hillstrom, not declared randomized"] = partial(real["hillstrom"], randomized=False)
    one, studies = {
        "faults": (one_fault, FAULTS),
        "sound": (one_sound, SOUND),
        "real": (one_sound, real),
        "censored": (one_censored, CENSORED),
    }[args.table]
    with single_threaded_pool(args.jobs) as pool:

        def rows():
            for number, (name, study) in enumerate(studies.items()):
                if not re.search(args.only, name):
                    continue
                seeds = [[args.seed, number, run] for run in range(args.runs)]
                found = pl.DataFrame(list(pool.map(partial(one, study), seeds, chunksize=5)))
                yield {"Study": name} | (found.mean() * 100).row(0, named=True)

        print_table(rows())


if __name__ == "__main__":
    main()
