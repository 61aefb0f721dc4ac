"""A fitted comparison of one treated arm with control, on one outcome and in one group."""

from dataclasses import dataclass, field, replace

import numpy as np

from tecvar_frames.bounds.estimation import control_curve, estimate_curves
from tecvar_frames.bounds.scored_rows import ScoredRows
from tecvar_frames.core.arrays import Ints
from tecvar_frames.core.caching import cached_property
from tecvar_frames.core.options import StudyOptions, estimates_propensity, orientation
from tecvar_frames.core.shared_work import SharedWork
from tecvar_frames.core.threads import side_by_side
from tecvar_frames.crossfit.arm_counts import ArmCounts
from tecvar_frames.crossfit.models import EffectModel, FoldModels
from tecvar_frames.crossfit.population import LeftOut
from tecvar_frames.crossfit.ratios import Linearisation
from tecvar_frames.crossfit.split import FittedSplit
from tecvar_frames.inference.estimates import Estimates

# A ratio's error is near normal only if its denominator is this many standard errors above 0.
_CLEARLY_POSITIVE = 4.0
# A search pools the clusters at random down to this many, as each pool needs tables of its own.
MOST_POOLS = 200
# Fewer rows with an event cannot show how many events one row may have.
_RARE_EVENTS = 10


@dataclass(frozen=True)
class FittedComparison:
    """Holds one fitted split into folds for each repeat."""

    splits: list[FittedSplit]
    counts: ArmCounts
    options: StudyOptions
    binary: bool
    # This was subtracted from the outcome to keep its precision. A ratio's is that of all rows.
    offset: float
    outcome_name: str
    left_out: LeftOut
    # A ratio is a rate if it counts events among its denominator. It then has this: the rows with
    # an event, or with a non-event if those are fewer, in the arm that has the fewest.
    rate_events: int | None = None
    most_pools: int = MOST_POOLS
    _extended: dict[int, "FittedComparison"] = field(default_factory=dict)

    @property
    def clusters(self) -> int:
        return 0 if self.counts.clusters is None else self.counts.clusters.height

    @property
    def pools(self) -> int:
        return min(self.clusters, self.most_pools)

    @property
    def is_ratio(self) -> bool:
        return "denominator0" in self.splits[0].models

    @property
    def has_rare_events(self) -> bool:
        """Whether this is a rate whose limits must allow for events that were not seen."""
        return self.rate_events is not None and self.rate_events < _RARE_EVENTS

    @property
    def shared(self) -> SharedWork:
        """The work that is shared with the other outcomes of these rows."""
        return self.splits[0].shared

    @property
    def enrolled_by_arm(self) -> Ints:
        """The control and the treated rows, including those that were censored."""
        censored = self.left_out.censored_control, self.left_out.censored_treated
        return self.counts.rows + censored

    @property
    def enrolled(self) -> int:
        """The rows, including those that were censored. A study's size is planned in these."""
        return int(self.enrolled_by_arm.sum())

    @cached_property
    def scored(self) -> list[ScoredRows]:
        """The scored rows of each repeat. A ratio's are linearised, and give only its average."""
        return [self._scored(split) for split in self.splits]

    def _scored(self, split: FittedSplit) -> ScoredRows:
        scored = ScoredRows(
            split.scores,
            split.sample_scores,
            split.with_variances,
            self.counts.total,
            self.clusters,
            split.context.splitter.count,
            self.binary,
            observational=estimates_propensity(self.options),
            has_variances=self.options["var0"] is not None or split.can_fit,
            origin=float(self.in_own_units(np.zeros(1))[0]),
            sign=orientation(self.options),
        )
        if not self.is_ratio:
            return scored
        linear = Linearisation.of(split.scores, self.outcome_name)
        return replace(
            scored,
            scores=split.scores.map(linear),
            sample=lambda: linear(scored.sample()),
            has_variances=False,
            # As for a 0/1 outcome, the limits then allow for rows that have nothing but events.
            binary=self.has_rare_events,
        )

    def with_splits(self, count: int) -> "FittedComparison":
        """Return this comparison as if `repeats` had been `count`, and leave this one unchanged."""
        if count not in self._extended:
            added = side_by_side(
                self.splits[0].again, range(len(self.splits), count), self.counts.total * 100
            )
            more = replace(self, splits=[*self.splits, *added], _extended={})
            more.scored[: len(self.splits)] = self.scored
            self._extended[count] = more
        return self._extended[count]

    @cached_property
    def effect_model(self) -> EffectModel:
        models = [
            FoldModels(split.encoder.for_effect(), {"cate": split.models.by_name["cate"]})
            for split in self.splits
        ]
        return EffectModel(models, orientation(self.options), self.splits[0].context.trees)

    @cached_property
    def control_mean(self) -> Estimates:
        """The mean outcome under control, in the outcome's own units."""
        [(maxima, _)] = estimate_curves(self.scored, lambda scored: [control_curve(scored)], 1)
        return maxima.estimates

    @property
    def has_percent(self) -> bool:
        return bool(self.control_mean.mean[0] > _CLEARLY_POSITIVE * self.control_mean.se[0])

    def in_own_units(self, outcome: np.ndarray) -> np.ndarray:
        """Undo the orientation and the offset of a level of the outcome."""
        level = outcome if self.options["higher_is_better"] else float(self.binary) - outcome
        return np.asarray(level + self.offset)
