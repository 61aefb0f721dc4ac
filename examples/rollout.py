"""The whole way: fit, verdict, save, load in another process, and filter tomorrow's users.

The users are simulated. The new checkout lifts revenue, but costs newcomers on the free plan.

    python examples/rollout.py
"""

import subprocess
import sys

import numpy as np
import polars as pl

import tecvar_frames

PATH = "checkout.tecvar"
HARMED = (pl.col("plan") == "free") & (pl.col("tenure") <= 30)


def users(count, rng):
    columns = {
        "tenure": rng.integers(1, 61, count),
        "plan": rng.choice(["free", "basic", "pro"], count),
        "visits": rng.poisson(4, count),
    }
    return pl.DataFrame(columns)


def analyse():
    rng, count = np.random.default_rng(0), 20_000
    experiment = users(count, rng).with_columns(shown=rng.random(count) < 0.5)
    effect = pl.when(HARMED).then(-3).otherwise(1.5) * pl.col("shown")
    experiment = experiment.with_columns(
        revenue=20 + pl.col("visits") + effect + rng.normal(0, 5, count)
    )
    fit = experiment.tecvar.fit("shown", "revenue", randomized=True)
    print(fit.verdict("2%").select("verdict", "segment", "estimate").row(0))

    choices = fit.rollout([0.05, 0.1, 0.15, 0.2, 0.3])
    best = choices.sort("ci_low").row(-1, named=True)
    print("Excluding {alpha:.0%} gains {estimate:+.2f} a user.".format(**best), flush=True)
    fit.save(PATH, rows=False)  # The models alone: no row of the experiment leaves with the file.
    subprocess.run([sys.executable, __file__, str(best["threshold"])], check=True)


def serve(threshold):
    tomorrow = users(5_000, np.random.default_rng(1))
    cate = tecvar_frames.load(PATH).predict(tomorrow)["cate"]
    excluded = tomorrow.filter(cate <= threshold)
    reached = excluded.filter(HARMED).height / tomorrow.filter(HARMED).height
    print(f"Tomorrow {excluded.height:,} of 5,000 are excluded: {reached:.0%} of the harmed.")


if __name__ == "__main__":
    serve(float(sys.argv[1])) if sys.argv[1:] else analyse()
