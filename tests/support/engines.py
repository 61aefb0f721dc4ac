"""Real SQL engines, each private to the tests. Their text columns ignore case, as many do."""

import datetime as dt
import importlib
import os
import shutil
import sqlite3
import subprocess
import sys
import tempfile
import time
import warnings
from contextlib import closing, contextmanager
from pathlib import Path

import duckdb
import polars as pl
import pytest

ROW = "place"
# One process runs all of these tests, so that each engine starts once.
OPTIONAL = [
    pytest.mark.engine,
    pytest.mark.xdist_group("engines"),
    pytest.mark.filterwarnings("ignore:PySpark does not yet fully support pandas"),
    pytest.mark.filterwarnings("ignore::DeprecationWarning:ibis"),
]


def absent(reason):
    if os.environ.get("TECVAR_ENGINES") == "required":
        pytest.fail(reason)
    pytest.skip(reason)


def library(name):
    try:
        with warnings.catch_warnings(action="ignore"):
            return importlib.import_module(name)
    except ImportError:
        return absent(f"{name} is not installed. It comes with the `engines` extra.")


def program(name, *folders):
    path = os.pathsep.join([os.environ["PATH"], *map(str, folders)])
    return shutil.which(name, path=path) or absent(f"{name} is not installed: see docs/rules.md.")


def quoted(name, mark):
    return mark + name.replace(mark, mark * 2) + mark


def plain(frame):
    """Return the same values in types that every engine has, with the rows' numbers."""
    types = {
        pl.Categorical: pl.String,
        pl.Enum: pl.String,
        pl.UInt64: pl.Int64,
        pl.Float16: pl.Float32,
        pl.Datetime("ns"): pl.Datetime("us"),
        pl.Duration("ns"): pl.Duration("us"),
    }
    for dtype, wanted in types.items():
        frame = frame.cast({name: wanted for name, own in frame.schema.items() if own == dtype})
    return frame.with_row_index(ROW).cast({ROW: int})


class Database:
    """Holds one table, t, through a DB-API connection."""

    def __init__(self, connection, types, *, mark='"', parameter="%s", adapt=lambda value: value):
        self.connection, self.types = connection, types
        self.mark, self.parameter, self.adapt = mark, parameter, adapt

    def run(self, query):
        with closing(self.connection.cursor()) as cursor:
            cursor.execute(query)
            return list(cursor.fetchall()) if cursor.description else []

    def column_type(self, dtype):
        if dtype.is_integer():
            return "BIGINT"
        if dtype == pl.Decimal:
            return self.types.get(pl.Decimal, f"DECIMAL({dtype.precision}, {dtype.scale})")
        return self.types["zoned" if getattr(dtype, "time_zone", None) else dtype.base_type()]

    def load(self, frame):
        frame = plain(frame)
        columns = (f"{quoted(c.name, self.mark)} {self.column_type(c.dtype)}" for c in frame)
        self.run("DROP TABLE IF EXISTS t")
        self.run(f"CREATE TABLE t ({', '.join(columns)})")
        self.fill(frame)

    def fill(self, frame):
        rows = [tuple(map(self.adapt, row)) for row in frame.rows()]
        with closing(self.connection.cursor()) as cursor:
            slots = ", ".join([self.parameter] * frame.width)
            cursor.executemany(f"INSERT INTO t VALUES ({slots})", rows)

    def select(self, predicates):
        """The numbers of the rows that each predicate keeps."""
        queries = (f"SELECT {ROW} FROM t WHERE {predicate}" for predicate in predicates)
        return [sorted(row for (row,) in self.run(query)) for query in queries]


_STANDARD = {pl.Boolean: "BOOLEAN", pl.Date: "DATE", pl.Float32: "REAL", pl.Time: "TIME(6)"}
_LIKE_POSTGRES = _STANDARD | {
    pl.Float64: "DOUBLE PRECISION",
    pl.Datetime: "TIMESTAMP",
    pl.Duration: "INTERVAL",
    "zoned": "TIMESTAMPTZ",
}


class DuckDB(Database):
    def fill(self, frame):
        self.connection.from_arrow(frame.to_arrow()).insert_into("t")


@contextmanager
def start_duckdb():
    with duckdb.connect() as connection:
        connection.execute("SET GLOBAL TimeZone = 'America/Denver'")
        types = _LIKE_POSTGRES | {pl.String: "VARCHAR COLLATE NOCASE", pl.Time: "TIME"}
        yield DuckDB(connection, types)


@contextmanager
def start_sqlite():
    def adapt(value):
        return value if value is None or isinstance(value, int | float) else str(value)

    types = dict.fromkeys(_LIKE_POSTGRES, "TEXT") | {pl.String: "TEXT COLLATE NOCASE"}
    types |= dict.fromkeys([pl.Float32, pl.Float64, pl.Decimal], "REAL") | {pl.Boolean: "INTEGER"}
    with closing(sqlite3.connect(":memory:")) as connection:
        yield Database(connection, types, parameter="?", adapt=adapt)


@contextmanager
def server(command, connect, refused, **options):
    """Runs a server for as long as its first connection is in use."""
    process = subprocess.Popen(
        command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, **options
    )
    try:
        deadline = time.monotonic() + 120
        while True:
            try:
                connection = connect()
                break
            except refused:
                if process.poll() is not None or time.monotonic() > deadline:
                    raise
                time.sleep(0.1)
        with closing(connection):
            yield connection
    finally:
        process.terminate()
        process.wait()


@contextmanager
def start_postgres():
    psycopg = library("psycopg")
    initdb = Path(program("initdb", *Path("/usr/lib/postgresql").glob("*/bin")))
    with tempfile.TemporaryDirectory() as folder:
        options = {"cwd": folder}
        if os.geteuid() == 0:  # PostgreSQL refuses to run as root.
            shutil.chown(folder, "nobody")
            options["user"] = "nobody"
        setup = [
            initdb,
            "data",
            "--no-sync",
            "-A",
            "trust",
            "-U",
            "test",
            "-E",
            "UTF8",
            "--locale=C",
        ]
        subprocess.run(setup, check=True, capture_output=True, **options)
        command = [initdb.with_name("postgres"), "-D", "data", "-F", "-h", "", "-k", folder]

        def connect():
            return psycopg.connect(host=folder, user="test", dbname="postgres", autocommit=True)

        with server(command, connect, psycopg.OperationalError, **options) as connection:
            connection.execute("SET TIME ZONE 'America/Denver'")
            connection.execute(
                "CREATE COLLATION loose (provider = icu, locale = 'und-u-ks-level1', "
                "deterministic = false)"
            )
            connection.execute("CREATE EXTENSION citext")
            connection.execute("CREATE DOMAIN loose_text AS CITEXT")
            connection.execute("CREATE TYPE plan AS ENUM ('pro', 'free', 'Free', 'né')")
            yield Database(connection, _LIKE_POSTGRES | {pl.String: "CITEXT COLLATE loose"})


@contextmanager
def start_mysql():
    def adapt(value):
        if isinstance(value, dt.timedelta):
            return value.total_seconds()
        return None if value != value else value

    pymysql = library("pymysql")
    install, daemon = program("mariadb-install-db"), program("mariadbd", "/usr/sbin")
    with tempfile.TemporaryDirectory() as folder:
        socket = Path(folder, "socket")
        private = ["--no-defaults", f"--datadir={folder}/data", "--innodb-log-file-size=4M"]
        private += ["--user=root"] * (os.geteuid() == 0)
        subprocess.run([install, *private, "--skip-test-db"], check=True, capture_output=True)
        command = [
            daemon,
            *private,
            f"--socket={socket}",
            "--skip-networking",
            "--skip-grant-tables",
        ]

        def connect():
            socket.stat()
            return pymysql.connect(unix_socket=str(socket), user="test", autocommit=True)

        types = _STANDARD | {pl.String: "TEXT", pl.Float32: "FLOAT"}
        types |= dict.fromkeys([pl.Float64, pl.Duration], "DOUBLE")
        types |= dict.fromkeys([pl.Datetime, "zoned"], "DATETIME(6)")
        with server(command, connect, (FileNotFoundError, pymysql.OperationalError)) as connection:
            database = Database(connection, types, mark="`", adapt=adapt)
            database.run("CREATE DATABASE rules COLLATE utf8mb4_general_ci")
            database.run("USE rules")
            database.run("SET sql_mode = CONCAT(@@sql_mode, ',PIPES_AS_CONCAT')")
            yield database


def ibis_table(engine, dialect):
    library("pyarrow_hotfix")  # Another package may have brought Ibis without its extra.
    backend = getattr(library("ibis"), dialect).from_connection(engine.connection)
    engine.run("SET TimeZone = 'America/Denver'")  # Ibis has set it to UTC.
    return backend.table("t")


class Spark:
    def __init__(self, session, folder):
        self.session, self.folder = session, folder

    def frame(self, frame):
        """Through a file, with the names put back afterwards. Spark has no times of day."""
        path = Path(tempfile.mkdtemp(dir=self.folder), "rows.parquet")
        numbered = pl.DataFrame(column.alias(f"c{place}") for place, column in enumerate(frame))
        numbered.cast({pl.Time: pl.String, pl.Duration: pl.Int64}).write_parquet(path)
        read = self.session.read.parquet(str(path))
        spans = {
            column.name: read[column.name] * self._microsecond()
            for column in numbered
            if column.dtype == pl.Duration
        }
        return read.withColumns(spans).toDF(*frame.columns)

    def _microsecond(self):
        return library("pyspark.sql.functions").expr("INTERVAL '0.000001' SECOND")

    def load(self, frame):
        frame = plain(frame)
        columns = [
            f"{quoted(name, '`')}{' COLLATE UTF8_LCASE' * (dtype == pl.String)} {quoted(name, '`')}"
            for name, dtype in frame.schema.items()
        ]
        self.frame(frame).selectExpr(*columns).createOrReplaceTempView("t")

    def select(self, predicates):
        """Many to a query, as each query takes Spark a good part of a second."""
        found = []
        for start in range(0, len(predicates), 100):
            columns = ", ".join(predicates[start : start + 100])
            rows = sorted(map(tuple, self.session.sql(f"SELECT {ROW}, {columns} FROM t").collect()))
            numbers, *answers = zip(*rows, strict=True)
            found += [[n for n, kept in zip(numbers, own, strict=True) if kept] for own in answers]
        return found


@contextmanager
def start_spark():
    spark = library("pyspark.sql")
    program("java")
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        patch.setenv("SPARK_LOCAL_IP", "127.0.0.1")
        patch.setenv("PYSPARK_PYTHON", sys.executable)
        settings = {
            "spark.driver.host": "127.0.0.1",
            "spark.driver.extraJavaOptions": "-XX:TieredStopAtLevel=1",
            "spark.local.dir": folder,
            "spark.sql.session.timeZone": "America/Denver",
            "spark.sql.shuffle.partitions": "1",
            "spark.sql.timeType.enabled": "true",
            "spark.sql.warehouse.dir": folder,
            "spark.ui.enabled": "false",
            "spark.ui.showConsoleProgress": "false",
        }
        session = spark.SparkSession.builder.master("local[1]").config(map=settings).getOrCreate()
        try:
            yield Spark(session, folder)
        finally:
            session.stop()


STARTERS = {
    "duckdb": start_duckdb,
    "sqlite": start_sqlite,
    "postgres": start_postgres,
    "mysql": start_mysql,
    "spark": start_spark,
}
