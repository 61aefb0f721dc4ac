"""A call's frame and options, checked as far as they can be without reading a row."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import polars as pl

from tecvar_frames.columns.arms import check_arm_options, label_list
from tecvar_frames.columns.by_outcome import by_outcome
from tecvar_frames.columns.plan import check_dtypes
from tecvar_frames.columns.results import Schema, result_schema
from tecvar_frames.columns.roles import Roles, assign_roles
from tecvar_frames.core.forking import refuse_dead_fork
from tecvar_frames.core.option_checks import study_options
from tecvar_frames.core.options import StudyOptions
from tecvar_frames.crossfit.trainer import check_learners, with_own_learners
from tecvar_frames.learners.external import current_config
from tecvar_frames.sources.detect import as_source
from tecvar_frames.sources.source import Source


@dataclass(frozen=True)
class Request:
    source: Source
    roles: Roles
    options: StudyOptions
    sklearn_config: Mapping[str, Any]
    # Whether the rows outlive the call, to be asked further questions.
    is_kept: bool
    # Whether `higher_is_better` was passed, and is not only at its default.
    states_direction: bool

    def schema(self, table: Schema) -> pl.Schema:
        return result_schema(self.roles, self.options["treated"], table)


def make_request(
    data: Any, treatment: Any, outcome: Any, given: Mapping[str, Any], *, is_kept: bool
) -> Request:
    refuse_dead_fork()
    options = study_options(given)
    for name in ("control", "treated"):
        if (labels := label_list(options[name])) is not None:
            options[name] = labels
    check_arm_options(options["control"], options["treated"])
    check_learners(options)
    if is_kept:
        options = with_own_learners(options)
    source = as_source(data)
    roles = assign_roles(source, treatment, outcome, options)
    check_dtypes(roles)
    if isinstance(flags := options["higher_is_better"], Mapping):
        matched = by_outcome("higher_is_better", flags, roles.outcomes)
        options["higher_is_better"] = {ref.name: flag for ref, flag in matched.items()}
    return Request(source, roles, options, current_config(), is_kept, "higher_is_better" in given)
