"""The groups that a study would have to clear, with their errors as the past rows show them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl

from tecvar_frames.comparison.fitted import MOST_POOLS, FittedComparison
from tecvar_frames.comparison.thin_tails import FEWEST_ROWS_PER_ARM
from tecvar_frames.core.arrays import Bools, Floats, Ints, chunks
from tecvar_frames.crossfit.scores import Scores
from tecvar_frames.decision.covered_runs import MOST_LUCK
from tecvar_frames.decision.floor import NEARLY_ALL
from tecvar_frames.decision.groups import Groups
from tecvar_frames.decision.power import normal_quantiles, riskiest, simulated_errors
from tecvar_frames.decision.robustness import lowest_ranked
from tecvar_frames.decision.searches import Searched, search
from tecvar_frames.features.rows import Rows
from tecvar_frames.harm.criteria import Criteria
from tecvar_frames.harm.tails import ranking_tails
from tecvar_frames.inference.effects import Effects
from tecvar_frames.inference.scale import OUTCOME_UNITS, PERCENT_OF_OWN_MEAN
from tecvar_frames.planning.targets import Target
from tecvar_frames.search.candidates import count_levels, find_candidates, search_covariates
from tecvar_frames.search.grid import Grid
from tecvar_frames.search.pairing import MOST_POOLED_CELLS, coarse_grid, has_coarse_pairs

_SIMULATED_STUDIES = 4_000
# The correlations between groups come from this many rows, which are added up in random pools.
# Clusters need more rows, as at least the last number of them are taken whole.
_ROWS, _ROWS_OF_CLUSTERS, _POOLS, _FEWEST_CLUSTERS = 30_000, 200_000, 500, 200
_ROWS_AT_ONCE = 5_000
_MOST_POOLS_OF_A_PLAN = 1_500
# A percentage is taken only of a mean that is this many standard errors from 0.
CLEARLY_NOT_ZERO = 4.0
# A group's outcome hardly varies if its estimate has under this part of the average's variance.
_QUIET = 0.1


@dataclass(frozen=True)
class PastGroups:
    """Holds a value per group in each array. The first group is everyone."""

    effects: Effects
    counts_up_to: Floats
    # This is the expected distance above the margin, on the scale of `effects.effect`.
    gaps: Floats
    # These are errors[group, study] of simulated studies, in standard errors.
    errors: Floats

    def __getitem__(self, index: Ints) -> "PastGroups":
        own = self.counts_up_to[index], self.gaps[index], self.errors[index]
        return PastGroups(self.effects[index], *own)


def past_mean(fitted: FittedComparison) -> float:
    """Return the mean outcome, or the ratio, over both of the made-up arms."""
    return float(fitted.control_mean.mean[0] + fitted.scored[0].sign * fitted.scored[0].ate / 2)


def with_more_pools(fitted: FittedComparison) -> FittedComparison:
    """Pool the clusters as little as memory allows, as the usual pools leave a variance 10% off."""
    if fitted.clusters <= MOST_POOLS:
        return fitted
    axes = find_candidates(fitted, search_covariates(fitted, None))
    grids = [Grid(axes, []), *[coarse_grid(axes)] * has_coarse_pairs(axes)]
    cells = max(int(grid.layout.starts[-1]) for grid in grids)
    pools = min(MOST_POOLED_CELLS // max(cells, 1), _MOST_POOLS_OF_A_PLAN)
    return replace(fitted, most_pools=max(pools, MOST_POOLS))


def past_groups(fitted: FittedComparison, target: Target) -> PastGroups:
    scale = PERCENT_OF_OWN_MEAN if target.gap.percent else OUTCOME_UNITS
    direction = fitted.scored[0].sign * np.sign(past_mean(fitted))
    gaps_of = partial(_gaps, target, direction, fitted.scored[0].ate_se ** 2)
    if min(target.shares) == 1:
        return _everyone(ranking_tails(fitted, np.ones(1), scale).effects[np.array([0])], gaps_of)
    searched = search(fitted, Criteria(0, min(target.shares), None, target.level, scale))
    everyone = _everyone(searched.average_effect, gaps_of)
    rows, scores = _sample(fitted)
    covered = searched.covered.groups if searched.covered else []
    others = [
        *(_riskiest(own, target.shares, gaps_of) for own in covered),
        *_tails(searched, target.shares, scores),
        *_sets_of_rare_levels(searched, target.shares),
    ]
    if not (others := [own for own in others if len(own.luck)]):
        return everyone

    by_pool = _by_pool(scores)
    sums = [np.ones((1, len(scores))) @ by_pool, *(_sums(own, rows, by_pool) for own in others)]
    effects = Effects.joined([everyone.effects, *(own.effects for own in others)])
    shares = np.concatenate([own.counts_up_to for own in others])
    chosen = np.concatenate([[0], *(own.luck for own in others)])
    errors = simulated_errors(
        np.vstack(sums, dtype=np.float32), chosen, _SIMULATED_STUDIES, fitted.options["seed"]
    )
    # Exact quantiles, in the order of the draws, give the textbook size for the average alone.
    errors[0, np.argsort(errors[0])] = everyone.errors[0]
    return PastGroups(effects, np.append(1, shares.clip(max=NEARLY_ALL)), gaps_of(effects), errors)


def _everyone(average: Effects, gaps_of: Callable[[Effects], Floats]) -> PastGroups:
    errors = normal_quantiles(_SIMULATED_STUDIES)[None]
    return PastGroups(average, np.ones(1), gaps_of(average), errors)


def _gaps(target: Target, direction: float, variance: float, effects: Effects) -> Floats:
    """Return each group's expected distance above the margin.

    `direction` is 1 if a benefit moves the outcome away from 0, and otherwise −1. `variance` is
    that of the average.
    """
    # A percentage is taken of the mean of both made-up arms, which does not depend on the coin.
    one_percent = np.abs(effects.unit + direction * effects.effect / 200)
    if effects.base is not None:
        # A group that is always 0 still has some of the models' noise in its mean.
        may_be_zero = one_percent < CLEARLY_NOT_ZERO * np.sqrt(effects.base.variance)
        one_percent[may_be_zero & (effects.variance < _QUIET * variance)] = 0
    return np.asarray(target.gap.units * effects.size + target.gap.percent * one_percent)


def _riskiest(
    groups: Groups, shares: Sequence[float], gaps_of: Callable[[Effects], Floats]
) -> Groups:
    """Keep the groups that could be the last to clear the margin, for any of the shares."""
    gaps, se = gaps_of(groups.effects), np.sqrt(groups.effects.variance)
    risk = np.divide(se, gaps, out=np.full(len(se), np.inf), where=gaps > 0)
    kept = np.unique(np.concatenate([riskiest(groups, own, risk) for own in shares if own < 1]))

    def members(some: Ints, sample: Rows) -> Floats | Bools:
        return groups.members(kept[some], sample)

    own = groups.effects[kept], groups.counts_up_to[kept]
    return Groups(*own, members, groups.luck[kept])


def _tails(searched: Searched, shares: Sequence[float], scores: Scores) -> Iterator[Groups]:
    """Yield the smallest tail of the ranking that counts for each share, among the `_sample`."""

    def members(inside: Floats, _: Ints, some: Rows) -> Floats:
        return inside[None, some.positions()]

    for share in shares:
        if tail := searched.limits.tail(share):
            inside = lowest_ranked(scores, share)
            yield Groups(tail, np.array([share]), partial(members, inside), np.zeros(1))


def _sets_of_rare_levels(searched: Searched, shares: Sequence[float]) -> Iterator[Groups]:
    """Stand in for the worst set of levels that the study will search and the past rows cannot.

    Such a set is taken to be like a random part of the rows, and to be as low as luck can make it.
    """
    fitted, average = searched.fitted, searched.average_effect
    categories = [own for own in search_covariates(fitted, None) if own.categorical]
    is_rare = pl.col("rows").is_between(2, 2 * FEWEST_ROWS_PER_ARM)
    tables = count_levels(fitted.splits[0].rows, categories)
    rare = max((table.filter(is_rare)["share"].sum() for table in tables), default=0)

    def members(share: float, _: Ints, some: Rows) -> Bools:
        return (some.position_hashes() / 2.0**64 < share)[None]

    for share in (own for own in shares if own < 1 and own <= 2 * rare):
        effects = replace(average, variance=average.variance / share)
        yield Groups(effects, np.array([share]), partial(members, share), np.array([MOST_LUCK]))


def _sample(fitted: FittedComparison) -> tuple[Rows, Scores]:
    """Return some of the rows. Clusters are kept whole, as far as they are small enough."""
    folded, scores = fitted.splits[0].sample_rows(), fitted.scored[0].sample()
    most, is_taken = _ROWS, np.ones(len(scores), bool)
    if scores.cluster is not None:
        most = _ROWS_OF_CLUSTERS
        every = min(1 + len(scores) // most, 1 + fitted.clusters // (2 * _FEWEST_CLUSTERS))
        is_taken = scores.cluster % every == 0
        scores = replace(scores, cluster=scores.cluster // every)
    some = np.flatnonzero(is_taken & (folded.draw < most / is_taken.sum()))
    return folded.rows.take(some).compact(), scores.take(some)


def _by_pool(scores: Scores) -> Floats:
    """Return a sparse matrix[row, pool] that holds each row's score in its own pool's column."""
    from scipy.sparse import csr_array

    numbers, centred = np.arange(len(scores)), scores.dr_score - scores.dr_score.mean()
    # Rows lie in the order of their arms, so consecutive numbers put both arms in every pool.
    pool = (numbers if scores.cluster is None else scores.cluster) % _POOLS
    values = (centred / (np.abs(centred).max() or 1)).astype(np.float32)
    return csr_array((values, (numbers, pool)), shape=(len(scores), _POOLS))  # type: ignore[no-any-return]


def _sums(groups: Groups, rows: Rows, by_pool: Floats) -> Floats:
    """Return sums[group, pool] of the scores."""
    every = np.arange(len(groups.luck))
    parts = (
        np.asarray(groups.members(every, rows.take(some)), np.float32) @ by_pool[some]
        for some in chunks(len(rows), _ROWS_AT_ONCE)
    )
    return np.asarray(sum(parts))
