"""From an engine's own table to a fit, and from the fit's segments back into that table."""

import warnings

import numpy as np
import pandas as pd
import pytest

from tecvar_frames import TecvarError, TecvarWarning
from tests.support import native_types
from tests.support.engines import OPTIONAL, ibis_table
from tests.support.inputs import fit, to_polars
from tests.support.native_types import ROWS, USABLE

# A dialect must refuse these types, and write all others.
REFUSED = {"mysql": {"TIME(6)"}, "spark": {"TIME"}, ("postgres", "categories"): {"TIMETZ"}}
ROUTES = [
    *(("duckdb", route) for route in ("engine", "pandas", "categories")),
    *(("sqlite", route) for route in ("pandas", "categories")),
    *(
        pytest.param(dialect, route, marks=OPTIONAL)
        for dialect, routes in {
            "duckdb": ["ibis"],
            "postgres": ["ibis", "pandas", "categories"],
            "mysql": ["pandas", "categories"],
            "spark": ["engine", "categories"],
        }.items()
        for route in routes
    ),
]


def fetched(engine, dialect, route):
    if route == "ibis":
        return ibis_table(engine, dialect)
    if route == "engine":
        return (engine.session if dialect == "spark" else engine.connection).table("t")
    if dialect == "spark":
        table = engine.session.table("t").toArrow().to_pandas(integer_object_nulls=True)
    elif dialect == "duckdb":
        # DuckDB gives pandas neither of these types.
        plain = {"UHUGEINT": "UHUGEINT::BIGINT AS UHUGEINT", "TIMETZ": "TIMETZ::TIME AS TIMETZ"}
        rows = engine.connection.table("t")
        table = rows.project(", ".join(plain.get(name, f'"{name}"') for name in rows.columns)).df()
    else:
        with warnings.catch_warnings(action="ignore"):  # pandas would prefer SQLAlchemy.
            table = pd.read_sql("SELECT * FROM t", engine.connection)
    return table.astype(dict.fromkeys(USABLE[dialect], "category")) if route != "pandas" else table


@pytest.mark.parametrize(("dialect", "route"), ROUTES)
def test_every_type_of_column(start_engine, dialect, route):
    engine, columns = start_engine(dialect), USABLE[dialect]
    native_types.create(engine, dialect, columns)
    table = fetched(engine, dialect, route)
    with warnings.catch_warnings(action="ignore", category=TecvarWarning):
        fitted = fit(table, covariates=list(columns))
        groups = to_polars(fitted.breakdown(list(columns))).drop_nulls("segment")
    assert set(groups["covariate"]) == set(columns)

    written, refused = [], set()
    sizes = groups["n_control"] + groups["n_treated"]
    for name, text, size in zip(groups["covariate"], groups["segment"], sizes, strict=True):
        try:
            written.append((name, fitted.rule(text).sql(dialect), size))
        except TecvarError:
            refused.add(name)
    assert refused == REFUSED.get(dialect, set()) | REFUSED.get((dialect, route), set())
    kept = engine.select([sql for _, sql, _ in written])
    others = engine.select([f"NOT {sql}" for _, sql, _ in written])

    wrong, times_selected = [], {name: np.zeros(ROWS) for name in columns.keys() - refused}
    for (name, sql, size), inside, outside in zip(written, kept, others, strict=True):
        if len(inside) != size or sorted(inside + outside) != list(range(ROWS)):
            wrong.append(f"{sql} selects {len(inside)} rows, for {size}")
        if name in times_selected:
            times_selected[name][inside] += 1
    print(f"{dialect} through {route}: {len(columns)} types, {len(written)} rules")
    assert not wrong, "\n".join(wrong)
    assert [name for name, times in times_selected.items() if (times != 1).any()] == []


# For each column, its values in PostgreSQL, the text that a fit saw of them, and a rule on that.
COERCED = {
    "flag": ("k > 1", ["false"] * 2 + ["true"] * 3, "flag = 'true'"),
    "span": (
        "k * INTERVAL '1 hour'",
        [f"0 days 0{k}:00:00" for k in range(5)],
        "span <> '0 days 01:00:00'",
    ),
    "moment": (
        "TIMESTAMPTZ '2026-03-01 00:00:00.5+00' + k * INTERVAL '1 day'",
        [f"2026-03-0{k + 1} 00:00:00.500000+00:00" for k in range(5)],
        "moment IN ('2026-03-01 00:00:00.500000+00:00', '2026-03-03 00:00:00.500000+00:00')",
    ),
}


@pytest.mark.parametrize("dialect", [pytest.param("postgres", marks=OPTIONAL)])
def test_postgres_reads_a_label_in_the_type_of_its_column(start_engine, dialect):
    """A CSV file holds such text, as does a category in a file of an earlier release."""
    engine, codes = start_engine(dialect), np.arange(ROWS) % 6
    native_types.create(engine, dialect, {name: sql for name, (sql, *_) in COERCED.items()})
    table = pd.DataFrame({"a": np.arange(ROWS) // 6 % 2, "y": np.arange(ROWS) * 37 % 101})
    for name, (_, labels, _) in COERCED.items():
        table[name] = pd.Categorical(np.array([*labels, None])[codes])
    rules = [fit(table).rule(text) for *_, text in COERCED.values()]
    expected = [
        np.flatnonzero(np.isin(codes, own)).tolist() for own in ([2, 3, 4], [0, 2, 3, 4], [0, 2])
    ]
    assert engine.select([rule.sql(dialect) for rule in rules]) == expected
