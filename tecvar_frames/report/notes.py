"""What holds for a whole study, short of a warning: its assumptions and its unused rows."""

from collections.abc import Sequence
from typing import NamedTuple

from tecvar_frames.columns.roles import Roles
from tecvar_frames.comparison.unadjusted import looks_randomized
from tecvar_frames.core.errors import in_a_row, listing
from tecvar_frames.core.options import estimates_propensity
from tecvar_frames.study.study import Comparison, Study

_LISTED_COVARIATES = 30


class Note(NamedTuple):
    """Keeps what only the analyst can use apart from the words that any reader needs."""

    words: str
    for_the_analyst: str = ""

    @property
    def in_full(self) -> str:
        return f"{self.words} {self.for_the_analyst}".rstrip()


def study_notes(study: Study, comparisons: Sequence[Comparison]) -> list[Note]:
    notes, names = [], [covariate.name for covariate in study.plan.covariates]
    if estimates_propensity(study.options):
        notes.append(_estimated_propensity(comparisons))
    if names and not study.roles.covariates_named:
        notes.append(
            Note(
                "Every other column was used as a covariate, and any that was measured after "
                "treatment biases the result.",
                f"Those columns are {listing(names, _LISTED_COVARIATES)}. Name the ones that were "
                "measured before treatment with covariates=[...].",
            )
        )
    return notes + list(map(Note, [*_assumptions(study), *study.notes]))


def _estimated_propensity(comparisons: Sequence[Comparison]) -> Note:
    words = (
        "Treatment was not declared randomized, so the propensity was estimated, and this assumes "
        "no unmeasured confounder."
    )
    fits = [comparison.fitted for comparison in comparisons if comparison.fitted]
    if not (fits and all(map(looks_randomized, fits))):
        return Note(words)
    return Note(
        words,
        "That propensity is nearly constant: if treatment was assigned at random, pass "
        "randomized=True.",
    )


def _assumptions(study: Study) -> list[str]:
    """State what the call declared and no data can confirm, as a pasted option may have done."""
    roles, options, claims = study.roles, study.options, []
    if not estimates_propensity(options):
        cluster = roles.optional.get("cluster")
        whole = f" to each {cluster.name!r} as a whole" if cluster else ""
        claims.append(f"treatment was assigned at random{whole}, {_chance(roles)}")
    if roles.covariates_named and roles.covariates:
        claims.append("the named covariates were measured before treatment")
    return [f"The analysis assumes that {', and that '.join(claims)}."] if claims else []


def _chance(roles: Roles) -> str:
    if (share := roles.numbers.get("propensity")) is not None:
        return f"with a chance of {100 * share:.4g}%"
    if column := roles.optional.get("propensity"):
        return f"with the chance in {column.name!r}"
    if roles.strata:
        return f"within each {in_a_row([repr(ref.name) for ref in roles.strata], 'and')}"
    return "with the same chance for all"
