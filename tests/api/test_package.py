"""What importing does, and what editors and type checkers see."""

import inspect
import pydoc
import subprocess
import sys
from pathlib import Path

import pandas as pd
import polars as pl
import pytest

import tecvar_frames
from tecvar_frames.core.options import (
    AllOptions,
    DecisionOptions,
    HarmOptions,
    PlanOptions,
    QueryOptions,
    StudyOptions,
    declared,
)


def run(script):
    return subprocess.check_output([sys.executable, "-W", "error", "-c", script], text=True).split()


def test_heavy_libraries_load_only_when_needed():
    script = """
import sys, tecvar_frames
heavy = {"sklearn", "pandas", "matplotlib", "dask", "duckdb", "pyarrow", "scipy"}
print("import:", *heavy & set(sys.modules))
tecvar_frames.simulate(600).frame.tecvar.cvar_bounds("a", "y", learner="linear", alphas=[0.5, 1])
print("linear:", *{"sklearn", "pandas", "matplotlib"} & set(sys.modules))
"""
    assert run(script) == ["import:", "linear:"]


@pytest.mark.parametrize("order", ["pandas, tecvar_frames", "tecvar_frames, pandas"])
def test_the_accessor_appears_whichever_is_imported_first(order):
    script = f"import {order}; print(pandas.DataFrame().tecvar.fit.__name__)"
    assert run(script) == ["fit"]


@pytest.mark.parametrize(
    ("function", "options"),
    [
        (tecvar_frames.cvar_bounds, AllOptions),
        (tecvar_frames.fit, StudyOptions),
        (tecvar_frames.plan, PlanOptions),
        (pd.DataFrame().tecvar.plan, PlanOptions),
        (tecvar_frames.RiskFit.cvar_bounds, QueryOptions),
        (tecvar_frames.RiskFit.decide, DecisionOptions),
        (tecvar_frames.RiskFit.report, DecisionOptions),
        (tecvar_frames.RiskFit.segments, HarmOptions),
        (pl.DataFrame().tecvar.cvar_bounds, AllOptions),
        (pl.LazyFrame().tecvar.fit, StudyOptions),
        (pd.DataFrame().tecvar.cvar_bounds, AllOptions),
    ],
)
def test_help_shows_every_option(function, options):
    text, parameters = pydoc.render_doc(function), inspect.signature(function).parameters
    assert len(declared(options)) >= 5
    for name, option in declared(options).items():
        assert option.meaning in " ".join(text.split())
        assert parameters[name].default == option.default


USER_CODE = """
from typing import assert_type

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import polars.selectors as cs

import tecvar_frames as tf


def use(eager: pl.DataFrame, table: pd.DataFrame, relation: duckdb.DuckDBPyRelation) -> None:
    assert_type(tf.cvar_bounds(eager, "a", ["y"], alphas=np.linspace(0.1, 1, 4)), pl.DataFrame)
    assert_type(tf.cvar_bounds(eager.lazy(), "a", pl.col("y"), by=cs.string()), pl.LazyFrame)
    assert_type(tf.cvar_bounds(table, "a", "y", covariates=table.columns), pd.DataFrame)
    assert_type(tf.cvar_bounds(relation, "a", "y", alphas=[0.5, 1]), pl.DataFrame)
    assert_type(tf.fit(eager.lazy(), "a", "y").cvar_bounds(relative=True), pl.DataFrame)
    assert_type(tf.fit(table, "a", "y", learner="linear").scores(), pd.DataFrame)
    assert_type(tf.fit(relation, "a", "y").profile(), pl.DataFrame)
    ratio = tf.Ratio("revenue", pl.col("orders"))
    assert_type(tf.fit(eager, "a", ["y", ratio]).decide({"y": 1, ratio: "2%"}), pl.DataFrame)
    assert_type(tf.plan(eager.lazy(), ratio, "2%", min_share=[1, 0.1]), pl.DataFrame)
    assert_type(tf.plan(table, "y", effect={"y": 0.1}), pd.DataFrame)
    # Strict mode reports an ignore that is not needed, so each of these must be an error.
    tf.cvar_bounds(eager, "a", "y", alpha=0.1)  # type: ignore[call-overload]
    tf.fit(eager, "a", "y", cross_fit="rings")  # type: ignore[call-overload]
    tf.fit("trial.csv", "a", "y")  # type: ignore[call-overload]
"""


def test_the_functions_type_check_with_the_right_return_types(tmp_path):
    pytest.importorskip("mypy")
    pytest.importorskip("pandas-stubs")
    (tmp_path / "user.py").write_text(USER_CODE)
    command = [sys.executable, "-m", "mypy", "--strict", tmp_path / "user.py"]
    root = Path(tecvar_frames.__file__).parents[1]
    checked = subprocess.run(command, cwd=root, capture_output=True, text=True)
    assert checked.returncode == 0, checked.stdout
