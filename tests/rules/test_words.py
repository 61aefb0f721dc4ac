"""The words of a rule and the labels of a breakdown, for every type of column."""

import datetime as dt
import io
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest

from tecvar_frames import load
from tecvar_frames.rules.text_columns import read_without_fit
from tecvar_frames.rules.words import any_segment_words
from tests.support.awkward import draw
from tests.support.inputs import fit, noise, per_converter, to_polars
from tests.support.rules import selected

ROWS = 600
DAYS = [dt.datetime(2026, 3, day) for day in (1, 2, 9)]
VERSIONS = ["5.1", "5.2", "5.3"]
MANY_VERSIONS = [f"{major}.{minor}" for major in (5, 6) for minor in range(1, 7)]
ZONED = pl.Series(DAYS).dt.replace_time_zone("Europe/Paris")
SPANS = [dt.timedelta(seconds=seconds) for seconds in (-90, 0, 86_400, 180_000)]


def study(values, rows=ROWS, effect=0):
    place = np.arange(rows) // 2 % len(values)
    a = np.arange(rows) % 2
    y = noise().normal(size=rows) + a * np.broadcast_to(effect, len(values))[place]
    if isinstance(values, pd.Categorical):
        return pd.DataFrame({"x": values[place], "a": a, "y": y})
    return pl.DataFrame({"x": pl.Series(values).gather(place), "a": a, "y": y})


LABELS = {
    "flag": ([0, 1, None], ["0", "1", "(missing)"]),
    "float flag": ([0.0, 1.0, float("nan")], ["0", "1", "(missing)"]),
    "boolean": ([False, True], ["false", "true"]),
    "yes or no": (["Y", "yes", "NO", "no"], ["no", "yes"]),
    "fractions": ([0.5, 1.25, 9.99], ["0.5", "1.25", "9.99"]),
    "single": (pl.Series([0.1, 0.2, 0.7], dtype=pl.Float32), ["0.1", "0.2", "0.7"]),
    "decimal": ([Decimal("0.10"), Decimal("19.99")], ["0.1", "19.99"]),
    "thirds": ([1 / 3, 2 / 3], ["at most 0.5", "above 0.5"]),
    "versions": (VERSIONS, VERSIONS),
    "many versions": (MANY_VERSIONS, MANY_VERSIONS),
    "a tenth version": (["5.1", "5.10", "5.2"], ["5.1", "5.10", "5.2"]),
    "codes": (["007", "010", "7"], ["007", "010", "7"]),
    "whole text": (["2", "10", "NA"], ["2", "10", "(missing)"]),
    "money": (["$9.50", "$1,200.00"], ["$9.50", "$1,200.00"]),
    "percent": (pl.Series(["10%", "5%"], dtype=pl.Categorical), ["10%", "5%"]),
    "enum": (pl.Series(["lo", "hi"], dtype=pl.Enum(["lo", "hi"])), ["lo", "hi"]),
    "reserved": (["(missing)", None], ["'(missing)'", "(missing)"]),
    "dates": ([day.date() for day in DAYS], ["2026-03-01", "2026-03-02", "2026-03-09"]),
    "dates as text": (["2026-03-01", "2026-03-09"], ["2026-03-01", "2026-03-09"]),
    "midnights": (DAYS, ["2026-03-01", "2026-03-02", "2026-03-09"]),
    "moments": (
        [DAYS[0], dt.datetime(2026, 3, 1, 9, 30, 5)],
        ["2026-03-01 00:00", "2026-03-01 09:30:05"],
    ),
    "zoned": (ZONED.head(2), ["2026-03-01 00:00 CET", "2026-03-02 00:00 CET"]),
    "times": ([dt.time(9, 20), dt.time(17)], ["09:20", "17:00"]),
    "durations": (SPANS, ["minus 1 minute 30 seconds", "0 seconds", "1 day", "2 days 2 hours"]),
    "mostly zero": ([0.0] * 30 + [step / 4 for step in range(1, 10)], ["0", "above 0"]),
}


@pytest.mark.parametrize("kind", ["polars", "pandas"])
@pytest.mark.parametrize("name", LABELS)
def test_each_value_has_a_row_that_is_labelled_with_it(name, kind):
    values, labels = LABELS[name]
    frame = study(values)
    data = frame.to_pandas() if kind == "pandas" else frame
    fitted = fit(data)
    table = to_polars(fitted.breakdown())
    assert table["level"].to_list() == labels
    sizes = (table["n_control"] + table["n_treated"]).to_list()
    assert [fitted.rule(text).mask(data).sum() for text in table["segment"]] == sizes
    stored = frame.fill_nan(None) if kind == "pandas" else frame
    assert [len(selected(stored, text)) for text in table["segment"]] == sizes


@pytest.mark.parametrize(
    ("values", "effect", "words"),
    [
        ([0, 1], [-2, 2], "x is 0"),
        ([0.0, 1.0, None], [2, -2, 2], "x is 1"),
        ([1, 2], [2, -2], "x is 2"),
        ([0, 1, 2], [2, -2, -2], "x is above 0"),
        (VERSIONS, [2, -2, 2], "x is 5.2"),
        (["2", "10", "30"], [-2, -2, 2], "x is 2 or 10"),
    ],
)
@per_converter
def test_a_harmed_group_has_the_same_words_everywhere(convert, values, effect, words):
    fitted = fit(convert(study(values, 2_400, effect)))
    [text] = to_polars(fitted.verdict())["segment"]
    assert str(fitted.rule(text)) == words
    assert str(load(fitted.save(io.BytesIO(), rows=False)).rule(text)) == words
    assert f"where {words} (" in fitted.summary()


def test_a_third_value_in_one_late_row_keeps_the_cut():
    frame = study([0, 1], 2_400, [2, -2])
    frame[-1, "x"] = 2
    assert '"x" <= 0' in fit(frame).segments()["segment"]


@pytest.mark.parametrize(
    ("values", "text", "words"),
    [
        ([0, 1], "x <= 0", "at most 0"),
        (pl.Series([0, 1, 2], dtype=pl.UInt8), "x < 1", "0"),
        ([1, 2, 3], "x > 1 AND x <= 2", "2"),
        ([1, 2, 3], "x > 1.5 AND x < 3", "2"),
        ([1.0, 2.0, 3.0], "x > 1 AND x <= 2", "above 1 and at most 2"),
        ([1.0, 2.0, 3.0], "x BETWEEN 2.5 AND 2.5", "2.5"),
        ([1, 2, 3], "x > 1 AND x < 2", "impossible (no value meets its conditions)"),
        ([1, 2, 3], "x >= 1 AND x > 1 AND x < 9 AND x <= 9", "above 1 and below 9"),
        ([1, 2, 3], "x > 1 AND x <> 0 AND x <> 5 AND x <> 7", "above 1 and not 5 or 7"),
        ([1, 2, 3], "x IN (1, 2) AND x IN (2, 3)", "2"),
        ([1, 2, 3], "x = 1 OR x = 3", "1 or 3"),
        ([Decimal("0.10"), Decimal("0.25")], "x > 0.1 AND x < 0.12", "0.11"),
        (pl.Series([0.1, 0.2], dtype=pl.Float32), "x IN (0.1, 0.2) AND x <= 0.1", "0.1"),
        ([False, True], "x >= FALSE", "false or true"),
        (["yes", "no"], "x <> 'yes'", "no"),
        (VERSIONS, "x IN ('5.2', '5.3') AND x IN ('5.1', '5.2')", "5.2"),
        (VERSIONS, "x > 5.1", "above 5.1"),
        (VERSIONS, "x IN (5.2, 7)", "5.2 or 7"),
        (MANY_VERSIONS, f"x IN {tuple(MANY_VERSIONS[:9])}", "one of 9 values from 5.1 to 6.3"),
        (["missing", "not set"], "x = 'missing'", "'missing'"),
        (["a or b", "not set"], "x IN ('a or b', 'not set')", "'a or b' or 'not set'"),
        ([day.date() for day in DAYS], "x > '2026-03-01' AND x < '2026-03-03'", "2026-03-02"),
        (DAYS, "x > '2026-03-01'", "after 2026-03-01 00:00"),
        (DAYS, "x < '2026-03-02'", "before 2026-03-02"),
        (ZONED, "x >= '2026-03-02 00:00+01:00'", "no earlier than 2026-03-01 23:00 UTC"),
        ([dt.time(9), dt.time(17)], "x <= '09:30:00.25'", "no later than 09:30:00.25"),
        (SPANS, "x > '00:00:01.5'", "above 1.5 seconds"),
        (pd.Categorical([True, False]), "x = TRUE", "true"),
        (pd.Categorical([7, 205]), "x <> 205", "not 205"),
        (pd.Categorical([0.5, 2.0]), "x IN (2, 0.5)", "2 or 0.5"),
        (pd.Categorical(DAYS), "x = '2026-03-02'", "2026-03-02 00:00"),
        (pd.Categorical(SPANS), "x = INTERVAL '1 day'", "1 day"),
        (pd.cut([5, 20], [0, 10, 30]), "x = '(0, 10]'", "'(0, 10]'"),
    ],
)
def test_a_rule_that_a_user_wrote(values, text, words):
    assert str(fit(study(values)).rule(text)) == f"x is {words}"


def test_a_cut_that_a_user_wrote_stays_a_cut_in_the_breakdown():
    table = fit(study([0, 1])).breakdown(rules={"old": "x <= 0"})
    assert table["segment"].item() == '"x" <= 0'


def test_the_rows_of_every_kind_of_column_have_distinct_labels_and_their_own_rows():
    drawn = draw(0)
    table = drawn.fit.breakdown(drawn.frame.columns)
    assert not table.select("covariate", "level").is_duplicated().any()
    for row in table.iter_rows(named=True):
        rule = drawn.fit.rule(row["segment"])
        assert rule.mask(drawn.frame).sum() == row["n_control"] + row["n_treated"]


def test_the_text_alone_gives_the_words_of_every_column_that_is_not_text():
    drawn = draw(0)
    kinds = {"flag", "tenths", "float_id", "date", "timestamp", "time", "duration", "label"}
    cases = [case for case in drawn.cases if case.kinds <= kinds]
    assert len(cases) > 60
    for case in cases:
        assert any_segment_words(read_without_fit(case.text)) == str(drawn.fit.rule(case.text))
    assert all(read_without_fit(case.text) for case in drawn.cases)
