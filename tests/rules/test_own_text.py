"""Text that a user wrote selects the rows that DuckDB selects with that same text."""

import datetime as dt

import duckdb
import polars as pl
import pytest

from tecvar_frames import TecvarError
from tecvar_frames.rules.segment_text import any_segment_text
from tests.support.engines import OPTIONAL
from tests.support.inputs import fit, noise
from tests.support.rules import selected_by_each

ROWS = 300
MIDNIGHT, TICK = dt.datetime(2026, 3, 2), dt.timedelta(microseconds=1)
MOMENTS = [MIDNIGHT + step * TICK for step in (-(10**11), -1, 0, 1, 500_000, 10**11)]
COLUMNS = {
    "age": pl.Series([17, 18, 40, 41, 65], dtype=pl.Int8),
    "score": pl.Series([-0.5, -0.0, 0.1, 0.3, 0.1 + 0.2]),
    "single": pl.Series([0.1, 0.7, 0.9], dtype=pl.Float32),
    "store_id": pl.Series([3, 9, 17, 100]),
    "plan": pl.Series(["free", "basic", "pro"]),
    "city": pl.Series(["Bern", "Basel "]),
    "paid": pl.Series([True, False]),
    "day": pl.Series(MOMENTS).dt.date(),
    "iso": pl.Series(MOMENTS).dt.strftime("%Y-%m-%d"),
    "seen": pl.Series(MOMENTS),
    "clock": pl.Series(MOMENTS).dt.time(),
}
FRAME = pl.DataFrame(
    {
        name: values.extend_constant(None, 1).gather(
            noise(seed).integers(len(values) + 1, size=ROWS)
        )
        for seed, (name, values) in enumerate(COLUMNS.items())
    }
)
CUTS = [
    *(("age", "40"), ("age", "40.5"), ("score", "0.3"), ("score", "0"), ("single", "0.7")),
    *(("store_id", "9.00"), ("day", "'2026-03-02'"), ("day", "TIMESTAMP '2026-03-02 12:00:00'")),
    *(("iso", "'2026-03-02'"), ("seen", "'2026-03-02'"), ("seen", "'2026-03-01 23:59:59.999999'")),
    ("clock", "'00:00:00.5'"),
]
TEXTS = [f"{name} {sign} {cut}" for name, cut in CUTS for sign in ("<", "<=", ">", ">=", "=", "<>")]
TEXTS += [
    "age between 18 and 40 and plan != 'pro'",
    "age NOT BETWEEN 18 AND 40",
    "age BETWEEN 40 AND 18",
    "40 <= age AND .1 == score",
    "age IN (18, 65, 1000) OR score NOT IN (0, 0.3)",
    "age IN (18, 40.5)",
    "store_id IN ('3', 17, 4.5)",
    "single IN (0.1, 0.9)",
    "day IN ('2026-03-02', DATE '2026-03-03')",
    "seen BETWEEN '2026-03-01' AND '2026-03-02T00:00:00'",
    "seen <= '9999-12-31 23:59:59.999999'",
    "city = 'Rome'",
    "city <> 'Rome'",
    "paid",
    "NOT paid AND age > 18",
    "(paid OR age < 18)\nAND (plan NOT IN ('free') OR plan IS NULL)",
    "paid IS NOT TRUE",
    "paid IS FALSE OR paid = 'true'",
]


@pytest.fixture(scope="module")
def fitted():
    return fit(FRAME.with_columns(a=noise(20).integers(2, size=ROWS), y=noise().normal(size=ROWS)))


@pytest.fixture(scope="module")
def rules(fitted):
    return {text: fitted.rule(text) for text in TEXTS}


@pytest.fixture(scope="module")
def expected():
    with duckdb.connect() as connection:
        connection.from_arrow(FRAME.to_arrow()).create("t")
        found = connection.sql(f"SELECT {', '.join(f'({text})' for text in TEXTS)} FROM t")
        columns = zip(TEXTS, zip(*found.fetchall(), strict=True), strict=True)
        return {text: [row for row, met in enumerate(own) if met] for text, own in columns}


def test_as_a_mask(rules, expected):
    assert {text: rule.mask(FRAME).arg_true().to_list() for text, rule in rules.items()} == expected


def test_as_the_text_of_a_table(rules, expected):
    found = selected_by_each(FRAME, [any_segment_text(rule._segments) for rule in rules.values()])
    assert dict(zip(TEXTS, found, strict=True)) == expected


@pytest.mark.parametrize(
    "dialect",
    ["duckdb", "sqlite", *(pytest.param(name, marks=OPTIONAL) for name in ("postgres", "mysql"))],
)
def test_in_an_engine(start_engine, dialect, rules, expected):
    engine = start_engine(dialect)
    engine.load(FRAME)
    found = engine.select([rule.sql(dialect) for rule in rules.values()])
    assert dict(zip(TEXTS, found, strict=True)) == expected


@pytest.mark.parametrize(
    ("text", "inside"),
    [
        ("iso >= '2026-03-02 12:00'", ["2026-03-03"]),
        ("iso < '2026-03-02 12:00'", ["2026-02-28", "2026-03-01", "2026-03-02"]),
        ("iso = '2026-03-02 12:00'", []),
    ],
)
def test_dates_held_as_text_are_compared_as_dates(start_engine, text, inside):
    frame = FRAME.select("iso", a=noise(20).integers(2, size=ROWS), y=noise().normal(size=ROWS))
    rule, engine = fit(frame).rule(text), start_engine("sqlite")
    engine.load(frame)
    rows = frame["iso"].is_in(inside).arg_true().to_list()
    assert [rule.mask(frame).arg_true().to_list()] == engine.select([rule.sql("sqlite")]) == [rows]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("(" * 5_000 + "paid" + ")" * 5_000, "nested too deeply.*needs no parentheses"),
        ("CAST(" * 5_000 + "age" + " AS DOUBLE)" * 5_000 + " > 1", "nested too deeply"),
        ("age > 1 OR " * 5_000, "at its end"),
        (f"seen > INTERVAL '{'9' * 5_000} days'", "too large"),
        ("seen > INTERVAL '99999999999999 days'", "'seen' holds no time so far"),
        ("clock > '99999999999999:00'", "'clock' holds no time so far"),
        ("plan = '\ud800'", "not valid Unicode"),
    ],
    ids=lambda value: ascii(value[:20]),
)
def test_text_beyond_what_python_can_hold_gets_a_short_error(fitted, text, message):
    with pytest.raises(TecvarError, match=message) as caught:
        fitted.rule(text)
    assert len(str(caught.value)) < 1_000


def test_a_hundred_parentheses_and_any_exponent_are_read(fitted):
    assert str(fitted.rule("(" * 100 + "paid" + ")" * 100)) == "paid is true"
    everyone = fitted.rule("store_id <> 1e400000000 AND store_id > 1e-99999999999999999999")
    assert everyone.mask(FRAME).sum() == FRAME["store_id"].count()
