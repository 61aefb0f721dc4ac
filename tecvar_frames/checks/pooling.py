"""The check for levels of a category that are too rare for the models to tell apart."""

from tecvar_frames.checks.findings import Finding, Reading
from tecvar_frames.comparison.fitted import FittedComparison
from tecvar_frames.core.options import estimates_propensity
from tecvar_frames.crossfit.trainer import all_built_in

# Below this share of the rows, pooling a category's levels is only noted in the diagnostics.
_NOTABLE_POOLING = 0.05


def pooled_shares(fitted: FittedComparison) -> dict[str, float]:
    """Return each category's share of training rows whose level the models pool with others."""
    split, shares = fitted.splits[0], {}
    encoder = split.encoder if all_built_in(fitted.options) else split.encoder.pooled
    total = len(split.sample_scores())
    for category in encoder.categories + encoder.large:
        if not category.covariate.hidden and (rest := total - sum(category.counts)):
            shares[category.covariate.name] = rest / total
    return shares


def check_pooled_levels(fitted: FittedComparison) -> Finding | None:
    """Warn in an observational study. With a known propensity, pooling costs only precision."""
    if not estimates_propensity(fitted.options):
        return None
    shares = {
        name: share for name, share in pooled_shares(fitted).items() if share > _NOTABLE_POOLING
    }
    if not shares:
        return None
    name = max(shares, key=shares.__getitem__)
    reading = Reading("levels_too_fine" if all_built_in(fitted.options) else "limited_learner")
    evidence = {"most_pooled": name, "share": shares[name]}
    return Finding("pooled_levels", list(shares), evidence, [reading])
