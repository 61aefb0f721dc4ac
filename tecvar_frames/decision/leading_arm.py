"""Finds which of several arms that ship gains most, and whether its lead is shown."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tecvar_frames.bounds.curve import ungrouped
from tecvar_frames.crossfit.scores import Scores
from tecvar_frames.decision.launch import Launch
from tecvar_frames.decision.metric import Metric
from tecvar_frames.inference.intervals import critical, p_beyond
from tecvar_frames.inference.sums import Phi


@dataclass(frozen=True)
class Lead:
    """Holds one outcome's metric in the arm that gains most in it, among the arms that ship."""

    leader: Metric
    arms: int
    # These are the same outcome's metrics in the arms that the leader is not shown to beat.
    rivals: list[Metric]


def leads(decided: Mapping[tuple[Any, ...], Launch], goals: Sequence[str]) -> Iterator[Lead]:
    """Yield a lead for each `by` group and goal. A study's only outcome counts as its goal."""
    shipped: dict[tuple[Any, ...], list[Metric]] = {}
    for launch in (launch for launch in decided.values() if launch.decision == "ship"):
        for metric in launch.metrics:
            if metric.name in goals or len(launch.metrics) == 1:
                shipped.setdefault((*metric.comparison.group, metric.name), []).append(metric)
    for metrics in (metrics for metrics in shipped.values() if len(metrics) > 1):
        leader, *others = sorted(map(_Gain.of, metrics), key=lambda gain: -gain.estimate)
        rivals = [other.metric for other in others if not leader.beats(other)]
        yield Lead(leader.metric, len(metrics), rivals)


@dataclass(frozen=True)
class _Gain:
    """Holds an arm's average effect, and the part of its error that no other arm shares."""

    metric: Metric
    estimate: float
    variance: float
    freedom: float

    @classmethod
    def of(cls, metric: Metric) -> "_Gain":
        fitted = metric.comparison.fitted
        assert fitted is not None
        options, scored = fitted.options, fitted.scored[0]
        # The control rows' noise cancels between two arms only if both weight those rows alike.
        cancels = options["randomized"] and options["strata"] is None
        ate = scored.ate

        def phi(scores: Scores) -> Phi:
            shared = ~scores.treated * scores.policy * scores.signed_weight * scores.error
            return ungrouped([scores.dr_score - cancels * shared - ate])

        own, estimate = scored.estimate(phi), np.mean([item.ate for item in fitted.scored])
        return cls(metric, float(estimate), float(own.se[0] ** 2), own.freedom)

    def beats(self, other: "_Gain") -> bool:
        """Test the difference two-sidedly, which allows for having chosen the larger of the two."""
        z = self.metric.criteria.safety_quantile(self.metric.searched.fitted.enrolled)
        reach = critical(p_beyond(z, np.inf), min(self.freedom, other.freedom))
        return bool(
            self.estimate - other.estimate > reach * np.sqrt(self.variance + other.variance)
        )
