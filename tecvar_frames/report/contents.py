"""Asks a fit the report's questions, and hands the answers to the page."""

import platform
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from importlib import metadata
from typing import Any

import numpy as np
import polars as pl

from tecvar_frames.core.errors import TooSmallError
from tecvar_frames.core.options import StudyOptions, declared
from tecvar_frames.core.version import __version__
from tecvar_frames.questions import curves, diagnostics, who
from tecvar_frames.questions.comparison import FittedComparison
from tecvar_frames.questions.query import Query
from tecvar_frames.report.page import Details, Page, Section
from tecvar_frames.report.summary import findings, study_notes
from tecvar_frames.study.answers import thin_at
from tecvar_frames.study.study import Comparison, Study

_CURVE_ALPHAS = np.arange(1, 21) / 20
_PROFILE_ALPHA = 0.1
_LIBRARIES = ("polars", "numpy", "scipy", "scikit-learn", "pandas", "pyarrow")


def make_page(
    study: Study, comparisons: list[Comparison], warnings: list[str], query: Query
) -> Page:
    sections = []
    found = findings(study, comparisons, query.level)
    for comparison, finding in zip(comparisons, found, strict=True):
        details = None if comparison.fitted is None else _details(comparison.fitted, query)
        sections.append(Section(finding.label, finding.harm, finding.sentences, details))
    roles = study.request.roles
    outcomes = ", ".join(ref.name for ref in roles.outcomes)
    return Page(
        f"The effect of {roles.treatment.name} on {outcomes}",
        query.level,
        _PROFILE_ALPHA,
        sections,
        study_notes(study, comparisons),
        warnings,
        *_options(study),
        _versions(),
    )


def _details(fitted: FittedComparison, query: Query) -> Details:
    warnings = [text for text in [thin_at(query.alphas)(fitted)] if text]

    def attempt(what: str, table: Callable[[], pl.DataFrame]) -> pl.DataFrame | None:
        try:
            return table()
        except TooSmallError as error:
            warnings.append(f"The {what} is left out. {error}")
            return None

    binary = fitted.binary
    # For a 0/1 outcome the variance bound says less than the binary one.
    names = [name for name, _ in query.bounds(binary=binary)]
    query = replace(query, named=[name for name in names if not binary or name != "lower_variance"])
    band = replace(query, alphas=_CURVE_ALPHAS, simultaneous=True)
    return Details(
        attempt("curve", lambda: curves.cvar_bounds(fitted, band, binary=binary)),
        attempt("table of bounds", lambda: curves.cvar_bounds(fitted, query, binary=binary)),
        attempt("profile", lambda: who.profile(fitted, _PROFILE_ALPHA)),
        attempt("table of effect modifiers", lambda: who.effect_modifiers(fitted, query.level)),
        attempt("table of diagnostics", lambda: diagnostics.diagnostics(fitted)),
        warnings,
    )


def _options(study: Study) -> tuple[dict[str, str], dict[str, str]]:
    """Those that were chosen, and those at their defaults, which a later version may change."""
    roles = study.request.roles

    def columns(refs: list[Any]) -> list[Any]:
        return [ref.name if ref.expression is None else ref.expression for ref in refs]

    outcomes = columns(roles.outcomes)
    values: dict[str, Any] = {
        "treatment": columns([roles.treatment])[0],
        "outcome": outcomes if roles.outcomes_listed else outcomes[0],
        **study.options,
        "covariates": columns(roles.covariates),
    }
    del values["progress"]
    texts = {name: _as_code(value) for name, value in values.items()}
    usual = {name: _as_code(option.default) for name, option in declared(StudyOptions).items()}
    defaults = {name: text for name, text in texts.items() if text == usual.get(name)}
    return {name: text for name, text in texts.items() if name not in defaults}, defaults


def _as_code(value: object) -> str:
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_as_code, value))}]"
    # An expression's repr is cut short and holds an address.
    return str(value) if isinstance(value, pl.Expr) else repr(value)


def _versions() -> dict[str, str]:
    versions = {"tecvar-frames": __version__, "Python": platform.python_version()}
    for name in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions
