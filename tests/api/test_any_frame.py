"""Every frame gives finite numbers or a TecvarError. Any other warning or error fails."""

import pickle
import re
import warnings
from contextlib import suppress

import numpy as np
import polars as pl
from hypothesis import given, settings
from hypothesis import strategies as st

import tecvar_frames
from tecvar_frames import TecvarError, TecvarWarning
from tests.support.inputs import small_samples, to_polars

pytestmark = small_samples

NUMBERS = [pl.Float64, pl.Float32, pl.Int8, pl.UInt64, pl.Boolean, pl.Decimal(30, 3), pl.String]
OTHERS = [pl.Categorical, pl.Date, pl.Datetime("ns", "Asia/Tokyo"), pl.Duration("ms"), pl.Time]
SHAPES = {
    "normal": lambda rng, n: rng.normal(size=n),
    "binary": lambda rng, n: rng.integers(2, size=n),
    "counts": lambda rng, n: rng.poisson(3, size=n),
    "constant": lambda rng, n: np.ones(n),
    "one event": lambda rng, n: np.arange(n) == 0,
    "heavy": lambda rng, n: np.exp(rng.normal(size=n) * 12),
    "tiny": lambda rng, n: rng.normal(size=n) * 1e-40,
    "offset": lambda rng, n: rng.integers(9, size=n) + 1e15,
    "extreme": lambda rng, n: rng.choice([0, 1, 5e-324, 1.7e308, -1.7e308, np.inf, np.nan], n),
}
QUESTIONS = {
    "cvar_bounds": {"residual_range": 1, "rho": [-1, 1], "simultaneous": True},
    "ite_interval": {},
    "interquantile": {},
    "fraction_harmed": {},
    "outcome_cvar": {},
    "profile": {},
    "effect_modifiers": {},
    "diagnostics": {},
    "scores": {},
    "verdict": {"margin": 0.5},
    "segments": {},
    "sensitivity": {},
    "rollout": {},
}
# These tables hold nulls where a row or a term has no value.
MAY_HOLD_NULLS = {"scores", "diagnostics", "effect_modifiers", "profile", "verdict"}


def column(draw, rng, arm, dtypes, shapes=tuple(SHAPES), gaps=(0, 0, 0.1, 0.9, 1, "arm")):
    values = pl.Series(SHAPES[draw(st.sampled_from(shapes))](rng, len(arm)).astype(float))
    dtype, gap = draw(st.sampled_from(dtypes)), draw(st.sampled_from(gaps))
    if dtype == pl.Categorical:
        values = values.cast(pl.String)
    elif dtype.is_temporal() or dtype.is_decimal():
        values = values.clip(0, 1e6).cast(pl.Int64, strict=False) * (
            1000 if dtype == pl.Time else 1
        )
    missing = arm == 1 if gap == "arm" else rng.random(len(arm)) < gap
    values = values.cast(dtype, strict=False)
    return pl.select(pl.when(pl.Series(~missing)).then(values)).to_series()


@st.composite
def studies(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    rows = draw(st.sampled_from([150, 60, 25, 3]))
    arm = (rng.random(rows) < draw(st.sampled_from([0.5, 0.2]))).astype(int)
    columns = {
        "a": pl.Series(arm).cast(draw(st.sampled_from(NUMBERS))),
        "y": column(draw, rng, arm, NUMBERS, gaps=(0, 0, 0, 0.1)),
    }
    for index in range(draw(st.integers(0, 4))):
        columns[f"x{index}"] = column(draw, rng, arm, NUMBERS + OTHERS)
    options = {
        "missing": "drop",
        "folds": 3,
        "learner": draw(st.sampled_from(["linear", "linear", "auto"])),
        "randomized": draw(st.booleans()),
        "higher_is_better": draw(st.booleans()),
        "cate_method": draw(st.sampled_from(["dr", "r", "ipw", "t"])),
    }
    roles = {"weights": ["counts", "heavy"], "cluster": ["counts", "normal"], "policy": ["binary"]}
    for role in draw(st.lists(st.sampled_from(list(roles)), unique=True)):
        columns[role] = column(draw, rng, arm, NUMBERS, roles[role], gaps=[0])
        options[role] = role
    convert = draw(st.sampled_from(["clone", "lazy", "to_pandas", "to_arrow"]))
    return getattr(pl.DataFrame(columns), convert)(), options


def check(table, *, nulls_allowed):
    for values in to_polars(table).select(pl.col(pl.Float64).exclude("parameter")):
        assert values.is_finite().all(), values
        assert nulls_allowed or not values.has_nulls(), values


@settings(max_examples=80)
@given(studies())
def test_the_one_step_call(study):
    data, options = study
    with warnings.catch_warnings(), suppress(TecvarError):
        warnings.simplefilter("ignore", TecvarWarning)
        check(tecvar_frames.cvar_bounds(data, "a", "y", **options), nulls_allowed=False)


@settings(max_examples=60)
@given(studies())
def test_every_question_to_a_fit(study):
    data, options = study
    with warnings.catch_warnings(), suppress(TecvarError):
        warnings.simplefilter("ignore", TecvarWarning)
        fitted = tecvar_frames.fit(data, "a", "y", **options)
        for name, asked in QUESTIONS.items():
            with suppress(TecvarError):
                check(getattr(fitted, name)(**asked), nulls_allowed=name in MAY_HOLD_NULLS)
        assert not re.search(r"\b(nan|inf)\b", fitted.summary())
        check(pickle.loads(pickle.dumps(fitted)).predict(data), nulls_allowed=False)
