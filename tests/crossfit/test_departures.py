"""Five steps of the paper that fail when taken literally, beside the product, which passes."""

import numpy as np
import polars as pl
import pytest
from scipy.stats import norm
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression

import tecvar_frames
from tests.support import reference
from tests.support.studies import (
    CHANCE,
    LINEAR,
    MODEL_FREE,
    fit_rows,
    make_rows,
    most_misses,
    unwarned,
)

pytestmark = unwarned


def no_effect(seed, count, width):
    """Covariates, the score with no outcome model, and the same study as a frame."""
    rng = np.random.default_rng(seed)
    x, a, y = rng.normal(size=(count, width)), rng.integers(2, size=count), rng.normal(size=count)
    frame = pl.DataFrame({f"x{j}": x[:, j] for j in range(width)} | {"a": a, "y": y})
    return x, (4 * a - 2) * y, frame


def least_squares(x, target):
    slopes = np.linalg.lstsq(np.c_[np.ones(len(x)), x], target, rcond=None)[0]
    return lambda new: slopes[0] + new @ slopes[1:]


def printed_phi(prediction, score, beta, alpha):
    return beta + (prediction <= beta) * (score - beta) / alpha


def printed_algorithm(x, score, alpha, learn):
    """Each fold is scored by a model of all the others, with β from its training predictions."""
    fold, phi = np.arange(len(x)) % 5, np.empty(len(x))
    for held in (fold == k for k in range(5)):
        prediction = learn(x[~held], score[~held])(x)
        beta = np.quantile(prediction[~held], alpha)
        phi[held] = printed_phi(prediction[held], score[held], beta, alpha)
    return phi


def z_of(phi, truth=0.0):
    return (phi.mean() - truth) / phi.std(ddof=1) * np.sqrt(len(phi))


def test_ranking_the_rows_that_the_cate_was_fitted_on_finds_harm_in_noise():
    # A limit that may miss one time in five needs far fewer runs to show a doubled rate.
    runs, literal, product = 90, 0, 0
    for seed in range(runs):
        x, score, frame = no_effect(seed, 1_000, 20)
        fitted = least_squares(x, score)(x)
        literal += z_of(printed_phi(fitted, score, np.quantile(fitted, 0.25), 0.25)) < norm.ppf(0.2)
        table = frame.tecvar.cvar_bounds("a", "y", bounds="upper", alphas=0.25, level=0.6, **LINEAR)
        product += table["ci_high"][0] < 0
    assert product <= most_misses(runs, 0.2) < literal


@pytest.mark.calibration
def test_folds_that_train_on_each_other_understate_the_error():
    """Judged by the mean of z², which is 1 if the errors are right. That takes far fewer runs
    than counting misses."""
    runs, literal, product = 400, [], []
    options = {"bounds": "upper", "alphas": 0.5, "relative": True, **MODEL_FREE}
    for seed in range(runs):
        x, score, frame = no_effect(seed, 600, 6)
        literal.append(z_of(printed_algorithm(x, score, 0.5, least_squares) - score))
        table = frame.tecvar.cvar_bounds("a", "y", cate_learner=LinearRegression(), **options)
        product.append(table["estimate"][0] / table["se"][0])
    allowed = 3.5 * np.sqrt(2 / runs)
    assert abs(np.mean(np.square(product)) - 1) < allowed < np.mean(np.square(literal)) - 1


def test_a_quantile_of_training_predictions_finds_harm_in_noise():
    x, score, frame = no_effect(0, 1_500, 4)
    forest = RandomForestRegressor(15, random_state=0)
    literal = printed_algorithm(x, score, 0.1, lambda *data: forest.fit(*data).predict)
    table = tecvar_frames.cvar_bounds(
        frame, "a", "y", cate_learner=forest, bounds="upper", alphas=0.1, **MODEL_FREE
    )
    assert abs(table["estimate"][0] / table["se"][0]) < CHANCE < -z_of(literal)


def test_counting_all_tied_rows_finds_harm_where_everyone_gains():
    rng = np.random.default_rng(0)
    a, group = rng.integers(2, size=(2, 20_000))
    rows = make_rows(a, 0.3 * a + rng.normal(size=len(a)), cate=0.5 + 0.1 * group)
    literal = printed_phi(rows.cate, rows.dr_score, np.quantile(rows.cate, 0.1), 0.1)
    table = fit_rows(rows).cvar_bounds(bounds="upper", alphas=0.1)
    assert abs(table["estimate"][0] - 0.3) / table["se"][0] < CHANCE < -z_of(literal)


def test_the_printed_variance_correction_errs_on_the_unsafe_side():
    rng, alpha, count = np.random.default_rng(0), 0.1, 20_000
    a = rng.integers(2, size=count)
    rows = make_rows(a, (1 + a) * rng.normal(size=count), var0=0.8, var1=0.8 * 4)
    # With a constant CATE of 0 the bound is −(sd0 + sd1) √((1 − α)/α).
    truth = -3 * np.sqrt((1 - alpha) / alpha)

    spread, _ = reference.spread_and_correction(rows, -1)
    uncorrected = reference.variance_bound(rows, alpha, spread, 0 * spread)
    radius = np.sqrt(spread / (4 * alpha * (1 - alpha)))
    own, ratio = np.where(a, rows.var1, rows.var0), (rows.var0 / rows.var1) ** (2 * a - 1)
    literal = uncorrected - (1 + ratio) / (2 * radius) * (rows.y**2 - own) / rows.chance

    table = fit_rows(rows).cvar_bounds(bounds="lower_variance", alphas=alpha)
    assert z_of(literal, truth) > CHANCE > (table["estimate"][0] - truth) / table["se"][0]
    # The second-order error is under 1% of the bound, and sampling adds as much again.
    assert table["estimate"][0] == pytest.approx(truth, abs=0.09 + CHANCE * table["se"][0])
