"""A table with every type of column that an engine has, made in that engine's own SQL.

Each expression takes `k`, which is a whole number from 0 to 4 or NULL. `t` is the text of `k`.
"""

import duckdb

from tests.support.engines import ROW, quoted

ROWS = 360
_LABEL = "CASE k WHEN 0 THEN 'free' WHEN 1 THEN 'Free' WHEN 2 THEN 'pro' WHEN 3 THEN 'né' END"
_MOMENT = "'2026-03-08 0' || t || ':30:00.25'"
_CLOCK = "'0' || t || ':30:00.25'"
_UUID = "'00000000-0000-0000-0000-00000000000' || t"


def _cast(values, *types):
    return {kind: f"CAST({values} AS {kind})" for kind in types}


# By engine and type, the values of the columns that can be covariates.
USABLE = {
    "duckdb": {
        **_cast("k", "TINYINT", "SMALLINT", "INTEGER", "BIGINT", "HUGEINT", "UTINYINT"),
        **_cast("k", "USMALLINT", "UINTEGER", "UBIGINT", "UHUGEINT"),
        **_cast("k / 10", "REAL", "DOUBLE", "DECIMAL(4, 1)", "DECIMAL(38, 20)"),
        **_cast("k > 1", "BOOLEAN"),
        **_cast(_LABEL, "VARCHAR", "ENUM('pro', 'free', 'Free', 'né')"),
        **_cast(_MOMENT, "DATE", "TIMESTAMP", "TIMESTAMP_S", "TIMESTAMP_MS", "TIMESTAMP_NS"),
        **_cast(_MOMENT, "TIMESTAMPTZ"),
        **_cast(_CLOCK, "TIME"),
        **_cast(f"{_CLOCK} || '+02'", "TIMETZ"),
        **_cast(_UUID, "UUID"),
        "JSON": f"to_json({_LABEL})",
        "INTERVAL": "to_months(k // 3) + to_hours(k)",
    },
    "postgres": {
        **_cast("k", "SMALLINT", "INTEGER", "BIGINT"),
        **_cast("k / 10.0", "REAL", "DOUBLE PRECISION", "NUMERIC(4, 1)", "NUMERIC(100, 2)"),
        **_cast("k / 4.0 + 1e-12", "NUMERIC"),
        "NUMERIC with NaN": "CASE WHEN k < 4 THEN CAST(k AS NUMERIC) ELSE 'NaN' END",
        **_cast(f"{_CLOCK} || '+02'", "TIMETZ"),
        **_cast("k > 1", "BOOLEAN"),
        **_cast(_LABEL, "TEXT", "VARCHAR(9)", "CHAR(9)", "NAME", "CITEXT", "plan", "loose_text"),
        **_cast(_MOMENT, "DATE", "TIMESTAMP", "TIMESTAMPTZ"),
        **_cast(_CLOCK, "TIME"),
        **_cast(_UUID, "UUID"),
        **_cast("'10.0.0.' || t", "INET", "CIDR"),
        **_cast("'08:00:2b:01:02:0' || t", "MACADDR"),
        "INTERVAL": "k * INTERVAL '20 hours'",
    },
    "mysql": {
        **dict.fromkeys(["TINYINT", "SMALLINT", "MEDIUMINT", "INT", "BIGINT UNSIGNED"], "k"),
        **dict.fromkeys(["FLOAT", "DOUBLE", "DECIMAL(4, 1)", "DECIMAL(38, 20)"], "k / 10"),
        **dict.fromkeys(["TEXT", "VARCHAR(9)", "CHAR(9)", "TEXT CHARACTER SET latin1"], _LABEL),
        **dict.fromkeys(["ENUM('pro', 'free', 'né')", "SET('pro', 'free', 'né')"], _LABEL),
        **dict.fromkeys(["DATETIME(6)", "TIMESTAMP(6) NULL"], _MOMENT),
        "BOOLEAN": "k > 1",
        "DATE": "DATE '2026-03-01' + INTERVAL k DAY",
        "YEAR": "2020 + k",
        "TIME(6)": _CLOCK,
        "UUID": _UUID,
    },
    "sqlite": {
        **dict.fromkeys(["INTEGER", "BOOLEAN"], "k > 1"),
        **dict.fromkeys(["REAL", "NUMERIC"], "k / 2.0"),
        **dict.fromkeys(["TEXT", "TEXT COLLATE NOCASE", "TEXT COLLATE RTRIM"], _LABEL),
        "DATE": "'2026-03-0' || (k + 1)",
        "TIMESTAMP": _MOMENT,
        "TIME": _CLOCK,
    },
    "spark": {
        **_cast("k", "TINYINT", "SMALLINT", "INT", "BIGINT"),
        **_cast("k / 10", "FLOAT", "DOUBLE", "DECIMAL(4, 1)", "DECIMAL(38, 20)"),
        **_cast("k > 1", "BOOLEAN"),
        **_cast(_LABEL, "STRING", "VARCHAR(9)", "CHAR(9)"),
        **_cast(_MOMENT, "DATE", "TIMESTAMP", "TIMESTAMP_NTZ"),
        **_cast(_CLOCK, "TIME"),
        "STRING COLLATE UTF8_LCASE": f"({_LABEL}) COLLATE UTF8_LCASE",
        "INTERVAL DAY TO SECOND": "k * INTERVAL '20' HOUR",
    },
}
# DuckDB 1.1 sends the first as bytes, and finds no value of the second equal to a time of day.
if duckdb.__version__.startswith("1.1."):
    del USABLE["duckdb"]["UHUGEINT"], USABLE["duckdb"]["TIMETZ"]
# These columns are skipped as covariates, and must not keep the others from being read.
UNUSABLE = {
    "duckdb": {
        "BLOB": "encode(t)",
        "LIST": "[k]",
        "ARRAY": "array_value(k)",
        "MAP": "map([1], [k])",
        "STRUCT": "{k: k}",
    },
    "postgres": {
        **_cast("t", "BYTEA"),
        "ARRAY": "ARRAY[k]",
        "POINT": "point(k, k)",
    },
    "mysql": {"BLOB": "t", "BIT(3)": "k"},
    "sqlite": {"BLOB": "CAST(t AS BLOB)"},
    "spark": {
        **_cast("t", "BINARY"),
        "ARRAY": "array(current_timestamp())",
        "MAP": "map(1, current_timestamp())",
        "STRUCT": "named_struct('k', current_timestamp(), 'k', k)",
        "VARIANT": "parse_json(t)",
        "GEOMETRY": "st_geomfromwkb(X'0101000000000000000000F03F0000000000000040')",
        "GEOGRAPHY": "st_geogfromwkb(X'0101000000000000000000F03F0000000000000040')",
        "INTERVAL YEAR TO MONTH": "make_ym_interval(0, k)",
        "INTERVAL": "make_interval(0, k, 0, k)",
    },
}


def create(engine, dialect, columns):
    """Make the table t, with a treatment `a`, an outcome `y`, and each column named as its type."""
    mark = "`" if dialect in ("mysql", "spark") else '"'
    values = ", ".join(
        f"({row}, {row // 6 % 2}, {row * 37 % 101}, "
        + ("NULL, NULL)" if row % 6 == 5 else f"{row % 6}, '{row % 6}')")
        for row in range(ROWS)
    )
    selected = ", ".join(f"{sql} AS {quoted(kind, mark)}" for kind, sql in columns.items())
    query = f"WITH r({ROW}, a, y, k, t) AS (VALUES {values}) SELECT {selected}, {ROW}, a, y FROM r"
    if dialect == "spark":
        engine.session.sql(query).createOrReplaceTempView("t")
        return
    engine.run("DROP TABLE IF EXISTS t")
    if dialect in ("duckdb", "postgres"):
        engine.run(f"CREATE TABLE t AS {query}")
        return
    declared = ", ".join(f"{quoted(kind, mark)} {kind}" for kind in columns)
    engine.run(f"CREATE TABLE t ({declared}, {ROW} INT, a INT, y INT)")
    engine.run(f"INSERT INTO t {query}")
