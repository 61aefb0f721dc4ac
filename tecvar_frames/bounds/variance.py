"""Lower bounds from a cap S on the effect's variance given the covariates.

For any R > 0, |x| <= (x² + R²)/(2R), and R = √(u² + S) makes that tight. So rows with similar
(t, S) may share one R: the bound stays valid, and loses only to second order. Each row keeps
its own t and S everywhere else.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from operator import add

import numpy as np

from tecvar_frames.bounds.curve import Curve, with_ate
from tecvar_frames.bounds.distribution import rankings
from tecvar_frames.bounds.ranked import tail_mean
from tecvar_frames.bounds.scored_rows import ScoredRows
from tecvar_frames.core.arrays import Floats, Ints, bin_edges, bin_of, chunks
from tecvar_frames.core.parts import Parts, collect
from tecvar_frames.core.threads import threaded
from tecvar_frames.crossfit.scores import Scores
from tecvar_frames.inference.sums import Phi

_ROW_BY_ROW_UP_TO = 50_000
_EFFECT_BINS, _VARIANCE_BINS, _DISTINCT = 64, 16, 256
_GRID_ROWS = 50_000
# Bins whose R differs by under this share are merged, which costs about its square.
_ALIKE = 0.02
# Of many levels of α, these are solved first, to start the rest near their roots.
_ANCHORS, _MOST_STEPS = 32, 200
# Keeps R positive as S tends to 0, at a cost of 1e-7 of the effects' scale.
_SMALLEST_SD = 1e-7


def _arm_sds(scores: Scores) -> tuple[Floats, Floats]:
    assert scores.var0 is not None
    assert scores.var1 is not None
    return np.sqrt(scores.var0), np.sqrt(scores.var1)


def effect_variance(scores: Scores, rho: float) -> Floats:
    """S, written so that it cannot round below zero."""
    sd0, sd1 = _arm_sds(scores)
    return scores.policy * ((sd1 - sd0) ** 2 + 2 * (1 - rho) * sd0 * sd1)


def variance_correction(scores: Scores, rho: float) -> Floats:
    """V: the first-order error in S, as told by each row's squared residual."""
    sd0, sd1 = _arm_sds(scores)
    own, other = np.where(scores.treated, sd1, sd0), np.where(scores.treated, sd0, sd1)
    ratio = np.divide(
        other, np.maximum(own, 1e-6 * other), out=np.ones(len(own)), where=sd0 + sd1 > 0
    )
    return np.asarray(
        scores.policy * (1 - rho * ratio) * (scores.residual**2 - own**2) / scores.arm_chance
    )


def lower_variance(scored: ScoredRows, alphas: Floats, rho: float) -> Curve:
    cap, correction = partial(effect_variance, rho=rho), partial(variance_correction, rho=rho)
    phi = _phi(scored, *scored.with_variances(), alphas, cap, correction)
    return Curve(phi)


def lower_given_variance(scored: ScoredRows, alphas: Floats, _: float) -> Curve:
    def cap(scores: Scores) -> Floats:
        assert scores.residual_variance is not None
        return scores.policy * scores.residual_variance

    return Curve(_phi(scored, scored.scores, scored.sample(), alphas, cap, None))


@dataclass(frozen=True)
class _CellGrid:
    """Cells by ranking, t and S. Where all rows are in one part, their cells are found once."""

    size: int
    edges: list[tuple[int, Floats, Floats]]
    known: Ints | None = None

    def cells(self, scores: Scores, cap: Floats) -> Ints:
        if self.known is not None:
            return self.known
        cell = np.empty(len(scores), np.intp)
        for number, rows in rankings(scores):
            first, effects, caps = self.edges[min(number, len(self.edges) - 1)]
            found = bin_of(scores.effect[rows], effects) * len(caps) + bin_of(cap[rows], caps)
            cell[rows] = first + found
        return cell


def _make_grid(
    scored: ScoredRows, parts: Parts[Scores], sample: Scores, cap_of: Callable[[Scores], Floats]
) -> _CellGrid:
    if parts.whole and scored.rows <= _ROW_BY_ROW_UP_TO:
        return _CellGrid(scored.rows, [], np.arange(scored.rows))
    edges, size, cap = [], 0, cap_of(sample)
    count = max(ranking for ranking, _ in scored.ranks) + 1
    found = dict(rankings(sample))
    for number in range(count):
        rows = found.get(number, slice(0, len(sample)))
        rows = slice(rows.start, rows.stop, 1 + (rows.stop - rows.start) // _GRID_ROWS)
        effects = bin_edges(sample.effect[rows], _EFFECT_BINS * max(1, 5 // count), _DISTINCT)
        caps = bin_edges(cap[rows], _VARIANCE_BINS, _DISTINCT)
        if len(caps) <= _VARIANCE_BINS < len(np.unique(cap[rows][:1_000])) and caps[0] > 0:
            caps = _merged(caps, np.log(caps) / (2 * _ALIKE))
            effects = _merged(effects, effects / (_ALIKE * np.sqrt(caps[0])))
        if caps[0] == 0:  # Rows that a policy leaves untreated get a cell to themselves.
            caps = np.insert(caps, 1, np.finfo(float).tiny)
        edges.append((size, effects, caps))
        size += len(effects) * len(caps)
    grid = _CellGrid(size, edges)
    if not parts.whole:
        return grid
    [cells] = collect(parts.map(lambda scores: grid.cells(scores, cap_of(scores))), "Ranking")
    return _CellGrid(size, edges, cells)


def _merged(edges: Floats, steps: Floats) -> Floats:
    """The first edge in each whole step."""
    return edges[np.unique(np.floor(steps - steps[0]), return_index=True)[1]]


def _phi(
    scored: ScoredRows,
    parts: Parts[Scores],
    sample: Scores,
    alphas: Floats,
    cap_of: Callable[[Scores], Floats],
    correction_of: Callable[[Scores], Floats] | None,
) -> Callable[[Scores], Phi]:
    ate, grid = scored.ate, _make_grid(scored, parts, sample, cap_of)

    def describe(scores: Scores) -> Floats:
        cap, effect = cap_of(scores), scores.effect - ate
        cell = grid.cells(scores, cap)
        columns = (1, effect, effect**2, cap, scores.ranking)
        return np.array([np.bincount(cell, scores.weight * item, grid.size) for item in columns])

    totals = parts.reduce(describe, add, "Summing")
    weight = totals[0]
    center, square, cap, ranking = totals[1:] / np.where(weight > 0, weight, 1)
    ranking = np.rint(ranking).astype(np.intp)
    if not cap.any():
        return tail_mean(scored, alphas)
    spread = np.maximum(square - center**2 + cap, _SMALLEST_SD**2 * (square + cap).max())
    inner = alphas[alphas < 1]
    beta = _solve(center, spread, weight, ranking, inner)

    def coefficients(cells: Ints) -> Floats:
        threshold, middle = beta[ranking[cells]], center[cells, None]
        gap, own_spread = middle - threshold, spread[cells, None]
        root = np.sqrt(gap**2 + own_spread)
        share = _tail_share(gap, own_spread, root) / inner
        result = np.zeros((len(cells), 3, len(alphas)))
        below_one = result[:, :, : len(inner)]
        below_one[:, 2] = -1 / (4 * inner * root)
        below_one[:, 1] = share
        below_one[:, 0] = threshold * (1 - share) + below_one[:, 2] * own_spread
        result[:, 1, len(inner) :] = 1
        return with_ate(result)

    def phi(scores: Scores) -> Phi:
        second_moment = cap_of(scores)
        cell = grid.cells(scores, second_moment)
        score, effect = scores.dr_score - ate, scores.effect - ate
        offset = effect - center[cell]
        second_moment = second_moment + offset * (offset + 2 * (score - effect))
        if correction_of is not None:
            second_moment += correction_of(scores)
        return Phi(cell, [score, second_moment], coefficients)

    return phi


def _tail_share(gap: Floats, spread: Floats, root: Floats) -> Floats:
    """(1 − u/R)/2, without the cancellation that a tiny α would suffer."""
    small = spread / (2 * root * (root + np.abs(gap)))
    return np.where(gap > 0, small, 1 - small)


def _solve(center: Floats, spread: Floats, weight: Floats, ranking: Ints, alphas: Floats) -> Floats:
    """Return, for each ranking and α, the β at which the tail shares average α."""

    def solve(number: int) -> Floats:
        own = np.flatnonzero((ranking == number) & (weight > 0))
        if not len(own) or not len(alphas):
            return np.zeros(len(alphas))
        cells = center[own], spread[own], weight[own] / weight[own].sum()
        if len(alphas) <= 2 * _ANCHORS:
            return _newton(*cells, alphas, None)
        anchors = alphas[np.linspace(0, len(alphas) - 1, _ANCHORS).astype(np.intp)]
        guess = np.interp(_slope(alphas), _slope(anchors), _newton(*cells, anchors, None))
        return _newton(*cells, alphas, guess)

    return np.array(threaded(solve, range(int(ranking.max()) + 1), len(center) * len(alphas) / 10))


def _slope(alphas: Floats) -> Floats:
    """One cell alone has its root at t + √S times this."""
    return np.asarray((2 * alphas - 1) / (2 * np.sqrt(alphas * (1 - alphas))))


def _newton(
    center: Floats, spread: Floats, weight: Floats, alphas: Floats, guess: Floats | None
) -> Floats:
    """Newton's method inside a bracket, which bisects where a step would leave it or stalls."""
    reach = np.outer(np.sqrt([spread.min(), spread.max()]), _slope(alphas))
    low, high = center.min() + reach.min(axis=0), center.max() + reach.max(axis=0)
    if guess is None:
        mean = weight @ center
        guess = mean + np.sqrt(weight @ (spread + (center - mean) ** 2)) * _slope(alphas)
    beta, last_step, active = np.clip(guess, low, high), high - low, np.arange(len(alphas))
    for _ in range(_MOST_STEPS):
        excess, rate = np.empty((2, len(active)))
        for block in chunks(len(active), 50_000 // len(center)):
            gap = center - beta[active[block], None]
            square = gap * gap + spread
            root = np.sqrt(square)
            excess[block] = _tail_share(gap, spread, root) @ weight - alphas[active[block]]
            rate[block] = (spread / (2 * square * root)) @ weight
        unsettled = np.abs(excess) > 1e-11 * alphas[active]
        active, excess, rate = active[unsettled], excess[unsettled], rate[unsettled]
        if not len(active):
            break
        now = beta[active]
        low[active], high[active] = np.where(excess < 0, [now, high[active]], [low[active], now])
        step = excess / np.maximum(rate, 1e-300)
        sound = (
            (now - step > low[active])
            & (now - step < high[active])
            & (np.abs(step) < last_step[active] / 2)
        )
        beta[active] = np.where(sound, now - step, (low[active] + high[active]) / 2)
        last_step[active] = np.abs(beta[active] - now)
        active = active[last_step[active] > 0]
    return np.asarray(beta)
