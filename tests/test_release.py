"""A user's program, written against release cb23803. Later releases may add, but never take away.

Nothing here may be edited to make a change pass.
"""

import inspect
from pathlib import Path

import pandas as pd
import polars as pl
import pytest

import tecvar_frames
from tecvar_frames import RiskFit, Simulation, TecvarError, TecvarWarning

ALPHAS = (0.05, 0.1, 0.25, 0.5, 0.75, 1.0)
STUDY = {
    **dict.fromkeys(["covariates", "effect_covariates", "control", "treated", "propensity"]),
    **dict.fromkeys(["weights", "cluster", "by", "policy", "progress"]),
    **dict.fromkeys(["outcome_learner", "cate_learner", "propensity_learner", "variance_learner"]),
    **dict.fromkeys(["cate", "mu0", "mu1", "var0", "var1", "residual_variance"]),
    "randomized": False,
    "higher_is_better": True,
    "missing": "raise",
    "learner": "auto",
    "cate_method": "dr",
    "folds": 5,
    "cross_fit": "ring",
    "repeats": 1,
    "seed": 0,
    "max_train_rows": 1_000_000,
}
QUERY = {
    "alphas": ALPHAS,
    "bounds": None,
    "residual_range": None,
    "rho": -1.0,
    "relative": False,
    "level": 0.95,
    "simultaneous": False,
    "monotone": False,
}
LEVEL = {"level": 0.95}
NEEDED = inspect.Parameter.empty
ROLES = {"treatment": NEEDED, "outcome": NEEDED}
ACCESSORS = [pl.DataFrame().tecvar, pl.LazyFrame().tecvar, pd.DataFrame().tecvar]

# Each callable, the arguments that may be passed by position, and those passed by name.
SIGNATURES = [
    (tecvar_frames.cvar_bounds, {"data": NEEDED} | ROLES, STUDY | QUERY),
    (tecvar_frames.fit, {"data": NEEDED} | ROLES, STUDY),
    (tecvar_frames.simulate, {"rows": 10_000}, {"ate": 0.3, "heterogeneity": 0.5, "seed": 0}),
    *((accessor.cvar_bounds, ROLES, STUDY | QUERY) for accessor in ACCESSORS),
    *((accessor.fit, ROLES, STUDY) for accessor in ACCESSORS),
    *((accessor.plot, {}, {"ax": None, "zoom": True}) for accessor in ACCESSORS),
    (Simulation, dict.fromkeys(["frame", "cate", "ate", "heterogeneity"], NEEDED), {}),
    (Simulation.cvar, {"alpha": NEEDED}, {}),
    (RiskFit.cvar_bounds, {}, QUERY),
    (
        RiskFit.ite_interval,
        {"alphas": ALPHAS},
        {"lower": None, "upper": None, "residual_range": None, "rho": -1.0} | LEVEL,
    ),
    (RiskFit.interquantile, {"edges": (0, 0.25, 0.5, 0.75, 1)}, LEVEL),
    (RiskFit.fraction_harmed, {}, LEVEL),
    (RiskFit.outcome_cvar, {"alphas": ALPHAS}, LEVEL),
    (RiskFit.profile, {"alpha": 0.1}, {}),
    (RiskFit.effect_modifiers, {}, LEVEL),
    (RiskFit.diagnostics, {}, {}),
    (RiskFit.scores, {}, {"repeat": 0}),
    (RiskFit.summary, {}, LEVEL),
    (RiskFit.report, {"path": NEEDED}, LEVEL),
]


def floats(*names):
    return dict.fromkeys(names, pl.Float64)


INTERVAL, COUNT = floats("estimate", "se", "ci_low", "ci_high"), {"n": pl.Int64}
TERM = {"covariate": pl.String, "level": pl.String}
TABLES = {
    "cvar_bounds": floats("alpha") | {"bound": pl.String} | floats("parameter") | INTERVAL | COUNT,
    "ite_interval": floats("alpha", "ci_low", "ci_high"),
    "interquantile": floats("alpha_low", "alpha_high") | INTERVAL | COUNT,
    "fraction_harmed": {"bound": pl.String} | INTERVAL | COUNT,
    "outcome_cvar": floats("alpha") | {"term": pl.String} | INTERVAL | COUNT,
    "profile": TERM | floats("worst", "rest", "difference", "std_difference"),
    "effect_modifiers": TERM | INTERVAL,
    "diagnostics": {"check": pl.String, "term": pl.String}
    | floats("value", "p_value")
    | {"flag": pl.Boolean, "note": pl.String},
    "scores": {"fold": pl.Int64} | floats("propensity", "mu0", "mu1", "cate", "dr_score"),
}
QUICK = {"randomized": True, "learner": "linear"}


@pytest.fixture(scope="module")
def trial():
    return tecvar_frames.simulate(12_000).frame.with_columns(won=pl.col("y") > 0)


@pytest.fixture(scope="module")
def fits(trial):
    covariates = ["x0", "x1", "x2"]
    return {y: trial.tecvar.fit("a", y, covariates=covariates, **QUICK) for y in ("y", "won")}


def test_the_public_names():
    names = {"RiskFit", "Simulation", "TecvarError", "TecvarWarning", "__version__"}
    assert names | {"cvar_bounds", "fit", "simulate"} <= set(tecvar_frames.__all__)
    assert all(hasattr(tecvar_frames, name) for name in tecvar_frames.__all__)
    assert issubclass(TecvarError, ValueError)
    assert issubclass(TecvarWarning, UserWarning)
    assert isinstance(tecvar_frames.__version__, str)
    assert RiskFit[pl.DataFrame]


@pytest.mark.parametrize(("function", "by_position", "by_name"), SIGNATURES)
def test_arguments_and_defaults(function, by_position, by_name):
    parameters = dict(inspect.signature(function).parameters)
    parameters.pop("self", None)
    assert list(parameters)[: len(by_position)] == list(by_position)
    for name, default in (by_position | by_name).items():
        parameter = parameters.pop(name)
        assert parameter.default == default, name
        assert name in by_name or parameter.kind is parameter.POSITIONAL_OR_KEYWORD
    assert all(added.default is not NEEDED for added in parameters.values())


@pytest.mark.parametrize("method", TABLES)
def test_columns_and_types(method, fits):
    assert list(getattr(fits["won"], method)().schema.items()) == list(TABLES[method].items())


def test_keys_come_first_and_pandas_gets_pandas(trial):
    result = trial.to_pandas().tecvar.cvar_bounds(
        "a", ["y", "won"], by="region", control=0, treated=[1], alphas=1, **QUICK
    )
    assert list(result.columns) == ["region", "outcome", "arm", *TABLES["cvar_bounds"]]


@pytest.mark.parametrize(
    ("outcome", "options", "bounds"),
    [
        ("y", {}, []),
        ("won", {}, [("upper_binary", None), ("lower_binary", None)]),
        ("y", {"residual_range": 1}, [("lower_range", 1.0), ("lower_one_sided", 1.0)]),
        ("y", {"residual_variance": 1}, [("lower_given_variance", None)]),
    ],
)
def test_the_rows_of_the_default_call(outcome, options, bounds, trial):
    result = trial.tecvar.cvar_bounds("a", outcome, covariates=["x0"], **QUICK, **options)
    bounds = [("upper", None), ("lower_variance", -1.0), *bounds]
    expected = [(alpha, *bound) for alpha in ALPHAS for bound in bounds]
    assert result.select("alpha", "bound", "parameter").rows() == expected


def test_the_bounds_that_must_be_asked_for(fits):
    names = ["lower_sd", "lower_rmse", "plug_in"]
    assert fits["y"].cvar_bounds(alphas=0.5, bounds=names)["bound"].to_list() == names


def test_the_labels_that_programs_filter_on(fits, trial):
    fit = fits["won"]
    assert fit.fraction_harmed()["bound"].to_list() == ["lower", "upper"]
    assert fit.outcome_cvar(0.5)["term"].to_list() == ["control", "treated", "difference"]
    assert fit.effect_modifiers()["covariate"][0] == "(average)"
    assert {"size", "overlap", "balance", "fit", "cate_signal"} <= set(fit.diagnostics()["check"])
    both = trial.tecvar.fit("a", ["y", "won"], **QUICK)
    assert both.fraction_harmed()["outcome"].to_list() == ["won", "won"]


def test_the_summary_the_report_and_the_simulation(fits, tmp_path):
    assert isinstance(fits["y"].summary(), str)
    assert "Harm was found" in fits["y"].summary()
    written = fits["y"].report(tmp_path / "risk.html")
    assert isinstance(written, Path)
    assert "Harm was found" in written.read_text("utf-8")
    study = tecvar_frames.simulate(10)
    assert study.frame.columns == ["x0", "x1", "x2", "x3", "region", "a", "y"]
    assert (len(study.cate), study.ate, study.cvar(1)) == (10, 0.3, 0.3)
