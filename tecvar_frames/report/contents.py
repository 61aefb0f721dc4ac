"""Asks a fit the report's questions, and hands the answers to the page."""

import platform
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from importlib import metadata
from typing import Any

import numpy as np
import polars as pl

from tecvar_frames.columns.ratio import Ratio
from tecvar_frames.comparison.fitted import FittedComparison
from tecvar_frames.core.errors import TooSmallError, as_code, in_a_row
from tecvar_frames.core.options import StudyOptions, declared
from tecvar_frames.core.version import __version__
from tecvar_frames.decision.launch import Launch, all_metrics, named_keys
from tecvar_frames.decision.metric import Metric
from tecvar_frames.decision.study_criteria import StudyCriteria
from tecvar_frames.harm.criteria import LARGE_SHARE, Criteria
from tecvar_frames.harm.segment_table import segments_table
from tecvar_frames.questions import curves, diagnostics, modifiers, profile, rollout
from tecvar_frames.questions.answers import thin_at
from tecvar_frames.questions.query import SHARP, make_query
from tecvar_frames.report.advice import Advice
from tecvar_frames.report.evidence import PROFILE_ALPHA, Details
from tecvar_frames.report.notes import study_notes
from tecvar_frames.report.opening import Card, Opening
from tecvar_frames.report.page import Page, Section
from tecvar_frames.report.sentences import Wording
from tecvar_frames.report.summary import headline, leading_arms, warning_texts
from tecvar_frames.report.units import Units
from tecvar_frames.study.messages import gather
from tecvar_frames.study.study import Study

_CURVE_ALPHAS = np.arange(1, 21) / 20
_ROLLOUT_ALPHAS = np.array([0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.75, 1])
_SHOWN_SEGMENTS = 6
# The title names up to this many outcomes, and otherwise counts them.
_MOST_NAMED = 3
_LIBRARIES = ("polars", "numpy", "scipy", "numba", "scikit-learn", "pandas", "pyarrow")


def make_page(study: Study, decided: dict[tuple[Any, ...], Launch], asked: StudyCriteria) -> Page:
    cards, sections = [], []
    for keys, launch in decided.items():
        label = ", ".join(f"{name}: {_value(value)}" for name, value in named_keys(study, keys))
        cards.append(Card.of(label, Advice(study, launch, asked.goals)))
        sections += [
            Section(" · ".join(filter(None, [own.name, label])), _details(study, fitted, own))
            for own in launch.metrics
            if (fitted := own.comparison.fitted)
        ]
    names = [ref.name for ref in study.roles.outcomes]
    outcomes = in_a_row(names, "and") if len(names) <= _MOST_NAMED else f"{len(names):,} metrics"
    notes = study_notes(study, [metric.comparison for metric in all_metrics(decided)])
    warnings = warning_texts(study, decided, asked)
    # A summary gives these as its reasons. They hold code, so the page gives them to the analyst.
    faults = gather((own.comparison.label, own.verdict.faults) for own in all_metrics(decided))
    opening = Opening(
        f"The effect of {study.roles.treatment.name} on {outcomes}",
        headline(study, decided, asked.goals),
        leading_arms(study, decided, asked.goals),
        cards,
        [note.words for note in notes],
        has_warnings=bool(faults or warnings),
    )
    return Page(
        opening,
        sections,
        [note.in_full for note in notes if note.for_the_analyst],
        [*faults, *warnings],
        _arguments(asked),
        *_options(study),
        _versions(),
    )


def _value(key: Any) -> Any:
    return "missing" if key is None else key


def _details(study: Study, fitted: FittedComparison, metric: Metric) -> Details:
    criteria, verdict, units = metric.criteria, metric.verdict, Units.of(fitted, metric.criteria)
    warnings: list[str] = []

    def attempt(what: str, table: Callable[[], pl.DataFrame]) -> pl.DataFrame | None:
        try:
            return table()
        except TooSmallError as error:
            warnings.append(f"The {what} is left out. {error}")
            return None

    checks = attempt("table of diagnostics", lambda: diagnostics.diagnostics(fitted))
    # Estimates from a comparison that cannot be trusted would only be quoted.
    if (searched := verdict.searched) is None:
        return Details(criteria, units, [], checks, warnings)
    sentences = Wording(study, metric).background()
    segments = segments_table(searched.segments, _SHOWN_SEGMENTS, LARGE_SHARE)
    if fitted.is_ratio:
        return Details(criteria, units, sentences, checks, warnings, segments)
    level, percent, binary = criteria.level, criteria.scale.uses_overall_mean, fitted.binary
    names = ["upper", "upper_binary", "lower_binary"] if binary else ["upper", *SHARP]
    names += ["lower_given_variance"] * (fitted.options["residual_variance"] is not None)
    query = make_query({"bounds": names, "level": level, "percent": percent}, given_variance=True)
    band = replace(query, alphas=_CURVE_ALPHAS, simultaneous=True, named=names[not binary :])
    warnings += filter(None, [thin_at(query.alphas)(fitted)])
    is_harmed = verdict.verdict == "harm"
    return Details(
        criteria,
        units,
        sentences,
        checks,
        warnings,
        segments,
        attempt("curve", lambda: curves.cvar_bounds(fitted, band, binary=binary)),
        rollout.rollout(fitted, replace(query, alphas=_ROLLOUT_ALPHAS)) if is_harmed else None,
        attempt("table of bounds", lambda: curves.cvar_bounds(fitted, query, binary=binary)),
        attempt("profile", lambda: profile.profile(fitted, PROFILE_ALPHA)),
        attempt(
            "table of effect modifiers",
            lambda: modifiers.effect_modifiers(fitted, level, percent=percent),
        ),
    )


def _arguments(asked: StudyCriteria) -> str:
    def by_outcome(value_of: Callable[[Criteria], Any]) -> Any:
        values = {name: value_of(own) for name, own in asked.by_outcome.items()}
        return values if len(set(values.values())) > 1 else value_of(criteria)

    criteria, goals = next(iter(asked.by_outcome.values())), list(asked.goals)
    arguments = {
        "margin": by_outcome(lambda own: own.scale.margin_argument(own.margin)),
        "goal": goals[0] if len(goals) == 1 else goals or None,
        "min_share": by_outcome(lambda own: own.min_share),
        "among": None if criteria.among is None else list(criteria.among),
        "level": criteria.level,
        "percent": any(own.scale.uses_overall_mean for own in asked.by_outcome.values()) or None,
        "planned_rows": criteria.planned_rows and round(criteria.planned_rows),
    }
    return ", ".join(f"{name}={value!r}" for name, value in arguments.items() if value is not None)


def _options(study: Study) -> tuple[dict[str, str], dict[str, str]]:
    """Return the chosen options, and those at their defaults, which a later version may change."""
    roles = study.roles

    def columns(refs: list[Any]) -> list[Any]:
        return [ref.name if ref.expression is None else ref.expression for ref in refs]

    def outcome(ref: Any) -> Any:
        parts = columns(list(roles.columns_of(ref)))
        return Ratio(parts[0], parts[1], ref.name) if ref.key in roles.ratios else parts[0]

    outcomes = list(map(outcome, roles.outcomes))
    values: dict[str, Any] = {
        "treatment": columns([roles.treatment])[0],
        "outcome": outcomes if roles.outcomes_listed else outcomes[0],
        **study.options,
        "covariates": columns(roles.covariates),
    }
    del values["progress"]
    texts = {name: as_code(value) for name, value in values.items()}
    usual = {name: as_code(option.default) for name, option in declared(StudyOptions).items()}
    defaults = {name: text for name, text in texts.items() if text == usual.get(name)}
    return {name: text for name, text in texts.items() if name not in defaults}, defaults


def _versions() -> dict[str, str]:
    versions = {"tecvar-frames": __version__, "Python": platform.python_version()}
    for name in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions
