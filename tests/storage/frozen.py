"""Saves small simulated fits with their answers, or checks those that were saved earlier.

python -m tests.storage.frozen save FOLDER
python -m tests.storage.frozen check FOLDER
"""

import copy
import datetime as dt
import inspect
import io
import json
import sys
import warnings
from pathlib import Path

import numpy as np
import polars as pl

import tecvar_frames
from tests.storage.specimens import QUICK, SPECIMENS, plain_rows, typed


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
        "scores": listed(fit.scores()["dr_score"]),
        "upper": listed(fit.cvar_bounds(alphas=[0.25, 1], bounds="upper")["estimate"]),
    }


def listed(column):
    """Of Polars, pandas or Arrow."""
    return column.to_numpy().tolist()


def save(folder):
    folder.mkdir(parents=True, exist_ok=True)
    with warnings.catch_warnings(action="ignore", category=tecvar_frames.TecvarWarning):
        save_study(folder)
        save_specimens(folder)
        save_ratio(folder)
        save_skewed(folder)


def check(folder):
    with warnings.catch_warnings(action="ignore", category=tecvar_frames.TecvarWarning):
        check_study(folder)
        for specimen in SPECIMENS:
            check_specimen(folder, specimen.__name__)
        if folder.name not in ("version_1", "version_2"):
            check_ratio(folder)
            check_skewed(folder)


def save_study(folder):
    frame = study()
    fit = frame.to_pandas().tecvar.fit("a", "y", weights="w")
    fit.save(folder / "whole.tecvar")
    fit.save(folder / "models.tecvar", rows=False)
    new = frame.head(20).with_columns(pl.col("joined").cast(pl.String))
    record = {"new": new.to_dict(as_series=False), "answers": answers(fit, frame.head(20))}
    (folder / "answers.json").write_text(json.dumps(record) + "\n")


def check_study(folder):
    record = json.loads((folder / "answers.json").read_text())
    new = pl.DataFrame(record["new"]).with_columns(pl.col("joined").str.to_date())
    whole, models = (tecvar_frames.load(folder / f"{name}.tecvar") for name in ("whole", "models"))
    assert_answers(whole, models, new, record["answers"])
    assert "Harm was found" in whole.summary()
    assert len(whole.cvar_bounds()) == len(whole.cvar_bounds(bounds="sharp")) == 12


def save_specimens(folder):
    new = plain_rows(12)
    record = {"new": new.to_dict(as_series=False)}
    for specimen in SPECIMENS:
        fit, name = specimen(), specimen.__name__
        fit.save(folder / f"{name}.tecvar")
        fit.save(folder / f"{name}_models.tecvar", rows=False)
        record[name] = answers(fit, typed(new))
    (folder / "specimens.json").write_text(json.dumps(record) + "\n")


def check_specimen(folder, name):
    record = json.loads((folder / "specimens.json").read_text())
    whole, models = (
        tecvar_frames.load(folder / f"{stem}.tecvar", trust=name == "own_learner")
        for stem in (name, f"{name}_models")
    )
    assert_answers(whole, models, typed(pl.DataFrame(record["new"])), record[name])


def ratio_answers(fit):
    return listed(fit.breakdown("tier")["estimate"]) + listed(fit.breakdown("tier")["control_mean"])


def save_ratio(folder):
    ratio = tecvar_frames.Ratio("y", pl.col("site") + 1, name="rate")
    fit = plain_rows(120).tecvar.fit("a", ["y", ratio], covariates=["z", "tier"], **QUICK)
    fit.save(folder / "ratio.tecvar")
    (folder / "ratio.json").write_text(json.dumps(ratio_answers(fit)) + "\n")


def check_ratio(folder):
    whole = tecvar_frames.load(folder / "ratio.tecvar")
    for fit in (whole, copy.copy(whole)):
        assert_close(ratio_answers(fit), json.loads((folder / "ratio.json").read_text()))
    call_every_method(whole, plain_rows(12))


def skewed_rows(count):
    return plain_rows(count).with_columns(
        x=(2 * pl.col("x")).exp(), y=(2 * pl.col("x")).exp() + pl.col("z")
    )


def save_skewed(folder):
    """The outcome models of this fit extrapolate beyond the clipped values."""
    fit = skewed_rows(200).tecvar.fit("a", "y", covariates=["x", "tier"], **QUICK)
    fit.save(folder / "skewed.tecvar")
    (folder / "skewed.json").write_text(json.dumps(answers(fit, skewed_rows(12))) + "\n")


def check_skewed(folder):
    whole = tecvar_frames.load(folder / "skewed.tecvar")
    assert_answers(whole, whole, skewed_rows(12), json.loads((folder / "skewed.json").read_text()))


def assert_answers(whole, models, new, expected):
    """Also after the old file has been saved again, in today's format."""
    for fit in (whole, copy.copy(whole)):
        for name, values in answers(fit, new).items():
            assert_close(values, expected[name])
    for fit in (models, copy.copy(models)):
        assert_close(fit.predict(new)["cate"].to_list(), expected["predict"])
    call_every_method(whole, new)


def assert_close(values, expected):
    values, expected = np.array(values, float), np.array(expected, float)
    assert np.isfinite(expected).any()
    np.testing.assert_allclose(values, expected, rtol=1e-5, atol=1e-6)


def call_every_method(fit, new):
    """A new method is found by itself. One that needs an argument fails until it is given here."""
    arguments = {"frame": lambda: new, "path": io.BytesIO, "segment": lambda: worst_segment(fit)}
    for name, method in public(fit):
        needed = [
            parameter.name
            for parameter in inspect.signature(method).parameters.values()
            if parameter.default is parameter.empty and parameter.kind != parameter.VAR_KEYWORD
        ]
        assert set(needed) <= set(arguments), f"Give {name} its {needed} in call_every_method."
        method(**{parameter: arguments[parameter]() for parameter in needed})
    repr(fit)


def worst_segment(fit):
    """Or, where the fit is too small to list any, a condition on its first covariate."""
    texts = [text for text in listed(fit.segments()["segment"]) if isinstance(text, str)]
    return texts[0] if texts else f"{fit._study.plan.covariates[0].name} > 0"


def public(fit):
    members = ((name, getattr(fit, name)) for name in dir(fit) if not name.startswith("_"))
    return [(name, member) for name, member in members if callable(member)]


if __name__ == "__main__":
    {"save": save, "check": check}[sys.argv[1]](Path(sys.argv[2]))
