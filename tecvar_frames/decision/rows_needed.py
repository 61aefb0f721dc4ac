"""Finds how many rows would settle an open verdict, by simulating the larger study."""

from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from tecvar_frames.core.arrays import Bools, Floats
from tecvar_frames.decision.power import (
    is_cleared,
    least_growth,
    normal_quantiles,
    riskiest,
    round_up,
    simulated_errors,
)
from tecvar_frames.decision.robustness import lowest_ranked
from tecvar_frames.decision.searches import Searched
from tecvar_frames.harm.group import Group
from tecvar_frames.inference.effects import Effects
from tecvar_frames.rules.condition import members

POWER = 0.8
_SIMULATED_STUDIES, _SIMULATED_ROWS = 100, 1_500
# A tail counts as the worst group if it lies this many of its standard errors below all else.
_CLEARLY_LOWER = 3.0
_LARGEST_MULTIPLE, _UNCERTAIN_RATIO = 1e6, 10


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
            cleared = is_cleared(gaps, safety_reach * error)
            return float((cleared | (gaps[0] < -self.harm_reach * error[0])).mean())

        return min(share(fresh), share((self.now + added) / growth))


def rows_needed(searched: Searched, min_share: float) -> int | None:
    """Return the total rows that would settle the verdict four times in five, or None."""
    worst = _worst_group(searched, min_share)
    return _rows_to_settle(searched, _outlook(searched, min_share, worst), min_share, POWER)


def is_uncertain(searched: Searched, min_share: float) -> bool:
    """Return whether a study much like this one could ask for a very different number of rows.

    That is so where the worst estimate is near the margin, so that an even chance to settle takes
    far fewer rows than a good one. It is also so where a group that is not quite shown to have a
    smaller effect would need far more.
    """
    worst = _worst_group(searched, min_share)
    outlook = _outlook(searched, min_share, worst)
    outlooks = [outlook]
    if not worst and (suspect := searched.smaller_effect(min_share, lenient=True)):
        outlooks.append(_outlook(searched, min_share, suspect))
    fewest = _rows_to_settle(searched, outlook, min_share, 0.5) or 0
    most = (_rows_to_settle(searched, own, min_share, 0.9) or np.inf for own in outlooks)
    return max(most) > _UNCERTAIN_RATIO * fewest


def _rows_to_settle(
    searched: Searched, outlook: _Outlook | None, min_share: float, power: float
) -> int | None:
    if outlook is None:
        return None
    rows = searched.fitted.enrolled

    def is_enough(growth: float) -> bool:
        has_data = growth * min_share > searched.limits.thin_share
        reach = searched.criteria.safety_quantile(growth * rows)
        return has_data and outlook.settles(growth, reach) >= power

    return _least_rows(rows, is_enough)


def rows_to_improve(searched: Searched) -> int | None:
    """Return the total rows that would show the estimated average gain four times in five."""
    estimate = min(average.estimate[0] for average in searched.averages)
    se = max(average.se[0] for average in searched.averages)
    rows, luck = searched.fitted.enrolled, NormalDist().inv_cdf(POWER)
    if not estimate > 0:
        return None

    def is_enough(growth: float) -> bool:
        reach = searched.criteria.safety_quantile(growth * rows) + luck
        return bool(estimate > reach * se / np.sqrt(growth))

    return _least_rows(rows, is_enough)


def _least_rows(rows: int, is_enough: Callable[[float], bool]) -> int | None:
    """Return `rows` times the smallest multiple that is enough."""
    growth = least_growth(is_enough, 1.0, _LARGEST_MULTIPLE, halvings=4)
    return None if growth is None else round_up(rows * growth)


def _outlook(searched: Searched, min_share: float, worst: Group | None) -> _Outlook | None:
    """Draw the worst group's true effect around its estimate, and keep the others at theirs."""
    fitted, criteria, everyone = searched.fitted, searched.criteria, searched.everyone
    average, margin = searched.average_effect, criteria.margin
    folded, scores = fitted.splits[0].load_sample()
    some = np.flatnonzero(folded.draw < _SIMULATED_ROWS / len(scores))
    sample = folded.rows.take(some).compact()
    in_tail = lowest_ranked(scores.take(some), min_share)

    in_worst: Floats = np.ones(len(some))
    if worst is None:
        level, se, share = average.estimate[0], average.se[0], 1.0
    else:
        level, se, share = worst.estimate, worst.se, worst.share
        in_worst = members(worst.conditions, sample) * 1.0 if worst.conditions else in_tail
    others = (average.estimate[0] - share * level) / (1 - share) if share < 1 else level
    # Rows that a policy leaves untreated have an effect of exactly 0.
    never_clears = fitted.options["policy"] is not None and not margin and min_share < 1
    if (never_clears and level >= 0) or not abs(level + margin) > 1e-6 * se > 0:
        return None

    inside: list[Floats | Bools] = [in_worst[None]]
    now, errors = [np.array([level])], [np.array([se])]
    tail = searched.limits.tail(min_share)
    selected: list[Floats] = [np.zeros(2 if tail else 1)]
    if tail:
        inside.append(in_tail[None])
        now.append(tail.estimate)
        errors.append(_se(tail, margin))
    if plain := searched.unadjusted_effect:
        # If the covariates hide a loss, more rows will not clear the unadjusted average.
        if plain.estimate[0] <= -margin < searched.average.ci_low[0]:
            return None
        inside.append(np.ones((1, len(some))))
        now.append(plain.estimate)
        errors.append(plain.se)
        selected.append(np.zeros(1))
    for groups in searched.covered.groups if searched.covered and min_share < 1 else []:
        group_se = _se(groups.effects, margin)
        # The largest of many standard errors that rest on few clusters is partly luck.
        if fitted.clusters:
            group_se = group_se / (1 + 1 / np.sqrt(2 * groups.effects.freedom.clip(1)))
        # Only groups that are noisy or low can be the last to clear the margin.
        risk = group_se if worst is None else group_se - groups.effects.estimate / 4
        if len(kept := riskiest(groups, min_share, risk)):
            inside.append(groups.members(kept, sample))
            now.append(groups.effects.estimate[kept])
            errors.append(group_se[kept])
            selected.append(groups.luck[kept])
    if not np.isfinite(all_errors := np.concatenate(errors)).all():
        return None

    rows, chosen = np.vstack(inside, dtype=np.float32), np.concatenate(selected)
    luck = simulated_errors(rows, chosen, _SIMULATED_STUDIES, fitted.options["seed"])
    part = rows @ in_worst.astype(np.float32) / rows.sum(axis=1).clip(min=1)
    # In a larger study, the ranking will find the worst group.
    part[: 2 if tail else 1] = 1
    truths = level + se * normal_quantiles(_SIMULATED_STUDIES)
    gaps = margin + part[:, None] * truths + (1 - part[:, None]) * others
    searched_group = worst or everyone
    reach = (searched_group.ci_high - searched_group.estimate) / se if searched_group else np.inf
    return _Outlook(gaps, luck, margin + np.concatenate(now)[:, None], all_errors[:, None], reach)


def _worst_group(searched: Searched, min_share: float) -> Group | None:
    """Return a segment with a smaller effect, or the ranking's tail if that is lower still."""
    segment = searched.smaller_effect(min_share)
    level = segment.estimate if segment else searched.average.estimate[0]
    tail = next((group for group in searched.ranked if min_share <= group.share < 1), None)
    is_lower = tail and level - tail.estimate > _CLEARLY_LOWER * tail.se > 0
    return tail if is_lower else segment


def _se(effects: Effects, margin: float) -> Floats:
    """Return each group's standard error, raised to the one that the design implies."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(np.sqrt(effects.cautious_variance_at(-margin)) / effects.unit)
