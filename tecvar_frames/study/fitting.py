"""The loop that fits each group, outcome and arm."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from tecvar_frames.checks.findings import with_joint_fixes
from tecvar_frames.checks.run import check_comparison
from tecvar_frames.columns.plan import DecodingPlan
from tecvar_frames.columns.resolver import ColumnRef
from tecvar_frames.comparison.fitted import FittedComparison
from tecvar_frames.core.errors import TooSmallError
from tecvar_frames.core.options import for_outcome
from tecvar_frames.core.shared_work import UNSHARED, SharedWork
from tecvar_frames.core.spill import SpillStore
from tecvar_frames.crossfit.censoring import Censoring
from tecvar_frames.crossfit.population import (
    LeftOut,
    Population,
    follow_up,
    settle_population,
    with_known_times,
)
from tecvar_frames.crossfit.ratios import centred_on_ratio, count_rate_events
from tecvar_frames.crossfit.split import cross_fit
from tecvar_frames.crossfit.trainer import Trainer
from tecvar_frames.study.messages import too_small_finding
from tecvar_frames.study.scheduling import each_comparison, shared_work
from tecvar_frames.study.study import Comparison, Pending, Study


def fit_comparisons(
    study: Study, pending: Sequence[Pending], *, variances: bool = False
) -> Iterator[Comparison]:
    shared = shared_work(study, pending)

    def fit(number: int) -> Comparison:
        return _fit(study, pending[number], shared[number], variances, len(pending))

    fitted = each_comparison(study, fit, [item.comparison for item in pending], shared)
    yield from study.progress.track(fitted, "Analysing", len(pending))


def _fit(
    study: Study, pending: Pending, shared: SharedWork, variances: bool, count: int
) -> Comparison:
    """Fit and check one of the study's `count` comparisons."""
    comparison = pending.comparison
    options = for_outcome(study.options, comparison.outcome.name)
    trainers = [
        Trainer(options, (options["seed"], repeat), study.progress, study.sklearn_config)
        for repeat in range(options["repeats"])
    ]
    try:
        assigned = _population(study, pending, trainers[0])
        censoring = _censoring(study, comparison, assigned)
        known = assigned if censoring is None else with_known_times(assigned, censoring, options)
        fitted = fit_population(
            study.plan,
            comparison.outcome,
            known,
            trainers,
            study.store,
            binary=comparison.binary,
            variances=variances,
            shared=shared,
        )
    except TooSmallError as error:
        return replace(
            comparison, findings=[too_small_finding(study, comparison, error), *comparison.findings]
        )
    findings = check_comparison(
        fitted, study.plan, pending.rows, assigned, censoring, count, study.result_kind
    )
    return replace(
        comparison, rows=fitted.counts.total, fitted=fitted, findings=findings + comparison.findings
    )


def _population(study: Study, pending: Pending, trainer: Trainer) -> Population:
    plan = study.plan
    left_out = LeftOut(other_arms=pending.rows.other_arms)
    everyone = Population(
        pending.rows.observed(plan), pending.rows.counts, plan.covariates, left_out
    )
    return settle_population(everyone, trainer, ", ".join(ref.name for ref in plan.roles.strata))


def _censoring(study: Study, comparison: Comparison, population: Population) -> Censoring | None:
    outcome = comparison.outcome
    if (horizon := study.roles.horizons.get(outcome.key)) is None:
        return None
    offset = float(study.plan.offsets.get(outcome.key, 0))
    return follow_up(population, horizon, offset, outcome.name)


def fit_population(
    plan: DecodingPlan,
    outcome: ColumnRef,
    population: Population,
    trainers: Sequence[Trainer],
    store: SpillStore,
    *,
    binary: bool,
    variances: bool = False,
    shared: SharedWork = UNSHARED,
) -> FittedComparison:
    """Cross-fit one outcome, on a split into folds for each of the trainers."""
    options, rows, counts = trainers[0].options, population.rows, population.counts
    offset, events = float(plan.offsets.get(outcome.key, 0)), None
    if parts := plan.roles.ratios.get(outcome.key):
        events = count_rate_events(rows, outcome.dtype)
        rows, offset = centred_on_ratio(rows, outcome.name, parts[1].name)
    splits = [
        cross_fit(
            rows,
            counts,
            population.splitter(trainer),
            trainer,
            store,
            binary=binary,
            variances=variances,
            shared=shared,
        )
        for trainer in trainers
    ]
    fitted = FittedComparison(
        splits, counts, options, binary, offset, outcome.name, population.left_out, events
    )
    _ = fitted.scored  # A ratio is linearised here, which fails if its denominator is too rare.
    return fitted


def with_joint_advice(comparisons: Sequence[Comparison]) -> list[Comparison]:
    joint = with_joint_fixes([comparison.findings for comparison in comparisons])
    return [replace(own, findings=found) for own, found in zip(comparisons, joint, strict=True)]
