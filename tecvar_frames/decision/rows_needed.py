"""Finds how many rows would settle an open verdict, by simulating the larger study."""

from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from tecvar_frames.core.arrays import Floats
from tecvar_frames.decision.robustness import lowest_ranked
from tecvar_frames.decision.searches import Searched
from tecvar_frames.harm.group import Group
from tecvar_frames.inference.effects import Effects
from tecvar_frames.rules.condition import members
from tecvar_frames.search.grid import SampleMembers

POWER = 0.8
_SIMULATED_STUDIES, _SIMULATED_ROWS, _MOST_SIMULATED_SEGMENTS = 100, 1_500, 2_000
# A tail counts as the worst group if it lies this many of its standard errors below all else.
_CLEARLY_LOWER = 3.0
_LARGEST_MULTIPLE = 1e6


@dataclass(frozen=True)
class _Outlook:
    """Holds each group's distance above the margin, as simulated in gaps[group, draw].

    `now` and `se` are its present estimate and standard error. The first group is the one that
    fares worst, and `harm_reach` is the distance to its upper limit in standard errors.
    """

    gaps: Floats
    luck: Floats
    now: Floats
    se: Floats
    harm_reach: float

    def settles(self, growth: float, safety_reach: float) -> float:
        """Return the lower of the chances that a fresh study, or this one extended, settles."""
        error = self.se / np.sqrt(growth)
        fresh = self.gaps + error * self.luck
        added = (growth - 1) * self.gaps + np.sqrt(growth - 1) * self.se * self.luck

        def share(gaps: Floats) -> float:
            cleared = (gaps > safety_reach * error).all(axis=0)
            return float((cleared | (gaps[0] < -self.harm_reach * error[0])).mean())

        return min(share(fresh), share((self.now + added) / growth))


def rows_needed(searched: Searched) -> int | None:
    """Return the total rows that would settle the verdict four times in five, or None."""
    fitted, criteria = searched.fitted, searched.criteria
    if (outlook := _outlook(searched)) is None:
        return None
    rows = fitted.enrolled
    return _least_rows(
        rows, lambda k: outlook.settles(k, criteria.safety_quantile(k * rows)) >= POWER
    )


def rows_to_improve(searched: Searched) -> int | None:
    """Return the total rows that would show the estimated average gain four times in five."""
    estimate, se = searched.average.estimate[0], searched.average.se[0]
    rows, luck = searched.fitted.enrolled, NormalDist().inv_cdf(POWER)
    if not estimate > 0:
        return None

    def is_enough(growth: float) -> bool:
        reach = searched.criteria.safety_quantile(growth * rows) + luck
        return bool(estimate > reach * se / np.sqrt(growth))

    return _least_rows(rows, is_enough)


def _least_rows(rows: int, is_enough: Callable[[float], bool]) -> int | None:
    """Return `rows` times the smallest multiple that is enough."""
    low, high = 1.0, 2.0
    while not is_enough(high):
        low, high = high, 2 * high
        if high > _LARGEST_MULTIPLE:
            return None
    for _ in range(4):
        middle = float(np.sqrt(low * high))
        low, high = (low, middle) if is_enough(middle) else (middle, high)
    return round_up(rows * high)


def round_up(rows: float) -> int:
    """Round up to two digits, as no more are known."""
    step = 10 ** max(int(np.log10(rows)) - 1, 0)
    return int(np.ceil(rows / step) * step)


def _outlook(searched: Searched) -> _Outlook | None:
    """Draw the worst group's true effect around its estimate, and keep the others at theirs."""
    fitted, criteria, everyone = searched.fitted, searched.criteria, searched.everyone
    average, margin = searched.tails.at(1), criteria.margin
    folded, scores = fitted.splits[0].load_sample()
    some = np.flatnonzero(folded.draw < _SIMULATED_ROWS / len(scores))
    sample = folded.rows.take(some).compact()
    in_tail = lowest_ranked(scores.take(some), criteria.min_share)

    worst = _worst_group(searched)
    in_worst: Floats = np.ones(len(some))
    if worst is None:
        level, se, share = average.estimate[0], average.se[0], 1.0
    else:
        level, se, share = worst.estimate, worst.se, worst.share
        in_worst = members(worst.conditions, sample) * 1.0 if worst.conditions else in_tail
    others = (average.estimate[0] - share * level) / (1 - share) if share < 1 else level
    # Rows that a policy leaves untreated have an effect of exactly 0.
    never_clears = fitted.options["policy"] is not None and not margin and level >= 0
    if never_clears or not abs(level + margin) > 1e-6 * se > 0:
        return None

    tail = searched.large[0]
    inside = np.array([in_worst, in_tail], np.float32)
    now, errors = np.array([level, tail.estimate[0]]), np.array([se, _se(tail, margin)[0]])
    if coarse := searched.coarse:
        segment_se = _se(coarse.effects, margin)
        # The largest of many standard errors that rest on few clusters is partly luck.
        if fitted.clusters:
            segment_se = segment_se / (1 + 1 / np.sqrt(2 * coarse.effects.freedom.clip(1)))
        # Only segments that are noisy or low can be the last to clear the margin.
        risk = segment_se if worst is None else segment_se - coarse.effects.estimate / 4
        kept = np.argsort(-risk, kind="stable")[:_MOST_SIMULATED_SEGMENTS]
        first, second = (
            side[coarse.places[kept]] for side in (coarse.scan.first, coarse.scan.second)
        )
        inside = np.vstack([inside, SampleMembers(coarse.scan.grid, sample).of(first, second)])
        now, errors = (
            np.append(now, coarse.effects.estimate[kept]),
            np.append(errors, segment_se[kept]),
        )
    if not np.isfinite(errors).all():
        return None

    rng, sizes = np.random.default_rng(fitted.options["seed"]), inside.sum(axis=1).clip(min=1)
    luck = (
        inside
        @ rng.standard_normal((len(some), _SIMULATED_STUDIES), np.float32)
        / np.sqrt(sizes)[:, None]
    )
    part = inside @ in_worst.astype(np.float32) / sizes
    # In a larger study, the ranking will find the worst group.
    part[:2] = 1
    truths = level + se * _normal_quantiles(_SIMULATED_STUDIES)
    gaps = margin + part[:, None] * truths + (1 - part[:, None]) * others
    searched_group = worst or everyone
    reach = (searched_group.ci_high - searched_group.estimate) / se if searched_group else np.inf
    return _Outlook(gaps, luck, margin + now[:, None], errors[:, None], reach)


def _worst_group(searched: Searched) -> Group | None:
    """Return a segment with a smaller effect, or the ranking's tail if that is lower still."""
    level = searched.worse_off.estimate if searched.worse_off else searched.average.estimate[0]
    for tail in searched.ranked:
        is_floors = tail.share == searched.criteria.min_share
        if is_floors and tail.estimate < level - _CLEARLY_LOWER * tail.se:
            return tail
    return searched.worse_off


def _se(effects: Effects, margin: float) -> Floats:
    """Return each group's standard error, raised to the one that the design implies."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(np.sqrt(effects.cautious_variance_at(-margin)) / effects.unit)


def _normal_quantiles(count: int) -> Floats:
    from scipy.special import ndtri

    return np.asarray(ndtri((np.arange(count) + 0.5) / count))
