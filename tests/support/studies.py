"""Simulated studies, the way to hand them to the product, and tolerances fixed in advance."""

from dataclasses import asdict, replace

import numpy as np
import polars as pl
import pytest
from scipy import stats

import tecvar_frames
from tests.support.reference import Rows

# For tests whose studies are small, or misspecified, on purpose.
unwarned = pytest.mark.filterwarnings("ignore::tecvar_frames.TecvarWarning")

# A correct method lands beyond this many standard errors once in 16,000 tries.
CHANCE = 4.0
LINEAR = {"randomized": True, "learner": "linear"}
MODEL_FREE = {"propensity": 0.5, "mu0": 0, "mu1": 0}


def most_misses(runs, rate):
    """Return the most misses that pass as this error rate.

    Twice the rate fails at least nine times in ten. The runs must be enough for the rate itself to
    fail at most once in a hundred.
    """
    most = min(stats.binom.ppf(0.1, runs, 2 * rate) - 1, stats.binom.isf(5e-4, runs, rate))
    assert stats.binom.sf(most, runs, rate) <= 0.01, f"{runs} runs are too few for {rate:.1%}."
    return most


def assert_near(table, truth):
    assert table.height
    gap = (table["estimate"].to_numpy() - truth) / table["se"].to_numpy()
    assert np.abs(gap).max() < CHANCE, gap


def assert_matches(row, expected, tolerance=1e-9):
    """`expected` is an estimate and its standard error."""
    assert (row["estimate"], row["se"]) == pytest.approx(expected, rel=tolerance, abs=tolerance)


def normal_cvar(mean, sd, alphas):
    return mean - sd * stats.norm.pdf(stats.norm.ppf(alphas)) / np.asarray(alphas)


def make_rows(a, y, **given):
    """Unless given: a fair coin, no models, one fold, and no weights, clusters or policy."""
    count = len(a)
    usual = {"e": 0.5, "mu0": 0, "mu1": 0, "cate": 0, "var0": 1, "var1": 1, "w": 1, "fold": 0}
    columns = usual | {"cluster": np.arange(count), "policy": 1, "a": a, "y": y} | given
    return Rows(**{name: values + np.zeros(count) for name, values in columns.items()})


def messy_rows(seed, count=400, *, ties=False, weights=True, clusters=True, policy=False):
    """Arbitrary numbers in every role. Nothing about them is well specified."""
    rng = np.random.default_rng(seed)
    cate = rng.normal(size=count)
    rows = make_rows(
        np.arange(count) % 2,
        rng.normal(size=count) + cate * (np.arange(count) % 2),
        e=rng.uniform(0.2, 0.8, count),
        mu0=rng.normal(size=count),
        mu1=rng.normal(size=count),
        cate=cate.round() if ties else cate,
        var0=rng.uniform(0.3, 3, count),
        var1=rng.uniform(0.3, 3, count),
        w=rng.lognormal(size=count) if weights else 1,
        policy=(rng.random(count) < 0.7) | (np.arange(count) < 2) if policy else 1,
    )
    return replace(rows, cluster=np.arange(count) // 3) if clusters else rows


def as_binary(rows):
    """The same study with a 0/1 outcome, and predictions on that scale."""
    mu0, mu1 = stats.norm.cdf(rows.mu0), stats.norm.cdf(rows.mu1)
    return replace(rows, y=(rows.y > 0) * 1.0, mu0=mu0, mu1=mu1, cate=rows.cate / 5)


def clusters_in(rows):
    count = len(np.unique(rows.cluster))
    return count if count < len(rows.a) else None


def frame_of(rows, **extra):
    frame = pl.DataFrame(asdict(rows) | extra)
    return frame.cast(dict.fromkeys(("a", "fold", "cluster", "policy"), pl.Int64))


def options_for(rows):
    """Supplies every prediction, and only those other roles that the rows make use of."""
    options = {name: name for name in ("cate", "mu0", "mu1", "var0", "var1")}
    return options | {
        "covariates": [],
        "propensity": "e",
        "weights": None if (rows.w == 1).all() else "w",
        "cluster": "cluster" if clusters_in(rows) else None,
        "policy": None if rows.policy.all() else "policy",
    }


def fit_rows(rows, columns=None, **options):
    frame = frame_of(rows, **(columns or {}))
    return tecvar_frames.fit(frame, "a", "y", **options_for(rows) | options)


def trial(seed, count, *, ate=0.3, slope=0.5, width=3):
    """A fair coin and normal noise. The effect is `ate` + `slope` × the normal covariate x0."""
    rng = np.random.default_rng(seed)
    x, a = rng.normal(size=(width, count)), rng.integers(2, size=count)
    y = x[-1] + a * (ate + slope * x[0]) + rng.normal(size=count)
    return pl.DataFrame({f"x{j}": column for j, column in enumerate(x)} | {"a": a, "y": y})


def pocket(seed, count, *, loss=1.5):
    """Everyone gains 0.3, but new users on the free plan, a sixth of all, lose `loss` of that."""
    rng = np.random.default_rng(seed)
    tenure, a = rng.integers(1, 61, count), rng.integers(2, size=count)
    plan, other = rng.choice(["free", "basic", "pro"], count), rng.normal(size=count)
    y = 10 + other + a * (0.3 - loss * ((tenure <= 30) & (plan == "free"))) + rng.normal(size=count)
    return pl.DataFrame({"tenure": tenure, "plan": plan, "other": other, "a": a, "y": y})


POCKET_RULE = {'"tenure" <= 30', "\"plan\" = 'free'"}


def conditions(segment):
    return set(segment.split(" AND "))


def with_study_columns(frame, seed=0):
    """Weights, clusters, strata and a policy that leave every population value as it was."""
    rng, count = np.random.default_rng([9, seed]), frame.height
    return frame.with_columns(
        w=rng.uniform(0.5, 2, count),
        batch=2 * rng.integers(count // 20, size=count) + frame["a"].cast(pl.Int64).to_numpy(),
        site=rng.integers(4, size=count),
        everyone=True,
    )


# For a frame from `with_study_columns`.
STUDY_OPTIONS = [
    {"weights": "w"},
    {"cluster": "batch"},
    {"strata": "site"},
    {"by": "site"},
    {"policy": "everyone"},
    {"randomized": False},
    {"randomized": False, "trim": 0.05},
    {"repeats": 2},
]
every_option = pytest.mark.parametrize("extra", STUDY_OPTIONS, ids="-".join)
