"""Sizes a study from last month's rows, runs it at that size, and decides.

python examples/plan_to_decision.py
"""

import numpy as np
import polars as pl

import tecvar_frames

OUTCOMES = ["orders", tecvar_frames.Ratio("revenue", "orders", name="order_value")]
COVARIATES = ["device", "earlier_orders"]
rng = np.random.default_rng(0)


def month(users: int, treated_share: float) -> pl.DataFrame:
    """The new checkout adds 5% to the orders, and leaves their value as it was."""
    appetite, new = rng.gamma(2, 1, users), rng.random(users) < treated_share
    orders = rng.poisson(appetite * np.where(new, 1.05, 1))
    columns = {
        "new": new,
        "device": rng.choice(["phone", "desktop", "tablet"], users, p=[0.55, 0.35, 0.1]),
        "earlier_orders": rng.poisson(appetite),
        "orders": orders,
        "revenue": rng.gamma(4 * orders, 10),
    }
    return pl.DataFrame(columns)


# The goal has a margin of 0 and the effect that we hope for. The guardrail has its margin.
MARGINS = {"orders": 0, "order_value": "2%"}
last_month = month(50_000, treated_share=0).drop("new")
sizes = last_month.tecvar.plan(
    OUTCOMES, MARGINS, effect={"orders": "5%"}, covariates=COVARIATES, power=0.95
)
print(sizes)

# Groups of 10% would take too many users, so we clear the averages. Every group is still searched.
users = sizes.filter(min_share=1)["rows_needed"].max()
print(f"\nThe study enrols {users:,} users.\n")
fit = month(users, treated_share=0.5).tecvar.fit(
    "new", OUTCOMES, covariates=COVARIATES, randomized=True
)
print(repr(fit.summary(MARGINS, goal="orders", min_share=1)))
