"""All the checks that run with every fit."""

from dataclasses import replace

from tecvar_frames.checks.assignment import assignment_alarms
from tecvar_frames.checks.censoring import large_weights_alarm, selective_stopping_alarm
from tecvar_frames.checks.checked_rows import Alarm, CheckedRows
from tecvar_frames.checks.event_flags import event_flag_alarm
from tecvar_frames.checks.leakage import find_leaks, leak_alarm
from tecvar_frames.comparison.fitted import FittedComparison
from tecvar_frames.core.errors import listing
from tecvar_frames.core.options import estimates_propensity
from tecvar_frames.crossfit.censoring import Censoring
from tecvar_frames.crossfit.trainer import all_built_in

# Below this share of the rows, pooling a category's levels is only noted in the diagnostics.
_NOTABLE_POOLING = 0.05


def study_alarms(checked: CheckedRows, censoring: Censoring | None) -> list[Alarm]:
    fitted = checked.fitted
    if (flag := event_flag_alarm(checked)) and flag.withholds:
        return [flag]  # The other checks would have the flag left out, which only hides the fault.
    if leaks := find_leaks(checked):
        checked = replace(checked, leaks=leaks)
    alarms = [leak_alarm(checked), flag]
    if censoring is not None:
        axes = checked.axes_with_strata
        alarms += [
            selective_stopping_alarm(fitted, censoring, checked.assignment, axes),
            large_weights_alarm(fitted, censoring),
        ]
    alarms += [*assignment_alarms(checked), _one_armed(fitted), _pooling(fitted)]
    return [alarm for alarm in alarms if alarm]


def _one_armed(fitted: FittedComparison) -> Alarm | None:
    left_out = fitted.left_out
    if not (count := left_out.one_armed_strata):
        return None
    text = (
        f"{count:,} {'stratum has' if count == 1 else 'strata have'} only one arm, which says "
        f"nothing about the effect, so {left_out.one_armed_rows:,} rows were left out. That "
        "biases the result if the strata were measured after treatment. If they are only too fine, "
        "use coarser strata."
    )
    return Alarm("strata", text)


def pooled_shares(fitted: FittedComparison) -> dict[str, float]:
    """Per category, the share of training rows whose level the models cannot tell from others."""
    split, shares = fitted.splits[0], {}
    encoder = split.encoder if all_built_in(fitted.options) else split.encoder.pooled
    total = len(split.load_sample()[1])
    for category in encoder.categories + encoder.large:
        if not category.covariate.hidden and (rest := total - sum(category.counts)):
            shares[category.covariate.name] = rest / total
    return shares


def ignored_covariates(fitted: FittedComparison) -> list[str]:
    """Those that are constant, empty, or text that never repeats."""
    encoder = fitted.splits[0].encoder.pooled
    used = {name for name, _ in encoder.terms}
    return [covariate.name for covariate in encoder.covariates if covariate.name not in used]


def _pooling(fitted: FittedComparison) -> Alarm | None:
    """With a known propensity, pooling costs precision and nothing else."""
    if not estimates_propensity(fitted.options):
        return None
    shares = {
        name: share for name, share in pooled_shares(fitted).items() if share > _NOTABLE_POOLING
    }
    if not shares:
        return None
    name = max(shares, key=shares.__getitem__)
    text = (
        f"Rare levels of {listing(shares)} are pooled, which is {shares[name]:.0%} of the rows for "
        f"{name!r}, so any confounding by those levels remains. Group them more coarsely"
        + (
            ", or use the built-in learners, which keep every level that repeats."
            if not all_built_in(fitted.options)
            else "."
        )
    )
    return Alarm("pooled", text)
