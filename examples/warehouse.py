"""An A/B test in a warehouse: from a query, to a verdict, to a rule that runs in the database.

The tables are simulated. The change lifts spend, except for new customers on mobile.

    python examples/warehouse.py
"""

import duckdb
import numpy as np
import polars as pl

import tecvar_frames

rng, count = np.random.default_rng(0), 30_000
device = rng.choice(["desktop", "mobile", "tablet"], count, p=[0.3, 0.6, 0.1])
tenure, shown = rng.uniform(0, 4, count), rng.random(count) < 0.5
effect = np.where((device == "mobile") & (tenure <= 1), -4.0, 2.0)
spend = 40 + 3 * tenure + shown * effect + rng.normal(0, 8, count)
users = pl.DataFrame({"user_id": range(count), "device": device, "tenure": tenure, "truth": effect})
results = pl.DataFrame(
    {"user_id": range(count), "variant": np.where(shown, "new", "old"), "spend": spend}
)

with duckdb.connect() as warehouse:
    warehouse.register("users", users.to_arrow())
    warehouse.register("results", results.to_arrow())
    # No ORDER BY is needed: the result does not depend on the order of the rows.
    extract = warehouse.sql("""
        select device, tenure, variant, spend
        from results join users using (user_id)
    """)
    fit = tecvar_frames.fit(extract, "variant", "spend", control="old", randomized=True)
    print(repr(fit.summary()))

    harmed = fit.rule(fit.verdict()["segment"].item())
    predicate = harmed.sql("duckdb")
    print(f"\nExclude the users where {harmed}:\n{predicate}\n")

    # The predicate is never NULL, so each user is in exactly one of the two groups.
    for group, where in (("Shipped", f"not {predicate}"), ("Excluded", predicate)):
        query = f"select avg(truth), count(*) from users where {where}"
        [(truth, size)] = warehouse.sql(query).fetchall()
        print(f"{group}: true effect {truth:+.2f} on {size:,} users")
