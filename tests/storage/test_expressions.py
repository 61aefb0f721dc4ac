"""Which expressions predict after loading, and which need `trust=True`."""

import datetime as dt
import io
import math
import pickle

import numpy as np
import polars as pl
import polars.selectors as cs
import pytest

import tecvar_frames
from tecvar_frames import TecvarError
from tecvar_frames.storage.expressions import rebuild_expression, serialised
from tecvar_frames.storage.records import Described
from tests.support.inputs import fit, trial

X, TEXT, DAY = pl.col("x0"), pl.col("text"), pl.col("day")
FRAME = trial().with_columns(
    text=pl.format("{}-{}", pl.col("x1") > 0, pl.col("x0") > 0),
    day=pl.date(2026, 1, 1) + pl.duration(days=pl.int_range(pl.len())),
)
PLAIN = {
    "infinite limit": X.clip(0, math.inf),
    "infinite comparison": X.is_between(-math.inf, 0),
    "NaN": pl.when(X > 1).then(math.nan).otherwise(X),
    "list": TEXT.str.split("-").list.get(0),
    "list of expressions": TEXT.str.split("-").list.eval(pl.element().str.len_chars()).list.sum(),
    "suffix": X.abs().name.suffix("_size"),
    "two arguments": pl.arctan2(X, pl.col("x1")),
    "significant figures": X.round_sig_figs(1),
    "rounding": X.round(1).fill_null(strategy="zero"),
    "horizontal": pl.sum_horizontal(X, "x1") + pl.max_horizontal(X, 0).sqrt().sin(),
    "hash": TEXT.hash() % 7,
    "membership": TEXT.is_in(["true-true"]),
    "replacement": TEXT.replace_strict({"true-true": 1.5}, default=0.0),
    "enum": TEXT.str.head(1).cast(pl.Enum(["t", "f"])),
    "category": TEXT.cast(pl.Categorical).cat.starts_with("t"),
    "dates": (DAY - dt.date(2026, 3, 1)).dt.total_days() + DAY.dt.weekday(),
    "zone": DAY.cast(pl.Datetime("ms")).dt.replace_time_zone("Asia/Tokyo").dt.epoch(),
    "parsed date": DAY.dt.to_string("%F").str.to_date("%F"),
    "selector": (cs.starts_with("x") & cs.numeric()).abs(),
    "SQL": pl.sql_expr("x0 / 2 + round(x1, 1) > 0 AND text LIKE 't%'"),
}


def first(left, _):
    return left


PYTHON = {
    "batches": X.map_batches(np.tanh, pl.Float64),
    "NumPy": np.tanh(X),
    "name": X.name.map(str.upper),
    "fold": pl.fold(0.0, first, [X]),
    "field names": pl.struct(X).name.map_fields(str.upper),
    "inside a list": TEXT.str.split("-").list.eval(pl.element().map_batches(np.sort, pl.String)),
    "inside a type": X.cast(pl.dtype_of(X.map_batches(np.tanh, pl.Float64))),
}


@pytest.mark.filterwarnings("ignore::tecvar_frames.TecvarWarning")
@pytest.mark.parametrize("name", PLAIN)
def test_polars_own_functions_predict_without_trust(name):
    fitted = fit(FRAME, covariates=[PLAIN[name]])
    loaded = tecvar_frames.load(fitted.save(io.BytesIO()))
    assert loaded.predict(FRAME).equals(fitted.predict(FRAME))


@pytest.mark.parametrize("form", ["binary", "json"])
@pytest.mark.parametrize("name", PYTHON)
def test_python_functions_never_reach_polars_without_trust(name, form, monkeypatch):
    tree = PYTHON[name].meta.serialize(format=form)
    assert isinstance(rebuild_expression(name, tree, trust=True), pl.Expr)
    monkeypatch.setattr(pl.Expr, "deserialize", None)
    monkeypatch.setattr(pickle, "loads", None)
    assert rebuild_expression(name, tree, trust=False) == Described(name)


@pytest.mark.parametrize(
    "tree",
    [
        b"\x81\xaaFutureNode\x01",
        b"\x81\x16\x01",
        b"\x82\xa6Column\xa1x\xa6Column\xa1y",
        b"\x81\xa6Column\xa1x\x00",
        b"\x81\xa6Column\xa5x",
        b"\xd4\x00\x00",
        b"\xc7\x00\x05",
        b"\xd6\xff\x00\x00\x00\x00",
        b"\x81\xc4\x06Column\xa1x",
        b"\x91" * 100_000,
    ],
    ids=[
        "unknown",
        "by number",
        "twice",
        "more",
        "cut short",
        "extension",
        "empty extension",
        "timestamp",
        "bytes as a name",
        "deep",
    ],
)
def test_a_form_that_is_not_known_is_not_trusted(tree, monkeypatch):
    monkeypatch.setattr(pl.Expr, "deserialize", None)
    assert rebuild_expression("text", tree, trust=False) == Described("text")


def test_a_hash_from_another_version_of_polars_is_refused(monkeypatch):
    saved = fit(FRAME, covariates=[PLAIN["hash"], "x1"]).save(io.BytesIO())
    monkeypatch.setattr(pl, "__version__", "99.0.0")
    assert isinstance(rebuild_expression("x", serialised(X), "1.0.0", trust=False), pl.Expr)
    with pytest.raises(TecvarError, match="version of Polars that saved it"):
        tecvar_frames.load(saved, trust=True).predict(FRAME)
