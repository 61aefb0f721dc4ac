"""Saves a small simulated fit with its answers, or checks one that was saved earlier.

python -m tests.storage.frozen save FOLDER
python -m tests.storage.frozen check FOLDER
"""

import datetime as dt
import json
import sys
import warnings
from pathlib import Path

import numpy as np
import polars as pl

import tecvar_frames


def study():
    rng, count = np.random.default_rng(0), 600
    tenure, plan = rng.integers(1, 61, count), rng.choice(["free", "basic", "pro"], count)
    score, a = rng.normal(size=count), rng.integers(2, size=count)
    y = 10 + np.abs(score) + a * (0.5 - 4 * ((tenure <= 30) & (plan == "free")))
    columns = {
        "tenure": tenure,
        "plan": plan,
        "score": pl.Series(np.where(rng.random(count) < 0.1, np.nan, score), nan_to_null=True),
        "joined": [dt.date(2026, 1, 1) + dt.timedelta(int(day)) for day in tenure % 17],
        "paid": [f"${amount:,.2f}" for amount in rng.uniform(500, 2_000, count)],
        "w": rng.uniform(0.5, 2, count),
        "a": a,
        "y": y + 0.5 * rng.normal(size=count),
    }
    return pl.DataFrame(columns)


def answers(fit, frame):
    """Only what a later release has no reason to move: the limits' methods may improve."""
    return {
        "predict": fit.predict(frame)["cate"].to_list(),
        "scores": fit.scores()["dr_score"].tolist(),
        "upper": fit.cvar_bounds(alphas=[0.25, 1], bounds="upper")["estimate"].tolist(),
    }


def save(folder):
    frame = study()
    fit = frame.to_pandas().tecvar.fit("a", "y", weights="w")
    folder.mkdir(parents=True, exist_ok=True)
    fit.save(folder / "whole.tecvar")
    fit.save(folder / "models.tecvar", rows=False)
    new = frame.head(20).with_columns(pl.col("joined").cast(pl.String))
    record = {"new": new.to_dict(as_series=False), "answers": answers(fit, frame.head(20))}
    (folder / "answers.json").write_text(json.dumps(record) + "\n")


def check(folder):
    record = json.loads((folder / "answers.json").read_text())
    new = pl.DataFrame(record["new"]).with_columns(pl.col("joined").str.to_date())
    whole, models = (tecvar_frames.load(folder / f"{name}.tecvar") for name in ("whole", "models"))
    for name, values in answers(whole, new).items():
        np.testing.assert_allclose(values, record["answers"][name], rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(models.predict(new)["cate"], record["answers"]["predict"], 1e-5)
    with warnings.catch_warnings(action="ignore", category=tecvar_frames.TecvarWarning):
        assert "Harm was found" in whole.summary()
        assert len(whole.cvar_bounds()) == len(whole.cvar_bounds(bounds="sharp")) == 12


if __name__ == "__main__":
    {"save": save, "check": check}[sys.argv[1]](Path(sys.argv[2]))
