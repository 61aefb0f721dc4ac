"""Linear models from Gram matrices, which add across folds so that no row is read twice."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tecvar_frames.core.arrays import Floats, chunks
from tecvar_frames.features.encoding import Features

_CHUNK_CELLS = 100_000
_PENALTIES = 10.0 ** np.linspace(-12, 2, 57)
_ACTIVE_SHARES = np.array([0.02, 0.05, 0.1, 0.2, 0.5, 1.0])[:, None, None]
_SPREADS = np.array([0.25, 0.5, 1.0, 2.0, 4.0])[None, :, None]


def _designs(features: Features) -> Iterator[tuple[slice, Floats]]:
    """Cache-sized pieces of the design matrix, a row per term, with the intercept first."""
    width = features.width + 1
    size = min(len(features), max(_CHUNK_CELLS // width, 512))
    buffer = np.ones((width, size))
    for rows in chunks(len(features), size):
        design = buffer[:, : rows.stop - rows.start]
        features.dense(rows, out=design[1:])
        yield rows, design


def _widened(features: Features) -> Iterator[tuple[slice, Floats]]:
    """Yield the numbers in double precision, in pieces that stay in the cache."""
    size = max(_CHUNK_CELLS // max(len(features.numbers), 1), 64)
    for rows in chunks(len(features), size):
        yield rows, features.numbers[:, rows].astype(np.float64)


def gram(features: Features, weight: Floats | None) -> Floats:
    total = np.zeros((features.width + 1,) * 2)
    for rows, design in _designs(features):
        rooted = design if weight is None else design * np.sqrt(weight[rows])
        total += rooted @ rooted.T
    return total


def cross(features: Features, values: Floats) -> Floats:
    """The design matrix times `values`."""
    by_number = np.zeros(len(features.numbers))
    for rows, numbers in _widened(features):
        by_number += numbers @ values[rows]
    sums = [np.array([values.sum()]), by_number]
    for category, codes in zip(features.encoder.categories, features.codes, strict=True):
        sums.append(np.bincount(codes, values, category.size))
    return np.concatenate(sums)


@dataclass(frozen=True)
class Linear:
    # The intercept, and then a slope per term.
    coefficients: Floats
    # Per large category, each level's effect. Empty in a model that leaves them out.
    large: Sequence[Floats] = ()

    def __call__(self, features: Features) -> Floats:
        slopes = self.coefficients[1 : 1 + len(features.numbers)]
        prediction = np.empty(len(features))
        for rows, numbers in _widened(features):
            np.matmul(slopes, numbers, out=prediction[rows])
        prediction += self.coefficients[0]
        for effects, codes in zip(self.level_tables(features), features.all_codes, strict=False):
            prediction += effects[codes]
        return prediction

    def level_tables(self, features: Features) -> Iterator[Floats]:
        start = 1 + len(features.numbers)
        for category in features.encoder.categories:
            yield self.coefficients[start : start + category.size]
            start += category.size
        yield from self.large

    def shifted(self, by: float) -> "Linear":
        return replace(
            self, coefficients=np.append(self.coefficients[0] + by, self.coefficients[1:])
        )


@dataclass(frozen=True)
class GramSums:
    gram: Floats
    cross: Floats
    square: float

    def __add__(self, other: "GramSums") -> "GramSums":
        return GramSums(
            self.gram + other.gram, self.cross + other.cross, self.square + other.square
        )

    def __sub__(self, other: "GramSums") -> "GramSums":
        return self + GramSums(-other.gram, -other.cross, -other.square)


def gram_sums(
    features: Features, target: Floats, weight: Floats | None, known_gram: Floats | None = None
) -> GramSums:
    weighted = target if weight is None else weight * target
    return GramSums(
        gram(features, weight) if known_gram is None else known_gram,
        cross(features, weighted),
        float(np.einsum("n,n->", weighted, target)),
    )


def fit_ridge(sums: GramSums) -> tuple[Linear, Floats]:
    """The model and its slopes' penalties, chosen by marginal likelihood.

    The penalties are finite, so even pure noise yields a ranking, however faint.
    """
    count, means = sums.gram[0, 0], sums.gram[0, 1:] / sums.gram[0, 0]
    average = sums.cross[0] / count
    centered = sums.gram[1:, 1:] - count * np.outer(means, means)
    covariance = sums.cross[1:] - count * average * means
    spread = sums.square - count * average**2
    slopes, penalty = np.zeros(len(means)), np.full(len(means), count)
    if len(means) and spread > 1e-14 * sums.square:
        penalty = _penalties(centered, covariance / np.sqrt(spread), count)
        slopes = np.linalg.solve(centered + np.diag(penalty), covariance)
    return Linear(np.append(average - means @ slopes, slopes)), penalty


def _penalties(centered: Floats, covariance: Floats, count: float) -> Floats:
    """One per slope, for a target whose sum of squares is 1."""
    values, vectors = np.linalg.eigh(centered)
    values, rotated = np.maximum(values, 0), vectors.T @ covariance
    shared, noise = _shared_penalty(values, rotated, count)
    precision, z_squared = _unpenalised(values, vectors, rotated, shared, noise)
    kept = _share_kept(np.maximum(precision / shared, 0.02 * precision / count), z_squared)
    penalty = precision * (1 - kept) / np.maximum(kept, 1e-300)
    return np.asarray(np.clip(penalty, max(min(shared, 1.0) * 1e-3, count * 1e-12), count * 1e6))


def _shared_penalty(values: Floats, rotated: Floats, count: float) -> tuple[float, float]:
    """The one penalty with the best marginal likelihood, and the noise variance that it leaves."""
    grid = count * _PENALTIES[:, None]
    residual = np.maximum(1 - (rotated**2 / (values + grid)).sum(axis=1), 1e-14)
    freedom = max(count - 1, 1)
    best = np.argmin(freedom * np.log(residual) + np.log1p(values / grid).sum(axis=1))
    return grid[best, 0], residual[best] / freedom


def _unpenalised(
    values: Floats, vectors: Floats, rotated: Floats, shared: float, noise: float
) -> tuple[Floats, Floats]:
    """Each slope's precision and squared z-score, once its own penalty is taken back out."""
    inverse = (vectors**2 / (values + shared)).sum(axis=1)
    learnt = np.clip((vectors**2 * (values / (values + shared))).sum(axis=1), 1e-12, None)
    z_squared = (vectors @ (rotated / (values + shared))) ** 2 / (learnt * inverse * noise)
    return learnt / inverse, z_squared


def _share_kept(signal_to_noise: Floats, z_squared: Floats) -> Floats:
    """Few covariates tend to matter. Average the shrinkage of each slope over priors in which
    only some are active, each weighted by how well it explains all the slopes."""
    signal = _SPREADS / _ACTIVE_SHARES * signal_to_noise
    with np.errstate(divide="ignore"):
        inactive = np.log1p(-_ACTIVE_SHARES) - z_squared / 2
    active = np.log(_ACTIVE_SHARES) - np.log1p(signal) / 2 - z_squared / (2 + 2 * signal)
    either = np.logaddexp(active, inactive)
    evidence = either.sum(axis=2, keepdims=True)
    belief = np.exp(evidence - evidence.max())
    kept = belief * np.exp(active - either) * signal / (1 + signal)
    return np.asarray(kept.sum(axis=(0, 1)) / belief.sum())


def sigmoid(values: Floats) -> Floats:
    return 0.5 + 0.5 * np.tanh(values / 2)


def fit_logistic(features: Features, target: Floats, weight: Floats | None) -> Linear:
    """Log-odds by Newton's method, penalised as the matching linear model would be."""
    sums = gram_sums(features, target, weight)
    start, penalty = fit_ridge(sums)
    share = float(np.clip(sums.cross[0] / sums.gram[0, 0], 1e-6, 1 - 1e-6))
    slope = share * (1 - share)
    # The floor keeps the slopes finite where a covariate separates the arms.
    penalty = np.append(0, np.maximum(penalty * slope, 0.1))
    weight = np.ones(len(target)) if weight is None else weight

    def loss(coefficients: Floats) -> tuple[float, Floats]:
        odds = Linear(coefficients)(features)
        fit = (weight * (np.logaddexp(0, odds) - target * odds)).sum()
        return float(fit + penalty @ coefficients**2 / 2), sigmoid(odds)

    coefficients = start.coefficients / slope
    coefficients[0] += np.log(share / (1 - share)) - share / slope
    current, chance = loss(coefficients)
    for _ in range(25):
        gradient = cross(features, weight * (target - chance)) - penalty * coefficients
        curvature = gram(features, weight * np.maximum(chance * (1 - chance), 1e-6))
        step = np.linalg.solve(curvature + np.diag(penalty), gradient)
        for halving in range(20):
            candidate, chance = loss(coefficients + step / 2**halving)
            if candidate <= current:
                break
        coefficients = coefficients + step / 2**halving
        gain = current - candidate
        current = candidate
        if gain < 0.05:
            break
    return Linear(coefficients)
