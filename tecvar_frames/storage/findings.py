"""Findings as a file holds them.

A file keeps a finding's words and not its evidence, so that a check can change what it measures
without changing the format.
"""

from dataclasses import dataclass
from typing import cast

from tecvar_frames.checks.findings import Finding, Kind, Shift
from tecvar_frames.checks.wording import describe

# The format has its own names for the kinds. Where several share one, it is read as the first.
_KINDS_BY_STORED_NAME: dict[str, tuple[Kind, ...]] = {
    "small": ("too_small",),
    "constant": ("constant_outcome",),
    "leak": ("outcome_leak",),
    "dropout": ("unequal_missing_outcomes",),
    "event": ("undeclared_censoring", "unequal_follow_up"),
    "stopping": ("informative_censoring",),
    "weights": ("extreme_censoring_weights",),
    "units": ("dependent_rows",),
    "crossed": ("crossover",),
    "take-up": ("take_up_as_treatment",),
    "ratio": ("sample_ratio_mismatch",),
    "shares": ("varying_treated_share",),
    "balance": (
        "covariate_imbalance",
        "segment_sample_ratio",
        "covariate_reveals_arm",
        "unmodelled_confounding",
    ),
    "strata": ("one_armed_strata",),
    "overlap": ("poor_overlap", "poor_overlap_from_column", "extreme_given_propensity"),
    "absent": ("no_overlap",),
    "pooled": ("pooled_levels",),
}
_STORED_NAMES = {kind: name for name, kinds in _KINDS_BY_STORED_NAME.items() for kind in kinds}
# Files of releases before 0.3.0 list this among their warnings. It now follows from the options.
IN_SAMPLE_WARNING = "The CATE is not cross-fitted"


@dataclass(frozen=True)
class StoredFinding:
    kind: str
    text: str
    withholds: bool
    shift: Shift | None
    covariates: tuple[str, ...]

    @classmethod
    def of(cls, finding: Finding) -> "StoredFinding":
        name = _STORED_NAMES.get(finding.kind, finding.kind)
        return cls(
            name, describe(finding), finding.withholds, finding.shift, tuple(finding.columns)
        )

    def restored(self) -> Finding:
        kind = _KINDS_BY_STORED_NAME.get(self.kind, [cast(Kind, self.kind)])[0]
        return Finding(
            kind, self.covariates, withholds=self.withholds, shift=self.shift, saved_text=self.text
        )
