"""What a summary says of a comparison's design: its arms, its strata and its horizon."""

from tecvar_frames.checks.strata import unequal_strata_shares
from tecvar_frames.columns.roles import Roles
from tecvar_frames.core.errors import in_a_row
from tecvar_frames.core.options import estimates_propensity
from tecvar_frames.study.study import Comparison, Study


def arm_sizes(comparison: Comparison) -> str:
    assert comparison.fitted is not None
    control, treated = comparison.fitted.enrolled_by_arm
    return f"{treated:,} treated and {control:,} control rows"


def design_sentences(study: Study, comparison: Comparison) -> list[str]:
    if (fitted := comparison.fitted) is None:
        return []
    sentences = []
    if shares := unequal_strata_shares(fitted):
        sentences.append(
            "The strata's treated shares run from {:.0%} to {:.0%}, which is taken as designed. If "
            "it was not, the result is biased.".format(*shares)
        )
    if parts := study.roles.ratios.get(comparison.outcome.key):
        sentences.append(
            f"In each arm and group, {comparison.outcome.name!r} is the sum of {parts[0].name!r} "
            f"over the sum of {parts[1].name!r}."
        )
    if event := study.roles.event(comparison.outcome):
        better = "longer" if fitted.options["higher_is_better"] else "shorter"
        sentences.append(
            f"{comparison.outcome.name!r} is the time before {event.name!r}, up to a horizon of "
            f"{study.roles.horizons[comparison.outcome.key]:g}, and {better} counts as better."
        )
    if censored := fitted.enrolled - fitted.counts.total:
        sentences.append(f"The others stand for the {censored:,} rows censored before it.")
    return sentences


def assumptions(study: Study) -> list[str]:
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
