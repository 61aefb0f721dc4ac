"""Describes a comparison without judging it: its arms, their means, its strata and its horizon."""

from collections.abc import Sequence

import numpy as np

from tecvar_frames.checks.strata import unequal_strata_shares
from tecvar_frames.comparison.fitted import FittedComparison
from tecvar_frames.core.errors import in_a_row
from tecvar_frames.core.options import estimates_propensity
from tecvar_frames.report.text import share_text
from tecvar_frames.study.study import Comparison, Study

NOT_RANDOMIZED = "this may not have been a randomized test"


def arm_means(fitted: FittedComparison) -> tuple[float, float]:
    """Return the control and the treated mean, which are adjusted as the effect is."""
    means = [
        scored.means(lambda scores: [scores.control_score, scores.dr_score])
        for scored in fitted.scored
    ]
    control, effect = np.mean(means, axis=0)
    origin, sign = fitted.scored[0].origin, fitted.scored[0].sign
    return float(origin + sign * control), float(origin + sign * (control + effect))


def share_of(study: Study, share: float, rows: str = "rows") -> str:
    """Give a share as in "20% of rows". With weights, it is a share of their sum."""
    return f"{share_text(share)} of {rows}{' by weight' * ('weights' in study.roles.optional)}"


def control_words(study: Study) -> str:
    arms = study.plan.arms
    pooled = in_a_row(list(map(repr, arms.pooled)), "and")
    return f"{pooled} together" if pooled else repr(arms.labels[0])


def compared(study: Study, comparison: Comparison, *, names_outcome: bool) -> list[str]:
    """Say which arms are compared, and how large they are."""
    if (fitted := comparison.fitted) is None:
        return []
    roles, labels = study.roles, study.plan.arms.labels
    control, treated = fitted.enrolled_by_arm
    sizes = f"{treated:,} treated and {control:,} control rows"
    # The fit's clusters may be pools or small strata, and so not be the user's own.
    if (cluster := roles.optional.get("cluster")) and not (fitted.counts.pooled or roles.strata):
        sizes += f" in {fitted.clusters:,} clusters of {cluster.name!r}"
    sizes += f" for {comparison.outcome.name!r}" * names_outcome
    arms = f"{labels[comparison.arm]!r} with {control_words(study)}"
    return [f"The study compares {arms} in the column {roles.treatment.name!r}, on {sizes}."]


def design_sentences(study: Study, comparison: Comparison) -> list[str]:
    if (fitted := comparison.fitted) is None:
        return []
    sentences = []
    if weights := study.roles.optional.get("weights"):
        sentences.append(f"The means and the shares are weighted by {weights.name!r}.")
    if "policy" in study.roles.optional:
        sentences.append(
            "The treated mean and the effects are those of treating only the rows that the policy "
            "selects."
        )
    if fitted.left_out.trimmed:
        sentences.append(
            "Rows with an extreme propensity were trimmed, so the result is about the others alone."
        )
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
    if censored := fitted.left_out.censored:
        sentences.append(
            f"{censored:,} rows were censored before the horizon, and the other rows are weighted "
            "to make up for them."
        )
    return sentences


def if_trimmed(comparisons: Sequence[Comparison]) -> str:
    """Return a clause for a first sentence that is not about all of the rows."""
    if not (trimmed := sum(own.fitted.left_out.trimmed for own in comparisons if own.fitted)):
        return ""
    kept = sum(own.rows for own in comparisons)
    return f", among the {share_text(kept / (kept + trimmed))} of rows that trimming kept"


def if_observational(study: Study) -> str:
    """Return a clause for a first sentence that would otherwise claim a cause."""
    clause = f", although {NOT_RANDOMIZED}, so that the result may have another cause"
    return clause * estimates_propensity(study.options)
