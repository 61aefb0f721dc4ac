"""Each bound against its population value, and against the distribution that attains it."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, stats
from scipy.special import expit

import tecvar_frames
from tests.support import reference
from tests.support.studies import (
    CHANCE,
    assert_near,
    fit_rows,
    frame_of,
    make_rows,
    normal_cvar,
    unwarned,
)

ALPHAS = np.array([0.05, 0.25, 0.6])
ATE, SLOPE, REACH, GIVEN = 0.3, 0.8, 0.6, 0.5
COUNT = 100_000
GRID = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)


def cate(x):
    return ATE + SLOPE * x


def sd1(x):
    return np.sqrt(1.5 + np.tanh(x))


def maximise(objective):
    found = optimize.minimize_scalar(lambda beta: -objective(beta), bounds=(-40, 40))
    return found.x, -found.fun


def variance_optimum(alpha, cap):
    def objective(beta):
        gap = cate(GRID) - beta
        return beta + np.mean(gap - np.sqrt(gap**2 + cap)) / (2 * alpha)

    return maximise(objective)


def population_value(bound, alpha, rho):
    """The paper's theorems, with expectations taken over a fine grid of the covariate."""
    upper = normal_cvar(ATE, SLOPE, alpha)
    cap = 1 + sd1(GRID) ** 2 - 2 * rho * sd1(GRID)
    return {
        "upper": upper,
        "plug_in": upper,
        "lower_one_sided": upper - REACH,
        "lower_range": reference.cvar(np.r_[cate(GRID) - REACH, cate(GRID) + REACH], alpha),
        "lower_variance": variance_optimum(alpha, cap)[1],
        "lower_given_variance": variance_optimum(alpha, GIVEN)[1],
        "lower_sd": upper - np.sqrt(cap).mean() / (2 * alpha),
        "lower_rmse": upper - (1 + np.sqrt(1.5)) / (2 * alpha),
    }[bound]


@pytest.fixture(scope="module")
def confounded():
    """The covariates, and rows whose predictions are the truth."""
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(2, COUNT))
    e = expit(0.4 * x + 0.4 * z)
    a, mu0 = rng.random(COUNT) < e, x + z
    y = mu0 + a * cate(x) + np.where(a, sd1(x), 1) * rng.normal(size=COUNT)
    truth = {"e": e, "mu0": mu0, "mu1": mu0 + cate(x), "cate": cate(x), "var1": sd1(x) ** 2}
    return {"x": x, "z": z}, make_rows(a, y, **truth)


@pytest.fixture(scope="module", params=["supplied", "fitted"])
def fit(request, confounded):
    covariates, rows = confounded
    if request.param == "supplied":
        return fit_rows(rows, residual_variance=GIVEN)
    frame = frame_of(rows, **covariates).select("x", "z", "a", "y")
    return tecvar_frames.fit(frame, "a", "y", learner="linear", residual_variance=GIVEN)


@pytest.mark.parametrize(
    ("bound", "rho"),
    [
        ("upper", -1),
        ("lower_range", -1),
        ("lower_one_sided", -1),
        ("lower_given_variance", -1),
        ("lower_rmse", -1),
        ("lower_variance", -1),
        ("lower_variance", 0.5),
        ("lower_sd", -1),
        ("lower_sd", 0.5),
    ],
)
def test_a_bound_converges_to_its_population_value(fit, bound, rho):
    table = fit.cvar_bounds(alphas=ALPHAS, bounds=bound, rho=rho, residual_range=REACH)
    truth = np.array([population_value(bound, alpha, rho) for alpha in ALPHAS])
    assert_near(table, truth)
    assert (table["se"].to_numpy() < 0.05 * np.maximum(np.abs(truth), 1)).all()


def test_plug_in_is_right_only_if_the_cate_is(confounded):
    _, rows = confounded
    for stretch in (1, 2):
        fit = fit_rows(replace(rows, cate=stretch * rows.cate))
        truth = normal_cvar(ATE, SLOPE, ALPHAS)
        assert_near(fit.cvar_bounds(alphas=ALPHAS, bounds="plug_in"), stretch * truth)
        assert_near(fit.cvar_bounds(alphas=ALPHAS, bounds="upper"), truth)


def extreme_study(bound, alpha):
    """Effects as the paper's proofs build them, split evenly between the two arms' outcomes."""
    rng = np.random.default_rng(1)
    x, coin, a = rng.normal(size=COUNT), rng.random(COUNT), rng.integers(2, size=COUNT)
    if bound == "upper":
        effect = cate(x)
    elif bound == "lower_range":
        effect = cate(x) + np.where(coin < 0.5, -REACH, REACH)
    elif bound == "lower_one_sided":
        effect = cate(x) + np.where(coin < 0.998, -REACH, REACH * 0.998 / 0.002)
    else:
        beta, _ = variance_optimum(alpha, GIVEN)
        radius = np.sqrt((cate(x) - beta) ** 2 + GIVEN)
        effect = beta + np.where(coin < (1 - (cate(x) - beta) / radius) / 2, -radius, radius)
    y = x + a * cate(x) + (a - 0.5) * (effect - cate(x))
    truth = {"mu0": x, "mu1": x + cate(x), "cate": cate(x), "var0": GIVEN / 4, "var1": GIVEN / 4}
    return make_rows(a, y, **truth), effect


@unwarned
@pytest.mark.parametrize("alpha", [0.1, 0.5])
@pytest.mark.parametrize(
    "bound", ["upper", "lower_range", "lower_one_sided", "lower_variance", "lower_given_variance"]
)
def test_the_distribution_in_the_proof_attains_the_bound(bound, alpha):
    rows, effect = extreme_study(bound, alpha)
    fit = fit_rows(rows, residual_variance=GIVEN)
    row = fit.cvar_bounds(alphas=alpha, bounds=bound, residual_range=REACH).row(0, named=True)
    own_error = np.minimum(effect, np.quantile(effect, alpha)).std() / alpha / np.sqrt(COUNT)
    assert abs(row["estimate"] - reference.cvar(effect, alpha)) < CHANCE * (row["se"] + own_error)


@unwarned
@pytest.mark.parametrize("wrong", [{"propensity": 0.5}, {"mu0": 0, "mu1": 0}], ids=["e", "mu"])
def test_one_wrong_model_does_no_harm(confounded, wrong):
    table = fit_rows(confounded[1], **wrong).cvar_bounds(alphas=ALPHAS, bounds="upper")
    assert_near(table, normal_cvar(ATE, SLOPE, ALPHAS))


@unwarned
def test_two_wrong_models_do(confounded):
    fit = fit_rows(confounded[1], propensity=0.5, mu0=0, mu1=0)
    table = fit.cvar_bounds(alphas=1, bounds="upper")
    assert table["estimate"][0] - ATE > CHANCE * table["se"][0]


@pytest.mark.parametrize("correlation", [0.6, 0, -1])
def test_a_wrong_cate_still_gives_an_upper_bound(confounded, correlation):
    covariates, rows = confounded
    guess = 3 * (correlation * covariates["x"] + np.sqrt(1 - correlation**2) * covariates["z"]) - 5
    table = fit_rows(replace(rows, cate=guess)).cvar_bounds(alphas=ALPHAS, bounds="upper")
    assert_near(table, normal_cvar(ATE, correlation * SLOPE, ALPHAS))
    assert (table["ci_low"].to_numpy() > normal_cvar(ATE, SLOPE, ALPHAS)).all()


@unwarned
@pytest.mark.parametrize(
    "wrong",
    [
        {"cate": 2},
        {"mu0": 1, "mu1": -1},
        {"var0": 0.02, "var1": 0.05},
        {"var0": 0, "var1": 0.1},
        {"cate": -1, "mu0": 0, "mu1": 0, "var0": 9, "var1": 0.1},
    ],
    ids=str,
)
def test_lower_variance_stays_below_the_worst_case_whatever_the_models(wrong):
    rows, effect = extreme_study("lower_variance", 0.1)
    table = fit_rows(rows, **wrong).cvar_bounds(alphas=0.1, bounds="lower_variance")
    assert table["estimate"][0] < reference.cvar(effect, 0.1) + CHANCE * table["se"][0]
