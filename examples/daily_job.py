"""A job that runs each morning on a growing Parquet extract, until it can tell whom to ship to.

python examples/daily_job.py
"""

import tempfile
from pathlib import Path

import duckdb
import numpy as np
import polars as pl

import tecvar_frames

DAYS, USERS_A_DAY = 14, 4_000
# Fixed before the first interim analysis.
OUTCOMES = ["orders", tecvar_frames.Ratio("revenue", "orders", name="order_value"), "latency_ms"]
MARGINS = {"orders": "10%", "order_value": "10%", "latency_ms": 10}
PLAN = {"goal": "orders", "planned_rows": DAYS * USERS_A_DAY}


def enrol(day: int) -> pl.DataFrame:
    """The new checkout adds orders of the usual value, but is slow on one old browser."""
    rng, count = np.random.default_rng(day), USERS_A_DAY
    browser = rng.choice(["chrome", "safari", "legacy"], count, p=[0.62, 0.35, 0.03])
    tenure, new = rng.integers(1, 700, count), rng.random(count) < 0.5
    columns = {
        "variant": np.where(new, "treatment", "control"),
        "browser": browser,
        "tenure": tenure,
        "orders": rng.poisson((1 + tenure / 700) * np.where(new, 1.1, 1)),
        "latency_ms": rng.gamma(25, 8, count) + 90 * (new & (browser == "legacy")),
    }
    return pl.DataFrame(columns).with_columns(revenue=rng.gamma(4 * columns["orders"], 10))


with tempfile.TemporaryDirectory() as folder:
    extract = str(Path(folder) / "*.parquet")
    for day in range(1, DAYS + 1):
        enrol(day).write_parquet(Path(folder) / f"day-{day:02}.parquet")
        fit = pl.scan_parquet(extract).tecvar.fit(
            "variant",
            OUTCOMES,
            covariates=["browser", "tenure"],
            randomized=True,
            higher_is_better={"latency_ms": False},
        )
        launch = fit.decide(MARGINS, **PLAN).row(0, named=True)
        print(f"Day {day}: {launch['decision']}. {launch['reason'] or ''}")
        # A hold with rows_needed only waits for the other users to be cleared.
        if launch["decision"] != "open" and launch["rows_needed"] is None:
            break

    print(f"\n{fit.summary(MARGINS, **PLAN)!r}\n")
    if launch["decision"] in ("ship", "ship_except"):
        excluded = fit.rule(launch["segment"]).sql("duckdb") if launch["segment"] else "FALSE"
        query = f"SELECT DISTINCT browser FROM users WHERE NOT {excluded} ORDER BY 1"
        print(query)
        print(
            "Ships to:",
            duckdb.read_parquet(extract).query("users", query).pl()["browser"].to_list(),
        )
