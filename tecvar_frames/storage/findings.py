"""Findings as a file holds them.

A file keeps a finding's words and not its evidence, so that a check can change what it measures
without changing the format.
"""

from dataclasses import dataclass, replace
from typing import cast

from tecvar_frames.checks.findings import Finding, Kind, Shift
from tecvar_frames.checks.run import check_ranking
from tecvar_frames.checks.sample_ratio import check_sample_ratio
from tecvar_frames.checks.wording import describe, observation
from tecvar_frames.study.study import Comparison, Study

# Versions 1 and 2 of the format have their own names for the kinds.
_KINDS_BY_OLD_NAME: dict[str, Kind] = {
    "small": "too_small",
    "constant": "constant_outcome",
    "leak": "outcome_leak",
    "dropout": "unequal_missing_outcomes",
    "event": "undeclared_censoring",
    "stopping": "informative_censoring",
    "weights": "extreme_censoring_weights",
    "units": "dependent_rows",
    "crossed": "crossover",
    "take-up": "take_up_as_treatment",
    "ratio": "sample_ratio_mismatch",
    "shares": "covariate_imbalance",
    "balance": "covariate_imbalance",
    "strata": "one_armed_strata",
    "overlap": "poor_overlap",
    "absent": "no_overlap",
    "pooled": "pooled_levels",
}
# Those versions list two findings on the whole study among its warnings, which begin like this.
_IN_SAMPLE_WARNING = "The CATE is not cross-fitted"
_BY_GROUP_WARNING = "The treated share differs between the groups"


@dataclass(frozen=True)
class StoredFinding:
    kind: str
    text: str
    withholds: bool
    shift: Shift | None
    covariates: tuple[str, ...]
    observation: str | None

    @classmethod
    def of(cls, finding: Finding) -> "StoredFinding":
        text, columns = describe(finding), tuple(finding.columns)
        observed = observation(finding)
        return cls(finding.kind, text, finding.withholds, finding.shift, columns, observed)

    def restored(self) -> Finding:
        return Finding(
            _KINDS_BY_OLD_NAME.get(self.kind, cast(Kind, self.kind)),
            self.covariates,
            withholds=self.withholds,
            shift=self.shift,
            saved_text=self.text,
            saved_observation=self.observation,
        )


def with_older_findings(
    study: Study, comparisons: list[Comparison]
) -> tuple[Study, list[Comparison]]:
    """Add the findings that versions 1 and 2 stored as plain warnings, or did not store."""
    warnings, findings = [], check_ranking(study.options)
    for text in study.warnings:
        if text.startswith(_BY_GROUP_WARNING):
            findings.append(Finding("by_group_sample_ratio", saved_text=text))
        elif not text.startswith(_IN_SAMPLE_WARNING):
            warnings.append(text)

    def checked(comparison: Comparison) -> Comparison:
        known = comparison.findings
        if comparison.fitted is None or any(finding.withholds for finding in known):
            return comparison
        found = check_sample_ratio(comparison.fitted, len(comparisons) // len(study.roles.outcomes))
        return replace(comparison, findings=[*known, found]) if found else comparison

    return replace(study, warnings=warnings, findings=findings), list(map(checked, comparisons))
