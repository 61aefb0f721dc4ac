"""What a summary says of a comparison's design: its arms, its strata and its horizon."""

from tecvar_frames.checks.strata import unequal_strata_shares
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
    if event := study.roles.event(comparison.outcome):
        better = "longer" if fitted.options["higher_is_better"] else "shorter"
        sentences.append(
            f"{comparison.outcome.name!r} is the time before {event.name!r}, up to a horizon of "
            f"{study.roles.horizons[comparison.outcome.key]:g}, and {better} counts as better."
        )
    if censored := fitted.enrolled - fitted.counts.total:
        sentences.append(f"The others stand for the {censored:,} rows censored before it.")
    return sentences
