"""A launch decision in words: what to do, why, and the next step."""

from dataclasses import dataclass
from functools import cached_property
from itertools import chain

from tecvar_frames.checks.wording import describe_briefly
from tecvar_frames.core.errors import in_a_row, listing
from tecvar_frames.core.options import estimates_propensity
from tecvar_frames.decision.exclusion import MOST_RULES
from tecvar_frames.decision.launch import Launch
from tecvar_frames.decision.metric import Metric
from tecvar_frames.report.claims import Claims
from tecvar_frames.report.design import arm_sizes, design_sentences
from tecvar_frames.report.next_step import NextStep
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
        """The first says what to do, and any doubts follow it at once."""
        launch = self.launch
        if launch.decision == "withheld":
            return [self._no_verdict(), str(launch.reason), *self._design(with_sizes=True)]
        steps = {
            "ship": self._ship,
            "ship_except": self._ship_except,
            "hold": self._hold,
            "open": self._open,
        }
        opening, *rest = steps[launch.decision]()
        return [opening, *self._doubts, *rest, *self._design(), *self._scope()]

    def metric_lines(self) -> list[str]:
        """One for each of several outcomes."""
        lines = []
        for metric in self.launch.metrics if self._has_several else []:
            verdict = "Harm was found" if metric.verdict.group else VERDICTS[metric.verdict.verdict]
            if metric.verdict.searched is None:
                lines.append(f"{verdict} for {metric.name!r}.")
                continue
            line = f"{self._wording(metric).average(f'{verdict}; on average')}."
            if not metric.verdict.group and (share := metric.cleared_share or 1) < 1:
                line += f" Groups from {share_text(share)} up are within its margin."
            lines.append(line)
        return lines

    def next_step(self) -> str:
        return self._next.text()

    @cached_property
    def _next(self) -> NextStep:
        return NextStep(self.study, self.launch, self.goals)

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

    @cached_property
    def _doubts(self) -> list[str]:
        return list(dict.fromkeys(map(describe_briefly, self.launch.doubts)))

    @property
    def _doubted(self) -> str:
        count = len(self._doubts)
        return f", but with {'a doubt' if count == 1 else f'{count} doubts'}" * bool(count)

    @property
    def _there(self) -> str | None:
        """The word for the group just named, unless a doubt, which may name another, follows it."""
        return None if self._doubts else "there"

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

    def _claims(self, launch: Launch) -> Claims:
        return Claims(self.study, launch.metrics, self.goals)

    def _ship(self) -> list[str]:
        claims = self._claims(self.launch)
        alone = "" if claims.has_groups else ", on the average alone"
        shown = in_a_row(claims.shown(), "and", comma=True)
        opening = f"Ship{alone}{self._provided}{self._doubted}: {shown}."
        return [opening, *claims.groups(), *claims.notable(), *self._average()]

    def _ship_except(self) -> list[str]:
        launch = self.launch
        assert launch.share is not None
        excluded = f"{any_segment_words(launch.rules)} ({share_text(launch.share)} of rows)"
        opening = f"Ship, except where {excluded}{self._provided}{self._doubted}."
        place = self._there if len(launch.excluded) == 1 else None
        harms = (self._wording(own).harm(place=place) for own in launch.excluded[:MOST_RULES])
        return [opening, *chain.from_iterable(harms), *self._elsewhere()]

    def _elsewhere(self) -> list[str]:
        """Say what was shown of the rows that the rules leave."""
        rest = self.launch.rest
        assert rest is not None
        claims = self._claims(rest)
        if self._has_several:
            opening = f"Elsewhere {in_a_row(claims.shown(), 'and', comma=True)}."
        else:
            sizes = f"{arm_sizes(self.launch.deciding.comparison)} in all"
            opening = f"{self._wording(rest.deciding).average('Elsewhere the average', sizes)}."
        if not claims.has_groups:
            return [opening] * bool(claims.shown() or not self._has_several)
        return [opening, *claims.groups("those rows"), *claims.notable()]

    def _hold(self) -> list[str]:
        launch, metric = self.launch, self.launch.deciding
        wording, is_average = self._wording(metric), metric.harmed.share == 1
        harms = f"it makes {metric.name!r} worse {where(metric.harmed)}"
        if is_average:
            harms = wording.average_change()
        yet = " yet" if launch.rows_needed else ""
        return [
            f"Do not ship{yet}{self._provided}{self._doubted}: {harms}.",
            *wording.harm(place=self._there),
            *self._all_rules(),
            *(wording.exception() if is_average else []),
            str(launch.reason),
            *self._average(),
            *self._next.cost(),
        ]

    def _all_rules(self) -> list[str]:
        if len(self.launch.excluded) < 2:
            return []
        return [f"In all, harm was found where {any_segment_words(self.launch.rules)}."]

    def _open(self) -> list[str]:
        launch, claims = self.launch, self._claims(self.launch)
        if lacking := [metric for metric in launch.metrics if metric.searched.floor is None]:
            reason = str(lacking[0].verdict.reason)
            which = f"for {lacking[0].name!r}, " if self._has_several else ""
            return [f"Wait: {which}{reason[0].lower()}{reason[1:]}", *self._average()]
        shown = in_a_row(claims.shown() or ["no harm is shown"], "and", comma=True)
        if launch.ships_on_average(self.goals):
            provided = self._provided.removeprefix(", ")
            opening = f"{provided}{', ' * bool(provided)}{shown}, but {self._groups_in_doubt()}."
            opening = opening[0].upper() + opening[1:]
        else:
            opening = f"Wait{self._provided}: {shown}, but {self._average_in_doubt()}."
        return [
            opening,
            *(self._wording(metric).unadjusted() for metric in launch.only_adjusted(self.goals)),
            *(str(metric.verdict.reason) for metric in launch.metrics if metric.lacks_a_ratio),
            *claims.groups(),
            *claims.notable(),
            *self._average(),
            *self._next.cost(),
        ]

    def _groups_in_doubt(self) -> str:
        waiting = [metric for metric in self.launch.metrics if metric.verdict.verdict == "open"]
        share = max(metric.cleared_share or 1 for metric in waiting)
        which = (
            f" for {in_a_row([repr(own.name) for own in waiting], 'and')}"
            if self._has_several
            else ""
        )
        if share == 1:
            return f"no group is cleared{which}"
        return f"groups under {share_text(share)} of the rows are not cleared{which}"

    def _average_in_doubt(self) -> str:
        """Name a loss that is still possible, or else a goal that is not shown to improve."""
        metrics = [self.launch.deciding, *self.launch.metrics]
        if metric := next((metric for metric in metrics if not metric.cleared_share), None):
            loses = self._wording(metric).average_loses(metric.criteria.margin)
            return f"it is still possible that {loses}"
        goal = next(own for own in metrics if own.name in self.goals and not own.improves)
        return f"the goal {goal.name!r} is not shown to improve"

    def _design(self, *, with_sizes: bool = False) -> list[str]:
        """What the outcomes have in common is said once."""
        comparison, sentences = self.launch.deciding.comparison, []
        if (with_sizes or self._has_several) and comparison.fitted:
            sentences.append(f"The arms have {arm_sizes(comparison)}.")
        for metric in self.launch.metrics:
            sentences += design_sentences(self.study, metric.comparison)
        return list(dict.fromkeys(sentences))

    def _scope(self) -> list[str]:
        criteria = self.launch.deciding.criteria
        looks = "one look" if criteria.planned_rows is None else "all looks"
        on = f", with groups defined by {listing(criteria.among)}" if criteria.among else ""
        confidence = f"{percent_text(criteria.level)} confidence"
        unharmed = (metric for metric in self.launch.metrics if not metric.verdict.group)
        return [
            *chain.from_iterable(self._wording(metric).unsearched_shape() for metric in unharmed),
            f"This holds at {confidence} for {looks}{on}, and for averages, not individuals.",
        ]
