"""A study's verdicts, notes and warnings as one text."""

import textwrap
from collections import Counter
from collections.abc import Sequence
from typing import Any

from tecvar_frames.checks.wording import describe, describe_doubt
from tecvar_frames.core.errors import in_a_row, keys_label
from tecvar_frames.decision.launch import Decision, Launch, all_metrics, named_keys
from tecvar_frames.decision.leading_arm import Lead, leads
from tecvar_frames.decision.study_criteria import StudyCriteria
from tecvar_frames.report.advice import Advice
from tecvar_frames.report.claims import Claims
from tecvar_frames.report.design import if_observational, if_trimmed
from tecvar_frames.report.markup import in_a_notebook, paragraphs
from tecvar_frames.report.notes import study_notes
from tecvar_frames.study.messages import gather
from tecvar_frames.study.study import Study

_ACTIONS: dict[Decision, str] = {
    "hold": "hold back {}",
    "withheld": "disregard {}",
    "ship_except": "ship {} with exceptions",
    "open": "leave {} undecided",
    "ship": "ship {}",
}


def wrapped(text: str) -> str:
    return "\n".join(textwrap.fill(line, 88, break_on_hyphens=False) for line in text.splitlines())


class Summary(str):
    """Text that shows without quotes at a terminal, and as paragraphs in a notebook."""

    __slots__ = ()

    def __repr__(self) -> str:
        return wrapped(self)

    def _repr_html_(self) -> str:
        return in_a_notebook(paragraphs(self))


def headline(
    study: Study, decided: dict[tuple[Any, ...], Launch], goals: Sequence[str]
) -> str | None:
    """Say what a reader of one paragraph must know of several groups or arms."""
    if len(decided) < 2:
        return None
    launches = list(decided.values())
    waiting = [own for own in launches if own.decision == "open" and own.ships_on_average(goals)]
    if len(waiting) == len(launches):
        text = f"Each of the {len(launches):,} comparisons would ship on the average alone"
        could_ship, undecided = waiting, ""
    else:
        text = _tally(launches)
        could_ship = [own for own in launches if own.decision in ("ship", "ship_except")]
        undecided = f"; {len(waiting):,} of the undecided would ship on the average alone"
        undecided *= bool(waiting)
    text += if_trimmed([own.deciding.comparison for own in launches]) + if_observational(study)
    if metrics := [metric for own in could_ship for metric in (own.rest or own).metrics]:
        text += ", but " + Claims(study, metrics, goals).risk("a comparison's rows")
    doubted = sum(bool(own.doubts) for own in launches if own.decision != "withheld")
    doubts = [f"There is a doubt about {doubted:,} of them, which is stated below."] * bool(doubted)
    return " ".join([f"{text}{undecided}.", *doubts])


def _tally(launches: Sequence[Launch]) -> str:
    """Say how many of the comparisons get each decision."""
    counts = Counter(launch.decision for launch in launches)
    if len(counts) == 1:
        action = _ACTIONS[launches[0].decision].capitalize()
        return action.format(f"each of the {len(launches):,} comparisons")
    parts = [
        action.format(f"{counts[kind]:,}") for kind, action in _ACTIONS.items() if counts[kind]
    ]
    return f"Of {len(launches):,} comparisons, {in_a_row(parts, 'and')}"


def leading_arms(
    study: Study, decided: dict[tuple[Any, ...], Launch], goals: Sequence[str]
) -> list[str]:
    """Say which arm gains most, in each group and goal where several arms ship."""
    return [_lead_sentence(study, lead) for lead in leads(decided, goals)]


def _lead_sentence(study: Study, lead: Lead) -> str:
    labels, comparison = study.plan.arms.labels, lead.leader.comparison
    group = keys_label(zip((ref.name for ref in study.roles.by), comparison.group, strict=True))
    rivals = in_a_row([repr(labels[metric.comparison.arm]) for metric in lead.rivals], "or")
    does = "gains most" if lead.leader.improves else "does best"
    verdict = f"but its lead over {rivals} could be chance" if rivals else "by more than chance"
    return (
        f"Of the {lead.arms} arms that ship{f' where {group}' if group else ''}, "
        f"{labels[comparison.arm]!r} {does} in {lead.leader.name!r}, {verdict}."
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
    accounts, scope = [], []
    last = "Next: take the step that is given for each comparison."
    for keys, launch in decided.items():
        advice, label = Advice(study, launch, asked.goals), keys_label(named_keys(study, keys))
        lines, step = _lines(advice), _step(advice)
        scope += advice.scope()
        if len(decided) == 1:
            last = step
            accounts.append("\n".join([*lines, f"[{label}]"] if label else lines))
        else:
            accounts.append("\n".join([f"[{label}]", *lines, step]))
    notes = study_notes(study, [metric.comparison for metric in all_metrics(decided)])
    overview = [headline(study, decided, asked.goals), *leading_arms(study, decided, asked.goals)]
    everything = [
        " ".join(filter(None, overview)),
        *accounts,
        *(f"Warning: {text}" for text in warning_texts(study, decided, asked)),
        " ".join(dict.fromkeys(scope)),
        *(note.in_full for note in notes),
        last,
    ]
    return Summary("\n\n".join(filter(None, everything)))


def _lines(advice: Advice) -> list[str]:
    """Give the decision and its grounds, then a line for each average, and then the design."""
    grounds = [*advice.doubts, *advice.named_group(), *advice.coverage(), *advice.obstacles()]
    fixes = []
    if advice.launch.decision == "withheld":
        grounds, fixes = (
            [*advice.faults(), *advice.coverage()],
            [f"Warning: {advice.launch.reason}"],
        )
    decision = " ".join([advice.opening(), *grounds])
    lines = [decision, *fixes, *advice.averages(), " ".join(advice.design())]
    return list(filter(None, lines))


def _step(advice: Advice) -> str:
    step = advice.next_step
    code = " ".join(step.for_the_analyst())
    return f"{step.text()}\nFor the analyst: {code[0].lower()}{code[1:]}" if code else step.text()
