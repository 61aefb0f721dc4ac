"""What a summary says of a comparison's design: its arms, its strata and its horizon."""

import numpy as np

from tecvar_frames.checks.allocation import nearest_usual, uses_observed_share
from tecvar_frames.columns.plan import STRATUM
from tecvar_frames.comparison.fitted import FittedComparison
from tecvar_frames.core.arrays import Ints, sums_by, value_codes
from tecvar_frames.inference.intervals import critical
from tecvar_frames.study.study import Comparison, Study

# These only add a sentence, so they need less evidence than a warning does.
_OFF_USUAL_CHANCE, _UNEQUAL_STRATA_CHANCE = 1e-3, 0.01


def arm_sizes(comparison: Comparison) -> str:
    assert comparison.fitted is not None
    control, treated = comparison.fitted.counts.rows + _censored(comparison.fitted)
    return f"{treated:,} treated and {control:,} control rows"


def _censored(fitted: FittedComparison) -> Ints:
    return np.array([fitted.left_out.censored_control, fitted.left_out.censored_treated])


def design_sentences(study: Study, comparison: Comparison) -> list[str]:
    if (fitted := comparison.fitted) is None:
        return []
    censored, sentences = _censored(fitted), []
    rows = fitted.counts.rows + censored
    # Unequal gaps move the split too, and have their own warning.
    if not any(alarm.kind == "dropout" for alarm in comparison.alarms):
        sentences += _off_the_usual_split(fitted, rows)
    sentences += _unequal_strata(fitted)
    if event := study.roles.event(comparison.outcome):
        better = "longer" if fitted.options["higher_is_better"] else "shorter"
        sentences.append(
            f"{comparison.outcome.name!r} is the time before {event.name!r}, up to a horizon of "
            f"{study.roles.horizons[comparison.outcome.key]:g}, and {better} counts as better."
        )
    if censored.any():
        sentences.append(f"The others stand for the {censored.sum():,} rows censored before it.")
    return sentences


def _off_the_usual_split(fitted: FittedComparison, rows: Ints) -> list[str]:
    # Sampling weights may be there to undo an uneven split.
    if not uses_observed_share(fitted.options) or fitted.options["weights"] is not None:
        return []
    share, units = float(rows[1] / rows.sum()), float(rows.sum())
    if (clusters := fitted.counts.clusters) is not None:
        sizes = clusters["size"].to_numpy().astype(float)
        units = sizes.sum() ** 2 / (sizes @ sizes)
    usual = nearest_usual(share)
    allowed = critical(_OFF_USUAL_CHANCE / 2, np.inf) * np.sqrt(usual * (1 - usual) / units)
    if abs(share - usual) <= allowed:
        return []
    return [
        f"The rows are {share:.1%} treated: if you planned {usual:.0%}, some were probably lost, "
        f"and propensity={usual:.4g} tests that."
    ]


def _unequal_strata(fitted: FittedComparison) -> list[str]:
    from scipy.special import chdtrc

    if fitted.options["strata"] is None or fitted.options["propensity"] is not None:
        return []
    rows = fitted.splits[0].load_sample()[0].rows
    code, sizes = value_codes(rows.given[STRATUM])
    shares, overall = sums_by(code, rows.given["propensity"]) / sizes, fitted.counts.treated_share
    # The sample's strata are smaller than those whose shares these are.
    scale = fitted.counts.total / len(rows)
    spread = scale * sizes @ (shares - overall) ** 2 / (overall * (1 - overall))
    if len(sizes) < 2 or chdtrc(len(sizes) - 1, spread) > _UNEQUAL_STRATA_CHANCE:
        return []
    return [
        f"The strata's treated shares run from {shares.min():.0%} to {shares.max():.0%}, which is "
        "taken as designed. If it was not, the result is biased."
    ]
