"""A study's checked rows, and the comparisons that are made on them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import polars as pl

from tecvar_frames.checks.findings import Finding
from tecvar_frames.columns.plan import DecodingPlan
from tecvar_frames.columns.reading import GroupKey
from tecvar_frames.columns.resolver import ColumnRef
from tecvar_frames.columns.results import Schema, result_schema
from tecvar_frames.columns.roles import Roles
from tecvar_frames.comparison.fitted import FittedComparison
from tecvar_frames.comparison.rows import ComparisonRows
from tecvar_frames.core.options import StudyOptions
from tecvar_frames.core.progress import Progress
from tecvar_frames.core.spill import SpillStore


@dataclass(frozen=True)
class Study:
    """Holds what is known once the rows are read. It no longer needs their source."""

    options: StudyOptions
    plan: DecodingPlan
    result_kind: str
    export: Callable[[pl.DataFrame], Any]
    # These are the number of input rows, and their pandas index if they had one.
    height: int
    index: Callable[[], Any] | None
    # This says whether each outcome is 0/1, by its key.
    binary: dict[str, bool]
    # This is the declared order of the categories that expressions may compare.
    ranked_levels: dict[str, list[str]]
    notes: list[str]
    # These tell the user how the input was read.
    warnings: list[str]
    # These concern every group and arm.
    findings: list[Finding]
    on_cluster: bool
    sklearn_config: Mapping[str, Any]
    store: SpillStore
    progress: Progress

    @property
    def roles(self) -> Roles:
        return self.plan.roles

    def findings_on(self, outcome: ColumnRef) -> list[Finding]:
        """Return the study's findings, except those that name only other outcomes."""
        outcomes = {ref.name for ref in self.roles.outcomes}
        return [
            finding
            for finding in self.findings
            if outcome.name in finding.columns or outcomes.isdisjoint(finding.columns)
        ]

    def schema(self, table: Schema) -> pl.Schema:
        return result_schema(self.roles, self.options["treated"], table)


@dataclass(frozen=True)
class Comparison:
    """Identifies one group, outcome and arm. It has no `fitted` if it was too small to analyse."""

    group: GroupKey
    outcome: ColumnRef
    arm: int
    keys: tuple[Any, ...]
    label: str
    binary: bool
    rows: int
    fitted: FittedComparison | None = None
    findings: list[Finding] = field(default_factory=list)


@dataclass(frozen=True)
class Pending:
    """Holds a comparison that is ready to be fitted, with its rows."""

    comparison: Comparison
    rows: ComparisonRows
