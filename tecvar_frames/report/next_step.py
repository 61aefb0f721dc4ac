"""Words for the step that follows a decision, and for what a larger study would take."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from tecvar_frames.decision.launch import Launch
from tecvar_frames.decision.power import round_up
from tecvar_frames.decision.rows_needed import is_uncertain
from tecvar_frames.report.sentences import Wording
from tecvar_frames.report.text import share_text
from tecvar_frames.study.study import Study

# A study that would have to grow by more than this is given its multiple, and not told to grow.
MOST_ADVISED_GROWTH = 10


@dataclass(frozen=True)
class NextStep:
    study: Study
    launch: Launch
    goals: Sequence[str]

    def text(self) -> str:
        decision = self.launch.decision
        if not self.launch.doubts or decision == "withheld":
            return f"Next: {self._step()}."
        then = "Then" if decision == "open" else "If the result stands,"
        return f"Next: look into each warning. {then} {self._step()}."

    def cost(self) -> list[str]:
        """Say how many rows would settle what is open, unless the next step says that."""
        waiting, rows = self._waiting, self.launch.rows_needed
        if waiting is None or any(own.searched.floor is None for own in waiting.metrics):
            return []
        metric, sentences = waiting.deciding, []
        share, what = metric.criteria.min_share, "a verdict on the average"
        if waiting.waits_for_goal:
            what = f"showing a gain in {metric.name!r}"
        elif share < 1 and metric.has_groups:
            what = f"a verdict on groups of {share_text(share)}"
        if rows is None:
            sentences.append(f"No size of study is known to be enough for {what}.")
        elif not self._is_in_reach(rows):
            sentences.append(
                f"{what[0].upper()}{what[1:]} would take about {self._multiple(rows)}."
            )
        # A goal that is not shown to improve has an estimate near zero.
        if rows and (waiting.waits_for_goal or is_uncertain(metric.searched, share)):
            sentences.append(
                "How large a study would settle this is very uncertain, as it hangs on an estimate "
                f"that is near {'zero' if waiting.waits_for_goal else 'the margin'}."
            )
        if not ((rows and self._is_in_reach(rows)) or metric.cleared_share):
            sentences += Wording(self.study, metric).average_limit()
        return sentences

    @property
    def _waiting(self) -> Launch | None:
        """The open decision: the launch itself, or that on the rows which a hold leaves."""
        launch = self.launch.rest or self.launch
        return launch if launch.decision == "open" else None

    def _step(self) -> str:
        launch = self.launch
        if launch.decision == "withheld":
            return "put that right, and run the analysis again"
        if launch.decision == "ship_except":
            return "roll it out to the other rows, using rule() on the segment from decide()"
        if launch.decision == "ship":
            gains = any(metric.improves for metric in launch.metrics)
            return "roll it out" if gains else "roll it out if you want it, as no gain is shown"
        return self._step_from_a_hold() if launch.decision == "hold" else self._step_from_open()

    def _step_from_a_hold(self) -> str:
        if waiting := self._waiting:
            step = ", or ".join(filter(None, ["fix the change for them", self._gather]))
            if not waiting.ships_on_average(self.goals):
                return step
            return (
                f"{step}. If the average is enough for the other rows, pass min_share=1, and the "
                "decision is to ship to those"
            )
        group = self.launch.deciding.harmed
        if group.evidence == "ranking" and group.share < 1:
            return "fix the change, or exclude those ranked lowest with rollout()"
        return "fix the change"

    def _step_from_open(self) -> str:
        launch, metric = self.launch, self.launch.deciding
        if any(own.searched.floor is None for own in launch.metrics):
            return "get more data"
        if launch.only_adjusted(self.goals):
            return "name the columns that were measured before treatment with covariates=[...]"
        if launch.ships_on_average(self.goals):
            step = "the average is enough, pass min_share=1, and the decision is to ship"
            return f"{self._gather}. If {step}" if self._gather else f"if {step}"
        if launch.waits_for_goal and not self._gather:
            unlikely = f"a study of a practical size is unlikely to show a gain in {metric.name!r}"
            return f"improve the change, as {unlikely}"
        if not (launch.waits_for_goal or metric.criteria.margin):
            step = "pass margin= for the loss that you can accept"
            return f"{step}, or {self._gather}" if self._gather else step
        return self._gather or (
            "decide whether you can accept a wider margin, as no study of a practical size is sure "
            "to settle this one"
        )

    @cached_property
    def _gather(self) -> str | None:
        """Advise a larger study for what was asked, or else for the averages, if it is in reach."""
        launch, purpose = self.launch, ""
        rows = launch.rows_needed
        if not (rows and self._is_in_reach(rows)) and launch.decision == "open":
            rows = launch.rows_for_averages(self.goals)
            purpose = " to settle the average alone with min_share=1"
        if not (rows and self._is_in_reach(rows)):
            return None
        step = f"gather about {self._size(rows)}{purpose}"
        is_planned = launch.deciding.criteria.planned_rows is not None
        return step if is_planned else f"{step}, and pass planned_rows= if you look on the way"

    def _growth(self, rows: int) -> float:
        return rows / self.launch.deciding.searched.fitted.enrolled

    def _is_in_reach(self, rows: int) -> bool:
        planned = self.launch.deciding.criteria.planned_rows or 0
        return rows <= planned or self._growth(rows) <= MOST_ADVISED_GROWTH

    def _multiple(self, rows: int) -> str:
        growth, cluster = self._growth(rows), self.study.roles.optional.get("cluster")
        times = f"{growth:.1f}" if growth < MOST_ADVISED_GROWTH else f"{round_up(growth):,}"
        return f"{times} times the {f'clusters of {cluster.name!r}' if cluster else 'rows'}"

    def _size(self, rows: int) -> str:
        """With clusters, more rows from the same ones would settle little."""
        roles, fitted = self.study.roles, self.launch.deciding.searched.fitted
        if (cluster := roles.optional.get("cluster")) is None:
            return f"{rows:,} rows in all"
        # The fit's clusters may be pools or small strata, and so not be the user's own.
        if fitted.counts.pooled or roles.strata:
            return self._multiple(rows)
        count = round_up(fitted.clusters * self._growth(rows))
        return f"{count:,} clusters of {cluster.name!r} in all, where there are {fitted.clusters:,}"
