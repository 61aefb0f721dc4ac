"""`upper_sharp`: the CVaR if people keep their rank in both arms.

No pairing of the arms does better, so any cells of ranks that hold α of the people give a bound.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tecvar_frames.bounds.bands import Bands, Choice, ShapeSearch
from tecvar_frames.bounds.binary import upper_binary
from tecvar_frames.bounds.curve import Curve, score_residuals, with_ate
from tecvar_frames.bounds.partition import fold_slices
from tecvar_frames.bounds.ranked import tail_mean
from tecvar_frames.bounds.scored_rows import ScoredRows
from tecvar_frames.core.arrays import Floats, Ints, added_pairwise, sums_by
from tecvar_frames.crossfit.scores import Scores
from tecvar_frames.inference.sums import Phi, paired_cells

_MOST_CONTROL_ROWS = 100_000


def upper_sharp(scored: ScoredRows, alphas: Floats, _: float) -> Curve:
    """Use the outcome's shape or the ranking, as the training folds choose per fold and α."""
    if scored.binary:
        return upper_binary(scored, alphas, 0.0)
    ranked, search = tail_mean(scored, alphas), scored.shape_search
    by_shape = np.array(
        [choice.beats_ranking(alphas) for choice in search.choices] if search else []
    )
    if search is None or not by_shape.any():
        return Curve(ranked)
    shape, fold_of = _by_shape(scored, search, alphas)
    by_shape = np.pad(by_shape, ((0, 0), (0, 1)))

    def phi(scores: Scores) -> Phi:
        first, second = ranked(scores), shape.phi(scores)
        cell, in_first, in_second = paired_cells(first.cell, second.cell)

        def coefficients(cells: Ints) -> Floats:
            chosen = by_shape[fold_of[in_second[cells]], None]
            result: Floats = second.coefficients(in_second[cells]) * chosen
            result[:, :2] += first.coefficients(in_first[cells]) * ~chosen
            return result

        return Phi(cell, second.features, coefficients)

    return replace(shape, phi=phi)


def upper_by_shape(scored: ScoredRows, alphas: Floats) -> Curve:
    """The shape alone, for a search of its own."""
    assert scored.shape_search is not None
    return _by_shape(scored, scored.shape_search, alphas)[0]


def _by_shape(scored: ScoredRows, search: ShapeSearch, alphas: Floats) -> tuple[Curve, Ints]:
    """Return the curve and each cell's fold. A cell is a fold, a stratum, an arm and a band."""
    ate, per_fold = scored.ate, [search.bands[choice.bands] for choice in search.choices]

    def folds(scores: Scores) -> Iterator[tuple[slice, Bands, Scores]]:
        for rows, bands in zip(fold_slices(scores, len(per_fold)), per_fold, strict=True):
            yield rows, bands, scores.take(rows)

    def stratum_weights(scores: Scores) -> list[Floats]:
        found = (
            sums_by(bands.locate(own)[0], own.weight, bands.strata)
            for _, bands, own in folds(scores)
        )
        return list(found)

    pieces = scored.scores.reduce(stratum_weights, added_pairwise, "Summing")
    tables = [
        _coefficients(bands, choice, weight, alphas, ate)
        for bands, choice, weight in zip(per_fold, search.choices, pieces, strict=True)
    ]
    sizes, table = [len(own) for own in tables], with_ate(np.concatenate(tables))

    def phi(scores: Scores) -> Phi:
        cell, z = np.empty(len(scores), np.intp), np.empty(len(scores))
        for start, (rows, bands, own) in zip(np.cumsum([0, *sizes]), folds(scores), strict=False):
            stratum, z[rows] = bands.locate(own)
            group = 2 * stratum + own.treated
            cell[rows] = start + group * (len(bands.edges) - 1) + bands.band_of(group, z[rows])
        signed = scores.signed_weight
        return Phi(cell, [scores.dr_score - ate, signed, signed * z], table.__getitem__)

    def residuals(scores: Scores) -> list[Floats]:
        z = np.concatenate([bands.locate(own)[1] for _, bands, own in folds(scores)])
        return [*score_residuals(scores), np.ones(len(scores)), z]

    return Curve(phi, residuals=residuals), np.arange(len(sizes)).repeat(sizes)


def control_means_by_shape(scored: ScoredRows, alphas: Floats) -> Floats:
    """Return the mean outcome under control in the cells that `upper_by_shape` averages over."""
    search, sample = scored.shape_search, scored.sample().thinned(_MOST_CONTROL_ROWS)
    assert search is not None
    means = []
    for rows, choice in zip(fold_slices(sample, len(search.choices)), search.choices, strict=True):
        bands, own = search.bands[choice.bands], sample.take(rows)
        (stratum, z), widths = bands.locate(own), np.diff(bands.edges)
        weight = sums_by(stratum, own.weight, bands.strata) / (own.weight.sum() or 1)
        # Tied rows all fall in one band, so the rows give only the centre from which z is measured.
        cell, size = (
            stratum * len(widths) + bands.band_of(2 * stratum, z),
            bands.strata * len(widths),
        )
        control, centre = own.weight * ~own.treated / own.arm_chance, own.outcome - z
        mass, total = sums_by(cell, control, size), sums_by(cell, control * centre, size)
        usual = total.sum() / (mass.sum() or 1)
        centres = np.divide(total, mass, out=np.full(size, usual), where=mass > 0)
        integrals = np.diff(bands.means[:, 0]) + widths * centres.reshape(bands.strata, -1)
        inside, _ = _fill_tails(bands, choice, weight, alphas)
        means.append(np.einsum("s,sb,sba->a", weight, integrals, inside))
    return np.asarray(np.mean(means, axis=0))


def _fill_tails(
    bands: Bands, choice: Choice, weight: Floats, alphas: Floats
) -> tuple[Floats, Floats]:
    """Return each cell's weight in each tail, as inside[stratum, band, α], and each tail's β."""
    widths = np.diff(bands.edges)
    shares = np.outer(weight / (weight.sum() or 1), widths).flat[choice.order]
    before = np.cumsum(shares) - shares
    inside = np.empty((len(shares), len(alphas)))
    inside[choice.order] = np.clip(
        (alphas - before[:, None]) / np.maximum(shares, 1e-300)[:, None], 0, 1
    )
    beta = choice.effects.flat[choice.order][np.searchsorted(before, alphas) - 1]
    return inside.reshape(bands.strata, len(widths), len(alphas)) / alphas, beta


def _coefficients(
    bands: Bands, choice: Choice, weight: Floats, alphas: Floats, ate: float
) -> Floats:
    """coefficients[cell, feature, α] of one fold, whose strata have these weights."""
    widths, (inside, beta) = np.diff(bands.edges), _fill_tails(bands, choice, weight, alphas)
    # A band is its upper edge's h less its lower edge's.
    by_edge = -np.diff(inside, axis=1, prepend=0, append=0)
    intercept, slope = bands.lines
    guess = np.einsum("se,seq->sq", bands.means[:, 1] - bands.means[:, 0], by_edge)
    result = np.zeros((*intercept.shape[:3], 4, len(alphas)))
    result[..., 0, :] = (guess + beta * (1 - widths @ inside) - ate)[:, None, None]
    result[..., 2, :] = (intercept - bands.means[:, :, None]) @ by_edge[:, None]
    result[..., 3, :] = slope @ by_edge[:, None]
    result[..., alphas == 1] = np.array([0, 1, 0, 0])[:, None]
    return result.reshape(-1, 4, len(alphas))
