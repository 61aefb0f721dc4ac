"""Checks of the strata that the call declares."""

from tecvar_frames.checks.findings import Finding, Reading
from tecvar_frames.columns.plan import STRATUM
from tecvar_frames.comparison.fitted import FittedComparison
from tecvar_frames.core.arrays import sums_by, value_codes

# Unequal shares only add a sentence to the summary, so they need less evidence than a warning does.
_UNEQUAL_P_VALUE = 0.01


def check_one_armed_strata(fitted: FittedComparison) -> Finding | None:
    left_out = fitted.left_out
    if not left_out.one_armed_strata:
        return None
    evidence = {"strata": left_out.one_armed_strata, "rows": left_out.one_armed_rows}
    readings = [Reading("post_treatment"), Reading("levels_too_fine")]
    return Finding("one_armed_strata", evidence=evidence, readings=readings)


def unequal_strata_shares(fitted: FittedComparison) -> tuple[float, float] | None:
    """Return the lowest and highest treated share of the strata, if they differ beyond chance."""
    from scipy.special import chdtrc

    if fitted.options["strata"] is None or fitted.options["propensity"] is not None:
        return None
    rows = fitted.splits[0].sample_rows().rows
    code, sizes = value_codes(rows.given[STRATUM])
    shares, overall = sums_by(code, rows.given["propensity"]) / sizes, fitted.counts.treated_share
    # The shares come from all rows, whose strata are larger than those of the sample.
    scale = fitted.counts.total / len(rows)
    spread = scale * sizes @ (shares - overall) ** 2 / (overall * (1 - overall))
    if len(sizes) < 2 or chdtrc(len(sizes) - 1, spread) > _UNEQUAL_P_VALUE:
        return None
    return shares.min(), shares.max()
