"""A study's verdicts, notes and warnings as one text."""

import html
import textwrap
from collections import Counter
from collections.abc import Sequence
from typing import Any

from tecvar_frames.checks.wording import describe, describe_doubt
from tecvar_frames.comparison.unadjusted import looks_randomized
from tecvar_frames.core.errors import in_a_row, keys_label, listing
from tecvar_frames.core.options import estimates_propensity
from tecvar_frames.decision.launch import (
    Decision,
    Launch,
    all_metrics,
    launch_label,
)
from tecvar_frames.decision.leading_arm import Lead, leads
from tecvar_frames.decision.metric import Metric
from tecvar_frames.decision.study_criteria import StudyCriteria
from tecvar_frames.report.advice import Advice
from tecvar_frames.report.design import assumptions
from tecvar_frames.study.messages import gather
from tecvar_frames.study.study import Study

_LISTED_COVARIATES = 30
_ACTIONS: dict[Decision, str] = {
    "hold": "hold back",
    "withheld": "disregard",
    "ship_except": "ship, with exceptions,",
    "open": "wait on",
    "ship": "ship",
}


class Summary(str):
    """Text that shows without quotes at a terminal, and as paragraphs in a notebook."""

    __slots__ = ()

    def __repr__(self) -> str:
        return "\n".join(textwrap.fill(line, 88) for line in self.splitlines())

    def _repr_html_(self) -> str:
        paragraphs = (html.escape(text).replace("\n", "<br>") for text in self.split("\n\n"))
        # The classes keep a notebook from reading dollar signs in labels as mathematics.
        body = "".join(f"<p>{text}</p>" for text in paragraphs)
        return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


def headline(
    study: Study, decided: dict[tuple[Any, ...], Launch], goals: Sequence[str]
) -> str | None:
    """Of several groups or arms, say what a reader of one paragraph must know."""
    if len(decided) < 2:
        return None
    counts = Counter(launch.decision for launch in decided.values())
    parts = [f"{action} {counts[kind]:,}" for kind, action in _ACTIONS.items() if counts[kind]]
    text = f"Of {len(decided):,} comparisons, {in_a_row(parts, 'and')}"
    if len(counts) == 1:
        text = (
            f"{_ACTIONS[next(iter(counts))].capitalize()} each of the {len(decided):,} comparisons"
        )
    waiting = (launch for launch in decided.values() if launch.decision == "open")
    if (count := sum(launch.ships_on_average(goals) for launch in waiting)) == len(decided):
        text = (
            f"Each of the {count:,} comparisons would ship on the average alone, and no harmed "
            "group was found, but small groups are not cleared"
        )
    elif count:
        text += f"; {count:,} of those that wait would ship on the average alone"
    doubted = sum(bool(own.doubts) for own in decided.values() if own.decision != "withheld")
    doubts = [f"There is a doubt about {doubted:,} of them, which is stated below."] * bool(doubted)
    leading = (_lead_sentence(study, lead) for lead in leads(decided, goals))
    return " ".join([f"{text}.", *doubts, *leading])


def _lead_sentence(study: Study, lead: Lead) -> str:
    labels, comparison = study.plan.arms.labels, lead.leader.comparison
    group = keys_label(zip((ref.name for ref in study.roles.by), comparison.group, strict=True))
    rivals = in_a_row([repr(labels[metric.comparison.arm]) for metric in lead.rivals], "or")
    does = "gains most" if lead.leader.improves else "does best"
    verdict = f"but its lead over {rivals} is not shown" if rivals else "and its lead is shown"
    return (
        f"Of the {lead.arms} arms that ship{f' where {group}' if group else ''}, "
        f"{labels[comparison.arm]!r} {does} in {lead.leader.name!r}, {verdict}."
    )


def study_notes(study: Study, metrics: Sequence[Metric]) -> list[str]:
    """What holds for every finding, short of a warning."""
    notes, names = [], [covariate.name for covariate in study.plan.covariates]
    if estimates_propensity(study.options):
        notes.append(_estimated_propensity(metrics))
    if names and not study.roles.covariates_named:
        notes.append(
            "Every other column was used as a covariate: "
            f"{listing(names, _LISTED_COVARIATES)}; any that was measured after treatment biases "
            "the result, so name the rest with covariates=[...]."
        )
    return notes + assumptions(study) + study.notes


def _estimated_propensity(metrics: Sequence[Metric]) -> str:
    note = (
        "Treatment was not declared randomized, so the propensity was estimated, and this assumes "
        "no hidden confounder."
    )
    fits = [metric.comparison.fitted for metric in metrics if metric.comparison.fitted]
    if not (fits and all(map(looks_randomized, fits))):
        return note
    return (
        f"{note} That propensity is nearly constant: if treatment was assigned at random, pass "
        "randomized=True."
    )


def warning_texts(
    study: Study, decided: dict[tuple[Any, ...], Launch], asked: StudyCriteria
) -> list[str]:
    """Return the warnings that no verdict has already given as its reason."""
    general = [finding for finding in (*study.findings, *asked.findings) if not finding.withholds]
    specific = [
        (metric.comparison.label, [own for own in metric.verdict.doubts if own not in general])
        for metric in all_metrics(decided)
    ]
    return [*study.warnings, *map(describe, general), *gather(specific, describe_doubt)]


def summarise(
    study: Study, decided: dict[tuple[Any, ...], Launch], asked: StudyCriteria
) -> Summary:
    """Return a text that opens with what to do, and ends with the next step."""
    paragraphs = []
    last = "Next: take each one's own step. decide() gives them all as a table."
    for keys, launch in decided.items():
        advice, label = Advice(study, launch, asked.goals), launch_label(study, keys)
        lines = [" ".join(advice.sentences()), *advice.metric_lines()]
        if len(decided) == 1:
            last = advice.next_step()
            paragraphs.append("\n".join([*lines, f"[{label}]"] if label else lines))
        else:
            paragraphs.append("\n".join([f"[{label}]", *lines, advice.next_step()]))
    warnings = [f"Warning: {text}" for text in warning_texts(study, decided, asked)]
    everything = [
        headline(study, decided, asked.goals),
        *paragraphs,
        *warnings,
        *study_notes(study, all_metrics(decided)),
        last,
    ]
    return Summary("\n\n".join(filter(None, everything)))
