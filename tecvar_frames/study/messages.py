"""Joins the warnings of many comparisons into a few messages."""

from collections.abc import Callable, Iterable, Sequence

from tecvar_frames.checks.findings import Finding, Reading
from tecvar_frames.checks.wording import describe
from tecvar_frames.core.errors import TecvarError, TooSmallError, listing, warn
from tecvar_frames.study.study import Comparison, Study

Words = Callable[[Finding], str]


class Messages:
    """Collects warnings into one message per kind, which names the comparisons it concerns."""

    def __init__(self) -> None:
        self._labels: dict[str, dict[str, list[str]]] = {}

    def add(self, label: str, kind: str, text: str) -> None:
        self._labels.setdefault(kind, {}).setdefault(text, []).append(label)

    def add_findings(
        self, label: str, findings: Iterable[Finding], words: Words = describe
    ) -> None:
        for finding in findings:
            self.add(label, finding.kind, words(finding))

    def texts(self) -> list[str]:
        return [
            "\n".join(_labelled(labels, text) for text, labels in by_text.items())
            for by_text in self._labels.values()
        ]


def gather(findings: Iterable[tuple[str, Sequence[Finding]]], words: Words = describe) -> list[str]:
    """Return the messages for findings that are listed under their comparisons' labels."""
    messages = Messages()
    for label, own in findings:
        messages.add_findings(label, own, words)
    return messages.texts()


def warn_all(messages: Iterable[str]) -> None:
    for message in messages:
        warn(message)


def too_small_finding(study: Study, comparison: Comparison, error: TooSmallError) -> Finding:
    """Under `by`, return a finding that nulls this group alone. Without `by`, end the call."""
    if not study.roles.by:
        raise TecvarError(_labelled([comparison.label], str(error))) from None
    evidence, readings = {"error": str(error)}, [Reading("too_few_units")]
    return Finding("too_small", evidence=evidence, readings=readings, withholds=True)


def fit_warnings(study: Study, comparisons: Iterable[Comparison] = ()) -> list[str]:
    """Return the warnings about the whole study, and then those about the given comparisons."""
    general = [*study.warnings, *map(describe, study.findings)]
    return general + gather((comparison.label, comparison.findings) for comparison in comparisons)


def _labelled(labels: list[str], text: str) -> str:
    named = [f"[{label}]" for label in labels if label]
    return f"{listing(named, 50, quote=False)} {text}" if named else text
