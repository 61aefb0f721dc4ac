"""Turns findings into words, for the warning, the `reason` column, the summary and the page.

A finding is told as what was observed, and then a sentence for each reading. Code comes only after
the condition that makes it right, because a user may paste the first code that they see.
"""

import math
from collections.abc import Mapping

from tecvar_frames.checks.findings import Cause, Finding, Fix, Reading
from tecvar_frames.checks.observations import Fields, effect_word, number
from tecvar_frames.checks.templates import COMMON_READINGS, HARMLESS, TEMPLATES, WITHOUT_A_FIX
from tecvar_frames.core.errors import in_a_row, listing
from tecvar_frames.rules.words import words

_SMALLEST_P_VALUE = 1e-9
_MOST_SUSPECTS, _MOST_LISTED_COVARIATES = 8, 60
_MISSING_OUTCOMES = ("lost_outcomes", "missing_means_zero")


def describe(finding: Finding) -> str:
    if finding.saved_text is not None:
        return finding.saved_text
    own, fields = TEMPLATES[finding.kind].readings, _fields(finding)
    first: list[str] = []
    sentences = [observation(finding)]
    for reading in finding.readings:
        sentence = _template(reading, own).format(
            **fields, fix=_code(reading.fix), then=_then(reading.estimate, fields)
        )
        # Missing outcomes explain an imbalance, so they come before it and its own fixes.
        explains = finding.kind != "unequal_missing_outcomes" and reading.cause in _MISSING_OUTCOMES
        (first if explains else sentences).append(sentence)
    return " ".join([*first, *sentences])


def describe_doubt(finding: Finding) -> str:
    """Describe a finding beside a verdict that it did not withhold."""
    return " ".join(filter(None, [_why_harmless(finding), describe(finding)]))


def describe_briefly(finding: Finding) -> str:
    """Say what was observed, without any code, for a finding that did not withhold the verdict."""
    return _why_harmless(finding) or observation(finding)


def _why_harmless(finding: Finding) -> str:
    # A finding that an early format stored does not name its column.
    outcome = repr(finding.columns[0]) if finding.columns else "in question"
    return HARMLESS.get(finding.kind, "").format(outcome=outcome)


def observation(finding: Finding) -> str:
    """Say what was observed, without any code."""
    if finding.saved_text is not None:
        return finding.saved_observation or finding.saved_text
    template, fields = TEMPLATES[finding.kind].observation, _fields(finding)
    return template(fields) if callable(template) else template.format(**fields)


def _fields(finding: Finding) -> Fields:
    columns = finding.columns
    moved = finding.evidence.get("moved", columns)
    suspects = [repr(name) for name in moved[:_MOST_SUSPECTS]]
    suspects += [f"{len(moved) - _MOST_SUSPECTS} more columns"] * (len(moved) > _MOST_SUSPECTS)
    return {
        "column": columns[0] if columns else None,
        "columns": listing(columns),
        "count": len(columns),
        "where": words(finding.evidence.get("segment") or ()),
        "p": _p_text(finding.evidence.get("p_value", math.nan)),
        "moved_columns": in_a_row(suspects, "and"),
        "suspects": f"{in_a_row(suspects, 'and')} {'was' if len(suspects) == 1 else 'were'}",
        "estimated_on": TEMPLATES[finding.kind].estimated_on,
        "them": "it" if len(suspects) == 1 else "them",
        **finding.evidence,
    }


def _then(estimate: float | None, fields: Fields) -> str:
    """Continue a reading's condition with its estimate, up to where its fix follows."""
    if estimate is None or not math.isfinite(estimate):
        return ","
    return f", the {effect_word(fields)}{fields['estimated_on']} is about {number(estimate)}:"


def _p_text(p_value: float) -> str:
    if p_value < _SMALLEST_P_VALUE:
        return "p < 1e-9"
    return f"p = {p_value:.1g}".replace("e-0", "e-")


def _template(reading: Reading, own: Mapping[Cause, str]) -> str:
    common = COMMON_READINGS | (WITHOUT_A_FIX if reading.fix is None else {})
    return {**common, **own}[reading.cause]


def _code(fix: Fix | None) -> str:
    if fix is None:
        return ""
    kept = {
        option: [name for name in names if name not in fix.drop]
        for option, names in fix.lists.items()
    }
    parts = [f"{name}={value}" for name, value in fix.options.items()]
    if kept and len(kept["covariates"]) <= _MOST_LISTED_COVARIATES:
        parts += [f"{option}={names!r}" for option, names in kept.items()]
    elif fix.drop:
        parts.append(f"{sorted(set(fix.drop))!r} dropped from the frame and from the covariates")
    options = ", ".join(parts)
    return options if fix.frame is None else f"{fix.frame}{' and then ' * bool(parts)}{options}"
