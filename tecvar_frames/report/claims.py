"""Words for what was shown where no harm was found: of the averages, and of the groups."""

from collections.abc import Sequence
from dataclasses import dataclass

from tecvar_frames.core.errors import listing
from tecvar_frames.decision.metric import Metric
from tecvar_frames.report.sentences import Wording
from tecvar_frames.report.text import in_a_row, share_text
from tecvar_frames.study.study import Study

# Beyond this many covariates of one kind, they are not named.
_MOST_NAMED = 3
_KINDS = {
    "ranges": ("ranges of {}", "one number"),
    "sets": ("sets of levels of {}", "one category"),
    "levels": ("single levels of {}", "a large category"),
}


@dataclass(frozen=True)
class Claims:
    """For the metrics of one launch, none of which is harmed or withheld."""

    study: Study
    metrics: Sequence[Metric]
    goals: Sequence[str]

    @property
    def has_groups(self) -> bool:
        return all(metric.has_groups for metric in self.metrics)

    @property
    def margins(self) -> str:
        return "the margins" if len(self.metrics) > 1 else "the margin"

    def shown(self) -> list[str]:
        """Return the clauses that hold, the strongest first."""
        [first, *others] = metrics = self.metrics
        leading = [
            own for own in metrics if own.improves and (own.name in self.goals or not others)
        ]
        clauses = [Wording(self.study, metric).average_change() for metric in leading]
        if len(leading) < len(metrics) and all(metric.cleared_share for metric in metrics):
            if others:
                every = "both" if len(metrics) == 2 else f"all {len(metrics)}"
                clauses.append(f"{every} averages are within their margins")
            else:
                margin = Wording(self.study, first).units.amount_in_full(first.criteria.margin)
                clauses.append(f"the average {first.name!r} is within the margin of {margin}")
        return [*clauses, "no harmed group was found"] if self.has_groups else clauses

    def groups(self, rows: str = "the rows") -> list[str]:
        """Say which groups are within the margins, and that others need not be."""
        if not self.has_groups:
            return ["No group was examined, as no covariate tells the rows apart."]
        shares = [cleared_share(metric) for metric in self.metrics]
        if None in shares:
            return []
        if (share := max(filter(None, shares))) == 1:
            names = [own.name for own, size in zip(self.metrics, shares, strict=True) if size == 1]
            return [
                f"Of {listing(names)}, only the average is cleared, so a group could lose more."
            ]
        [first, *others] = self.metrics
        loses = Wording(self.study, first).loses(first.criteria.margin)
        if others:
            loses = "loses more than the margin in any metric"
        return [
            f"Among {self._kinds()}, no group of {share_text(share)} of {rows} or more {loses}.",
            "A smaller group, or one of another kind, still could.",
        ]

    def notable(self) -> list[str]:
        """Name the one group that a reader should most know of, if there is any."""
        wordings = [Wording(self.study, metric) for metric in self.metrics]
        for sentences in (Wording.worth_a_look, Wording.worse_off):
            if found := next(filter(None, map(sentences, wordings)), None):
                return found
        return []

    def _kinds(self) -> str:
        """Name the kinds of group that are covered for all of the metrics."""
        every = [metric.searched.covered for metric in self.metrics]
        covered = [own for own in every if own]
        phrases = []
        if len(covered) == len(every):
            # Where the outcomes' rows differ, a category may have sets for only some of them.
            kinds = {
                name: kind if all(own.kinds[name] == kind for own in covered) else "levels"
                for name, kind in covered[0].kinds.items()
                if all(name in own.kinds for own in covered)
            }
            for kind, (phrase, unnamed) in _KINDS.items():
                if names := [repr(name) for name, own in kinds.items() if own == kind]:
                    few = len(names) <= _MOST_NAMED
                    phrases.append(phrase.format(in_a_row(names, "or") if few else unnamed))
            phrases += ["pairs of coarse conditions"] * all(own.has_pairs for own in covered)
        return in_a_row(phrases, "and", comma=True) or "the groups that the model ranks lowest"


def cleared_share(metric: Metric) -> float | None:
    """Return the metric's cleared share, or a smaller `min_share` that is not a whole percent."""
    if metric.verdict.verdict == "within_margin" and metric.has_groups:
        return min(metric.cleared_share or 1, metric.criteria.min_share)
    return metric.cleared_share
