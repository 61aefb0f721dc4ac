"""A slow, obvious estimator: one φ per row, written from the formulas, apart from the product."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, stats


@dataclass(frozen=True)
class Rows:
    """A study with its predictions. Every field has one value per row."""

    a: np.ndarray
    y: np.ndarray
    e: np.ndarray
    mu0: np.ndarray
    mu1: np.ndarray
    cate: np.ndarray
    var0: np.ndarray
    var1: np.ndarray
    w: np.ndarray
    fold: np.ndarray
    cluster: np.ndarray
    policy: np.ndarray

    @property
    def chance(self):
        return np.where(self.a == 1, self.e, 1 - self.e)

    @property
    def error(self):
        return self.y - np.where(self.a == 1, self.mu1, self.mu0)

    @property
    def dr_score(self):
        contrast = (self.a - self.e) / (self.e * (1 - self.e))
        return self.policy * (self.mu1 - self.mu0 + contrast * self.error)

    @property
    def ranking(self):
        return self.policy * self.cate

    def folds(self):
        return [self.fold == label for label in np.unique(self.fold)]

    def mean(self, values):
        return np.average(values, weights=self.w)

    def arm_score(self, arm):
        return (self.mu1 if arm else self.mu0) + (self.a == arm) * self.error / self.chance


def covariance(rows, *phis):
    labels, cluster = np.unique(rows.cluster, return_inverse=True)
    totals = np.array([np.bincount(cluster, rows.w * (phi - rows.mean(phi))) for phi in phis])
    return len(labels) / (len(labels) - 1) * totals @ totals.T / rows.w.sum() ** 2


def estimate(rows, phi):
    """The mean of φ and its standard error."""
    return rows.mean(phi), np.sqrt(covariance(rows, phi)[0, 0])


def critical_value(level, clusters=None):
    distribution = stats.norm if clusters is None else stats.t(clusters - 1)
    return distribution.ppf((1 + level) / 2)


def margins(rows, residual, se, level):
    """How far below and above an estimate its limits lie. `residual` is each row's c r."""
    z = critical_value(level)
    own = rows.w * residual / rows.w.sum()
    design_se = np.sqrt((own**2 * (1 / rows.e + 1 / (1 - rows.e))).sum())
    if not design_se:
        return z * se, z * se
    shift = (own**3 * (1 / rows.e**2 - 1 / (1 - rows.e) ** 2)).sum() / design_se**3 * (z**2 - 1) / 6
    return max(z * se, (z + shift) * design_se), max(z * se, (z - shift) * design_se)


def tail(values, weights, alpha):
    """The weighted α-quantile, and how much of each row lies in the tail."""
    wanted = alpha * weights.sum()
    for beta in np.unique(values):
        if weights[values <= beta].sum() >= wanted * (1 - 1e-12):
            break
    fraction = (wanted - weights[values < beta].sum()) / weights[values == beta].sum()
    return beta, (values < beta) + fraction * (values == beta)


def ranked(rows, ranking, score, alpha):
    phi = np.empty(len(score))
    for inside in rows.folds():
        beta, share = tail(ranking[inside], rows.w[inside], alpha)
        phi[inside] = beta + share * (score[inside] - beta) / alpha
    return phi


def upper(rows, alpha):
    return ranked(rows, rows.ranking, rows.dr_score, alpha)


def plug_in(rows, alpha):
    return ranked(rows, rows.ranking, rows.ranking, alpha)


def lower_range(rows, alpha, b):
    phi = np.empty(len(rows.y))
    for inside in rows.folds():
        t, score, w = rows.ranking[inside], rows.dr_score[inside], rows.w[inside]
        reach = b * rows.policy[inside]
        beta, share = tail(np.r_[t - reach, t + reach], np.r_[w, w], alpha)
        low, high = np.split(share, 2)
        both = low * (score - reach - beta) + high * (score + reach - beta)
        phi[inside] = beta + both / (2 * alpha)
    return phi


def lower_one_sided(rows, alpha, b):
    """The CVaR of π(CATE − b). With everyone treated this is `upper` − b."""
    reach = b * rows.policy
    return ranked(rows, rows.ranking - reach, rows.dr_score - reach, alpha)


def spread_and_correction(rows, rho):
    """S and V."""
    pooled = rows.e * rows.mu1 + (1 - rows.e) * rows.mu0
    residual = rows.y - pooled - (rows.a - rows.e) * rows.cate
    own = np.where(rows.a == 1, rows.var1, rows.var0)
    other = np.where(rows.a == 1, rows.var0, rows.var1)
    spread = rows.var0 + rows.var1 - 2 * rho * np.sqrt(rows.var0 * rows.var1)
    correction = (1 - rho * np.sqrt(other / own)) * (residual**2 - own) / rows.chance
    return rows.policy * spread, rows.policy * correction


def variance_bound(rows, alpha, spread, correction):
    if alpha == 1:
        return rows.dr_score
    phi = np.empty(len(rows.y))
    for inside in rows.folds():
        t, s, w = rows.ranking[inside], spread[inside], rows.w[inside]

        def excess(beta, t=t, s=s, w=w):
            radius = np.sqrt((t - beta) ** 2 + s + 1e-200)
            return np.average((1 - (t - beta) / radius) / 2, weights=w) - alpha

        beta = optimize.brentq(excess, -1e7, 1e7, xtol=1e-14, maxiter=500)
        u = t - beta
        radius = np.sqrt(u**2 + s + 1e-200)
        slope = (1 - u / radius) * (rows.dr_score[inside] - t)
        phi[inside] = beta + (u - radius + slope - correction[inside] / (2 * radius)) / (2 * alpha)
    return phi


def lower_variance(rows, alpha, rho):
    return variance_bound(rows, alpha, *spread_and_correction(rows, rho))


def lower_given_variance(rows, alpha, given):
    nothing = np.zeros(len(rows.y))
    return variance_bound(rows, alpha, rows.policy * given, nothing)


def lower_sd(rows, alpha, rho):
    spread, correction = spread_and_correction(rows, rho)
    sd = np.sqrt(spread)
    debiased = sd + np.divide(correction, 2 * sd, out=np.zeros(len(sd)), where=sd > 0)
    return upper(rows, alpha) - debiased / (2 * alpha)


def lower_rmse(rows, alpha):
    slack = 0
    for arm in (0, 1):
        square = rows.policy * (rows.a == arm) * rows.error**2 / rows.chance
        root = np.sqrt(rows.mean(square))
        slack = slack + root + (square - root**2) / (2 * root)
    return upper(rows, alpha) - slack / (2 * alpha)


def least_harmed(rows):
    return -1.0 * (rows.ranking < 0) * rows.dr_score


def most_harmed(rows):
    return rows.policy * np.where(rows.mu0 + rows.mu1 < 1, rows.arm_score(0), 1 - rows.arm_score(1))


def binary_branches(rows, alpha, harmed):
    """The bound is the largest of these estimates, each given with its standard error."""
    phis = -harmed / alpha, (alpha - 1 + rows.dr_score) / alpha
    return [(-1, 0), *(estimate(rows, phi) for phi in phis)]


def interquantile(rows, low, high):
    below = low * upper(rows, low) if low else 0
    return (high * upper(rows, high) - below) / (high - low)


def outcome_cvar(rows, alpha, arm):
    """With the inverse-probability weights scaled to average 1, and linearised."""
    inverse = (rows.a == arm) / rows.chance
    inverse = inverse / rows.mean(inverse)
    inside = rows.a == arm
    quantile, _ = tail(rows.y[inside], (rows.w * inverse)[inside], alpha)
    shortfall = np.minimum(rows.y - quantile, 0) / alpha
    centre = rows.mean(inverse * shortfall)
    return quantile + centre + inverse * (shortfall - centre)


def cvar(values, alpha):
    """The mean of the lowest share α of equally likely values."""
    ordered = np.sort(values)
    share = np.clip(alpha * len(ordered) - np.arange(len(ordered)), 0, 1)
    return share @ ordered / share.sum()
