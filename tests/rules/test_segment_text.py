import datetime as dt

import numpy as np
import polars as pl
import pytest

from tecvar_frames.rules.condition import Condition, RuleColumn
from tecvar_frames.rules.dialects import DIALECTS
from tecvar_frames.rules.segment_text import segment_text
from tests.support.inputs import fit, noise
from tests.support.rules import selected
from tests.support.studies import pocket

FRAME = pocket(0, 8_000)


def odd_columns(count):
    rng, start = noise(), dt.datetime(2026, 1, 1)
    number, step = rng.normal(size=count), rng.integers(5_000, size=count)
    times = pl.Series([start + dt.timedelta(minutes=17 * int(item)) for item in step])
    labels = rng.choice(["it's", 'a "b"', "x'); DROP TABLE t; --", "né\\"], count)
    return {
        'the "plan"': pl.Series(labels),
        "o'clock AND more": pl.Series(labels).cast(pl.Categorical),
        "select": pl.Series(labels).set(pl.Series(step < 1_500), None),
        "a.b": pl.Series(np.where(step < 900, np.nan, number)).set(pl.Series(step > 4_200), None),
        "single": pl.Series(number.round(1), dtype=pl.Float32),
        "tiny": pl.Series(number * 1e-9),
        "huge": pl.Series(number * 1e22),
        "extreme": pl.Series(np.where(step < 1_500, -1.7e308, number)),
        "padded": pl.Series(rng.choice(["free", "free ", " pro", "pro", "", "team"], count)),
        "flag": pl.Series(number > 0.5).set(pl.Series(step < 700), None),
        "decimal": pl.Series(step / 100).cast(pl.Decimal(10, 2)),
        "date": times.dt.date(),
        "timestamp": times,
        "zoned": times.dt.replace_time_zone("UTC").dt.convert_time_zone("Asia/Kolkata"),
        "time": times.dt.time(),
        "duration": times - (start + dt.timedelta(20)),
    }


@pytest.mark.parametrize("name", odd_columns(1))
def test_a_rule_selects_its_own_rows_in_polars_and_duckdb(name):
    frame = FRAME.select("a", "y", "tenure").head(3_000)
    frame = frame.with_columns(odd_columns(3_000)[name].alias(name))
    table = fit(frame).segments(50)
    assert any(name.replace('"', '""') in rule for rule in table["segment"])
    assert table["n"].to_list() == [len(selected(frame, rule)) for rule in table["segment"]]


CODES = noise().choice([3, 17, 20, 41], 600)
LABELS = pl.Series(CODES).replace_strict({3: "fi", 17: "no", 20: "se", 41: "dk"})


@pytest.mark.parametrize(
    ("column", "levels", "listed"),
    [
        (LABELS, ("fi", "no"), "('fi', 'no')"),
        (LABELS.cast(pl.Categorical), ("fi", "no"), "('fi', 'no')"),
        (LABELS.cast(pl.Enum(["se", "no", "fi", "dk"])), ("fi", "no"), "('fi', 'no')"),
        (LABELS.replace("no", "no "), ("fi", "no"), "('fi', 'no ')"),
        *(
            (pl.Series(CODES).cast(dtype), ("3", "17"), "(3, 17)")
            for dtype in (pl.UInt8, pl.Int64, pl.Float32, pl.Float64)
        ),
    ],
)
def test_a_set_of_levels_is_one_list_and_is_read_back_as_one(column, levels, listed):
    frame = FRAME.select("a", "y").head(600).with_columns(store_id=column)
    fitted, inside = fit(frame), np.flatnonzero(CODES < 20).tolist()
    [covariate] = fitted._study.plan.covariates
    text = segment_text((Condition(RuleColumn(covariate, False, False), "is", levels),))
    assert text == f'"store_id" IN {listed}'
    assert selected(frame, text) == inside
    rule = fitted.rule(text)
    assert rule.mask(frame).arg_true().to_list() == inside
    assert str(rule) == f"store_id is {levels[0]} or {levels[1]}"
    # PostgreSQL's list of labels is an array.
    assert all(rule.sql(own).replace(" ANY (", " IN (").count(" IN (") == 1 for own in DIALECTS)


def test_a_set_of_levels_with_too_many_spellings_to_list(monkeypatch):
    monkeypatch.setattr("tecvar_frames.parsing.spellings._MOST_KEPT", 2)
    frame = FRAME.select("a", "y").head(600).with_columns(store=LABELS.replace("no", "no "))
    fitted, inside = fit(frame), np.flatnonzero(CODES < 20).tolist()
    [covariate] = fitted._study.plan.covariates
    text = segment_text((Condition(RuleColumn(covariate, False, False), "is", ("fi", "no")),))
    assert text.endswith(" IN ('fi', 'no')")
    assert selected(frame, text) == fitted.rule(text).mask(frame).arg_true().to_list() == inside
