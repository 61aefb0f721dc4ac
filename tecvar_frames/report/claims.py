"""Words for what was shown where no harm was found: of the averages, and of the groups."""

from collections.abc import Sequence
from dataclasses import dataclass

from tecvar_frames.core.errors import in_a_row
from tecvar_frames.decision.covered_runs import Kind
from tecvar_frames.decision.metric import Metric
from tecvar_frames.report.design import share_of
from tecvar_frames.report.sentences import Wording
from tecvar_frames.report.text import share_text
from tecvar_frames.study.study import Study

# Beyond this many covariates of one kind, they are not named.
_MOST_NAMED = 5
_KINDS = {
    "ranges": ("by a range of {}", "any one number"),
    "sets": ("by one or more values of {}", "any one category"),
    "levels": ("by a single value of {}", "a large category"),
}


@dataclass(frozen=True)
class Claims:
    """Words the metrics of one launch, none of which is harmed or withheld."""

    study: Study
    metrics: Sequence[Metric]
    goals: Sequence[str]

    @property
    def has_groups(self) -> bool:
        return any(metric.has_groups for metric in self.metrics)

    def averages(self) -> list[str]:
        """Return the clauses that hold of the averages, the strongest first."""
        metrics = self.metrics
        leading = [
            own for own in metrics if own.improves and (own.name in self.goals or len(metrics) == 1)
        ]
        clauses = [Wording(self.study, metric).average_change() for metric in leading]
        others = [own for own in metrics if all(own is not leader for leader in leading)]
        if not (others and all(metric.cleared_share for metric in metrics)):
            return clauses
        if len(others) == 1:
            return [*clauses, Wording(self.study, others[0]).average_holds()]
        noun = "other metric" if leading else "metric"
        if leading and all(metric.name not in self.goals for metric in others):
            noun = "guardrail"
        return [*clauses, f"no {noun} loses more on average than you accept"]

    def no_harm(self) -> list[str]:
        """Return the clause that no harm was found. Alone, it would be read as a promise."""
        if not self.has_groups:
            return []
        return [f"no {self._other}harmed group was found, but {self.risk(self._rows)}"]

    def risk(self, rows: str) -> str:
        """Say which groups could still be harmed. Their size is given as a share of `rows`."""
        if self._cleared_share == 1:
            return "any group could still be harmed"
        share = share_of(self.study, self._cleared_share, rows)
        return f"groups smaller than {share} could still be harmed"

    def groups(self) -> list[str]:
        """Say which groups are within the margins, and that others need not be."""
        if not self.has_groups:
            return [
                f"No {self._other}group was examined, as no covariate tells {self._rows} apart."
            ]
        if not all(metric.cleared_share for metric in self.metrics):
            return ["Nothing is promised about any group, whatever its size."]
        if alone := [metric.name for metric in self.metrics if metric.cleared_share == 1]:
            names = in_a_row(list(map(repr, alone)), "and")
            return [
                f"For {names}, only the average is shown to be within the margin, so a group of "
                "any size could still lose more.",
                self._required(),
            ]
        [first, *others], kinds = self.metrics, self._kinds()
        loses = Wording(self.study, first).loses(first.criteria.margin)
        if others:
            loses = "loses more than the margin in any metric"
        large = next((name for name, kind in kinds.items() if kind == "levels"), None)
        example = "" if large is None else f" such as by several values of {large!r},"
        share = share_of(self.study, self._cleared_share, self._rows)
        return [
            f"The result covers groups that are defined {self._listed(kinds)}.",
            f"No such group of {share} or more {loses}.",
            f"A smaller group, or one that is defined in another way,{example} could lose more.",
            self._required(),
        ]

    def _required(self) -> str:
        """Give `min_share`, without which the same result seems to ship here and not there."""
        shares = {metric.criteria.min_share for metric in self.metrics}
        if shares == {1}:
            return "The decision was set to require only that the average be within the margin."
        some = " for some of the metrics" * (len(shares) > 1)
        is_met = all(metric.verdict.verdict == "within_margin" for metric in self.metrics)
        return (
            f"The decision was set to require that groups as small as {share_text(min(shares))} "
            f"be within the margin{some}, and the data {'' if is_met else 'do not '}show that."
        )

    @property
    def _other(self) -> str:
        return "other " * bool(self.metrics[0].set_aside)

    @property
    def _rows(self) -> str:
        return f"the {self._other}rows"

    @property
    def _cleared_share(self) -> float:
        return max(metric.cleared_share or 1 for metric in self.metrics)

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
            phrases.append("by two broad conditions together")
        if set(kinds.values()) <= {"levels"} and all(
            own.searched.limits.tails for own in self.metrics
        ):
            phrases.append("by a low predicted effect")
        return in_a_row(phrases, "or", comma=True)
