"""Simulated studies whose true effects are known, for calibration and tightness."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl
from scipy.special import expit, ndtri


@dataclass(frozen=True)
class Draw:
    """One simulated study, with each row's true means and variances."""

    frame: pl.DataFrame
    mu0: np.ndarray
    mu1: np.ndarray
    var0: np.ndarray
    var1: np.ndarray
    options: dict[str, Any] = field(default_factory=lambda: {"randomized": True})
    # Individual effects when the outcomes are as opposed as can be. None: they are normal or 0/1.
    opposed: np.ndarray | None = None
    # Individual effects when people keep their rank in both arms. None: the CATE, or 0/1.
    aligned: np.ndarray | None = None

    @property
    def cate(self) -> np.ndarray:
        return self.mu1 - self.mu0


Design = Callable[[np.random.Generator, int], Draw]


def _frame(x: np.ndarray, **columns: np.ndarray) -> pl.DataFrame:
    return pl.DataFrame({f"x{j}": x[:, j] for j in range(x.shape[1])} | columns)


def _baseline(x: np.ndarray) -> np.ndarray:
    return x[:, 0] + 0.5 * x[:, 2] + 0.5 * np.abs(x[:, 3])


def _normal(rng, x, mu0, cate, propensity=0.5, options=None, **columns) -> Draw:
    n = len(x)
    a = rng.random(n) < propensity
    y = mu0 + a * cate + rng.normal(size=n)
    frame = _frame(x, a=a, y=y, **columns)
    options = {"randomized": True} if options is None else options
    return Draw(frame, mu0, mu0 + cate, np.ones(n), np.ones(n), options)


def _trial(effect: Callable[[np.ndarray], np.ndarray], width: int = 10) -> Design:
    def draw(rng, n):
        x = rng.normal(size=(n, width))
        return _normal(rng, x, _baseline(x), effect(x))

    return draw


def discrete(rng, n):
    x = np.column_stack([rng.integers(0, 2, n), rng.integers(0, 3, n), rng.integers(0, 2, n)])
    region = np.array(["north", "south", "west"])[x[:, 1]]
    cate = 0.4 - 0.6 * x[:, 0] * (x[:, 1] == 2)
    return _normal(rng, x[:, [0, 2]], x[:, 2] + 0.5 * x[:, 1], cate, region=region)


def confounded(rng, n):
    x = rng.normal(size=(n, 10))
    propensity = expit(0.7 * x[:, 0] + 0.4 * x[:, 2] - 0.3)
    cate = 0.3 + 0.4 * x[:, 0] + 0.3 * x[:, 1]
    return _normal(rng, x, _baseline(x), cate, propensity, options={})


def weighted(rng, n):
    x = rng.normal(size=(n, 10))
    options = {"randomized": True, "weights": "w"}
    return _normal(rng, x, _baseline(x), np.full(n, 0.3), 0.1, options, w=rng.lognormal(0, 0.5, n))


def clustered(rng, n):
    """Clusters of about 20 rows share their arm, two covariates and a shock."""
    count = n // 20
    sizes = rng.uniform(0.5, 1.5, count)
    cluster = rng.choice(count, n, p=sizes / sizes.sum())
    x = rng.normal(size=(n, 10))
    x[:, :2] = rng.normal(size=(count, 2))[cluster]
    a = (rng.random(count) < 0.5)[cluster]
    mu0 = _baseline(x)
    y = mu0 + 0.3 * a + 0.5 * rng.normal(size=count)[cluster] + rng.normal(size=n)
    variance = np.full(n, 1.25)
    options = {"randomized": True, "cluster": "school"}
    return Draw(_frame(x, a=a, y=y, school=cluster), mu0, mu0 + 0.3, variance, variance, options)


def _conversion(
    base: float, lift: Callable[[np.ndarray], np.ndarray], share: float = 0.5
) -> Design:
    def draw(rng, n):
        x = rng.normal(size=(n, 10))
        mu0 = expit(base + 0.5 * x[:, 0])
        mu1 = expit(base + 0.5 * x[:, 0] + lift(x))
        a = rng.random(n) < share
        y = rng.random(n) < np.where(a, mu1, mu0)
        return Draw(_frame(x, a=a, y=y), mu0, mu1, mu0 * (1 - mu0), mu1 * (1 - mu1))

    return draw


def revenue(rng, n):
    """One row in ten buys, and spends a log-normal amount. Treatment adds a tenth."""
    x = rng.normal(size=(n, 10))
    buys, log_sd = expit(-2.3 + 0.5 * x[:, 0]), 1.25
    typical = 20 * np.exp(0.3 * x[:, 1])
    a = rng.random(n) < 0.5
    urge, amount = rng.random(n), typical * rng.lognormal(0, log_sd, n)
    y = (urge < buys) * amount * np.where(a, 1.1, 1)
    opposed = amount * (1.1 * (1 - urge < buys) - (urge < buys))
    mu0 = buys * typical * np.exp(log_sd**2 / 2)
    var0 = buys * typical**2 * np.exp(2 * log_sd**2) - mu0**2
    return Draw(
        _frame(x, a=a, y=y),
        mu0,
        1.1 * mu0,
        var0,
        1.21 * var0,
        opposed=opposed,
        aligned=0.1 * (urge < buys) * amount,
    )


def skewed(rng, n):
    """No effect on a log-normal outcome, with one row in ten treated."""
    x, luck = rng.normal(size=(n, 10)), rng.normal(size=n)
    typical = np.exp(0.3 * x[:, 0])
    mean, variance = typical * np.exp(0.5), typical**2 * np.e * (np.e - 1)
    frame = _frame(x, a=rng.random(n) < 0.1, y=typical * np.exp(luck))
    return Draw(frame, mean, mean, variance, variance, opposed=-2 * typical * np.sinh(luck))


def pairs(rng, n):
    """No effect. One of each pair is treated, and both share a large shock that no column holds."""
    pair, x = np.arange(n) // 2, rng.normal(size=(n, 10))
    a = (rng.integers(2, size=n)[pair] + np.arange(n)) % 2 == 1
    mu0 = _baseline(x)
    y = mu0 + 2 * rng.normal(size=n)[pair] + rng.normal(size=n)
    options = {"strata": "pair"}
    return Draw(_frame(x, a=a, y=y, pair=pair), mu0, mu0, np.full(n, 5), np.full(n, 5), options)


def sites(rng, n):
    """No effect. Eight sites treat from 15% to 85%, and those that treat more do better anyway."""
    site, x = rng.integers(8, size=n), rng.normal(size=(n, 10))
    share = 0.15 + 0.1 * site
    mu0 = _baseline(x) + 3 * share
    return _normal(rng, x, mu0, np.zeros(n), share, {"strata": "site"}, site=site)


def earlier_value(rng, n):
    """No effect. One covariate is the outcome's earlier value, with a correlation of 0.99."""
    x = rng.normal(size=(n, 10))
    return _normal(rng, x, 7 * x[:, 0], np.zeros(n))


def hidden_harm(rng, n):
    """Of the treated, 5% lose 4 and the rest gain 0.4. No covariate says who."""
    x, a = rng.normal(size=(n, 10)), rng.random(n) < 0.5
    mu0 = _baseline(x)
    treated = rng.normal(size=n) + np.where(rng.random(n) < 0.05, -4, 0.4)
    frame = _frame(x, a=a, y=mu0 + np.where(a, treated, rng.normal(size=n)))
    ordered, control = np.sort(treated), ndtri((np.arange(n) + 0.5) / n)
    variances = np.ones(n), np.full(n, 1 + 0.05 * 0.95 * 4.4**2)
    return Draw(
        frame, mu0, mu0 + 0.18, *variances, opposed=ordered + control, aligned=ordered - control
    )


def spread(rng, n):
    """Treatment doubles the noise, and its mean effect varies too."""
    x, a, luck = rng.normal(size=(n, 10)), rng.random(n) < 0.5, rng.normal(size=n)
    mu0, cate = _baseline(x), 0.3 + 0.5 * x[:, 1]
    frame = _frame(x, a=a, y=mu0 + luck + a * (cate + luck))
    return Draw(frame, mu0, mu0 + cate, np.ones(n), np.full(n, 4.0), aligned=cate + luck)


def _pocket(x):
    return 0.3 - 1.5 * ((x[:, 0] > 0.6) & (x[:, 1] > 0.6))


def _curved(x):
    return 0.6 * np.sin(1.5 * x[:, 0]) + 0.4 * (x[:, 1] ** 2 - 1) + 0.3 * x[:, 2] * x[:, 3]


CALIBRATION: dict[str, Design] = {
    "no effect": _trial(lambda x: np.zeros(len(x))),
    "constant": _trial(lambda x: np.full(len(x), 0.3)),
    "weak": _trial(lambda x: 0.3 + 0.1 * x[:, 1]),
    "strong": _trial(lambda x: 0.3 + 1.6 * x[:, 0] + 1.2 * x[:, 1]),
    "pocket": _trial(_pocket),
    "discrete": discrete,
    "confounded": confounded,
    "10% treated": weighted,
    "clusters": clustered,
    "2% conversion": _conversion(-4.0, lambda x: 0.1 + 0.1 * x[:, 1]),
    "revenue": revenue,
    "faint": _trial(lambda x: 0.05 + 0.2 * x[:, 1]),
    "skewed, 10% treated": skewed,
    "5% conversion, 10% treated": _conversion(-3.0, lambda x: 0, share=0.1),
    "pairs": pairs,
    "sites": sites,
    "earlier value": earlier_value,
    "hidden harm": hidden_harm,
    "spread": spread,
}

# Each design with the number of rows it is drawn at.
TIGHTNESS: dict[str, tuple[Design, int]] = {
    "linear, sparse": (_trial(lambda x: 0.2 + 0.4 * x[:, 0] + 0.3 * x[:, 1], 20), 5_000),
    "linear, weak": (_trial(lambda x: 0.2 + 0.06 * x.sum(axis=1)), 10_000),
    "pocket": (_trial(_pocket), 10_000),
    "step": (_trial(lambda x: 0.3 - 0.6 * (x[:, 4] > 0.8), 20), 5_000),
    "curved": (_trial(_curved), 10_000),
    "confounded": (confounded, 5_000),
    "conversion": (_conversion(-3.0, lambda x: 0.1 + 0.25 * x[:, 1]), 40_000),
}

# No setting was chosen on these.
UNTUNED: dict[str, tuple[Design, int]] = {
    "hinge": (_trial(lambda x: 0.4 - 0.9 * np.maximum(x[:, 5], 0)), 10_000),
    "product": (_trial(lambda x: 0.2 + 0.8 * x[:, 4] * (x[:, 6] > 0)), 20_000),
    "valley": (_trial(lambda x: 0.8 * np.abs(x[:, 7]) - 0.4, 30), 10_000),
    "two steps": (_trial(lambda x: 0.5 - 0.7 * (x[:, 1] < -0.5) - 0.5 * (x[:, 8] > 0)), 5_000),
    "saturating": (_trial(lambda x: 0.6 * np.tanh(x[:, 4] + x[:, 5] - x[:, 9])), 10_000),
}
