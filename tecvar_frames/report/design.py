"""Describes a comparison without judging it: its arms, their means, its strata and its horizon."""

import numpy as np

from tecvar_frames.checks.strata import unequal_strata_shares
from tecvar_frames.comparison.fitted import FittedComparison
from tecvar_frames.study.study import Comparison, Study


def arm_means(fitted: FittedComparison) -> tuple[float, float]:
    """Return the control and the treated mean, which are adjusted as the effect is."""
    means = [
        scored.means(lambda scores: [scores.control_score, scores.dr_score])
        for scored in fitted.scored
    ]
    control, effect = np.mean(means, axis=0)
    origin, sign = fitted.scored[0].origin, fitted.scored[0].sign
    return float(origin + sign * control), float(origin + sign * (control + effect))


def compared(study: Study, comparison: Comparison) -> list[str]:
    """Say which arms are compared, and how large they are."""
    if (fitted := comparison.fitted) is None:
        return []
    roles, labels = study.roles, study.plan.arms.labels
    control, treated = fitted.enrolled_by_arm
    sizes = f"{treated:,} treated and {control:,} control rows"
    # The fit's clusters may be pools or small strata, and so not be the user's own.
    if (cluster := roles.optional.get("cluster")) and not (fitted.counts.pooled or roles.strata):
        sizes += f" in {fitted.clusters:,} clusters of {cluster.name!r}"
    arms = f"{labels[comparison.arm]!r} with {labels[0]!r} in the column {roles.treatment.name!r}"
    policy = ["The effects are those of treating only the rows that the policy selects."]
    return [f"The study compares {arms}, on {sizes}.", *policy * ("policy" in roles.optional)]


def design_sentences(study: Study, comparison: Comparison) -> list[str]:
    if (fitted := comparison.fitted) is None:
        return []
    sentences = []
    if shares := unequal_strata_shares(fitted):
        sentences.append(
            "The strata's treated shares run from {:.0%} to {:.0%}, which is taken as designed. If "
            "it was not designed, the result is biased.".format(*shares)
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
        sentences.append(
            f"{censored:,} rows were censored before the horizon, and the other rows are weighted "
            "to make up for them."
        )
    return sentences
