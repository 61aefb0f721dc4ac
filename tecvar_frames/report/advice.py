"""A launch decision in words: what to do, why, and the next step."""

from dataclasses import dataclass
from itertools import chain

from tecvar_frames.core.errors import listing
from tecvar_frames.core.options import estimates_propensity
from tecvar_frames.decision.launch import Launch
from tecvar_frames.decision.metric import Metric
from tecvar_frames.report.design import arm_sizes, design_sentences
from tecvar_frames.report.sentences import Wording, where
from tecvar_frames.report.text import percent_text, share_text
from tecvar_frames.rules.words import any_segment_words
from tecvar_frames.study.study import Study

VERDICTS = {
    "harm": "Harm found",
    "within_margin": "Within the margin",
    "open": "Open",
    "withheld": "No verdict",
}


@dataclass(frozen=True)
class Advice:
    study: Study
    launch: Launch
    goals: tuple[str, ...]

    def sentences(self) -> list[str]:
        """The first says what to do."""
        launch = self.launch
        if launch.decision == "withheld":
            return [self._no_verdict(), str(launch.reason), *self._design(with_sizes=True)]
        steps = {
            "ship": self._ship,
            "ship_except": self._ship_except,
            "hold": self._hold,
            "open": self._open,
        }
        return [*steps[launch.decision](), *self._design(), self._scope()]

    def metric_lines(self) -> list[str]:
        """One for each of several outcomes."""
        lines = []
        for metric in self.launch.metrics if self._has_several else []:
            verdict = "Harm was found" if metric.verdict.group else VERDICTS[metric.verdict.verdict]
            if metric.verdict.searched is None:
                lines.append(f"{verdict} for {metric.name!r}.")
            else:
                lines.append(f"{self._wording(metric).average(f'{verdict}; on average')}.")
        return lines

    def next_step(self) -> str:
        return f"Next: {self._step()}."

    def _step(self) -> str:
        launch = self.launch
        if launch.decision == "withheld":
            return "put that right, and run the analysis again"
        if launch.decision == "ship_except":
            return "roll it out without them, using rule() on the segment from decide()"
        if launch.decision == "ship":
            gains = any(metric.improves for metric in launch.metrics)
            return "roll it out" if gains else "roll it out if you want it, as no gain is shown"
        return self._step_from_a_hold() if launch.decision == "hold" else self._step_from_open()

    def _step_from_a_hold(self) -> str:
        if self.launch.rows_needed:
            return f"fix the change for them, or {self._gather()}"
        group = self.launch.deciding.verdict.group
        if group and group.evidence == "ranking" and group.share < 1:
            return "fix the change, or spare those ranked lowest with rollout()"
        return "fix the change"

    def _step_from_open(self) -> str:
        launch, metric = self.launch, self.launch.deciding
        if metric.verdict.searched and metric.verdict.searched.floor is None:
            return "get more data"
        if metric.verdict.verdict == "open" and not metric.criteria.margin:
            step = "pass margin= for the loss that you can accept"
            return f"{step}, or {self._gather()}" if launch.rows_needed else step
        if launch.rows_needed:
            return self._gather()
        if metric.name in self.goals and not metric.improves:
            return (
                f"improve the change, as more rows are unlikely to show a gain in {metric.name!r}"
            )
        return "review the margin and min_share, as no number of rows is sure to settle it"

    def _gather(self) -> str:
        step = f"gather about {self.launch.rows_needed:,} rows in all"
        is_planned = self.launch.deciding.criteria.planned_rows is not None
        return step if is_planned else f"{step}, with planned_rows= if you look on the way"

    @property
    def _has_several(self) -> bool:
        return len(self.launch.metrics) > 1

    def _wording(self, metric: Metric) -> Wording:
        return Wording(self.study, metric)

    def _no_verdict(self) -> str:
        metric = self.launch.deciding
        too_small = any(item.kind == "too_small" for item in metric.comparison.findings)
        cause = (
            "there is too little to analyse" if too_small else "the comparison cannot be trusted"
        )
        which = f" for {metric.name!r}" if self._has_several else ""
        return f"No verdict{which}, so do not act on this: {cause}."

    @property
    def _provided(self) -> str:
        """What the first sentence must not be quoted without."""
        fitted, provisos = self.launch.deciding.comparison.fitted, ""
        assert fitted is not None
        if trimmed := fitted.left_out.trimmed_control + fitted.left_out.trimmed_treated:
            kept = self.launch.deciding.comparison.rows
            provisos += (
                f", among the {share_text(kept / (kept + trimmed))} of rows that trimming kept"
            )
        if estimates_propensity(self.study.options):
            provisos += ", if the covariates hold every confounder"
        return provisos

    def _average(self) -> list[str]:
        if self._has_several:
            return []
        metric = self.launch.deciding
        return [f"{self._wording(metric).average(rows=arm_sizes(metric.comparison))}."]

    def _worse_off(self) -> list[str]:
        """For one outcome at most, and if possible the deciding one."""
        metrics = [self.launch.deciding, *self.launch.metrics]
        return next(filter(None, (self._wording(metric).worse_off() for metric in metrics)), [])

    def _all_within(self, metrics: list[Metric]) -> str:
        if self._has_several:
            improves = f", and {listing(self.goals)} improves" if self.goals else ""
            every = "both" if len(metrics) == 2 else f"all {len(metrics)}"
            return f"{every} metrics are within their margins{improves}"
        wording, margin = self._wording(metrics[0]), metrics[0].criteria.margin
        within = f", within the margin of {wording.units.amount(margin)}" if margin else ""
        return f"{wording.floor()}{within}"

    def _ship(self) -> list[str]:
        opening = f"Ship{self._provided}: {self._all_within(self.launch.metrics)}."
        return [opening, *self._average(), *self._worse_off()]

    def _ship_except(self) -> list[str]:
        launch, rest = self.launch, self.launch.rest.metrics if self.launch.rest else []
        assert launch.share is not None
        excluded = f"{any_segment_words(launch.rules)} ({share_text(launch.share)} of rows)"
        elsewhere = f"Elsewhere {self._all_within(rest)}."
        if not self._has_several:
            sizes = f"{arm_sizes(launch.deciding.comparison)} in all"
            average = self._wording(rest[0]).average("Elsewhere the average", sizes)
            elsewhere = f"{average}, and {self._wording(rest[0]).floor()}."
        opening = f"Ship, except where {excluded}{self._provided}."
        place = "there" if len(launch.excluded) == 1 else None
        harms = (self._wording(metric).harm(place=place) for metric in launch.excluded)
        return [opening, *chain.from_iterable(harms), elsewhere]

    def _hold(self) -> list[str]:
        metric = self.launch.deciding
        assert metric.verdict.group is not None
        harms = f"it makes {metric.name!r} worse {where(metric.verdict.group)}"
        return [
            f"Do not ship{' yet' if self.launch.rows_needed else ''}{self._provided}: {harms}.",
            *self._wording(metric).harm(place="there"),
            str(self.launch.reason),
            *self._average(),
        ]

    def _open(self) -> list[str]:
        launch, metric = self.launch, self.launch.deciding
        searched, wording = metric.verdict.searched, self._wording(metric)
        assert searched is not None
        if searched.floor is None or metric.verdict.verdict != "open":
            reason = str(launch.reason)
            opening = [f"Wait: {reason[0].lower()}{reason[1:]}"]
            if searched.floor is not None and launch.cleared_share is not None:
                opening.append(self._cleared(launch.cleared_share))
            return [*opening, *self._average()]
        size, loses = share_text(metric.criteria.min_share), wording.loses(metric.criteria.margin)
        opening = [
            f"Wait: no harm is shown, but it is still possible that a group of {size} {loses}."
        ]
        if (cleared := launch.cleared_share) is not None:
            opening.append(self._cleared(cleared))
        return [*opening, *self._average(), *self._worse_off()]

    def _cleared(self, share: float) -> str:
        who = "The average is" if share == 1 else f"Every group of {share_text(share)} or more is"
        return f"{who} already within the margin{'s' if self._has_several else ''}."

    def _design(self, *, with_sizes: bool = False) -> list[str]:
        """What the outcomes have in common is said once."""
        comparison, sentences = self.launch.deciding.comparison, []
        if (with_sizes or self._has_several) and comparison.fitted:
            sentences.append(f"The arms have {arm_sizes(comparison)}.")
        for metric in self.launch.metrics:
            sentences += design_sentences(self.study, metric.comparison)
            verdict = metric.verdict
            if verdict.searched and verdict.searched.floor is not None and verdict.reason:
                sentences.append(verdict.reason)
        return list(dict.fromkeys(sentences))

    def _scope(self) -> str:
        metric = self.launch.deciding
        searched, criteria = metric.verdict.searched, metric.criteria
        assert searched is not None
        looks = "one look" if criteria.planned_rows is None else "all looks"
        if self.launch.decision == "hold":
            groups = "groups' averages"
        elif searched.covered is None:
            groups = "the average and the rows ranked lowest"
        else:
            depth = (
                "one or two coarse conditions"
                if searched.covered.has_pairs
                else "one coarse condition"
            )
            on = f" on {listing(criteria.among)}" if criteria.among else ""
            groups = f"the averages of groups named by {depth}{on}"
        confidence = f"{percent_text(criteria.level)} confidence"
        return f"This holds at {confidence} for {looks}, and for {groups}, not individuals."
