"""A user's program, written against releases cb23803, 976e13c and 134f98d. Later releases may add,
but never take away.

Nothing here may be edited to make a change pass.
"""

import inspect
import io
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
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


# Release 976e13c.

PERCENT = {"percent": False}
SEARCH = {"min_share": 0.1, "among": None} | LEVEL | PERCENT
DESIGN = {"strata": None, "trim": None}
SIGNATURES_976E13C = [
    (tecvar_frames.cvar_bounds, {"data": NEEDED} | ROLES, DESIGN | PERCENT),
    (tecvar_frames.fit, {"data": NEEDED} | ROLES, DESIGN),
    *((accessor.cvar_bounds, ROLES, DESIGN | PERCENT) for accessor in ACCESSORS),
    *((accessor.fit, ROLES, DESIGN) for accessor in ACCESSORS),
    (tecvar_frames.load, {"path": NEEDED}, {"trust": False}),
    (RiskFit.verdict, {"margin": 0}, SEARCH),
    (RiskFit.segments, {"top": 10}, SEARCH),
    (RiskFit.summary, {"margin": 0}, SEARCH),
    (RiskFit.report, {"path": NEEDED, "margin": 0}, SEARCH),
    (
        RiskFit.sensitivity,
        {"alphas": ALPHAS, "odds_ratios": (1, 1.25, 1.5, 2, 3)},
        LEVEL | PERCENT,
    ),
    (RiskFit.rollout, {"alphas": ALPHAS}, LEVEL | PERCENT),
    (RiskFit.fraction_harmed, {"margin": None}, LEVEL),
    (RiskFit.predict, {"frame": NEEDED}, {}),
    (RiskFit.save, {"path": NEEDED}, {"rows": True}),
    *(
        (method, {}, PERCENT)
        for method in (
            RiskFit.cvar_bounds,
            RiskFit.ite_interval,
            RiskFit.interquantile,
            RiskFit.effect_modifiers,
        )
    ),
]
TABLES_976E13C = {
    "verdict": dict.fromkeys(["verdict", "evidence", "segment"], pl.String)
    | floats("share", "estimate", "ci_high", "floor")
    | {"rows_needed": pl.Int64, "reason": pl.String}
    | COUNT,
    "segments": {"segment": pl.String} | floats("share", "control_mean") | INTERVAL | COUNT,
    "sensitivity": floats("alpha", "odds_ratio") | INTERVAL | COUNT,
    "rollout": floats("alpha", "threshold") | INTERVAL | COUNT,
}


@pytest.fixture(scope="module")
def shop(trial):
    """An outcome whose mean is clearly positive."""
    frame = trial.drop("won").with_columns(pl.col("y") + 10)
    return frame, frame.tecvar.fit("a", "y", **QUICK)


@pytest.mark.parametrize(("function", "by_position", "by_name"), SIGNATURES_976E13C)
def test_the_arguments_of_the_second_release(function, by_position, by_name):
    test_arguments_and_defaults(function, by_position, by_name)


@pytest.mark.parametrize("method", TABLES_976E13C)
def test_the_columns_of_the_second_release(method, fits):
    schema = getattr(fits["won"], method)().schema
    assert list(schema.items()) == list(TABLES_976E13C[method].items())


def test_the_four_verdicts(shop):
    frame, fit = shop
    harm = fit.verdict(0.1).row(0, named=True)
    assert (harm["verdict"], harm["evidence"], harm["n"]) == ("harm", "segment", frame.height)
    assert frame.filter(pl.sql_expr(harm["segment"])).height == round(harm["share"] * frame.height)
    assert "Harm was found" in fit.summary(0.1)
    assert fit.verdict(3)["verdict"].item() == "within_margin"
    small = frame.head(1_000).tecvar.fit("a", "x3", covariates=["region"], **QUICK)
    assert small.verdict(0.05)["verdict"].item() == "open"
    with pytest.warns(TecvarWarning):
        leaky = frame.with_columns(copy="y").tecvar.fit("a", "y", **QUICK)
    assert leaky.verdict()["verdict"].item() == "withheld"


def test_segments_are_sorted_sql(shop):
    frame, fit = shop
    table = fit.segments(7, min_share=0.2, among=["x0", "x1", "region"])
    assert table.height == 7
    assert table["ci_high"].is_sorted()
    assert table["share"].min() >= 0.2
    counts = [frame.filter(pl.sql_expr(rule)).height for rule in table["segment"]]
    assert counts == table["n"].to_list()


def test_percent_is_of_everyones_control_mean(shop):
    frame, fit = shop
    base = frame.filter(a=0)["y"].mean()
    for table in (fit.cvar_bounds, fit.rollout, fit.sensitivity, fit.verdict):
        plain, percent = (table(percent=flag)["estimate"].to_list() for flag in (False, True))
        assert percent == pytest.approx([100 * value / base for value in plain], rel=0.01)


def test_the_sharp_pair_and_sensitivity(shop):
    _, fit = shop
    sharp = fit.cvar_bounds(alphas=0.25, bounds="sharp")
    assert sharp["bound"].to_list() == ["upper_sharp", "lower_sharp"]
    assert sharp["estimate"].is_sorted(descending=True)
    hidden = fit.sensitivity(0.25, [1, 2])
    assert hidden["odds_ratio"].to_list() == [1, 2]
    assert hidden["estimate"].is_sorted()


def test_a_rollout_is_applied_with_a_saved_fit(shop, tmp_path):
    frame, fit = shop
    cate = fit.predict(frame)
    assert cate.schema == {"cate": pl.Float64}
    spared = cate["cate"] <= fit.rollout(0.25)["threshold"].item()
    assert spared.mean() == pytest.approx(0.25, abs=0.01)
    for rows in (True, False):
        path = fit.save(tmp_path / f"{rows}.tecvar", rows=rows)
        assert isinstance(path, Path)
        assert tecvar_frames.load(path).predict(frame).equals(cate)
    assert tecvar_frames.load(str(tmp_path / "True.tecvar")).verdict().equals(fit.verdict())


def test_strata_and_trim(shop):
    frame, _ = shop
    for design in ({"strata": "region"}, {"trim": 0.1}):
        ate = frame.tecvar.cvar_bounds("a", "y", learner="linear", alphas=1, **design)
        assert ate["estimate"][0] == pytest.approx(0.3, abs=4 * ate["se"][0])


# Release 134f98d.

CENSORING = {"event": None, "horizon": None}
SEQUENTIAL = SEARCH | {"planned_rows": None}
LAUNCH = SEQUENTIAL | {"goal": None}
SIGNATURES_134F98D = [
    (tecvar_frames.cvar_bounds, {"data": NEEDED} | ROLES, CENSORING),
    (tecvar_frames.fit, {"data": NEEDED} | ROLES, CENSORING),
    *((accessor.cvar_bounds, ROLES, CENSORING) for accessor in ACCESSORS),
    *((accessor.fit, ROLES, CENSORING) for accessor in ACCESSORS),
    (RiskFit.decide, {"margin": 0}, LAUNCH),
    (RiskFit.summary, {"margin": 0}, LAUNCH),
    (RiskFit.report, {"path": NEEDED, "margin": 0}, LAUNCH),
    (RiskFit.verdict, {"margin": 0}, SEQUENTIAL),
    (RiskFit.segments, {"top": 10}, SEQUENTIAL),
    (RiskFit.breakdown, {"covariates": None}, LEVEL | PERCENT),
    (RiskFit.rule, {"segment": NEEDED}, {}),
    (tecvar_frames.Rule.mask, {"frame": NEEDED}, {}),
    (tecvar_frames.Rule.sql, {"dialect": NEEDED}, {}),
]
TABLES_134F98D = {
    "decide": dict.fromkeys(["decision", "outcome", "segment"], pl.String)
    | floats("share", "cleared_share")
    | {"rows_needed": pl.Int64, "reason": pl.String}
    | COUNT,
    "breakdown": TERM
    | {"segment": pl.String, "n_control": pl.Int64, "n_treated": pl.Int64}
    | floats("control_mean", "treated_mean")
    | INTERVAL
    | floats("p_interaction"),
}
MARGINS = {"orders": "5%", "latency": 20}
LEGACY = pl.col("browser") == "legacy"


@pytest.fixture(scope="module")
def launch():
    """Orders rise by 0.5 for everyone, and latency by 80 in a browser with 5% of the rows."""
    rng, count = np.random.default_rng(0), 8_000
    a, x = rng.integers(2, size=count), rng.normal(size=count)
    browser = rng.choice(["chrome", "safari", "legacy"], count, p=[0.6, 0.35, 0.05])
    frame = pl.DataFrame({"a": a, "x": x, "browser": browser}).with_columns(
        orders=10 + x + 0.5 * a + rng.normal(size=count),
        latency=200 + 80 * a * (browser == "legacy") + 20 * rng.normal(size=count),
    )
    lower = {"latency": False}
    return frame, frame.tecvar.fit("a", ["orders", "latency"], higher_is_better=lower, **QUICK)


@pytest.mark.parametrize(("function", "by_position", "by_name"), SIGNATURES_134F98D)
def test_the_arguments_of_the_third_release(function, by_position, by_name):
    test_arguments_and_defaults(function, by_position, by_name)


@pytest.mark.parametrize("method", TABLES_134F98D)
def test_the_columns_of_the_third_release(method, fits):
    schema = getattr(fits["won"], method)().schema
    assert list(schema.items()) == list(TABLES_134F98D[method].items())


def test_the_five_decisions(launch):
    frame, fit = launch
    row = fit.decide(MARGINS, goal="orders").row(0, named=True)
    assert (row["decision"], row["outcome"], row["n"]) == ("ship_except", "latency", frame.height)
    assert row["share"] == pytest.approx(frame.select(LEGACY.mean()).item())
    assert "Harm was found" in fit.summary(MARGINS, goal="orders")
    row = fit.decide(MARGINS | {"latency": 120}, goal="orders").row(0, named=True)
    assert (row["decision"], row["segment"]) == ("ship", None)
    assert row["cleared_share"] <= 0.1
    orders = frame.drop("latency")
    worse = orders.tecvar.fit("a", "orders", higher_is_better=False, **QUICK)
    assert worse.decide(0.1)["decision"].item() == "hold"
    small = frame.head(1_000).tecvar.fit("a", "x", covariates=["browser"], **QUICK)
    assert small.decide(0.05)["decision"].item() == "open"
    with pytest.warns(TecvarWarning):
        leaky = orders.with_columns(copy="orders").tecvar.fit("a", "orders", **QUICK)
    row = leaky.decide().row(0, named=True)
    assert row["decision"] == "withheld"
    assert "'copy'" in row["reason"]


def test_a_rule_selects_its_rows_in_frames_and_in_sql(launch):
    frame, fit = launch
    rule = fit.rule(fit.decide(MARGINS)["segment"].item())
    expected = frame.select(LEGACY).to_series().to_list()
    assert "Rule" in tecvar_frames.__all__
    assert isinstance(rule, tecvar_frames.Rule)
    assert "legacy" in str(rule)
    assert rule.mask(frame).to_list() == rule.mask(frame.to_pandas()).tolist() == expected
    assert frame.lazy().filter(rule.mask(frame.lazy())).collect().equals(frame.filter(LEGACY))
    with closing(sqlite3.connect(":memory:")) as database:
        frame.to_pandas().to_sql("users", database)
        selected = database.execute(f"SELECT {rule.sql('sqlite')} FROM users").fetchall()
    assert [bool(flag) for (flag,) in selected] == expected
    for dialect in ("duckdb", "postgres", "mysql", "spark", "databricks", "bigquery", "snowflake"):
        assert "legacy" in rule.sql(dialect)


def test_a_breakdown_has_a_row_for_each_level(launch):
    frame, fit = launch
    table = fit.breakdown(["browser"]).filter(outcome="latency")
    assert table["level"].to_list() == ["chrome", "safari", "legacy"]
    legacy = table.row(2, named=True)
    control, treated = (frame.filter(LEGACY, a=arm)["latency"] for arm in (0, 1))
    assert (legacy["n_control"], legacy["n_treated"]) == (len(control), len(treated))
    assert legacy["estimate"] == pytest.approx(-80, abs=4 * legacy["se"])
    assert legacy["p_interaction"] < 1e-6
    own = fit.breakdown("browser", percent="own").filter(outcome="latency", level="legacy")
    assert own["estimate"].item() == pytest.approx(
        100 * legacy["estimate"] / legacy["control_mean"]
    )


def test_segments_list_a_small_harmed_group_unless_min_share_is_passed(launch):
    _, fit = launch
    assert fit.segments().filter(outcome="latency")["share"].min() < 0.1
    assert fit.segments(min_share=0.1)["share"].min() >= 0.1


def test_planned_rows_widen_the_limits(launch):
    _, fit = launch
    once, planned = (fit.verdict(MARGINS, planned_rows=rows) for rows in (None, 16_000))
    assert once["verdict"].to_list() == planned["verdict"].to_list() == ["within_margin", "harm"]
    assert (planned["floor"] < once["floor"]).all()
    assert planned["ci_high"][1] > once["ci_high"][1]
    assert fit.decide(MARGINS, planned_rows=16_000)["decision"].item() == "ship_except"


def test_a_censored_time_is_compared_up_to_the_horizon():
    rng, count = np.random.default_rng(0), 6_000
    a = rng.integers(2, size=count)
    lasts, followed = rng.exponential(20 - 8 * a), rng.exponential(30, count)
    frame = pl.DataFrame({"a": a, "days": np.minimum(lasts, followed), "left": lasts <= followed})
    fit = frame.tecvar.fit("a", "days", event="left", horizon=15, **QUICK)
    row = fit.cvar_bounds(alphas=1, bounds="upper").row(0, named=True)
    control, treated = (mean * (1 - np.exp(-15 / mean)) for mean in (20, 12))
    assert row["estimate"] == pytest.approx(treated - control, abs=4 * row["se"])
    assert fit.decide()["decision"].item() == "hold"


def test_fits_and_reports_go_to_file_objects(launch):
    frame, fit = launch
    saved, models, page = io.BytesIO(), io.BytesIO(), io.BytesIO()
    assert fit.save(saved) is saved
    fit.save(models, rows=False)
    decision = tecvar_frames.load(io.BytesIO(saved.getvalue())).decide(MARGINS)
    assert decision.equals(fit.decide(MARGINS))
    rule = tecvar_frames.load(io.BytesIO(models.getvalue())).rule(decision["segment"].item())
    assert rule.mask(frame).sum() == frame.filter(LEGACY).height
    assert fit.report(page, MARGINS, goal="orders") is page
    assert "Harm was found" in page.getvalue().decode()
