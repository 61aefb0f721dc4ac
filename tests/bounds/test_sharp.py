"""The sharp bounds, the share harmed and hidden confounding, against couplings and programs."""

import numpy as np
import polars as pl
import pytest
from scipy.optimize import linprog
from scipy.stats import norm

from benchmarks.designs import spread
from tecvar_frames import TecvarError
from tests.support import reference
from tests.support.inputs import assert_same, fit, noise, to_polars
from tests.support.studies import (
    CHANCE,
    assert_near,
    every_option,
    normal_cvar,
    trial,
    unwarned,
    with_study_columns,
)

ALPHAS = np.array([0.1, 0.25, 0.5])
# chances[x, arm, rating]
RATINGS = np.array(
    [
        [[0.1, 0.3, 0.4, 0.2], [0.3, 0.1, 0.2, 0.4]],
        [[0.4, 0.3, 0.2, 0.1], [0.1, 0.2, 0.3, 0.4]],
    ]
)


def sharp(fitted, alphas=ALPHAS):
    table = to_polars(fitted.cvar_bounds(alphas=alphas, bounds="sharp"))
    return table.filter(bound="upper_sharp"), table.filter(bound="lower_sharp")


def doubled_noise(count):
    """The effect is 0.3 + z if people keep their rank, and 0.3 + 3z if ranks are opposed."""
    rng = noise(2)
    x, a = rng.normal(size=count), rng.integers(2, size=count)
    return pl.DataFrame({"x": x, "a": a, "y": x + 0.3 * a + (1 + a) * rng.normal(size=count)})


def assert_doubled_noise(fitted):
    upper, lower = sharp(fitted)
    assert_near(upper, np.resize(normal_cvar(0.3, 1, ALPHAS), upper.height))
    assert_near(lower, np.resize(normal_cvar(0.3, 3, ALPHAS), lower.height))
    # Makarov's limits on the chance that 0.3 + 2 z₁ − z₀ < −1.
    cuts = np.linspace(-8, 8, 2_001)
    gap = norm.cdf((cuts - 1.3) / 2) - norm.cdf(cuts)
    shares = to_polars(fitted.fraction_harmed(1))
    assert_near(shares, np.resize([gap.max(), 1 + gap.min()], shares.height))
    added = (2 - 1 / 2) * (1 + 2) / 2 * norm.pdf(norm.ppf(2 / 3))
    assert_near(to_polars(fitted.sensitivity(1, 2)), 0.3 + added)


def test_closed_forms_on_every_source(any_source):
    assert_doubled_noise(fit(any_source(doubled_noise(12_000))))


@every_option
def test_closed_forms_under_every_option(extra):
    assert_doubled_noise(fit(with_study_columns(doubled_noise(30_000)), covariates=["x"], **extra))


def test_lower_sharp_is_within_three_percent_at_a_hundred_thousand_rows():
    _, lower = sharp(fit(trial(0, 100_000)), 0.1)
    assert lower["estimate"].item() == pytest.approx(normal_cvar(0.3, 4.25**0.5, 0.1), rel=0.03)


def test_upper_sharp_joins_the_ranking_and_the_shape():
    draw = spread(noise(), 100_000)
    upper, _ = sharp(fit(draw.frame), 0.1)
    truth = normal_cvar(0.3, 1.25**0.5, 0.1)
    assert truth - CHANCE * upper["se"].item() < upper["estimate"].item() < 0.85 * truth


@pytest.fixture(scope="module")
def ratings():
    rng, count = noise(), 100_000
    x, a = rng.integers(2, size=(2, count))
    y = (rng.random((count, 1)) > RATINGS.cumsum(axis=2)[x, a]).sum(axis=1)
    return fit(pl.DataFrame({"x": x, "a": a, "y": y}))


def couplings():
    """Each unknown is the mass of (x, y₀, y₁). Gives its effect and the arms' constraints."""
    x, before, after = np.indices((2, 4, 4)).reshape(3, -1)
    margins = [(x == k) & (y == r) for k in (0, 1) for y in (before, after) for r in range(4)]
    return 1.0 * (after - before), 1.0 * np.array(margins), RATINGS.ravel() / 2


def test_ratings_agree_with_linear_programs(ratings):
    effect, margins, totals = couplings()
    count, highest, lowest = len(effect), [], []
    for alpha in ALPHAS:
        gains = [np.minimum(effect - beta, 0) / alpha for beta in range(-3, 4)]
        best = [-linprog(-gain, A_eq=margins, b_eq=totals).fun for gain in gains]
        highest.append(max(np.arange(-3, 4) + best))
        # The mass is split into a tail of α and the rest.
        split = np.vstack([np.tile(margins, 2), np.repeat([1, 0], count)])
        cost = np.append(effect / alpha, np.zeros(count))
        lowest.append(linprog(cost, A_eq=split, b_eq=[*totals, alpha]).fun)
    for table, truth in zip(sharp(ratings), (highest, lowest), strict=True):
        assert (np.abs(table["estimate"] - np.array(truth)) <= CHANCE * table["se"] + 1e-9).all()
    for margin in (0, 1, 1.5):
        harmed = 1.0 * (effect < -margin)
        limits = [s * linprog(s * harmed, A_eq=margins, b_eq=totals).fun for s in (1, -1)]
        table = ratings.fraction_harmed(margin)
        assert (np.abs(table["estimate"] - np.array(limits)) <= CHANCE * table["se"] + 1e-9).all()


def test_sensitivity_agrees_with_a_linear_program(ratings):
    def most(chances, sign, odds):
        """The other arm's people are this arm's, reweighted by between 1/Λ and Λ."""
        values = sign * np.arange(4) * chances
        unseen = -linprog(-values, A_eq=[chances], b_eq=[1], bounds=(1 / odds, odds)).fun
        return (values.sum() + unseen) / 2

    for odds in (1, 1.5, 3):
        effects = [most(arms[1], 1, odds) + most(arms[0], -1, odds) for arms in RATINGS]
        assert_near(ratings.sensitivity([0.25, 1], odds), [effects[0], np.mean(effects)])


def test_sensitivity_starts_at_upper_and_has_a_closed_form_for_a_binary_outcome():
    rng = noise()
    a = rng.integers(2, size=40_000)
    fitted = fit(
        pl.DataFrame({"x": rng.normal(size=40_000), "a": a, "y": rng.random(40_000) < 0.2})
    )
    assert_same(fitted.sensitivity(ALPHAS, 1), fitted.cvar_bounds(alphas=ALPHAS, bounds="upper"))
    assert_near(fitted.sensitivity(1, 2), (0.2 * 2 - 0.2 / 2) / 2)
    with pytest.raises(TecvarError, match="odds_ratios"):
        fitted.sensitivity(odds_ratios=0.5)


def test_for_a_binary_outcome_the_sharp_pair_is_the_binary_pair():
    fitted = fit(trial(0, 4_000).with_columns(pl.col("y") > 0))
    binary = fitted.cvar_bounds(alphas=ALPHAS, bounds=["upper_binary", "lower_binary"])
    assert_same(fitted.cvar_bounds(alphas=ALPHAS, bounds="sharp"), binary)


def coupled(family, count):
    """Potential outcomes with the same ranks and with opposed ones, given x."""
    rng = noise(3)
    x, u = rng.integers(2, size=count), rng.random(count)

    def quantile(arm, rank):
        if family == "heavy":
            return np.exp(x + (0.7 + 0.3 * arm) * norm.ppf(rank))
        if family == "counts":
            return np.floor(-np.log(1 - rank) * (1 + x - 0.4 * arm))
        return np.maximum(rank - 0.7 + 0.1 * x - 0.1 * arm, 0) * 100

    return x, quantile(0, u), quantile(1, u), quantile(1, 1 - u)


@unwarned
@pytest.mark.parametrize("family", ["heavy", "counts", "zeros"])
@pytest.mark.parametrize("wrong", [False, True])
def test_bounds_reach_the_couplings_and_wrong_models_only_loosen_them(family, wrong):
    x, before, aligned, opposed = coupled(family, 60_000)
    a, junk = noise(4).integers(2, size=60_000), noise(5).normal(size=60_000)
    frame = pl.DataFrame({"x": x, "junk": junk, "a": a, "y": np.where(a, aligned, before)})
    models = {"mu0": "junk", "mu1": -3 * pl.col("junk"), "cate": "junk"} if wrong else {}
    fitted = fit(frame, covariates=["junk" if wrong else "x"], **models)
    for table, after, side in zip(sharp(fitted), (aligned, opposed), (1, -1), strict=True):
        truth = np.array([reference.cvar(after - before, alpha) for alpha in ALPHAS])
        slack, error = side * (table["estimate"] - truth), CHANCE * table["se"] + 1e-9
        assert (slack >= -error).all()
        assert wrong or (slack <= error + 0.1 * np.abs(truth)).all()
    shares = fitted.fraction_harmed(0.5, level=0.9999)
    for after in (aligned, opposed):
        assert shares["ci_low"][0] <= (after - before < -0.5).mean() <= shares["ci_high"][1]


def test_a_policy_leaves_the_untreated_unharmed():
    frame = doubled_noise(40_000).with_columns(treats=noise().random(40_000) < 0.5)
    upper, lower = sharp(fit(frame, covariates=["x"], policy="treats"), 0.1)
    assert_near(upper, normal_cvar(0.3, 1, 0.2))
    assert_near(lower, normal_cvar(0.3, 3, 0.2))


@unwarned
def test_real_studies_are_far_above_the_bound_from_variances(data_file):
    emails = pl.read_csv(data_file("hillstrom.csv"), infer_schema_length=None).drop(
        "visit", "conversion"
    )
    arms = {"control": "No E-Mail", "treated": "Mens E-Mail"}
    assert (
        sharp(fit(emails, "segment", "spend", learner="auto", **arms), 0.1)[1]["estimate"][0] > -7.5
    )
    schools = pl.read_csv(data_file("bruhn2016.csv"), null_values="NA", infer_schema_length=None)
    fitted = fit(schools, "treatment", "outcome.test.score", cluster="school", learner="auto")
    assert sharp(fitted, 0.1)[1]["estimate"][0] > -46
