"""Finds the tails that hold too little data for an interval."""

from dataclasses import dataclass
from operator import add

import numpy as np

from tecvar_frames.bounds.tail import find_tail
from tecvar_frames.comparison.fitted import FittedComparison
from tecvar_frames.core.arrays import Bools, Floats, Ints, effective_count
from tecvar_frames.crossfit.scores import Scores
from tecvar_frames.inference.sums import Phi, Sums, sum_phi

# A tail needs this much in each arm for the normal approximation to hold.
FEWEST_ROWS_PER_ARM, FEWEST_EVENTS, FEWEST_CLUSTERS = 20, 5, 5
# The limits correct for an estimate's skewness, and the correction holds up to about here.
MOST_SKEW = 1.0
_SUPPORT_ROWS = 200_000
_FEW_OUTLIERS = 3
# Denominators are uneven if their effective number is below this part of the rows that have one.
_UNEVEN_DENOMINATORS = 0.2
# With this value, a normal outcome runs short of rows just before it runs short of events.
_ROWS_PER_EVENT = 2.4


@dataclass(frozen=True)
class Thin:
    """Says which shares of the rows are too small for an interval, and what they lack."""

    where: Bools
    lacking: list[str]
    # This gives the cause and its fix, where the cause is not a plain lack of data.
    cause: str | None = None

    def sentence(self, what: str) -> str:
        if self.cause:
            return f"Intervals may not hold {what}: {self.cause}"
        return (
            f"Intervals may not hold {what}: too few {' or '.join(self.lacking)} fall there. "
            "Use larger shares or more data."
        )


def thin_tails(fitted: FittedComparison, shares: Floats, *, lowest: bool = True) -> Thin:
    """Check each share. With `lowest` they are tails of the ranking, whose clusters are counted."""
    rows, events, skew = _support(fitted)
    has_events = fitted.binary or fitted.has_rare_events
    kind = "events" if has_events else "large outcomes (the outcome is skewed or heavy-tailed)"
    few_rows = shares * rows < FEWEST_ROWS_PER_ARM
    few_events = (shares * events < FEWEST_EVENTS) | (skew > MOST_SKEW * np.sqrt(shares))
    counted = " with a denominator above 0" * fitted.is_ratio
    short = {f"treated or control rows{counted}": few_rows, kind: few_events & ~few_rows}
    if fitted.clusters and shares.min() * fitted.clusters < 100 * FEWEST_CLUSTERS:
        tails = shares if lowest else np.ones(1)
        short["clusters"] = _tail_clusters(fitted, tails) < FEWEST_CLUSTERS
    where = np.zeros(len(shares), dtype=bool)
    for found in short.values():
        where |= found
    cause = _cause(fitted) if short[kind].any() or (fitted.is_ratio and where.any()) else None
    return Thin(where, [name for name, found in short.items() if found.any()], cause)


def needs_no_events(fitted: FittedComparison) -> bool:
    """Return whether the limits hold even if an arm has no events.

    That is so only for a 0/1 outcome or a rate. Otherwise the size of an unseen event is unknown.
    """
    if fitted.has_rare_events and not fitted.clusters:
        return _support(fitted)[0] >= FEWEST_ROWS_PER_ARM
    return fitted.binary and fitted.counts.rows.min() >= FEWEST_ROWS_PER_ARM and not fitted.clusters


def _cause(fitted: FittedComparison) -> str | None:
    scores = fitted.scored[0].sample()
    outcome, name = scores.outcome, fitted.outcome_name
    if outcome.min() == outcome.max():
        value = fitted.in_own_units(outcome[:1])[0]
        return f"{name!r} is {value:g} in every row. Check that it is the right column."
    if fitted.is_ratio:
        return _cause_in_a_ratio(fitted, scores)
    if fitted.binary or not (found := _outliers(outcome)):
        return None
    count, (wild, sane) = len(found) - 1, fitted.in_own_units(outcome[[found[0], found[-1]]])
    rest = fitted.in_own_units(np.delete(outcome, found[:-1]))
    limit = f"upper_bound={rest.max():g}" if wild > sane else f"lower_bound={rest.min():g}"
    return (
        f"{'an outlier' if count == 1 else f'{count} outliers'} in {name!r}, as extreme as "
        f"{wild:g}, outweigh{'s' * (count == 1)} all the other rows. Check the data for an error. "
        "Only if harm beyond the cap would not matter, cap it: "
        f"outcome=pl.col({name!r}).clip({limit})."
    )


def _cause_in_a_ratio(fitted: FittedComparison, scores: Scores) -> str | None:
    """Say if a few rows outweigh the others, in the denominator or in the numerator."""
    name, counted = fitted.outcome_name, scores.of_denominator().outcome[scores.is_counted]
    is_uneven = effective_count(counted) < _UNEVEN_DENOMINATORS * len(counted)
    if is_uneven and _rows_by_denominator(fitted, scores) < FEWEST_ROWS_PER_ARM:
        return (
            f"a few rows hold most of the denominator of {name!r}, so the result would depend on "
            "which arm they fell in. Check the largest denominators. If they are errors or bots, "
            "filter them out by a rule that is the same for both arms."
        )
    if not fitted.has_rare_events and _outliers(scores.outcome):
        return (
            f"a few outliers in the numerator of {name!r} outweigh all the other rows. Check the "
            "data for an error. Only if harm beyond a cap would not matter, clip the numerator."
        )
    return None


def _outliers(outcome: Floats) -> list[int]:
    """Return the few rows that outweigh all others, the farthest first, and then the next row."""
    distance = np.abs(outcome - np.median(outcome))
    order = np.argsort(-distance)[: _FEW_OUTLIERS + 1]
    squares = (distance / distance[order[0]]) ** 2
    for count in range(1, len(order)):
        if 0 < 3 * np.delete(squares, order[:count]).sum() < squares[order[count - 1]]:
            return list(order[: count + 1])
    return []


def _rows_by_denominator(fitted: FittedComparison, scores: Scores) -> float:
    """Return the smaller arm's effective rows, if each counts by its denominator.

    Both arms' rows say how uneven the denominators are, as a small arm may lack the largest.
    """
    if scores.denominator is None:
        return np.inf
    evenness = effective_count(scores.weight * scores.denominator) / effective_count(scores.weight)
    return float(fitted.counts.rows.min() * evenness)


def _support(fitted: FittedComparison) -> tuple[float, float, float]:
    """Return the effective rows and events of the poorer arm, and the skewness of the ATE.

    If the outcome is not 0/1, its events are inferred from how few rows carry its variance.
    """
    scores = fitted.scored[0].sample()
    every = slice(None, None, 1 + len(scores) // _SUPPORT_ROWS)
    treated, outcome = scores.treated[every], scores.outcome[every]
    signed = scores.weight[every] / (scores.propensity[every] - ~treated)
    scale, arms = fitted.counts.total / len(treated), (~treated, treated)
    counted = scores.is_counted[every]
    rows = scale * min(effective_count(np.abs(signed[in_arm & counted])) for in_arm in arms)
    rows = min(rows, _rows_by_denominator(fitted, scores))
    error = outcome - np.where(treated, scores.mu1[every], scores.mu0[every])
    if outcome.min() == outcome.max():
        return rows, 0.0, 0.0
    if not error.any():
        return rows, np.inf, 0.0
    error /= np.abs(error).max()
    if fitted.binary:
        events = [
            effective_count(np.abs(signed[arm & (outcome == y)])) for arm in arms for y in (0, 1)
        ]
    else:
        events = [effective_count(np.abs(error[arm])) / _ROWS_PER_EVENT or np.inf for arm in arms]
    # Equal arms cancel an outcome's skew. Unequal ones pass it on to the estimate.
    imbalance = abs((signed * signed * signed).sum()) / (signed * signed).sum() ** 1.5
    weight = scores.weight[every] / scores.weight[every].max()
    square, square_weight = error * error, weight * weight
    second = _tilted_mean(square, square_weight)
    third = _tilted_mean(square * error, square_weight * weight)
    skew = abs(third) / second**1.5 * imbalance / np.sqrt(scale)
    return rows, scale * min(events), float(skew)


def _tilted_mean(values: Floats, weights: Floats) -> float:
    """Return the plain mean, moved towards the weighted mean where they differ beyond chance.

    Rows with large weights drive an estimate's moments, and their outcomes may be unlike the
    others. But a power of the weights can rest on so few rows that the weighted mean alone is
    mostly noise.
    """
    tilt = weights / weights.sum() - 1 / len(weights)
    gap, noise = (tilt * values).sum(), 2 * values.std() * np.sqrt((tilt * tilt).sum())
    return float(values.mean() + (gap - noise**2 / gap if abs(gap) > noise else 0.0))


def _tail_clusters(fitted: FittedComparison, alphas: Floats) -> Floats:
    scored, clusters = fitted.scored[0], fitted.clusters
    tail = find_tail(scored.ranks, alphas)

    def coefficients(cells: Ints) -> Floats:
        share = tail.share(cells)
        return np.stack([np.hstack([share, 0 * share]), np.hstack([-share, share])], axis=1)

    def total(scores: Scores) -> Sums:
        phi = Phi(tail.cells(scores), [scores.treated * 1.0], coefficients)
        weight = scores.weight if scores.denominator is None else scores.weight * scores.denominator
        return sum_phi(phi, weight, scores.cluster, clusters)

    in_tail = scored.scores.reduce(total, add, "Counting").spread[:, :-1]
    return np.asarray(
        np.reshape([effective_count(column) for column in in_tail.T], (2, -1)).min(axis=0)
    )
