"""How often the verdict is wrong, where the truth sits exactly on its edge."""

import argparse
import warnings
from collections.abc import Sequence
from functools import partial

import numpy as np
import polars as pl

import tecvar_frames
from benchmarks.calibration import allowed
from benchmarks.designs import CALIBRATION
from benchmarks.pools import print_table, single_threaded_pool

# The calibration study's other designs differ from the first only in what is added to the noise.
DESIGNS = [
    "no effect",
    "discrete",
    "confounded",
    "10% treated",
    "clusters",
    "2% conversion",
    "revenue",
]
DESIGNS += ["skewed, 10% treated", "5% conversion, 10% treated", "pairs", "sites"]


def without_effect(design: str, rng: np.random.Generator, rows: int) -> tuple[pl.DataFrame, dict]:
    """Any design's covariates, noise and assignment, with no effect on anyone."""
    draw = CALIBRATION[design](rng, rows)
    frame, treated = draw.frame, draw.frame["a"].to_numpy()
    if frame["y"].dtype == pl.Boolean:
        return frame.with_columns(y=rng.random(rows) < draw.mu0), draw.options
    if design == "revenue":
        return frame.with_columns(y=frame["y"] / (1 + 0.1 * treated)), draw.options
    return frame.with_columns(y=frame["y"] - treated * draw.cate), draw.options


def one_study(
    design: str, rows: int, learner: str, run: int, level: float = 0.95, unused: Sequence[str] = ()
) -> dict[str, bool]:
    """Return which verdicts were wrong. The `unused` covariates are dropped, to save time."""
    rng = np.random.default_rng([4, rows, run])
    frame, options = without_effect(design, rng, rows)
    frame = frame.drop(unused, strict=False)
    fit = partial(tecvar_frames.fit, treatment="a", outcome="y", learner=learner, **options)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        # No one gains or loses, so every group is at a margin of 0.
        unaffected = fit(frame)
        flat = unaffected.verdict(level=level)["verdict"].item()
        alarm = bool(caught)
        # The floor is then the average's own limit, with no other group to make it cautious.
        average = unaffected.verdict(min_share=1, among=[], level=level)["verdict"].item()
        edge, margin = one_segment_at_the_margin(frame, rng)
        # With that column alone the floor has no other segment to hide behind.
        at_edge = fit(edge).verdict(margin, among="flagged", level=level)["verdict"].item()
    return {
        "False `harm`, no effect": flat == "harm",
        "False `harm`, at the margin": at_edge == "harm",
        "False `within_margin`": at_edge == "within_margin",
        "False `within_margin`, the average alone": average == "within_margin",
        "Alarms": alarm,
    }


def one_segment_at_the_margin(
    frame: pl.DataFrame, rng: np.random.Generator
) -> tuple[pl.DataFrame, float]:
    """A random 30% lose exactly the margin on average, and the rest are not affected."""
    flagged, outcome = rng.random(frame.height) < 0.3, frame["y"].to_numpy()
    hit = flagged & frame["a"].to_numpy()
    if outcome.dtype == bool:
        # Events are rare, so the outcome is turned round: treatment adds a chance of failing.
        margin = 0.1 * (1 - outcome.mean())
        return frame.with_columns(
            flagged=flagged, y=~outcome & ~(hit & (rng.random(len(hit)) < 0.1))
        ), margin
    margin = 12 * outcome.std() / np.sqrt(len(outcome))
    return frame.with_columns(flagged=flagged, y=outcome - margin * hit), margin


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", nargs="+", default=DESIGNS)
    parser.add_argument("--rows", type=int, default=2_000)
    parser.add_argument("--learner", default="auto")
    parser.add_argument("--runs", type=int, default=400)
    parser.add_argument("--jobs", type=int)
    args = parser.parse_args()
    harm, within = (allowed(rate, args.runs, 1) for rate in (0.05, 0.025))
    print(f"Chance allows {harm:.1f}% of false harm and {within:.1f}% of false within_margin.\n")
    with single_threaded_pool(args.jobs) as pool:

        def row(design):
            study = partial(one_study, design, args.rows, args.learner)
            rates = pl.DataFrame(list(pool.map(study, range(args.runs), chunksize=5))).mean() * 100
            return {"Design": design} | rates.row(0, named=True)

        print_table(map(row, args.designs))


if __name__ == "__main__":
    main()
