"""A verdict in plain sentences."""

import html
import textwrap
from dataclasses import dataclass

from tecvar_frames.questions.verdict import Group, Verdict, find_verdict
from tecvar_frames.report.text import percent
from tecvar_frames.study.study import Comparison, Study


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


@dataclass(frozen=True)
class Finding:
    """One comparison's verdict in words. `harm` is None where no verdict can be given."""

    label: str
    harm: bool | None
    sentences: list[str]


def findings(study: Study, comparisons: list[Comparison], level: float) -> list[Finding]:
    searches = sum(comparison.fitted is not None for comparison in comparisons)
    found = []
    for comparison in comparisons:
        if comparison.fitted is None:
            found.append(Finding(comparison.label, None, ["Too small to analyse."]))
            continue
        verdict = find_verdict(comparison.fitted, level, searches)
        harm, sentences = _harm(study, verdict, level)
        opening = _average(study, comparison, verdict.average, level)
        found.append(Finding(comparison.label, harm, [opening, *sentences]))
    return found


def study_notes(study: Study, comparisons: list[Comparison]) -> list[str]:
    """What holds for every finding, short of a warning."""
    options, notes = study.options, []
    if len(comparisons) > 1:
        notes.append("The search for harm allows for the number of comparisons made.")
    if not options["randomized"] and options["propensity"] is None:
        notes.append(
            "Treatment was not declared randomized, so all of this assumes that the covariates "
            "capture everything that drives both treatment and outcome."
        )
    return notes + [f"{text} These rows were dropped." for text in study.dropped]


def summarise(found: list[Finding], notes: list[str], warnings: list[str]) -> Summary:
    paragraphs = [
        (f"[{finding.label}]\n" if finding.label else "") + " ".join(finding.sentences)
        for finding in found
    ]
    return Summary("\n\n".join([*paragraphs, *notes, *(f"Warning: {text}" for text in warnings)]))


def _number(value: float, sign: str = "+") -> str:
    return f"{value:{sign},.0f}" if 999.5 <= abs(value) < 1e15 else f"{value + 0.0:{sign}.3g}"


def _average(study: Study, comparison: Comparison, average: Group, level: float) -> str:
    labels, options = study.plan.arms.labels, study.options
    arms = f"{labels[comparison.arm]!r} against {labels[0]!r}"
    scope = "" if options["policy"] is None else ", given only where the policy treats,"
    direction = (
        "" if options["higher_is_better"] else " Lower is better, so a fall counts as positive."
    )
    return (
        f"The average effect of {study.request.roles.treatment.name!r} ({arms}){scope} on "
        f"{comparison.outcome.name!r} is {_number(average.estimate)} ({percent(level)} interval "
        f"{_number(average.ci_low)} to {_number(average.ci_high)}; {comparison.rows:,} rows)."
        f"{direction}"
    )


def _harm(study: Study, verdict: Verdict, level: float) -> tuple[bool | None, list[str]]:
    options, confidence = study.options, f"{percent(level)} confidence"
    if options["cross_fit"] == "none" and options["cate"] is None:
        return None, ["No verdict on harm is given, because the ranking is not cross-fitted."]
    if verdict.smallest_searched is None:
        return None, ["There is too little data to search for a harmed group, or to rule one out."]
    largest, most = verdict.largest_harmed, verdict.most_harmed
    if largest is None or most is None:
        sentences = [
            f"No harmed group was found at {confidence}, among groups of "
            f"{percent(verdict.smallest_searched)} of the population or more.",
            "That does not rule out harm: it may be too small to detect, or fall on people "
            "whom the covariates do not single out.",
        ]
    else:
        sentences = [
            f"Harm was found at {confidence}: {_who(largest)} is worse off on average "
            f"by {_how_much(largest)}."
        ]
        if most.ci_high < 1.01 * largest.ci_high:
            sentences.append(
                f"Within it, {_who(most)} is worse off on average by {_how_much(most)}."
            )
        sentences.append("A group's average does not say how many individuals in it are harmed.")
    if verdict.individuals is not None:
        fewest, highest = verdict.individuals
        span = f"between {fewest:.1%} and" if fewest >= 0.0005 else "up to"
        sentences.append(
            f"As the outcome is 0/1, {span} {highest:.1%} of individuals may be harmed."
        )
    return largest is not None, sentences


def _who(group: Group) -> str:
    if group.alpha == 1:
        return "the population as a whole"
    return f"a group that makes up {percent(group.alpha)} of the population"


def _how_much(group: Group) -> str:
    return f"at least {_number(-group.ci_high, '')} (estimate {_number(-group.estimate, '')})"
