"""Words for the step that follows a decision, and for what a larger study would take."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from tecvar_frames.core.options import estimates_propensity
from tecvar_frames.decision.launch import Launch
from tecvar_frames.decision.power import round_up
from tecvar_frames.decision.rows_needed import is_uncertain
from tecvar_frames.report.design import share_of
from tecvar_frames.report.sentences import Wording
from tecvar_frames.report.text import share_text
from tecvar_frames.study.study import Study

# A study that would have to grow by more than this is given its multiple, and not told to grow.
MOST_ADVISED_GROWTH = 10
_AVERAGE_ALONE = (
    "If you accept that risk, pass min_share=1, which asks only that the average be within the "
    "margin. The decision is then to ship"
)
_FOR_THE_AVERAGE = ", which would settle the average but not the groups"


class _Step(NamedTuple):
    words: str
    code: str | None = None


@dataclass(frozen=True)
class NextStep:
    study: Study
    launch: Launch
    goals: Sequence[str]

    def text(self) -> str:
        """Give the step in words that hold no code."""
        decision, step = self.launch.decision, self._step.words
        checks = ["look into what is in doubt"] * bool(self.launch.doubts)
        if estimates_propensity(self.study.options):
            checks.append("ask what else may have decided who was treated")
        if not checks or decision == "withheld":
            return f"Next: {step}."
        then = "Then" if decision == "open" else "If the result stands,"
        return f"Next: {', and '.join(checks)}. {then} {step}."

    def for_the_analyst(self) -> list[str]:
        """Say how to take the step in code."""
        sentences = list(filter(None, [self._step.code]))
        if not (self._gather and self._gather in self._step.words):
            return sentences
        if self._gather.endswith(_FOR_THE_AVERAGE):
            sentences.append("To decide on the average alone, pass min_share=1.")
        if self.launch.deciding.criteria.planned_rows is None:
            sentences.append("To analyse the data while they arrive, pass planned_rows.")
        return sentences

    def cost(self) -> list[str]:
        """Say how many rows would settle what is open, unless the next step says that."""
        waiting, rows = self._waiting, self.launch.rows_needed
        if waiting is None or any(own.searched.floor is None for own in waiting.metrics):
            return []
        metric, sentences = waiting.deciding, []
        share, what = metric.criteria.min_share, "a conclusive result on the average"
        if waiting.waits_for_goal:
            what = f"showing a gain in {metric.name!r}"
        elif share < 1 and metric.has_groups:
            what = f"ruling out harm down to groups of {share_text(share)}"
        if rows is None:
            sentences.append(f"No size of study is known to be enough for {what}.")
        elif not self._is_in_reach(rows):
            sentences.append(
                f"{what[0].upper()}{what[1:]} would take about {self._multiple(rows)}."
            )
        # A goal that is not shown to improve has an estimate near zero.
        if rows and (waiting.waits_for_goal or is_uncertain(metric.searched, share)):
            sentences.append(
                "The sample size that is needed is very uncertain, as it depends on how close the "
                f"true effect is to {'zero' if waiting.waits_for_goal else 'the margin'}."
            )
        if not ((rows and self._is_in_reach(rows)) or metric.cleared_share):
            sentences += Wording(self.study, metric).average_limit()
        return sentences

    @property
    def _waiting(self) -> Launch | None:
        """The open decision: the launch itself, or that on the rows which a hold leaves."""
        launch = self.launch.rest or self.launch
        return launch if launch.decision == "open" else None

    @cached_property
    def _step(self) -> _Step:
        launch = self.launch
        if launch.decision == "withheld":
            return _Step("find the cause of the problem, put it right, and run the analysis again")
        if launch.decision == "ship_except":
            return _Step(
                "roll the change out to everyone who is not excluded",
                "To get the rows to exclude, pass the segment from decide() to rule().",
            )
        if launch.decision == "ship":
            gains = any(metric.improves for metric in launch.metrics)
            return _Step(
                "roll the change out" + " if you want it, as no gain is shown" * (not gains)
            )
        return self._step_from_a_hold() if launch.decision == "hold" else self._step_from_open()

    def _step_from_a_hold(self) -> _Step:
        if not (waiting := self._waiting):
            group = self.launch.deciding.harmed
            if group.evidence == "ranking" and group.share < 1:
                return _Step(
                    "fix the change, or exclude those with the lowest predicted effect",
                    "To see what excluding them would gain, call rollout().",
                )
            return _Step("keep the change back, and fix it")
        step, ways, code = "fix the change for the harmed group", [], None
        if self._gather:
            ways.append(f"first {self._gather}")
        if waiting.ships_on_average(self.goals):
            ways.append(f"accept {self._risk(waiting, 'the other rows')}")
            code = f"{_AVERAGE_ALONE} to the other rows."
        if ways:
            step += f". To ship it to the other rows without a fix, {', or '.join(ways)}"
        return _Step(step, code)

    def _step_from_open(self) -> _Step:
        launch, metric = self.launch, self.launch.deciding
        if any(own.searched.floor is None for own in launch.metrics):
            return _Step("gather more data")
        if launch.only_adjusted(self.goals):
            return _Step(
                "find out which columns were measured before treatment, and adjust only for those",
                "Name them with covariates=[...].",
            )
        if launch.ships_on_average(self.goals):
            step = f"ship if you accept {self._risk(launch, 'the rows')}"
            step += f". Otherwise, {self._gather}" if self._gather else ""
            return _Step(step, f"{_AVERAGE_ALONE}.")
        if launch.waits_for_goal and not self._gather:
            unlikely = f"a study of a practical size is unlikely to show a gain in {metric.name!r}"
            return _Step(f"improve the change, as {unlikely}")
        if not (launch.waits_for_goal or metric.criteria.margin):
            step = "choose the largest loss that you accept, as none was given"
            step += f", or {self._gather}" if self._gather else ""
            return _Step(step, "Pass that loss as margin.")
        return _Step(
            self._gather
            or "keep the change back unless you can accept a larger loss, as no study of a "
            "practical size is sure to be conclusive"
        )

    def _risk(self, launch: Launch, rows: str) -> str:
        share = launch.cleared_share or 1
        size = f"smaller than {share_of(self.study, share, rows)}" if share < 1 else "of any size"
        return f"the risk that a group {size} is harmed"

    @cached_property
    def _gather(self) -> str | None:
        """Advise a larger study for what was asked, or else for the averages, if it is in reach."""
        launch, purpose = self.launch, ""
        rows = launch.rows_needed
        if not (rows and self._is_in_reach(rows)) and launch.decision == "open":
            rows, purpose = launch.rows_for_averages(self.goals), _FOR_THE_AVERAGE
        if not (rows and self._is_in_reach(rows)):
            return None
        return f"gather about {self._size(rows)}{purpose}"

    def _growth(self, rows: int) -> float:
        return rows / self.launch.deciding.searched.fitted.enrolled

    def _is_in_reach(self, rows: int) -> bool:
        planned = self.launch.deciding.criteria.planned_rows or 0
        return rows <= planned or self._growth(rows) <= MOST_ADVISED_GROWTH

    def _multiple(self, rows: int) -> str:
        growth, cluster = self._growth(rows), self.study.roles.optional.get("cluster")
        times = f"{growth:.1f}" if growth < MOST_ADVISED_GROWTH else f"{round_up(growth):,}"
        return f"{times} times as many {f'clusters of {cluster.name!r}' if cluster else 'rows'}"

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
