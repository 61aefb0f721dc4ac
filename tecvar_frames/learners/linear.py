"""Linear models for any width: many numbers are screened, and large categories backfitted."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from tecvar_frames.core.arrays import Floats, Ints
from tecvar_frames.features.encoding import Features
from tecvar_frames.learners.ridge import (
    Linear,
    cross,
    fit_logistic,
    fit_ridge,
    gram,
    gram_sums,
    sigmoid,
)
from tecvar_frames.learners.task import Examples

# The exact penalties cost the cube of the number of terms.
_MOST_NUMBERS = 400
_ROUNDS, _ADDED_PER_ROUND, _ENTRY_Z = 5, 80, 3.0
_SWEEPS = 4


def fits_from_sums(features: Features) -> bool:
    """Whether the Gram matrix holds all that the model needs."""
    return len(features.numbers) <= _MOST_NUMBERS and not features.encoder.large


def fit_linear(examples: Examples, center: float) -> Linear:
    target, weight = examples.target - center, examples.weight
    kept, features = _screened(examples.features, target, weight)
    sums = gram_sums(features, target, weight)
    model = fit_ridge(sums)[0]
    effects = _no_effects(features)
    for _ in range(_SWEEPS if effects else 0):
        _refit_levels(effects, features, target - model(features), weight, _shrunken)
        rest = target - _level_sum(effects, features)
        model = fit_ridge(gram_sums(features, rest, weight, sums.gram))[0]
    return _widened(replace(model, large=effects), kept, examples.features).shifted(center)


def fit_log_odds(examples: Examples) -> Linear:
    target, weight = examples.target, examples.weight
    kept, features = _screened(examples.features, target - target.mean(), weight)
    model, effects = fit_logistic(features, target, weight), _no_effects(features)
    for _ in range(_SWEEPS if effects else 0):
        levels = _level_sum(effects, features)
        chance = sigmoid(model(features) + levels).clip(1e-3, 1 - 1e-3)
        curvature = chance * (1 - chance)
        working = levels + (target - chance) / curvature
        mass = curvature if weight is None else curvature * weight
        _refit_levels(effects, features, working, mass, partial(_shrunken, noise=1.0))
    return _widened(replace(model, large=effects), kept, examples.features)


def fit_fixed_effects(examples: Examples) -> Linear:
    """Each level's own effect in the large categories, from both arms, and not shrunk.

    Shrinking a confounder's effects leaves part of its bias in the outcome model.
    """
    target, weight = examples.target - examples.target.mean(), examples.weight
    treated = examples.features.rows.treated * 1.0
    _, features = _screened(examples.features, target, weight)
    features = replace(features, numbers=np.vstack([features.numbers, treated], dtype=np.float32))
    effects, known = _no_effects(features), gram(features, weight)
    for _ in range(3 * _SWEEPS):
        rest = target - _level_sum(effects, features)
        model = fit_ridge(gram_sums(features, rest, weight, known))[0]
        _refit_levels(effects, features, target - model(features), weight, _level_means)
    return Linear(np.zeros(examples.features.width + 1), effects)


def _screened(features: Features, target: Floats, weight: Floats | None) -> tuple[Ints, Features]:
    """Forward selection: each round admits the numbers that clearly explain what is left."""
    count = len(features.numbers)
    if count <= _MOST_NUMBERS:
        return np.arange(count), features
    mass = np.ones(len(target)) if weight is None else weight
    numbers = features.numbers
    means = numbers @ mass.astype(np.float32) / mass.sum()
    sizes = (
        np.einsum("fn,fn,n->f", numbers, numbers, mass.astype(np.float32)) - mass.sum() * means**2
    )
    kept, error = np.zeros(0, np.intp), target - np.average(target, weights=mass)
    for _ in range(_ROUNDS):
        variance = np.maximum(sizes * np.average(error**2, weights=mass), 1e-300)
        z = np.abs(cross(features, mass * error)[1 : 1 + count]) / np.sqrt(variance)
        z[kept] = 0
        best = np.argsort(-z, kind="stable")[:_ADDED_PER_ROUND]
        # At least one gets in, so that even noise yields a ranking.
        added = best[: max(np.count_nonzero(z[best] > _ENTRY_Z), not len(kept))]
        if not len(added):
            break
        kept = np.union1d(kept, added)
        narrow = replace(features, numbers=numbers[kept])
        error = target - fit_ridge(gram_sums(narrow, target, weight))[0](narrow)
    return kept, narrow


def _widened(model: Linear, kept: Ints, features: Features) -> Linear:
    """Return the model with a slope of zero for each number that was screened out."""
    slopes = np.zeros(len(features.numbers))
    slopes[kept] = model.coefficients[1 : 1 + len(kept)]
    pieces = model.coefficients[:1], slopes, model.coefficients[1 + len(kept) :]
    return replace(model, coefficients=np.concatenate(pieces))


def _no_effects(features: Features) -> list[Floats]:
    return [np.zeros(category.size) for category in features.encoder.large]


def _level_sum(effects: list[Floats], features: Features) -> Floats:
    pairs = zip(effects, features.large_codes, strict=True)
    return sum((table[codes] for table, codes in pairs), np.zeros(len(features)))


def _refit_levels(
    effects: list[Floats],
    features: Features,
    target: Floats,
    weight: Floats | None,
    estimate: Callable[[Ints, Floats, Floats, int], Floats],
) -> None:
    """One sweep, in place: each category's effects on what the others leave of `target`."""
    mass = np.ones(len(target)) if weight is None else weight
    error = target - _level_sum(effects, features)
    for index, codes in enumerate(features.large_codes):
        error += effects[index][codes]
        effects[index] = estimate(codes, error, mass, len(effects[index]))
        error -= effects[index][codes]


def _level_means(codes: Ints, error: Floats, mass: Floats, size: int) -> Floats:
    totals = np.bincount(codes, mass * error, size)
    return np.asarray(totals / np.bincount(codes, mass, size).clip(1e-300))


def _shrunken(
    codes: Ints, error: Floats, mass: Floats, size: int, noise: float | None = None
) -> Floats:
    """Random effects, with the variance between levels found by the method of moments."""
    sizes, means = np.bincount(codes, mass, size), _level_means(codes, error, mass, size)
    levels, total = np.count_nonzero(sizes), sizes.sum()
    if noise is None:
        noise = float((mass * (error - means[codes]) ** 2).sum() / max(total - levels, 1))
    between = ((sizes * means**2).sum() - levels * noise) / total
    if between <= 0:
        return np.zeros(size)
    return np.asarray(means * sizes / (sizes + noise / between + 1e-300))
