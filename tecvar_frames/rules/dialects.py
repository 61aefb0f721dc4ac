"""Lists what differs between SQL engines. In a template, `{}` stands for a column or a value."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from tecvar_frames.core.errors import TecvarError, nearest

_CONTROL = r"\x00-\x1f\x7f"


@dataclass(frozen=True, kw_only=True)
class Dialect:
    name: Callable[[str], str]
    text: Callable[[str], str]
    # These make a column and a label compare byte for byte whatever the column's collation.
    exact_column: str = "{}"
    exact_label: str = "{}"
    # Where those two cannot, this writes the whole comparison, or with True its opposite.
    exact_labels: Callable[[str, Sequence[str], bool], str] | None = None
    double: str = "CAST({} AS DOUBLE)"
    # This is None where the engine stores no NaN.
    is_nan: str | None
    decimals_hold_nan: bool = False
    # This reads a category of numbers where pandas stores it as text that equals no number.
    number_level: str = "{}"
    # This gives a float as the driver does, where that widens single precision through text.
    as_fetched: str | None = None
    # These write each kind of time, and are None where the engine has no sure form for it.
    date: str = "DATE '{}'"
    timestamp: str = "TIMESTAMP '{}'"
    instant: str | None
    clock: str | None = "TIME '{}'"
    seconds: str | None
    # This is true where timestamps and times of day are ISO text, which needs neither template.
    times_are_text: bool = False
    # These are the columns that those values are compared with.
    date_column: str = "{}"
    timestamp_column: str = "{}"
    clock_column: str = "{}"
    # This matches a name that no quoting carries through.
    unwritable_name: str = r"\A\Z|\x00"


def _doubling(mark: str) -> Callable[[str], str]:
    return lambda text: mark + text.replace(mark, mark * 2) + mark


def _backslashed(text: str, mark: str = "'") -> str:
    """Spark fills in ${...} even between quotes, so that is escaped too."""
    text = text.replace("\\", "\\\\").replace(mark, "\\" + mark)
    coded = re.sub(rf"[{_CONTROL}]|\$(?=\{{)", lambda found: f"\\u{ord(found[0]):04x}", text)
    return mark + coded + mark


def _postgres_text(text: str) -> str:
    """An E string reads the same under any standard_conforming_strings."""
    quoted = _doubling("'")(text)
    return "E" + quoted.replace("\\", "\\\\") if "\\" in text else quoted


def _postgres_labels(name: str, labels: Sequence[str], negated: bool) -> str:
    """Compare by PostgreSQL's own operator, as that of citext ignores case under any collation.

    A cast to text would not do: the labels must be read in the column's type, whatever that is.
    """
    operator = f"OPERATOR(pg_catalog.{'<>' if negated else '='})"
    if len(labels) == 1:
        return f'{name} {operator} {_postgres_text(labels[0])} COLLATE "C"'
    items = ", ".join('"' + re.sub(r'(["\\])', r"\\\1", label) + '"' for label in labels)
    array = _postgres_text("{" + items + "}")
    return f'{name} {operator} {"ALL" if negated else "ANY"} ({array} COLLATE "C")'


def _mysql_text(text: str) -> str:
    """Bytes read the same under any sql_mode and character set of the connection."""
    if text.isascii() and not re.search(rf"[\\{_CONTROL}]", text):
        return _doubling("'")(text)
    return f"X'{text.encode().hex()}'"


_SPARK = Dialect(
    name=_doubling("`"),
    text=_backslashed,
    exact_column="CAST({} AS BINARY)",
    exact_label="CAST({} AS BINARY)",
    is_nan="isnan({})",
    timestamp="TIMESTAMP_NTZ '{}'",
    instant="TIMESTAMP '{}+00:00'",
    clock=None,
    seconds="INTERVAL '{}' SECOND",
    unwritable_name=r"\A\Z|\x00|\$\{",
)

DIALECTS = {
    "duckdb": Dialect(
        name=_doubling('"'),
        text=_doubling("'"),
        exact_column='CAST({} AS VARCHAR) COLLATE "binary"',
        is_nan="isnan({})",
        instant="TIMESTAMPTZ '{}+00:00'",
        seconds="to_seconds({})",
        clock_column="CAST({} AS TIME)",
    ),
    "postgres": Dialect(
        name=_doubling('"'),
        text=_postgres_text,
        exact_labels=_postgres_labels,
        double="CAST({} AS DOUBLE PRECISION)",
        is_nan="CAST({} AS DOUBLE PRECISION) = 'NaN'",
        decimals_hold_nan=True,
        number_level="CAST(CAST({} AS TEXT) AS NUMERIC)",
        as_fetched="CAST(CAST({} AS TEXT) AS DOUBLE PRECISION)",
        instant="TIMESTAMPTZ '{}+00:00'",
        seconds="INTERVAL '{} seconds'",
        # A time with an offset would be compared with the value in the session's zone.
        clock_column="CAST({} AS TIME)",
    ),
    "mysql": Dialect(
        name=_doubling("`"),
        text=_mysql_text,
        exact_column="CAST(CONVERT({} USING utf8mb4) AS BINARY)",
        is_nan=None,
        as_fetched="CAST(CAST({} AS CHAR) AS DOUBLE)",
        instant=None,
        seconds=None,
    ),
    "sqlite": Dialect(
        # In double quotes, a name that the table lacks would be read as text.
        name=_doubling("`"),
        text=_doubling("'"),
        exact_column="{} COLLATE BINARY",
        double="CAST({} AS REAL)",
        is_nan=None,
        number_level="CAST({} AS NUMERIC)",
        date="'{}'",
        times_are_text=True,
        instant=None,
        seconds=None,
        date_column="date({})",
        timestamp_column="replace({}, 'T', ' ')",
    ),
    "spark": _SPARK,
    "databricks": _SPARK,
    "bigquery": Dialect(
        name=lambda name: _backslashed(name, "`"),
        text=_backslashed,
        exact_column="CAST({} AS BYTES)",
        exact_label="CAST({} AS BYTES)",
        double="CAST({} AS FLOAT64)",
        is_nan="IS_NAN({})",
        timestamp="DATETIME '{}'",
        instant="TIMESTAMP '{}+00:00'",
        seconds="INTERVAL {} SECOND",
        # Even between backticks, a dot may be read as a path.
        unwritable_name=r"\A\Z|\x00|\.",
    ),
    "snowflake": Dialect(
        name=_doubling('"'),
        text=_backslashed,
        exact_column="COLLATE({}, 'utf8')",
        is_nan="CAST({} AS DOUBLE) = 'NaN'",
        timestamp="CAST('{}' AS TIMESTAMP_NTZ)",
        instant="CAST('{} +00:00' AS TIMESTAMP_TZ)",
        seconds=None,
    ),
}


def find_dialect(name: object) -> Dialect:
    if isinstance(name, str) and name.lower() in DIALECTS:
        return DIALECTS[name.lower()]
    advice = "Use 'mysql'." if str(name).lower() == "mariadb" else nearest(name, DIALECTS)
    raise TecvarError(f"There is no SQL dialect {name!r}. {advice}")
