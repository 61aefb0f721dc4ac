"""Words for what was shown where no harm was found: of the averages, and of the groups."""

from collections.abc import Sequence
from dataclasses import dataclass

from tecvar_frames.core.errors import in_a_row
from tecvar_frames.decision.covered_runs import Kind
from tecvar_frames.decision.metric import Metric
from tecvar_frames.report.sentences import Wording
from tecvar_frames.report.text import share_text
from tecvar_frames.study.study import Study

# Beyond this many covariates of one kind, they are not named.
_MOST_NAMED = 3
_KINDS = {
    "ranges": ("ranges of {}", "any one number"),
    "sets": ("sets of levels of {}", "any one category"),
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
        return any(metric.has_groups for metric in self.metrics)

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
        if not all(metric.cleared_share for metric in self.metrics):
            return []
        if alone := [metric.name for metric in self.metrics if metric.cleared_share == 1]:
            names = in_a_row(list(map(repr, alone)), "and")
            return [f"Of {names}, only the average is cleared, so any group could still lose."]
        [first, *others], kinds = self.metrics, self._kinds()
        loses = Wording(self.study, first).loses(first.criteria.margin)
        if others:
            loses = "loses more than the margin in any metric"
        share = share_text(max(metric.cleared_share or 1 for metric in self.metrics))
        large = next((name for name, kind in kinds.items() if kind == "levels"), None)
        example = "" if large is None else f" such as a set of the many levels of {large!r}"
        return [
            f"Among {self._listed(kinds)}, no group of {share} of {rows} or more {loses}.",
            f"A smaller group, or one of another kind{example}, still could.",
        ]

    def notable(self) -> list[str]:
        """Name the one group that a reader should most know of, if there is any."""
        wordings = [Wording(self.study, metric) for metric in self.metrics]
        for sentences in (Wording.worth_a_look, Wording.worse_off):
            if found := next(filter(None, map(sentences, wordings)), None):
                return found
        return []

    def _kinds(self) -> dict[str, Kind]:
        """Return the kind of group that is covered for all of the metrics, by covariate."""
        every = [own.searched.covered.kinds if own.searched.covered else {} for own in self.metrics]
        # Where the outcomes' rows differ, a category may have sets for only some of them.
        return {
            name: kind if all(own[name] == kind for own in every) else "levels"
            for name, kind in every[0].items()
            if all(name in own for own in every)
        }

    def _listed(self, kinds: dict[str, Kind]) -> str:
        phrases = []
        for kind, (phrase, unnamed) in _KINDS.items():
            if names := [repr(name) for name, own in kinds.items() if own == kind]:
                few = len(names) <= _MOST_NAMED
                phrases.append(phrase.format(in_a_row(names, "or") if few else unnamed))
        if all(own.searched.covered and own.searched.covered.has_pairs for own in self.metrics):
            phrases.append("pairs of coarse conditions")
        if set(kinds.values()) <= {"levels"} and all(
            own.searched.limits.tails for own in self.metrics
        ):
            phrases.append("the groups that the model ranks lowest")
        return in_a_row(phrases, "and", comma=len(phrases) > 2)
