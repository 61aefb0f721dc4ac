"""A rule and its negation select exactly the right rows, wherever they are run."""

import os

import duckdb
import numpy as np
import polars as pl
import pytest

import tecvar_frames
from tecvar_frames import TecvarError
from tests.support.awkward import ROWS, draw
from tests.support.engines import OPTIONAL, library
from tests.support.rules import selected_by_each

SEEDS = range(int(os.environ.get("TECVAR_RULE_SEEDS", "2")))
UNLISTED = {"many amounts"}
DURATIONS = {"duration", "duration in nanoseconds"}
# The kinds of column that a dialect must refuse. It must write all others.
REFUSED = {
    "duckdb": UNLISTED,
    "postgres": UNLISTED,
    "sqlite": UNLISTED | DURATIONS | {"zoned"},
    "mysql": UNLISTED | DURATIONS | {"zoned"},
    "spark": UNLISTED | {"time"},
    "databricks": UNLISTED | {"time"},
    "bigquery": UNLISTED,
    "snowflake": UNLISTED | DURATIONS,
}
ENGINES = ["duckdb", "sqlite"]
ENGINES += [pytest.param(name, marks=OPTIONAL) for name in ("postgres", "mysql", "spark")]


def written(drawn, dialect):
    """Each case that the dialect can write, with its predicate."""
    found = []
    for case in drawn.cases:
        try:
            found.append((case, drawn.fit.rule(case.text).sql(dialect)))
        except TecvarError as error:
            named = str(error).split(" cannot")[0]
            refused = any(kind in named for kind in REFUSED[dialect] & case.kinds)
            if not (refused or (dialect == "bigquery" and ".b" in named)):
                raise
    assert len(found) > 0.75 * len(drawn.cases)
    return found


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("dialect", ENGINES)
def test_in_an_engine(start_engine, dialect, seed):
    engine, drawn = start_engine(dialect), draw(seed)
    engine.load(drawn.frame)
    cases, predicates = zip(*written(drawn, dialect), strict=True)
    kept, others = engine.select(predicates), engine.select([f"NOT {sql}" for sql in predicates])
    wrong = [
        sql
        for case, sql, inside, outside in zip(cases, predicates, kept, others, strict=True)
        if inside != case.rows or outside != sorted(set(range(ROWS)) - set(case.rows))
    ]
    print(f"{dialect}: {len(cases)} of {len(drawn.cases)} written, {len(wrong)} wrong")
    assert not wrong, "\n".join(wrong)


@pytest.mark.parametrize("seed", SEEDS)
def test_as_a_mask(seed):
    drawn = draw(seed)
    frame, table = drawn.frame, drawn.frame.to_pandas(use_pyarrow_extension_array=bool(seed % 2))
    # With a gap among them, pandas would round these to floats.
    table["whole_id"] = frame["whole_id"].to_pandas(use_pyarrow_extension_array=True)
    for case in drawn.cases:
        rule = drawn.fit.rule(case.text)
        lazily = frame.lazy().select(rule.mask(frame.lazy())).collect().to_series()
        for mask in (rule.mask(frame), rule.mask(table), lazily):
            assert mask.to_numpy().dtype == bool
            assert np.flatnonzero(mask.to_numpy()).tolist() == case.rows, case.text


@pytest.mark.parametrize("seed", SEEDS)
def test_as_the_text_of_a_table(seed):
    drawn = draw(seed)
    # The SQL of Polars 1 rounds a decimal of 38 digits twice, and may miss a tie with a cut.
    inexact = UNLISTED | ({"fine"} if pl.__version__.startswith("1.") else set())
    inexact |= {"half"} if duckdb.__version__.startswith("1.1.") else set()
    cases = [case for case in drawn.cases if not case.kinds & inexact]
    found = selected_by_each(drawn.frame, [case.text for case in cases])
    wrong = [case.text for case, rows in zip(cases, found, strict=True) if rows != case.rows]
    assert not wrong, "\n".join(wrong)


@pytest.mark.parametrize("rows", [True, False])
def test_from_a_saved_fit(start_engine, rows, tmp_path):
    engine, drawn = start_engine("sqlite"), draw(0)
    loaded = tecvar_frames.load(drawn.fit.save(tmp_path / "fit.tecvar", rows=rows))
    engine.load(drawn.frame)
    for case, _ in written(drawn, "sqlite"):
        rule = loaded.rule(case.text)
        assert engine.select([rule.sql("sqlite")]) == [case.rows], case.text
        assert rule.mask(drawn.frame).arg_true().to_list() == case.rows, case.text


@pytest.mark.parametrize(
    "dialect",
    [pytest.param(name, marks=OPTIONAL) for name in ("bigquery", "snowflake", "databricks")],
)
def test_a_parser_finds_the_names_and_labels_of_the_engines_that_are_not_run(dialect):
    sqlglot, drawn = library("sqlglot"), draw(0)

    def found(kind, text, dialect):
        return {node.name for node in sqlglot.parse_one(text, dialect).find_all(kind)}

    labels = {label for column in drawn.frame.select(pl.col(pl.String)) for label in column}
    for case, sql in written(drawn, dialect):
        assert found(sqlglot.exp.Column, sql, dialect) == found(
            sqlglot.exp.Column, case.text, "duckdb"
        )
        named = found(sqlglot.exp.Literal, case.text, "duckdb") & labels
        if case.kinds <= {"label", "category", "city", "yes or no"}:
            assert found(sqlglot.exp.Literal, sql, dialect) >= named, sql
